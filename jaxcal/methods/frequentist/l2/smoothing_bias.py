"""Effects that are too fine for L2's smoother, which then takes them for noise."""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxcal.inference.criterion import Criterion
from jaxcal.inference.optimum import MisfitOptimum
from jaxcal.inference.score import ScoreCovariance
from jaxcal.results.covariance import Curvature
from jaxcal.results.noise_level import NoiseLevel

_TOLERATED = 2.0  # the error that smoothing may cause, in standard errors


class SumOfDistances(Criterion):
    """The data sets' distances, with intervals that allow for any large smoothing bias."""

    terms: Any

    def score(self, optimum: MisfitOptimum, noise: list[NoiseLevel], seed: int) -> ScoreCovariance:
        score, count = super().score(optimum, noise, seed), len(optimum.point)
        score = replace(score, smoothing_bias=np.zeros((count, count)))
        if not optimum.is_interior:
            return score
        each = [
            term.by_observation(fit) for term, fit in zip(self.terms, optimum.fits, strict=True)
        ]
        error = _mean_square_error(*map(np.concatenate, zip(*each, strict=True)))
        bias, stderr = (optimum.covariance(v).sd(np.eye(count)) for v in (error, score.variance))
        if not np.any(is_biased := bias > _TOLERATED * stderr):
            return score
        other = "jc.MaximumLikelihood()" if len(each) > 1 else "jc.PosteriorProjection()"
        warning = (
            f"The smoother takes the effect of {optimum.space.listed(is_biased)} for noise, which "
            f"shrinks the estimate. The intervals are widened for that, but jc.LeastSquares() or "
            f"{other} will do better."
        )
        return replace(
            score,
            variance=score.variance + error,
            warnings=[warning, *score.warnings],
            smoothing_bias=optimum.axes @ error @ optimum.axes.T,
        )


def _mean_square_error(influence: np.ndarray, residuals: np.ndarray, jacobian: np.ndarray) -> Any:
    """What the smooths' residuals still say of the parameters, and how much they could hide."""
    least = Curvature(jacobian.T @ jacobian).inverse()  # the covariance if the simulator were right
    left_over = least @ (residuals @ jacobian)
    # The part of a true change in the point that the estimate would not follow.
    missed = np.eye(len(least)) - influence.T @ jacobian
    return np.outer(left_over, left_over) + missed @ least @ missed.T

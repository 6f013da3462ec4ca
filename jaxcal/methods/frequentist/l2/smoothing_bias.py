"""Effects that are too fine for L2's smoother, which then takes them for noise."""

from typing import NamedTuple

import numpy as np

from jaxcal.inference.optimum import DataFit
from jaxcal.results.covariance import Curvature

_TOLERATED = 2.0  # the error that flattening may cause, in standard errors


class SmoothingBias(NamedTuple):
    covariance: np.ndarray  # the mean square of the error along the axes; zero if that is slight
    warnings: list[str]


def find_smoothing_bias(
    fit: DataFit,
    variance: np.ndarray,
    influence: np.ndarray,
    residuals: np.ndarray,
    per_unit: np.ndarray,
) -> SmoothingBias:
    """What the smooth's residuals still say of the parameters, and how much they could hide.

    All is along the optimum's axes. `variance` is of the distance's gradient. The rest have a row
    per observation, in sds of its noise: its effect on the point, its residual, and the change that
    a unit of the mean makes.
    """
    optimum, inputs, count = fit.optimum, fit.dataset.inputs, len(fit.optimum.point)
    slight = SmoothingBias(np.zeros((count, count)), [])
    if not optimum.is_interior:
        return slight
    jacobian = fit.evaluate(inputs.sites)[1][inputs.site]
    slopes = (per_unit[..., None] * jacobian).reshape(-1, count) @ optimum.axes
    slopes = np.where(np.isfinite(slopes), slopes, 0.0)
    least = Curvature(slopes.T @ slopes).inverse()  # the covariance if the simulator were right
    left_over = least @ (residuals.ravel() @ slopes)
    # The part of a true change in the point that the estimate would not follow.
    missed = np.eye(count) - influence.reshape(-1, count).T @ slopes
    error = np.outer(left_over, left_over) + missed @ least @ missed.T
    bias, stderr = (optimum.covariance(one).sd(np.eye(count)) for one in (error, variance))
    is_flattened = bias > _TOLERATED * stderr
    if not np.any(is_flattened):
        return slight
    warning = (
        f"The smoother takes the effect of {optimum.space.listed(is_flattened)} "
        "for noise, which shrinks the estimate. The intervals are widened for that, but "
        "jc.LeastSquares() or jc.PosteriorProjection() will do better."
    )
    return SmoothingBias(error, [warning])

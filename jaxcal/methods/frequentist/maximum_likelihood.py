"""Maximum likelihood under the problem's noise model."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from jaxcal.inference.criterion import Criterion, ScoreCovariance, noise_from_residuals
from jaxcal.inference.frequentist import MAX_STEPS, STARTS, Frequentist
from jaxcal.inference.misfit import CorrelatedSquares, Likelihood
from jaxcal.inference.optimum import MisfitOptimum
from jaxcal.inference.residuals import (
    sandwich,
    trusting_warnings,
    unless_interpolated,
    unused_noise_warnings,
)
from jaxcal.numerics.arrays import Array
from jaxcal.numerics.checks import listed, one_of
from jaxcal.observations.family import NegativeBinomial
from jaxcal.problem.problem import Problem
from jaxcal.results.prediction import NoiseLevel


class MaximumLikelihood(Frequentist):
    """Maximise the likelihood. It is efficient if the simulator and the noise model are right.

    Args:
        covariance: `"classical"`, the inverse Fisher information times any estimated dispersion;
            or `"sandwich"`, which holds when the model is wrong.
        starts, optimizer, max_steps: As for `LeastSquares`.
    """

    _title: ClassVar[str] = "Maximum likelihood"
    covariance: str

    def __init__(
        self,
        *,
        covariance: str = "classical",
        starts: int = STARTS,
        optimizer: Any = None,
        max_steps: int = MAX_STEPS,
    ) -> None:
        self.covariance = one_of("covariance", covariance, ["sandwich", "classical"])
        self._set_search(starts, optimizer, max_steps)

    def _criterion(self, problem: Problem) -> Criterion:
        return _Likelihood(problem, self.covariance)


class _Likelihood(Criterion):
    def __init__(self, problem: Problem, covariance: str) -> None:
        self.problem, self.covariance, self.x = problem, covariance, problem.x
        scatter, self.data = problem._scatter, problem._observations
        self.likelihood = self.misfit = Likelihood(scatter.family, self.data, scatter.estimated)
        if scatter.covariance is not None:
            self.misfit = CorrelatedSquares(self.data, scatter.covariance)

    def noise_level(self, simulate: Callable[[], Array]) -> NoiseLevel:
        values = simulate()
        noise = noise_from_residuals(self.problem, self.data, values)
        if isinstance(noise.family, NegativeBinomial):
            return replace(noise, scale=np.asarray(self.likelihood.scale(values)))
        return noise

    def spread(self, optimum: MisfitOptimum, noise: NoiseLevel, seed: int) -> ScoreCovariance:
        dof = float(np.sum(self.data.observed) - len(optimum.point))
        if self.covariance == "sandwich":
            spread = sandwich(optimum, dof)
            remedy = "It is used by covariance='classical'."
            spread.warnings.extend(unused_noise_warnings(optimum, spread, remedy))
        else:
            inflation = noise.scale / np.asarray(self.likelihood.scale(optimum.values))
            spread = ScoreCovariance(
                optimum.whitened.gram(inflation * optimum.terms.weight),
                dof if noise.estimated else np.inf,
                observed_curvature=False,
                warnings=trusting_warnings(
                    optimum, inflation, "Use jc.L2(), or covariance='sandwich'."
                ),
            )
            if noise.estimated and not noise.family.counts:
                spread = unless_interpolated(spread, optimum)
        if np.ptp(self.problem._output_weights) > 0:
            spread.warnings.append(
                "The likelihood weighs outputs by their noise, so output_weights played no part "
                f"in {listed(optimum.space.names)}. Use jc.L2() or jc.LeastSquares() to apply them."
            )
        return spread

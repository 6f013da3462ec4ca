"""Least squares, plain and weighted."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from jaxcal.inference.criterion import (
    Criterion,
    ScoreCovariance,
    noise_from_residuals,
    per_output,
)
from jaxcal.inference.frequentist import MAX_STEPS, STARTS, Frequentist
from jaxcal.inference.misfit import SumOfSquares
from jaxcal.inference.optimum import MisfitOptimum
from jaxcal.inference.residuals import (
    sandwich,
    trusting_warnings,
    unless_interpolated,
    unused_noise_warnings,
)
from jaxcal.numerics.arrays import Array, epsilon, group_sums, is_traced, namespace
from jaxcal.numerics.checks import listed, one_of
from jaxcal.observations.family import LogNormal, Normal
from jaxcal.observations.model import per_observation
from jaxcal.problem.columns import refuse_rows
from jaxcal.problem.problem import Problem
from jaxcal.results.prediction import NoiseLevel


class LeastSquares(Frequentist):
    """Minimise Σ weight · (y − simulator)² over the observations.

    Args:
        weights: One per observation, such as 1 / variance; or `"replicates"`, for one over the
            sample variance at each site.
        covariance: `"sandwich"`, which holds when the simulator is wrong or the scatter varies; or
            `"classical"`, which assumes neither.
        starts: The descents in each round of the search. Where they disagree, up to 16 rounds
            are run. With 1, only the parameters' own start is used.
        optimizer: An optax optimiser, in place of Levenberg-Marquardt.
        max_steps: The limit on simulator evaluations in each descent.
    """

    _title: ClassVar[str] = "Least squares"
    weights: Any
    covariance: str

    def __init__(
        self,
        weights: Any = None,
        covariance: str = "sandwich",
        starts: int = STARTS,
        *,
        optimizer: Any = None,
        max_steps: int = MAX_STEPS,
    ) -> None:
        if isinstance(weights, str):
            one_of("weights", weights, ["replicates"])
        elif weights is not None and not is_traced(weights):
            weights = np.array(weights, dtype=float)
        self.weights = weights
        self.covariance = one_of("covariance", covariance, ["sandwich", "classical"])
        self._set_search(starts, optimizer, max_steps)

    def _criterion(self, problem: Problem) -> Criterion:
        return _Squares(problem, self.weights, self.covariance)


class _Squares(Criterion):
    misfit: SumOfSquares

    def __init__(self, problem: Problem, weights: Any, covariance: str) -> None:
        self.is_weighted = weights is not None
        self.from_replicates, weights = isinstance(weights, str), _read_weights(weights, problem)
        self.problem, self.covariance, self.x = problem, covariance, problem.x
        data, xp = problem._observations, namespace(problem._y, weights)
        data = data._replace(observed=data.observed & (weights > 0))
        if type(problem._scatter.family) is Normal and problem._scatter.estimated:
            # Weights say how the variance changes; normalised so that noise_sd is its average.
            variances = xp.where(data.observed, 1 / xp.where(data.observed, weights, 1.0), 0.0)
            average = variances.sum(axis=0) / data.observed.sum(axis=0)
            data = data._replace(size=xp.where(data.observed, weights * average, 1.0))
        self.data = data
        self.misfit = SumOfSquares(
            data.y, xp.where(data.observed, weights * problem._output_weights, 0)
        )

    def noise_level(self, simulate: Callable[[], Array]) -> NoiseLevel:
        values = simulate()
        if self.problem._scatter.family.counts:
            # Least squares ignores small counts; a mean near zero would make Pearson's sum explode.
            values = np.maximum(values, np.minimum(self.data.y, 1.0))
        return noise_from_residuals(self.problem, self.data, values)

    def spread(self, optimum: MisfitOptimum, noise: NoiseLevel, seed: int) -> ScoreCovariance:
        dof = float(np.sum(self.misfit.weights > 0) - len(optimum.point))
        if self.covariance == "sandwich":
            spread = sandwich(optimum, dof)
        else:
            spread = self._classical(optimum, noise, dof)
        spread.warnings.extend(self._unused_noise_warnings(optimum, spread))
        squares = np.where(self.data.observed, optimum.values - self.data.y, 0.0) ** 2
        rmse = np.sqrt(squares.sum(axis=0) / self.data.observed.sum(axis=0))
        warnings = spread.warnings + _median_warning(optimum, noise)
        if self.from_replicates:
            warnings += _few_replicates_warning(self.problem)
        return replace(spread, warnings=warnings, diagnostics={"rmse": per_output(rmse)})

    def _unused_noise_warnings(self, optimum: MisfitOptimum, spread: ScoreCovariance) -> list[str]:
        family, size, estimated, _ = self.problem._scatter
        is_normal, users = type(family) is Normal, "jc.MaximumLikelihood() and jc.L2()"
        if is_normal and not estimated and not self.is_weighted:
            sds = np.ma.masked_array(size**-0.5, ~self.data.observed)
            if np.max(sds.max(axis=0) / sds.min(axis=0)) > 2:
                return [
                    "The sd that you gave was not used to weight the rows, though it varies "
                    f"between them. {users} use it; or give weights=1 / sd**2."
                ]
        if is_normal and self.covariance == "classical":
            return []
        users = f"covariance='classical', {users}" if is_normal else users
        return unused_noise_warnings(optimum, spread, f"It is used by {users}.")

    def _classical(self, optimum: MisfitOptimum, noise: NoiseLevel, dof: float) -> ScoreCovariance:
        terms, scatter = optimum.whitened, self.problem._scatter
        if type(scatter.family) is Normal and not scatter.estimated:
            expected, dof = terms.weight / scatter.size, np.inf
        else:
            squares = terms.slope**2 / np.where(terms.weight > 0, terms.weight, np.inf)
            expected = squares.sum(axis=0) / np.where(noise.dof > 0, noise.dof, np.nan)
        variance = terms.gram(expected * terms.weight)
        if scatter.covariance is not None:
            pulls = terms.weight[..., None] * terms.jacobian
            variance = np.einsum("nki,kl,nlj->ij", pulls, scatter.covariance, pulls)
        warnings = trusting_warnings(optimum, expected, "Use covariance='sandwich', or jc.L2().")
        spread = ScoreCovariance(variance, dof, observed_curvature=False, warnings=warnings)
        return spread if dof == np.inf else unless_interpolated(spread, optimum)


def _median_warning(optimum: MisfitOptimum, noise: NoiseLevel) -> list[str]:
    if not isinstance(noise.family, LogNormal):
        return []
    excess = np.expm1(min(np.max(noise.scale / noise.size) / 2, 50))
    if not excess > 0.02:
        return []
    return [
        f"Least squares matches the mean of the data, which under this log-normal noise is "
        f"{excess:.0%} above the median that the simulator gives. That biases "
        f"{listed(optimum.space.names)}: use jc.L2() or jc.MaximumLikelihood()."
    ]


def _few_replicates_warning(problem: Problem) -> list[str]:
    inputs = problem._inputs
    counts = group_sums(~np.isnan(problem._y), inputs.site, len(inputs.sites))
    fewest = int(np.min(counts[counts > 0]))
    if fewest >= 10:
        return []
    return [
        f"Weights from as few as {fewest} replicates are erratic, which makes the intervals of "
        f"{listed(problem._free)} too narrow. Use jc.DiscrepancyGP(), which smooths the noise."
    ]


def _read_weights(weights: Any, problem: Problem) -> Array:
    shape = problem._y.shape
    if isinstance(weights, str):
        return _replicate_weights(problem)
    weights = per_observation("weights", 1.0 if weights is None else weights, shape)
    if is_traced(weights, problem._y):
        return weights
    observed = ~np.isnan(problem._y)
    wrong = observed & ~((weights >= 0) & (weights < np.inf))
    refuse_rows("weights", weights, wrong, "Weights must be finite and not negative.")
    used = np.sum(observed & (weights > 0), axis=0)
    if np.min(used) == 0 or np.sum(used) < len(problem._free):
        raise ValueError(
            "Too many weights are zero: each output needs an observation, and each parameter one."
        )
    return weights


def _replicate_weights(problem: Problem) -> Array:
    y, observed, _ = problem._observations
    xp, site, sites = namespace(y), problem._inputs.site, len(problem._inputs.sites)
    counts = group_sums(observed * 1.0, site, sites)[site]
    means = group_sums(observed * y, site, sites)[site] / xp.maximum(counts, 1)
    squares = group_sums(observed * (y - means) ** 2, site, sites)[site]
    if not is_traced(y):
        remedy = "Give an array of weights, or none."
        cause = "weights='replicates' needs two or more different values at every x"
        alike = squares <= (10 * epsilon() * means) ** 2 * counts
        refuse_rows(
            "y", y, observed & alike, f"{cause}, and that row's x has just this one. {remedy}"
        )
    return xp.where(observed, (counts - 1) / xp.where(observed, squares, 1.0), 0.0)

"""What residuals say about a fit's variance, and about its assumptions."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import special, stats

from jaxcal.inference.criterion import ScoreCovariance
from jaxcal.inference.optimum import MisfitOptimum
from jaxcal.numerics import designs
from jaxcal.numerics.arrays import epsilon, group_sums
from jaxcal.numerics.checks import listed
from jaxcal.observations.family import Binomial
from jaxcal.problem.problem import Problem

_RARE = 0.002  # how seldom a check may fire by chance
_SLOPES = np.linspace(-3, 3, 31)  # of a log variance, in the standardised rank of the mean


def sandwich(optimum: MisfitOptimum, dof: float) -> ScoreCovariance:
    """The gradient's variance from the residuals themselves (HC2), a row's outputs together."""
    terms = optimum.whitened
    weighted = np.sqrt(terms.weight)[..., None] * terms.jacobian
    kept = 1 - _leverages(optimum)
    # A point that the fit must pass through shows no residual: credit it with the average one.
    pinned = kept < 1e-4
    residuals = np.where(pinned, 0.0, _standardised(optimum) / np.sqrt(np.maximum(kept, 1e-4)))
    scores = np.sum(residuals[..., None] * weighted, axis=1)
    pooled = np.sum(residuals**2, axis=0) / np.maximum(np.sum(~pinned & (terms.weight > 0), 0), 1)
    variance = scores.T @ scores + terms.gram(pinned * pooled * terms.weight)
    shares = (np.sqrt(pooled * terms.weight) * ~pinned)[..., None] * optimum.terms.jacobian
    return unless_interpolated(
        ScoreCovariance(variance, dof, partial(_satterthwaite, shares)), optimum
    )


def unused_noise_warnings(
    optimum: MisfitOptimum, spread: ScoreCovariance, remedy: str
) -> list[str]:
    """For intervals that come from the residuals: whether a given noise level says otherwise."""
    (family, size, estimated, _), terms = optimum.problem._scatter, optimum.whitened
    if estimated or isinstance(family, Binomial) or not spread.dof > 0:
        return []
    with np.errstate(all="ignore"):
        # In the values' own units, from the weights of least squares or of a likelihood.
        variances = np.where(terms.weight > 0, family.noise_sd(optimum.values, size, 1.0) ** 2, 0.0)
        both = (terms.gram(variances * terms.weight**2), spread.variance)
        stated, found = (optimum.covariance(one).sd(np.eye(len(one))) for one in both)
        ratio = stated / found
    if not np.any(differs := (ratio > 2) | (ratio < 1 / 2)):
        return []
    furthest = ratio[differs][np.argmax(np.abs(np.log(ratio[differs] + 1e-300)))]
    return [
        f"The sd or other noise level that you gave was not used: the intervals come from the "
        f"residuals. It would make those of {listed(np.array(optimum.space.names)[differs])} "
        f"{float(f'{furthest:.3g}'):g} times as wide. {remedy}"
    ]


def unless_interpolated(spread: ScoreCovariance, optimum: MisfitOptimum) -> ScoreCovariance:
    """For a variance that comes from residuals: unknown, if the fit leaves an output with none."""
    used = optimum.terms.weight > 0
    starved = np.any(used, axis=0) & (np.sum(used - _leverages(optimum), axis=0) < 1e-3)
    if not np.any(starved) or not spread.dof > 0:
        return spread
    outputs = listed(np.array(optimum.problem._output_labels)[starved])
    warning = (
        f"The fit passes exactly through every value of {outputs}, so its noise is unknown. Give "
        "the noise level, with covariance='classical', for intervals on "
        f"{listed(optimum.space.names)}."
    )
    return replace(spread, dof=0.0, warnings=[warning], explains_no_dof=True)


def _leverages(optimum: MisfitOptimum) -> np.ndarray:
    terms = optimum.whitened
    return terms.weight * np.sum(terms.jacobian[..., ~optimum.gauss_newton.flat] ** 2, axis=-1)


def _satterthwaite(shares: np.ndarray, direction: np.ndarray) -> float:
    """Degrees of freedom of a sum of squared residuals: few, if a few residuals decide it."""
    squares = (shares @ direction) ** 2
    if not np.max(squares) > 0:
        return np.inf
    squares /= np.max(squares)
    return float(np.sum(squares) ** 2 / np.sum(squares**2))


def trusting_warnings(optimum: MisfitOptimum, expected: np.ndarray, remedy: str) -> list[str]:
    """Diagnostics on intervals that trust the model; `expected` is each weighted residual's variance."""
    terms, names = optimum.terms, optimum.space.names
    if not terms.size > epsilon() * optimum.signal or not np.all(np.isfinite(expected)):
        return []
    used = (terms.weight > 0) & (expected > 0)
    residuals = np.where(used, _standardised(optimum), 0.0) / np.sqrt(np.where(used, expected, 1.0))
    if any(_has_pattern(optimum, *pair) for pair in zip(residuals.T, used.T, strict=True)):
        return [
            f"The residuals follow a pattern in x, so the simulator is wrong, but the intervals of "
            f"{listed(names)} assume that it is right. {remedy}"
        ]
    weighted = np.sqrt(terms.weight * expected)[..., None] * terms.jacobian
    influence = weighted @ optimum.gauss_newton.inverse()
    return scatter_warnings(optimum.problem, influence, residuals, optimum.values, used, remedy)


def scatter_warnings(
    problem: Problem,
    influence: np.ndarray,
    residuals: np.ndarray,
    means: np.ndarray,
    used: np.ndarray,
    remedy: str,
) -> list[str]:
    """Whether the points scatter as the noise model says, above all the influential ones.

    The arrays are `(n, q)`, and `influence` has a last axis for the parameters.
    """
    names, trend = np.array(problem._space.names), _variance_trend(residuals, means, used)[used]
    ratio = _variance_ratio(influence[used], residuals[used], trend)
    if np.any(excessive := ratio > 1.5):
        return [
            f"The data that decide {listed(names[excessive])} scatter "
            f"{np.sqrt(np.max(ratio[excessive])):.2g} times as widely as the noise model says, so "
            f"the intervals are too narrow. {remedy}"
        ]
    # Counts whose mean is near zero mostly have tiny residuals, which is no fault.
    if problem._scatter.family.counts or not np.any(trend > 25 * trend.min(initial=np.inf)):
        return []
    return [
        "The data's scatter changes with the size of the mean, unlike the noise model's, so the "
        f"intervals of {listed(names)} may mislead. {remedy}"
    ]


def _variance_ratio(influence: np.ndarray, residuals: np.ndarray, trend: np.ndarray) -> np.ndarray:
    """Each parameter's true variance over its stated one, as far as that is proven."""
    squares = (influence / (np.max(np.abs(influence), axis=0, initial=0.0) + 1e-300)) ** 2
    with np.errstate(all="ignore"):
        shares = squares / np.sum(squares, axis=0)
        ratio, dof = residuals**2 @ shares, 1 / np.sum(shares**2, axis=0)
        is_sure = special.chdtrc(dof, ratio * dof) < _RARE
        # A few points cannot prove it by themselves, but a trend through all the points can.
        return np.maximum(is_sure * ratio, trend @ shares)


def _variance_trend(residuals: np.ndarray, means: np.ndarray, used: np.ndarray) -> np.ndarray:
    """Each residual's variance, if it plainly grows or falls with the size of the mean; else 1."""
    variances = np.ones(residuals.shape)
    for k, rows in enumerate(used.T):
        squares, ranks = residuals[rows, k] ** 2, stats.rankdata(np.abs(means[rows, k]))
        if len(ranks) < 10 or not (np.ptp(ranks) > 0 and np.sum(squares) > 0):
            continue
        shapes = np.exp(_SLOPES[:, None] * (ranks - ranks.mean()) / ranks.std())
        levels = np.mean(squares / shapes, axis=1)
        best = np.argmin(levels)
        if len(ranks) * np.log(squares.mean() / levels[best]) > special.chdtri(1, _RARE):
            variances[rows, k] = levels[best] * shapes[best]
    return variances


def extrapolation_warnings(problem: Problem) -> list[str]:
    """For methods that target θ*, which depends on reality all over the domain."""
    box, x = problem._domain, problem.x.reshape(len(problem.x), -1)
    if box is None:
        return []
    overlaps = [
        np.minimum(x[rows].max(axis=0), box.high) - np.maximum(x[rows].min(axis=0), box.low)
        for rows in ~np.isnan(problem._y.T)
    ]
    if np.all(np.array(overlaps) >= 0.75 * (box.high - box.low)):
        return []
    return [
        f"Over a quarter of the domain lies outside the data, so the fit of "
        f"{listed(problem._free)} rests on extrapolation. Narrow the domain, or add data there."
    ]


def _standardised(optimum: MisfitOptimum) -> np.ndarray:
    weight = optimum.terms.weight
    return optimum.terms.slope / np.sqrt(np.where(weight > 0, weight, np.inf))


def _has_pattern(optimum: MisfitOptimum, residuals: np.ndarray, used: np.ndarray) -> bool:
    """Whether neighbouring sites err in the same direction more often than chance allows."""
    inputs = optimum.problem._inputs
    totals, counts = group_sums(
        np.column_stack([residuals, used]), inputs.site, len(inputs.sites)
    ).T
    sites = inputs.sites.reshape(len(counts), -1)[counts > 0]
    if len(sites) < 8:
        return False
    errors = totals[counts > 0] / np.sqrt(counts[counts > 0])
    left, right = designs.neighbouring_pairs(sites).T
    products = errors[left] * errors[right]
    return bool(np.sum(products) > -special.ndtri(_RARE) * np.sqrt(np.sum(products**2)))

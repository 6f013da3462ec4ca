"""What residuals say about a fit's variance, and about its assumptions."""

import numpy as np
from scipy import special

from jaxcal.methods.frequentist.criterion import Spread
from jaxcal.methods.frequentist.optimum import Optimum
from jaxcal.numerics import designs
from jaxcal.numerics.arrays import epsilon, group_sums
from jaxcal.numerics.checks import listed

_RARE = 0.002  # how seldom a check may fire by chance


def sandwich(optimum: Optimum, freedom: float) -> Spread:
    """The gradient's variance from the residuals themselves (HC2), a row's outputs together."""
    terms = optimum.terms
    weighted = np.sqrt(terms.weight)[..., None] * terms.jacobian
    kept = 1 - np.sum(weighted @ optimum.gauss_newton.inverse() * weighted, axis=-1)
    # A point that the fit must pass through shows no residual: credit it with the average one.
    pinned = kept < 1e-4
    residuals = np.where(pinned, 0.0, _standardised(optimum) / np.sqrt(np.maximum(kept, 1e-4)))
    scores = np.sum(residuals[..., None] * weighted, axis=1)
    pooled = np.sum(residuals**2, axis=0) / np.maximum(np.sum(~pinned & (terms.weight > 0), 0), 1)
    variance = scores.T @ scores + terms.gram(pinned * pooled * terms.weight)
    shares = np.sqrt(pooled)[:, None] * weighted * ~pinned[..., None]
    return Spread(variance, freedom, shares.reshape(-1, shares.shape[-1]))


def trusting_warnings(optimum: Optimum, expected: np.ndarray, remedy: str) -> list[str]:
    """Doubts on intervals that trust the model; `expected` is each weighted residual's variance."""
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
    influence = weighted[used] @ optimum.gauss_newton.inverse()
    return scatter_warnings(names, influence, residuals[used], remedy)


def scatter_warnings(
    names: tuple[str, ...], influence: np.ndarray, residuals: np.ndarray, remedy: str
) -> list[str]:
    """Name the parameters whose influential points scatter more than the noise model says."""
    squares = (influence / (np.max(np.abs(influence), axis=0, initial=0.0) + 1e-300)) ** 2
    with np.errstate(all="ignore"):
        ratio = residuals**2 @ squares / np.sum(squares, axis=0)
        freedom = np.sum(squares, axis=0) ** 2 / np.sum(squares**2, axis=0)
    excessive = (ratio > 1.5) & (special.chdtrc(freedom, ratio * freedom) < _RARE)
    if not np.any(excessive):
        return []
    return [
        f"The data that decide {listed(np.array(names)[excessive])} scatter "
        f"{np.sqrt(np.max(ratio[excessive])):.2g} times as widely as the noise model says, so the "
        f"intervals are too narrow. {remedy}"
    ]


def _standardised(optimum: Optimum) -> np.ndarray:
    weight = optimum.terms.weight
    return optimum.terms.slope / np.sqrt(np.where(weight > 0, weight, np.inf))


def _has_pattern(optimum: Optimum, residuals: np.ndarray, used: np.ndarray) -> bool:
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

"""The quantile function of each free element, for studies that need independent parameters.

numpyro has no quantile function for many priors, and none for a prior that is cut by bounds. So
each distribution function is tabulated on a fine grid that reaches far into the tails, and is
inverted by linear interpolation.
"""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from jaxcal.emulators.design import design_space
from jaxcal.numerics.arrays import Array, epsilon
from jaxcal.parameters.parameter import Parameter, is_random_effect, is_whole
from jaxcal.parameters.screening import prior_draws

Quantile = Callable[[np.ndarray], np.ndarray]
Grid = Float[np.ndarray, "edges size"]

_EVEN = np.linspace(0, 1, 4097)
# Distances in units of a prior's width, from 1e-291 to 1e43. They are densest near 1.
_DISTANCES = np.exp(np.sinh(np.linspace(-7.2, 5.3, 4097)))


class Marginals:
    """Each element follows its prior cut to its bounds, or else is uniform on its search scale."""

    def __init__(self, free: Mapping[str, Parameter]) -> None:
        for name, one in free.items():
            if is_random_effect(one):
                raise ValueError(
                    f"Sobol indices need independent parameters, but {name!r} is a random effect, "
                    "whose prior depends on others. Give standardised effects z a prior of their "
                    "own, and compute mean + sd * z in the simulator."
                )
        priors = {name: _elementwise(name, one.prior) for name, one in free.items()}
        self.shapes = design_space(dict(free)).shapes
        self._quantiles = [
            quantile
            for name, one in free.items()
            for quantile in (_flat(one) if one.prior is None else _stated(name, one, priors[name]))
        ]

    def values(self, levels: Float[np.ndarray, "count p"]) -> Float[np.ndarray, "count p"]:
        """The values at these probabilities."""
        pairs = zip(self._quantiles, levels.T, strict=True)
        return np.column_stack([quantile(column) for quantile, column in pairs])


def _elementwise(name: str, prior: Any) -> Any:
    """The same prior, as one whose density is given element by element."""
    if prior is None:
        return None
    from numpyro import distributions as dist  # slow to import

    if isinstance(prior, dist.ExpandedDistribution | dist.Independent):
        return _elementwise(name, prior.base_dist)
    if isinstance(prior, dist.MultivariateNormal) and not np.any(np.tril(prior.scale_tril, -1)):
        return dist.Normal(prior.loc, np.diagonal(prior.scale_tril, axis1=-2, axis2=-1))
    if prior.event_shape:
        raise ValueError(
            f"Sobol indices need independent parameters, but {name!r} has a joint prior, "
            f"{type(prior).__name__}. Give independent numbers a prior each, and transform them in "
            "the simulator."
        )
    return prior


def _bounds(parameter: Parameter) -> list[np.ndarray]:
    return [np.broadcast_to(b, parameter.shape).ravel() for b in (parameter.low, parameter.high)]


def _flat(parameter: Parameter) -> list[Quantile]:
    def quantile(low: float, high: float, level: np.ndarray) -> np.ndarray:
        if parameter.log:
            return np.exp(np.log(low) + level * (np.log(high) - np.log(low)))
        return low + level * (high - low)

    return [partial(quantile, *ends) for ends in zip(*_bounds(parameter), strict=True)]


def _stated(name: str, parameter: Parameter, prior: Any) -> list[Quantile]:
    size, whole = int(np.prod(parameter.shape)), is_whole(parameter)
    if size > 1 and not (prior.shape() or np.ndim(parameter.low) or np.ndim(parameter.high)):
        alike = replace(parameter, prior=prior, start=None, shape=(), labels=None)
        return _stated(name, alike, prior) * size
    edges = _edges(name, parameter)
    masses = _masses(prior, edges, parameter.shape, whole)
    if not np.all(masses.sum(axis=0) > 0):
        raise ValueError(
            f"None of the prior of {name!r} lies within its bounds. Widen them, or choose another."
        )

    def quantile(levels: np.ndarray, values: np.ndarray, level: np.ndarray) -> np.ndarray:
        value = np.interp(level, levels, values)
        return np.round(value) if whole else value

    levels = np.vstack([np.zeros(size), np.cumsum(masses, axis=0) / masses.sum(axis=0)])
    return [
        partial(quantile, *table) for table in zip(levels.T.copy(), edges.T.copy(), strict=True)
    ]


def _edges(name: str, parameter: Parameter) -> Grid:
    """Of cells that are narrow in the prior's bulk and next to each bound. Some may be empty."""
    (low, high), draws = _bounds(parameter), prior_draws(parameter)
    if draws is None:
        if not np.all(np.isfinite(high - low)):
            raise ValueError(f"The prior of {name!r} is improper. Give it finite bounds.")
        draws = np.stack([low, high])
    lower, centre, upper = np.quantile(draws, [0.1, 0.5, 0.9], axis=0)
    steps = np.outer(_DISTANCES, np.where(upper > lower, upper - lower, 1.0))
    first = np.where(np.isfinite(low), low, np.minimum(centre, high) - steps[-1])
    last = np.where(np.isfinite(high), high, np.maximum(centre, low) + steps[-1])
    even = [a + np.outer(_EVEN, b - a) for a, b in ((first, last), (draws.min(0), draws.max(0)))]
    edges = np.vstack([draws, *even, first + steps, last - steps, centre - steps, centre + steps])
    if is_whole(parameter):  # a whole number has the cell of the reals that round to it
        edges = np.vstack([np.round(edges) - 0.5, np.round(edges) + 0.5])
        first, last = np.ceil(first) - 0.5, np.floor(last) + 0.5
    return np.sort(np.clip(edges, first, last), axis=0)


def _masses(prior: Any, edges: Grid, shape: tuple[int, ...], whole: bool) -> np.ndarray:
    """Of the cells, up to a factor.

    The distribution function is exact even where the density has a pole. The midpoint rule serves
    if there is none, or if the bounds lie so far out in a tail that its differences are rounding.
    """
    if not whole:
        with suppress(NotImplementedError):
            levels = np.asarray(_cdf(prior, edges.reshape(-1, *shape)), float).reshape(edges.shape)
            if np.all(np.isfinite(levels)) and np.all(levels[-1] - levels[0] > 1e6 * epsilon()):
                return np.diff(np.maximum.accumulate(levels), axis=0)
    middles, widths = (edges[1:] + edges[:-1]) / 2, np.diff(edges, axis=0)
    if whole:
        middles = np.round(np.clip(middles, -1e18, 1e18)).astype(int)
    logs = np.asarray(_log_density(prior, middles.reshape(-1, *shape)), float).reshape(widths.shape)
    logs = np.where(np.isfinite(logs) & (widths > 0), logs, -np.inf)
    return widths * np.exp(logs - np.nan_to_num(logs.max(axis=0), neginf=0.0))


@jax.jit
def _cdf(prior: Any, values: Array) -> Array:
    return prior.cdf(values)


@jax.jit
def _log_density(prior: Any, values: Array) -> Array:
    return prior.log_prob(values)

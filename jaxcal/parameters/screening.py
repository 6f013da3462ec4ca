"""The values of a parameter that are worth trying first, as a table of quantiles."""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import jax
import numpy as np
from jaxtyping import Float
from scipy.special import ndtri

from jaxcal.parameters.effects import expanded
from jaxcal.parameters.parameter import Parameter, is_distribution

LEVELS = np.linspace(0, 1, 65)  # the probabilities of the quantiles
_FURTHEST = 1e12
_EVEN = (np.arange(2000) + 0.5) / 2000
# Drawing in JAX would compile for a quarter of a second, so the commonest priors have formulas.
_QUANTILES: dict[str, Callable[[Any, np.ndarray], np.ndarray]] = {
    "Normal": lambda law, u: law.loc + law.scale * ndtri(u),
    "LogNormal": lambda law, u: np.exp(law.loc + law.scale * ndtri(u)),
    "HalfNormal": lambda law, u: law.scale * ndtri((1 + u) / 2),
    "HalfCauchy": lambda law, u: law.scale * np.tan(np.pi * u / 2),
}


def prior_draws(parameter: Parameter) -> Float[np.ndarray, "draws size"] | None:
    """None without a proper prior."""
    if not is_distribution(parameter.prior):
        return None
    if (formula := _QUANTILES.get(_numpyro_name(parameter.prior))) and not parameter.shape:
        with suppress(jax.errors.TracerArrayConversionError):
            return formula(jax.tree.map(np.asarray, parameter.prior), _EVEN).reshape(-1, 1)
    try:
        with jax.ensure_compile_time_eval():
            draws = expanded(parameter.prior, parameter.shape).sample(jax.random.key(0), (2000,))
    except NotImplementedError:
        return None
    return np.asarray(draws, float).reshape(2000, -1)


def _numpyro_name(prior: Any) -> str:
    return type(prior).__name__ * type(prior).__module__.startswith("numpyro.")


def quantiles(low: float, high: float, start: float, log: bool, draws: Any) -> np.ndarray:
    """For one element. All is on the search scale, and `start` is NaN if there is none."""
    if math.isfinite(low) and math.isfinite(high):
        return np.linspace(low, high, len(LEVELS))
    if draws is not None and len(inside := draws[(draws > low) & (draws < high)]) > 20:
        return np.quantile(inside, LEVELS)
    first = None if math.isnan(start) else start
    return np.clip((_open_log_range if log else _open_range)(low, high, first), low, high)


def _open_log_range(low: float, high: float, start: float | None) -> np.ndarray:
    reach = np.log(1e4 if start is None else 1e2)
    centre = np.clip(0.0, low + reach, high - reach) if start is None else start
    return np.linspace(max(low, centre - reach), min(high, centre + reach), len(LEVELS))


def _open_range(low: float, high: float, start: float | None) -> np.ndarray:
    """Points at many magnitudes: away from the one finite bound, or both ways from the start."""
    steps = 2 * LEVELS - 1
    if math.isinf(low) and math.isinf(high):
        return start + abs(start) * np.sinh(3 * steps) if start else (np.sinh(10 * steps) / 20)
    bound, side = (low, 1) if math.isfinite(low) else (high, -1)
    gap = 0.0 if start is None else abs(start - bound)
    return bound + side * (gap * 1e2 ** (side * steps) if gap else 1e4 ** (side * steps))


def magnitudes(row: np.ndarray, low: float, high: float, log: bool, unit: float) -> np.ndarray:
    """A row of quantiles, with half of it spread evenly over the powers of ten in (low, high).

    A rate of 1e-6 is out of sight among even points in (0, 10). All is in multiples of `unit`.
    """
    if not log:
        return np.sort(np.concatenate([row[::2], _powers(low, high, unit, len(row) // 2)]))
    if np.isfinite(high - low):
        return row
    reach = np.log(_FURTHEST) / unit
    return np.linspace(max(low, row[0] - reach), min(high, row[-1] + reach), len(row))


def _powers(low: float, high: float, unit: float, count: int) -> np.ndarray:
    """Values of evenly spread magnitudes, on each side of zero that the range includes."""
    sides = [(sign, end) for sign, end in ((-1, -low), (1, high)) if end > 0]
    parts = []
    for sign, end in sides:
        nearest = max(min(sign * low, sign * high), 0.0)
        most = end if np.isfinite(end) else max(_FURTHEST / unit, 1e3 * nearest, 1e3)
        least = nearest or (1e-9 * most if np.isfinite(end) else min(1 / _FURTHEST / unit, 1e-3))
        parts.append(sign * least * (most / least) ** np.linspace(0, 1, count // len(sides)))
    return np.concatenate(parts)

"""One parameter, in each of the forms a user may write it."""

import math
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import jax
import numpy as np

from jaxcal.numerics.arrays import Array, is_traced

# The probabilities at which `Parameter._search_table` is tabulated.
TABLE_GRID = np.linspace(0, 1, 65)


def is_distribution(value: Any) -> bool:
    """Whether `value` is a numpyro distribution, without paying to import numpyro."""
    return hasattr(value, "log_prob") and hasattr(value, "support")


@dataclass(frozen=True)
class Parameter:
    """A parameter to estimate, between `low` and `high`.

    Args:
        low, high: The bounds; either may be infinite.
        start: A first guess. It is always one of the optimiser's starts, and it sets the scale of
            the search where a bound is infinite.
        log: Search on the log scale, for a positive parameter of unknown magnitude.
        prior: A numpyro distribution. Its support narrows the bounds.
    """

    low: float = -math.inf
    high: float = math.inf
    _: KW_ONLY
    start: float | None = None
    log: bool = False
    prior: Any = None

    def __post_init__(self) -> None:
        low, high = _number("low", self.low), _number("high", self.high)
        if self.log and low == -math.inf:
            low = 0.0
        if self.prior is not None:
            least, most = _support(self.prior)
            low, high = max(low, least), min(high, most)
        if not low < high:
            raise ValueError(
                f"low must be below high; got ({low:g}, {high:g}). To fix a parameter, give a "
                "number."
            )
        if self.log and low < 0:
            raise ValueError(f"log=True needs a positive parameter, but low is {low:g}.")
        start = None if self.start is None else _number("start", self.start)
        if start is not None and not (low <= start <= high and math.isfinite(start)):
            raise ValueError(
                f"start must lie inside the bounds ({low:g}, {high:g}); got {start:g}."
            )
        if start == 0 and self.log:
            raise ValueError("log=True needs a start above 0.")
        for name, value in (("low", low), ("high", high), ("start", start)):
            object.__setattr__(self, name, value)

    @property
    def _bounds(self) -> tuple[float, float]:
        return self.low, self.high

    @property
    def _is_whole(self) -> bool:
        return self.prior is not None and self.prior.support.is_discrete

    def _to_search_scale(self, value: Array) -> Array:
        with np.errstate(divide="ignore"):
            return np.log(value) if self.log else value

    @cached_property
    def _search_table(self) -> np.ndarray:
        """Quantiles, on the search scale, of the points worth screening."""
        low, high = self._to_search_scale(np.array([self.low, self.high]))
        start = None if self.start is None else self._to_search_scale(self.start)
        if math.isfinite(low) and math.isfinite(high):
            return np.linspace(low, high, len(TABLE_GRID))
        table = self._prior_quantiles()
        if table is None:
            table = (_open_log_range if self.log else _open_range)(low, high, start)
        return np.clip(table, low, high)

    def _prior_quantiles(self) -> np.ndarray | None:
        if self.prior is None:
            return None
        try:
            with jax.ensure_compile_time_eval():
                draws = np.asarray(self.prior.sample(jax.random.key(0), (2000,)), dtype=float)
        except NotImplementedError:  # an improper prior
            return None
        draws = draws[(draws > self.low) & (draws < self.high)]
        return np.quantile(self._to_search_scale(draws), TABLE_GRID) if len(draws) > 20 else None


def _open_log_range(low: float, high: float, start: float | None) -> np.ndarray:
    reach = np.log(1e4 if start is None else 1e2)
    centre = np.clip(0.0, low + reach, high - reach) if start is None else start
    return np.linspace(max(low, centre - reach), min(high, centre + reach), len(TABLE_GRID))


def _open_range(low: float, high: float, start: float | None) -> np.ndarray:
    """Points at many magnitudes: away from the one finite bound, or both ways from the start."""
    steps = 2 * TABLE_GRID - 1
    if math.isinf(low) and math.isinf(high):
        return start + abs(start) * np.sinh(3 * steps) if start else (np.sinh(10 * steps) / 20)
    bound, side = (low, 1) if math.isfinite(low) else (high, -1)
    gap = 0.0 if start is None else abs(start - bound)
    return bound + side * (gap * 1e2 ** (side * steps) if gap else 1e4 ** (side * steps))


def _number(name: str, value: Any) -> float:
    array = np.asarray(value)
    if array.ndim or array.dtype.kind not in "iuf" or np.isnan(array):
        raise ValueError(f"{name} must be one number; got {value!r}.")
    return float(array)


def _support(prior: Any) -> tuple[float, float]:
    if not is_distribution(prior) or prior.shape() != ():
        raise ValueError(f"a prior must be a numpyro distribution of one number; got {prior!r}.")
    support = prior.support
    if type(support).__name__ == "_Boolean":
        return 0.0, 1.0
    low = getattr(support, "lower_bound", -math.inf)
    return float(low), float(getattr(support, "upper_bound", math.inf))


def read_parameter(name: str, given: Any) -> Parameter | Array:
    """A `Parameter`, or the value of a fixed one."""
    try:
        if isinstance(given, Parameter):
            return given
        if is_distribution(given):
            return Parameter(prior=given)
        if is_traced(given) and np.ndim(given) == 0:
            return given * 1.0
        if isinstance(given, tuple | list | np.ndarray | jax.Array) and np.shape(given) == (2,):
            return Parameter(*given)
        if isinstance(given, Real | np.ndarray | jax.Array):
            value = _number("a fixed value", given * 1.0)
            if math.isfinite(value):
                return np.asarray(value)
    except ValueError as error:
        raise ValueError(f"Parameter {name!r}: {error}") from None
    raise ValueError(
        f"Parameter {name!r} is {given!r}. Give bounds (low, high), a finite number to fix it, "
        "a numpyro distribution, or a jc.Parameter."
    )


def read_parameters(given: Any) -> dict[str, Any]:
    if not isinstance(given, Mapping) or not all(isinstance(name, str) for name in given):
        raise TypeError("parameters must be a dict by name, such as {'beta': (0.1, 5), 'N': 763}.")
    parameters = {name: read_parameter(name, one) for name, one in given.items()}
    if not any(isinstance(one, Parameter) for one in parameters.values()):
        raise ValueError("No parameter is left to estimate. Give at least one bounds (low, high).")
    return parameters


def describe(parameters: Mapping[str, Any]) -> dict[str, Any]:
    """As plain data, for a store to compare: fixed values, and each range that is searched."""

    def of_free(one: Parameter) -> list[Any]:
        ends = [one.low, one.high, *["log"] * bool(one.log)]
        if one.prior is None:
            return ends
        numbers = [np.asarray(leaf).tolist() for leaf in jax.tree.leaves(one.prior)]
        return [*ends, type(one.prior).__name__, numbers]

    return {
        name: of_free(one) if isinstance(one, Parameter) else float(one)
        for name, one in parameters.items()
    }

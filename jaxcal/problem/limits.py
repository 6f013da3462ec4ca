"""Values of y that are written as limits, such as "<0.1"."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxcal.numerics.arrays import Array, is_traced
from jaxcal.observations.censored import Censored
from jaxcal.observations.model import Noise, per_observation
from jaxcal.problem.columns import as_table, read_outputs

_CELL = re.compile(
    r"\s*(?P<sign>[<>]=?|[≤≥])?\s*(?P<number>[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?)\s*", re.I
)
_LOWER, _UPPER = ["<", "<=", "≤"], [">", ">=", "≥"]


@dataclass(frozen=True, eq=False)
class _CensoredByCells(Censored):
    """`stated` is the noise as the user gave it, to which other cells can add other limits."""

    stated: Any = None


def read_censored(y: Any, x: np.ndarray, noise: Noise) -> tuple[Array, tuple[str, ...], Noise]:
    """y and its labels, as from `read_outputs`, and the noise with any limits that y states."""
    table = None if is_traced(y) else as_table("y", y)
    signs = None if table is None else _signs(table)
    if table is None or signs is None:
        return *read_outputs(y, len(x)), noise
    values, labels = read_outputs(table.map(_number), len(x))
    stated = getattr(noise, "stated", noise)
    inner = stated.noise if isinstance(stated, Censored) else stated
    values = values + _steps(signs, values, x, inner)
    lower = _limits("lower", values, np.isin(signs, _LOWER), stated)
    upper = _limits("upper", values, np.isin(signs, _UPPER), stated)
    values.setflags(write=False)
    return values, labels, _CensoredByCells(inner, stated, lower=lower, upper=upper)


def _signs(table: pd.DataFrame) -> np.ndarray | None:
    """Each cell's sign of a limit, or ""; None if no cell has one."""
    if all(dtype.kind in "biuf" for dtype in table.dtypes):
        return None
    signs = table.map(lambda cell: ((match := _match(cell)) and match["sign"]) or "").to_numpy(str)
    return signs if np.any(signs != "") else None


def _match(cell: Any) -> re.Match[str] | None:
    return _CELL.fullmatch(cell) if isinstance(cell, str) else None


def _number(cell: Any) -> Any:
    return float(match["number"]) if (match := _match(cell)) else cell


def _steps(signs: np.ndarray, values: np.ndarray, x: np.ndarray, noise: Noise) -> Any:
    """A censored value may be at its limit, so a count that is "<5" has the limit 4."""
    steps = ((signs == ">") * 1 - (signs == "<")) * (values % 1 == 0)
    model = noise._over(x, values)
    if model.function is not None and steps.any() and not np.any(np.nan_to_num(values) % 1):
        raise ValueError(
            "y may hold counts, for which <5 and <=5 differ, and noise that is a function does not "
            "say whether it does. Write each limit with <= or >=."
        )
    return steps * model.family.counts


def _limits(side: str, values: np.ndarray, is_limit: np.ndarray, stated: Noise) -> Any:
    """One limit for an output whose cells agree on it, so that it holds for simulated data too."""
    if (given := getattr(stated, side, None)) is not None:
        return np.where(is_limit, values, per_observation(side, given, values.shape))
    limits = pd.DataFrame(np.where(is_limit, values, np.nan))
    common = limits.max().to_numpy()
    is_past = values <= common if side == "lower" else values >= common
    is_common = limits.nunique().max() <= 1 and not np.any(is_past & ~is_limit)
    return common if is_common else limits.to_numpy()

"""Values of y that are written as limits, such as "<0.1"."""

import re
from typing import Any

import numpy as np
import pandas as pd

from jaxcal.numerics.arrays import Array, is_traced
from jaxcal.observations.limits import censored_by
from jaxcal.observations.model import Noise
from jaxcal.problem.columns import as_table, read_outputs

_NUMBER = r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?"
_CELL = re.compile(rf"\s*(?P<sign>[<>]=?|[≤≥]|)\s*(?P<number>{_NUMBER})\s*")


def read_censored(y: Any, x: np.ndarray, noise: Noise) -> tuple[Array, tuple[str, ...], Noise]:
    """y and its labels, as from `read_outputs`, and the noise with any limits that y states."""
    signs = None if is_traced(y) else _signs(as_table("y", y))
    if signs is None:
        return *read_outputs(y, len(x)), noise
    values, labels = read_outputs(as_table("y", y).map(_number), len(x))
    values, noise = censored_by(signs, x, values, noise)
    values.setflags(write=False)
    return values, labels, noise


def _signs(table: pd.DataFrame) -> np.ndarray | None:
    """Each cell's sign of a limit, or ""; None if no cell has one."""
    if all(dtype.kind in "biuf" for dtype in table.dtypes):
        return None
    signs = table.map(lambda cell: match["sign"] if (match := _match(cell)) else "").to_numpy(str)
    return signs if np.any(signs != "") else None


def _match(cell: Any) -> re.Match[str] | None:
    return _CELL.fullmatch(cell) if isinstance(cell, str) else None


def _number(cell: Any) -> Any:
    return float(match["number"]) if (match := _match(cell)) else cell

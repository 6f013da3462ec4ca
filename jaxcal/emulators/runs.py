"""A table of simulator runs."""

import os
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

import numpy as np
import pandas as pd

from jaxcal.numerics.checks import refuse_rows
from jaxcal.problem.columns import read_numbers


class Runs:
    """What a simulator returned, with one row per evaluated point.

    Rows with equal `x` and parameters are replicates. Keep the replicates of a random path in the
    same order at every x, so that an emulator can tell which rows belong together.

    Args:
        x: `(n,)` or `(n, d)` numbers.
        parameters: A dict, or a DataFrame, of columns by name. A number stands for a whole column.
        y: `(n,)` or `(n, q)`. NaN or infinity marks a run that failed.
    """

    def __init__(self, x: Any, parameters: Mapping[str, Any], y: Any) -> None:
        self._x, self._x_labels = _finite("x", x)
        self._flat_x = np.ndim(x) == 1
        self._y, self._y_labels = read_numbers("y", y)
        if not isinstance(parameters, Mapping | pd.DataFrame) or not all(
            isinstance(name, str) for name in parameters
        ):
            raise TypeError(
                "parameters must be a dict of columns by name, such as {'beta': [...]}."
            )
        rows = len(self._x)
        columns = {
            name: _finite(name, [column] * rows if np.ndim(column) == 0 else column)[0]
            for name, column in parameters.items()
        }
        for name, column in [*columns.items(), ("y", self._y[:, :1])]:
            if column.shape != (rows, 1):
                raise ValueError(
                    f"x has {rows} rows, but {name} has shape {np.shape(parameters.get(name, y))}. "
                    "Give one row per evaluated point, repeating x for each run, and each run's "
                    "parameters for each x."
                )
        self._parameters = {name: column[:, 0] for name, column in columns.items()}
        for array in (self._x, self._y, *self._parameters.values()):
            array.setflags(write=False)

    @property
    def x(self) -> np.ndarray:
        """`(n,)` or `(n, d)`, as given."""
        return self._x[:, 0] if self._flat_x else self._x

    @property
    def parameters(self) -> Mapping[str, np.ndarray]:
        """A column by name."""
        return MappingProxyType(self._parameters)

    @property
    def y(self) -> np.ndarray:
        """`(n,)` for one output, else `(n, q)`."""
        return self._y[:, 0] if self._y.shape[1] == 1 else self._y

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a netCDF file for `jaxcal.load`."""
        from jaxcal.storage.saving import SavedRuns, save_runs

        parts = (self.x, self._x_labels, self._parameters, self._y, self._y_labels)
        save_runs(path, SavedRuns(*parts))

    def __len__(self) -> int:
        return len(self._x)

    def __repr__(self) -> str:
        failed = int(np.sum(~np.all(np.isfinite(self._y), axis=1)))
        return (
            f"<Runs: {len(self):,} rows ({failed:,} failed), {self._x.shape[1]} input(s), "
            f"{self._y.shape[1]} output(s); parameters: {', '.join(self._parameters) or 'none'}>"
        )


def _finite(name: str, given: Any) -> tuple[np.ndarray, tuple[str, ...]]:
    values, labels = read_numbers(name, given)
    refuse_rows(name, values, ~np.isfinite(values), "Only y may be missing: drop that row.")
    return values, labels

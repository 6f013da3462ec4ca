"""A table of simulator runs."""

import os
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

import numpy as np
import pandas as pd

from jaxcal.emulators.two_tables import by_point
from jaxcal.numerics.checks import refuse_rows
from jaxcal.problem.columns import read_numbers


class Runs:
    """What a simulator returned, with one row per evaluated point.

    Rows with equal `x` and parameters are replicates. Keep the replicates of a random path in the
    same order at every x, so that an emulator can tell which rows belong together.

    Args:
        x: `(n,)` or `(n, d)` numbers.
        parameters: A dict, or a DataFrame, of columns by name. A number stands for a whole column.
            An array parameter has shape `(n, *shape)`, but `(n, 1)` is a column of single numbers.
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
        self._parameters = {name: _column(name, one, rows) for name, one in parameters.items()}
        for name, column in [*self._parameters.items(), ("y", self._y)]:
            if len(column) != rows:
                raise ValueError(
                    f"x has {rows} rows, but {name} has shape {np.shape(parameters.get(name, y))}. "
                    "Give one row per evaluated point, repeating x for each run, and each run's "
                    "parameters for each x. For a row per run, use jc.Runs.from_tables."
                )
        for array in (self._x, self._y, *self._parameters.values()):
            array.setflags(write=False)

    @staticmethod
    def from_tables(settings: Any, outputs: Any, *, x: Any = None) -> "Runs":
        """Runs from a table of settings and a table of outputs, each with a row per run.

        Rows are matched by label if both tables have an index, and otherwise by position. Runs with
        equal settings are replicates.

        Args:
            settings: A DataFrame, or a dict, with a column for each parameter. That of an array
                parameter has shape `(runs, *shape)`. A number stands for a whole column.
            outputs: A DataFrame or an array, with a column for each x. For several outputs, a dict
                of those by name, or a `(runs, sites, q)` array. NaN marks a run that failed.
            x: `(sites,)` or `(sites, d)`: what the columns stand for. By default, their labels if
                those are numbers, and otherwise 0, 1, 2 and so on.
        """
        return with_exact_shapes(*by_point(settings, outputs, x))

    @property
    def x(self) -> np.ndarray:
        """`(n,)` or `(n, d)`, as given."""
        return self._x[:, 0] if self._flat_x else self._x

    @property
    def parameters(self) -> Mapping[str, np.ndarray]:
        """A column by name: `(n,)`, or `(n, *shape)` for an array parameter."""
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


def with_exact_shapes(x: Any, parameters: Mapping[str, np.ndarray], y: Any) -> Runs:
    """As `Runs`, except that a column of shape `(n, 1)` stays an array parameter."""
    runs = Runs(x, parameters, y)
    runs._parameters = {n: one.reshape(parameters[n].shape) for n, one in runs._parameters.items()}
    return runs


def _column(name: str, given: Any, rows: int) -> np.ndarray:
    shape = np.shape(given)
    if len(shape) > 2:
        return _finite(name, np.reshape(given, (shape[0], -1)))[0].reshape(shape)
    values = _finite(name, given if shape else [given] * rows)[0]
    return values[:, 0] if values.shape[1] == 1 else values


def _finite(name: str, given: Any) -> tuple[np.ndarray, tuple[str, ...]]:
    values, labels = read_numbers(name, given)
    refuse_rows(name, values, ~np.isfinite(values), "Only y may be missing: drop that row.")
    return values, labels

"""Turning users' x and y into float arrays."""

from dataclasses import dataclass
from datetime import datetime
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxcal.numerics.arrays import Array, is_traced
from jaxcal.numerics.caching import cached_property
from jaxcal.numerics.checks import refuse_complex, refuse_rows
from jaxcal.numerics.designs import bounding_box
from jaxcal.numerics.spacing import Warp

_DAY = pd.Timedelta(days=1)
_IN_DAYS = " in days"
_DATE_KINDS = ("date", "datetime", "datetime64", "period")


@dataclass(frozen=True)
class Inputs:
    """The user's x, and its distinct rows, which are called sites."""

    x: np.ndarray  # (n,) or (n, d), as given
    origin: pd.Timestamp | None
    columns: tuple[str, ...]
    labels: tuple[str, ...]  # for axes
    sites: np.ndarray
    site: np.ndarray  # each row's site
    days_counted: int = 1  # how many dates, up to its own, each y sums over

    @classmethod
    def read(cls, x: Any, origin: Any, days_counted: int = 1) -> "Inputs":
        """By default the origin is the day before the first that is counted."""
        if is_traced(x):
            raise TypeError("x must be concrete. Under jit, vmap or grad only y may be traced.")
        table = _at_ends(as_table("x", x), days_counted)
        dates = [_as_dates(column) for _, column in table.items()]
        spans = [_is_span(column) for _, column in table.items()]
        dated = [column for column in dates if column is not None]
        if origin is not None:
            origin = _read_origin(origin)
        elif dated:
            origin = min(column.min() for column in dated).normalize() - days_counted * _DAY
        values = _to_numbers("x", table, origin)
        refuse_rows("x", values, ~np.isfinite(values), "Every x must be finite: drop that row.")
        values = values if np.ndim(x) == 2 else values[:, 0]
        sites, site = np.unique(values, axis=0, return_inverse=True)
        labels = [
            f"days since {spell_origin(origin)}"
            if column is not None
            else label + _IN_DAYS * is_span
            for label, column, is_span in zip(_labels("x", table), dates, spans, strict=True)
        ]
        values.setflags(write=False)
        return cls(
            values, origin, _labels("x", table), tuple(labels), sites, site.ravel(), days_counted
        )

    @property
    def dimension(self) -> int:
        return len(self.labels)

    @cached_property
    def warp(self) -> Warp:
        """The scale on which each input is evenly spaced."""
        return Warp.of(self.sites)

    @cached_property
    def rounded_site(self) -> np.ndarray:
        """Each row's site, where those that differ by mere rounding error count as one."""
        warped = self.warp(self.sites)
        corner, width = bounding_box(warped)
        rounded = np.round((warped - corner) / width, 9)
        return np.unique(rounded, axis=0, return_inverse=True)[1].ravel()[self.site]

    @property
    def clock(self) -> str:
        """What x counts, if it counts time. Between whole days, the time of day 0 matters too."""
        if self.origin is None:
            return ", ".join(label for label in self.labels if label.endswith(_IN_DAYS))
        is_dated = [label.startswith("days since ") for label in self.labels]
        if not np.any(self.x.reshape(len(self.x), -1)[:, is_dated] % 1):
            return f"day 0 is {spell_origin(self.origin)}"
        return f"x in days, day 0 is {self.origin:%Y-%m-%d at %H:%M}"

    def like(self, x: Any) -> np.ndarray:
        """Other points, dates included, in the shape that the simulator expects."""
        if np.ndim(x) == 0 or (np.ndim(x) == 1 and self.dimension > 1):
            x = [x]
        table = _at_ends(as_table("x", self.aligned(x)), self.days_counted)
        if self.origin is not None and not all(kind.kind in "biufM" for kind in table.dtypes):
            table = table.map(_date_if_text)
        values = _to_numbers("x", table, self.origin)
        if values.shape[1] != self.dimension:
            raise ValueError(
                f"x has shape {values.shape}, but the problem has {self.dimension} input(s). "
                "Give one row per point."
            )
        refuse_rows("x", values, ~np.isfinite(values), "Every x must be finite.")
        return self.shaped(values)

    def aligned(self, x: Any) -> Any:
        """A DataFrame with this problem's column names, put in their order."""
        if isinstance(x, pd.DataFrame) and sorted(map(str, x.columns)) == sorted(self.columns):
            return x.rename(columns=str)[list(self.columns)]
        return x

    def shaped(self, columns: Array) -> Array:
        return columns.reshape(len(columns), *self.x.shape[1:])


def spell_origin(origin: Any) -> str:
    return f"{origin:%Y-%m-%d}" if origin == origin.normalize() else f"{origin:%Y-%m-%d at %H:%M}"


def read_outputs(y: Any, rows: int) -> tuple[Array, tuple[str, ...]]:
    """y as an `(n, q)` array with NaN where missing, and a label per output."""
    if is_traced(y):
        refuse_complex("y", y)
        values: Array = jnp.asarray(y, dtype=float)
        if values.ndim not in (1, 2):
            raise ValueError(f"y must have shape (n,) or (n, q); got {values.shape}.")
        values = values.reshape(len(values), -1)
        labels = _labels("y", pd.DataFrame(columns=range(values.shape[1])))
    else:
        values, labels = read_numbers("y", y)
        refuse_rows("y", values, np.isinf(values), "Write NaN for a missing value.")
        for label, column in zip(labels, values.T, strict=True):
            if np.all(np.isnan(column)):
                raise ValueError(f"Every value of {label} is missing, so there is nothing to fit.")
        values.setflags(write=False)
    if len(values) != rows:
        raise ValueError(f"x has {rows} rows but y has {len(values)}. Give one row of y per x.")
    return values, labels


def read_numbers(name: str, values: Any) -> tuple[np.ndarray, tuple[str, ...]]:
    """Any numbers as an `(n, columns)` array, and a label per column."""
    table = as_table(name, values)
    return _to_numbers(name, table, None), _labels(name, table)


def as_table(name: str, values: Any) -> pd.DataFrame:
    if not isinstance(values, pd.DataFrame | pd.Series | pd.Index | list | tuple):
        masked = np.ma.isMaskedArray(values)
        values = values.astype(float).filled(np.nan) if masked else np.asarray(values)
    try:
        shape = np.shape(values)
    except ValueError:
        raise ValueError(f"The rows of {name} differ in length.") from None
    if len(shape) not in (1, 2) or 0 in shape:
        raise ValueError(
            f"{name} must hold one or more rows, in one or two axes; got shape {shape}."
        )
    if isinstance(values, list | tuple) and len(shape) == 2:
        values = [list(row) for row in values]
    return pd.DataFrame(values)


def has_own_labels(labels: tuple[str, ...]) -> bool:
    """Whether any of y's columns came with a name."""
    return labels != _labels("y", pd.DataFrame(columns=range(len(labels))))


def _labels(name: str, table: pd.DataFrame) -> tuple[str, ...]:
    several = table.shape[1] > 1
    return tuple(
        label if isinstance(label, str) else f"{name}[{k}]" if several else name
        for k, label in enumerate(table.columns)
    )


def _as_dates(column: pd.Series) -> pd.Series | None:
    """The column as local clock times, so that every calendar day counts as 1."""
    if column.dtype.kind in "biuf" or pd.api.types.infer_dtype(column) not in _DATE_KINDS:
        return None
    if isinstance(column.dtype, pd.PeriodDtype):
        return column.dt.to_timestamp()
    return pd.to_datetime(column).dt.tz_localize(None)


def _at_ends(table: pd.DataFrame, days_counted: int) -> pd.DataFrame:
    """A week or a month stands for its last day, if that is where the simulator's count ends."""
    if days_counted == 1 or not isinstance(table.dtypes.iloc[0], pd.PeriodDtype):
        return table
    return table.apply(lambda column: column.dt.end_time.dt.normalize())


def _is_span(column: pd.Series) -> bool:
    return column.dtype.kind not in "biuf" and "timedelta" in pd.api.types.infer_dtype(column)


def _date_if_text(value: Any) -> Any:
    """Only ISO dates, such as 2020-03-01: other spellings are ambiguous."""
    try:
        return datetime.fromisoformat(value) if isinstance(value, str) else value
    except ValueError:
        return value


def _read_origin(origin: Any) -> pd.Timestamp:
    try:
        if isinstance(origin, int | float | np.number):
            raise TypeError
        return pd.Timestamp(origin).tz_localize(None)
    except (TypeError, ValueError):
        raise ValueError(f"origin must be a date such as '2020-03-01'; got {origin!r}.") from None


def _to_numbers(name: str, table: pd.DataFrame, origin: pd.Timestamp | None) -> np.ndarray:
    if all(dtype.kind in "biuf" for dtype in table.dtypes):
        return table.to_numpy(dtype=float, na_value=np.nan, copy=True)
    return np.column_stack([_column(name, column, origin) for _, column in table.items()])


def _column(name: str, column: pd.Series, origin: pd.Timestamp | None) -> np.ndarray:
    if (dates := _as_dates(column)) is not None:
        if origin is None:
            raise ValueError(f"{name} holds dates, but needs numbers: there is no origin for days.")
        column = dates - origin
    if _is_span(column):
        column = pd.to_timedelta(column) / _DAY
    for row, value in enumerate(column if column.dtype.kind not in "biuf" else ()):
        if isinstance(value, complex | np.complexfloating):
            refuse_complex(name, np.asarray(value))
        if isinstance(value, str | bytes):
            raise ValueError(
                f"{name} is {value!r} in row {row} (from 0), not a real number. "
                "Convert text with pandas.to_numeric, or pandas.to_datetime for dates; or tell "
                "jc.read_table which words are missing or censored."
            )
    return column.to_numpy(dtype=float, na_value=np.nan)

"""Elapsed times and times of day, where 1:30 may count hours or minutes."""

import re
from collections.abc import Collection

import numpy as np
import pandas as pd

from jaxcal.tables import calendars
from jaxcal.tables.column import Column
from jaxcal.tables.messages import warn
from jaxcal.tables.names import is_named
from jaxcal.tables.times import Fields

_IN_HOURS = re.compile(r"h:m|(^|[(\[_]|in )h(ou)?r?s?($|[)\]:])|uhrzeit|heure|hora", re.IGNORECASE)
_IN_MINUTES = re.compile(r"m(in)?:s|(^|[(\[_]|in )min(ute)?s?($|[)\]])", re.IGNORECASE)
_HOUR = np.timedelta64(1, "h")


def spans(found: Fields, in_minutes: bool) -> np.ndarray:
    """`in_minutes` says how to read a time in two parts, such as 1:30."""
    in_hours = calendars.spans(found)
    return np.where(_is_short(found), in_hours // 60, in_hours) if in_minutes else in_hours


def read_elapsed(
    column: Column, found: Fields, columns: Collection[Column], is_asked: bool
) -> np.ndarray | None:
    """None for what only looks like times, such as the dilutions 1:10 and 1:20."""
    name, is_short, values = column.name, _is_short(found), spans(found, in_minutes=False)
    has_dates = any(is_named(one.name, "date") for one in columns if one is not column)
    if is_short.any() and not _IN_HOURS.search(name):
        in_minutes = spans(found, in_minutes=True)
        # Instruments count 55:00 and then 1:00:00.
        if _IN_MINUTES.search(name) or _falls(in_minutes) < _falls(values):
            return in_minutes
        if is_short.all() and not (is_asked or is_named(name, "time", "span")):
            return None
        if not has_dates or is_named(name, "span") or values.max() > 24 * _HOUR:
            warn(
                f"{column.place(is_short)} was read as hours and minutes. If it is minutes and "
                f"seconds, give dates={ {name: '%M:%S'}!r}; '%H:%M' confirms the hours."
            )
    if not has_dates:
        _warn_if_past_midnight(column, values)
    return values


def _is_short(found: Fields) -> np.ndarray:
    return (found["second"] < 0) & (found["half"] < 0)


def _falls(values: np.ndarray) -> int:
    return int(np.count_nonzero(values[1:] < values[:-1]))


def _warn_if_past_midnight(column: Column, values: np.ndarray) -> None:
    """A series that starts again at a time it has had before is another subject's."""
    distinct = pd.unique(values)
    if distinct.max() < 24 * _HOUR and np.any(is_past := np.diff(distinct) < -18 * _HOUR):
        warn(
            f"{column.place(values == distinct[1:][is_past][0])} seems to be past midnight, but "
            "counts from the same day as the times above it. Add a column of dates."
        )

"""Dates that are spread over columns, such as a year and a week."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from jaxcal.tables import calendars
from jaxcal.tables.column import Column
from jaxcal.tables.dates import weeks_of
from jaxcal.tables.names import is_named
from jaxcal.tables.times import MONTH_NUMBERS

Read = Callable[[str], pd.Series]  # a column by itself, given its name


def other_parts(name: str, names: list[str], read: Read) -> list[str]:
    """The columns that make this week, month, day or time of day a date; none if it is not one."""
    own = read(name)

    def find(meaning: str, suits: Callable[[pd.Series], bool]) -> list[str]:
        named = [one for one in names if one != name and is_named(one, meaning)]
        found = [one for one in named if suits(read(one))]
        # Of "year" and "iso_year", the one that shares more of its name with this column.
        return sorted(found, key=lambda one: one[:3].casefold() != name[:3].casefold())[:1]

    if own.dtype.kind == "m":
        is_clock = own.max() <= pd.Timedelta(days=1)
        return find("date", _holds_days) if is_clock else []
    if not (year := find("year", lambda column: _is_within(column, 1000, 2260))):
        return []
    if is_named(name, "week", "month"):
        return year if _is_within(own, 1, 53 if is_named(name, "week") else 12) else []
    if not (is_named(name, "day", "day of the year") and _is_within(own, 1, 366)):
        return []
    if own.max() > 31 or is_named(name, "day of the year", "year"):
        return year
    month = find("month", lambda column: _is_within(column, 1, 12))
    return month and year + month


def completed(column: Column, others: list[str], read: Read) -> Any:
    """The dates, or weeks; NaT where a part is missing or there is no such date."""
    if read(name := column.name).dtype.kind == "m":
        return read(others[0]) + read(name)
    own, year, *month = (_numbers(read(one)).fillna(0).to_numpy(int) for one in [name, *others])
    if is_named(name, "week"):
        return weeks_of(column, year, own)
    if is_named(name, "month"):
        return calendars.dates(year, own, 1).astype("M8[us]")
    if month:
        return calendars.dates(year, month[0], own).astype("M8[us]")
    return (calendars.dates(year, np.sign(own), 1) + (own - 1)).astype("M8[us]")


def _holds_days(column: pd.Series) -> bool:
    return column.dtype.kind == "M" and column.equals(column.dt.normalize())


def _numbers(column: pd.Series) -> pd.Series:
    """With months by their names too."""
    if column.dtype.kind in "if":
        return column
    numbers = column.dropna().map(lambda cell: MONTH_NUMBERS.get(str(cell).casefold(), -1))
    return numbers.reindex(column.index).astype(float)


def _is_within(column: pd.Series, low: int, high: int) -> bool:
    numbers = _numbers(column).dropna()
    return len(numbers) > 0 and bool((numbers.between(low, high) & (numbers % 1 == 0)).all())

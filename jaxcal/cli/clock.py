"""Dates and elapsed times as numbers: their unit, and the moment that is time 0."""

import math
from dataclasses import dataclass, replace
from typing import Any

import click
import pandas as pd

from jaxcal.cli.options import SECONDS_IN, Options
from jaxcal.cli.rows import Rows
from jaxcal.cli.sheet import is_dated, is_time

_DAY, _WEEK = pd.Timedelta(days=1), pd.Timedelta(weeks=1)
_FEW_HOURS = 48


@dataclass(frozen=True, eq=False)
class Clock:
    """The inputs of one fit, and how their times are counted.

    Attributes:
        x: With a date in place of each week.
        origin: Time 0, if x holds dates.
        period: How long each count of a flow covers, in the unit, if that is known.
    """

    x: pd.DataFrame
    unit: str
    origin: pd.Timestamp | None
    period: float | None

    @classmethod
    def of(cls, rows: Rows, options: Options, is_counted: bool) -> "Clock":
        """If y `is_counted` over a period, a week stands for its end, and its count is whole."""
        unit = options.time_unit or "days"
        x, period = _with_dates(rows.x, is_counted), options.period
        if period is None and is_counted and isinstance(rows.x.dtypes.iloc[0], pd.PeriodDtype):
            period = _WEEK / _length(unit)
        origin = options.origin and pd.Timestamp(options.origin)
        if origin is None and (dated := [one for _, one in x.items() if is_dated(one)]):
            counted = None if not is_counted else (period or 1) * _length(unit)
            if is_counted and options.cumulative and period is None and len(x) > 1:
                counted = dated[0].sort_values().diff().median()
            origin = _default_origin(min(one.min() for one in dated), _length(unit), counted)
        return cls(x, unit, origin, period)

    def at(self, rows: Rows, is_counted: bool) -> "Clock":
        """The same clock, for other rows."""
        return replace(self, x=_with_dates(rows.x, is_counted))

    @property
    def numbers(self) -> pd.DataFrame:
        """x as the simulator sees it, under names that suit a figure's axes."""
        each = {}
        for name, column in self.x.items():
            if is_dated(column):
                name, column = f"{name}, in {self._since}", column - self.origin
            elif is_time(column):
                name = f"{name} in {self.unit}"
            each[name] = column / _length(self.unit) if is_time(column) else column
        return pd.DataFrame(each)

    @property
    def for_problem(self) -> tuple[Any, pd.Timestamp | None]:
        """x and `origin`. A problem counts in days, so only then can its fit keep the dates."""
        x, origin = (self.x, self.origin) if self.unit == "days" else (self.numbers, None)
        return x.iloc[:, 0] if x.shape[1] == 1 else x, origin

    def described(self) -> dict[str, dict[str, str | None]]:
        """The unit and the origin of each column, which plain numbers do not have."""
        return {
            str(name): {
                "unit": self.unit if is_time(column) else None,
                "origin": moment(self.origin) if is_dated(column) else None,
            }
            for name, column in self.x.items()
        }

    def refuse_dates_before_origin(self, rows: Rows) -> None:
        dates = self.x.iloc[:, 0]
        if is_dated(dates) and dates.min() < self.origin:
            raise click.UsageError(
                f"The first date, {moment(dates.min())} on line {rows.lines[dates.argmin()]}, is "
                f"before the origin, {moment(self.origin)}, at which the model starts. Give an "
                "earlier --origin, or leave out the earlier rows with --where."
            )

    def unit_warnings(self) -> list[str]:
        """Of times that days seem too long to count."""
        times = {name: column for name, column in self.x.items() if is_time(column)}
        hours = {name: (one.max() - one.min()) / _length("hours") for name, one in times.items()}
        return [
            f"{name!r} spans only {hours[name]:.3g} hours, but is counted in "
            f"{self._since if is_dated(column) else self.unit}, so rates are per day. Choose the "
            f"unit with --time-unit{', and time 0 with --origin' * is_dated(column)}."
            for name, column in times.items()
            if 0 < hours[name] < _FEW_HOURS and column.nunique() > 2
        ]

    @property
    def _since(self) -> str:
        return f"{self.unit} since {moment(self.origin)}"


def moment(time: Any) -> str:
    """A date, with as much of its time of day as is not zero."""
    return f"{time:%Y-%m-%d %H:%M:%S}".removesuffix(":00").removesuffix(" 00:00")


def _length(unit: str) -> pd.Timedelta:
    return pd.Timedelta(seconds=SECONDS_IN[unit])


def _with_dates(x: pd.DataFrame, at_end: bool) -> pd.DataFrame:
    """Each week becomes its first or its last day."""
    weeks = {str(name): one.dt for name, one in x.items() if isinstance(one.dtype, pd.PeriodDtype)}
    return x.assign(
        **{n: w.end_time.dt.normalize() if at_end else w.start_time for n, w in weeks.items()}
    )


def _default_origin(
    first: pd.Timestamp, unit: pd.Timedelta, counted: pd.Timedelta | None
) -> pd.Timestamp:
    """Early enough for the first count to be whole.

    Without a count, a date is day 1, as in `Problem`; but a time of day is a moment, and is time 0.
    """
    if unit < _DAY:
        return first if counted is None else first - counted
    return first.normalize() - math.ceil((unit if counted is None else counted) / _DAY) * _DAY

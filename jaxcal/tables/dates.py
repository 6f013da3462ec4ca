"""Deciding whether a column holds times, and in which form."""

import re
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from jaxcal.tables import calendars, elapsed, times
from jaxcal.tables.cells import EXACT
from jaxcal.tables.column import Column
from jaxcal.tables.names import is_named, is_only

CALENDARS = ("ISO", "MMWR")


def read_times(column: Column, columns: Collection[Column], is_asked: bool) -> Any:
    """The times in the cells that are not missing, or None if those are no times.

    Args:
        columns: All the table's, which can settle what this one leaves open.
        is_asked: Whether the user says that they are times.
    """
    cells, name = column.present, column.name
    if not len(cells) or column.options.dates.get(name) is False:
        return None
    if any(shape.startswith(EXACT) for shape in cells.shapes):
        if not all(re.fullmatch(rf"{EXACT}0{{5}}[.0]*|[^{EXACT}].*", s) for s in cells.shapes):
            return None
        cells = cells.mapped(lambda cell: cell.removeprefix(EXACT))
    is_dated = is_asked or is_named(name, "date")
    is_weekly = is_named(name, "week") and (is_asked or not column.marks or is_only(name, "week"))
    is_weekly |= column.options.dates.get(name) in CALENDARS
    if found := times.fields(cells, [*times.WEEKS, *(times.NUMERIC_WEEKS if is_weekly else ())]):
        return _weeks(column, found, is_asked)
    if is_dated and all(re.fullmatch(r"0{5}(\.0+)?", shape) for shape in cells.shapes):
        return _from_day_numbers(cells.raw.astype(float))
    numeric = times.NUMERIC_DATES if is_dated or is_only(name, "month") else ()
    for forms in (times.DATES, numeric):
        if (found := times.fields(cells, forms)) and _are_dates(column, found, is_asked):
            return _dates(column, found, columns)
    if found := times.fields(cells, times.YEARLESS):
        return _without_years(column, found["month"], found["day"], may_be_months=True)
    if found := times.fields(cells, times.ELAPSED):
        return elapsed.read_elapsed(column, found, columns, is_asked)
    return None


def read_with_format(column: Column, form: str) -> Any:
    """By the codes of `strftime`."""
    if form in ("%H:%M", "%M:%S") and (found := times.fields(column.present, times.ELAPSED)):
        return elapsed.spans(found, in_minutes=form == "%M:%S")
    has_year, has_day = re.search("%[YyGcx]", form), re.search("%[dejmbB]", form)
    texts = pd.Series(column.present.texts())
    if form.endswith("%z"):  # times keep their local clock
        texts, form = texts.str.replace(r"(Z|[+-]\d\d:?\d\d)$", "", regex=True), form[:-2]
    try:  # 2000 has a 29th of February
        texts, full = (texts, form) if has_year else ("2000 " + texts, f"%Y {form}")
        parsed = pd.DatetimeIndex(pd.to_datetime(texts, format=full, errors="coerce"))
    except (ValueError, re.error):
        raise ValueError(
            f"the format {form!r} does not give a time. Correct the option dates."
        ) from None
    parsed = column.valid(parsed.tz_localize(None), f"does not suit the format {form!r}")
    if has_year:
        return parsed
    if not has_day:
        return parsed - pd.Timestamp("2000")
    days = _without_years(column, parsed.month.to_numpy(), parsed.day.to_numpy(), False)
    return None if days is None else days + (parsed - parsed.normalize())


def weeks_of(column: Column, year: np.ndarray, week: np.ndarray) -> pd.PeriodIndex:
    """In the calendar that the user states; or else that the weeks, or the name, suggest."""
    if (stated := column.options.dates.get(column.name)) in CALENDARS:
        return calendars.weeks(year, week, [str(stated)])
    step = -1 if is_named(column.name, "epidemiological") else 1
    return calendars.weeks(year, week, CALENDARS[::step])


def _weeks(column: Column, found: times.Fields, is_asked: bool) -> Any:
    year, week = found["year"], found["week"]
    if not is_asked and not _is_recent(year):
        return None
    if "weekday" in found:
        return (calendars.week_starts(year, week) + np.abs(found["weekday"]) - 1).astype("M8[us]")
    return weeks_of(column, year, week)


def _from_day_numbers(days: np.ndarray) -> np.ndarray | None:
    """A spreadsheet's count of days, from 1954 to 2091."""
    if days.min() < 20_000 or days.max() >= 70_000:
        return None
    return np.datetime64("1899-12-30", "us") + np.round(days * 86_400).astype("m8[s]")


def _is_recent(year: np.ndarray) -> bool:
    return bool(year.min() >= 1900 and year.max() < 2100)


def _are_dates(column: Column, found: times.Fields, is_asked: bool) -> bool:
    """Amounts such as 20200330, seasons such as 2010-11 and codes can look like dates."""
    year, cells, name = found["year"], column.present, column.name
    if is_asked:
        return not column.marks or _is_recent(year)
    is_vouched = is_named(name, "date", "month", "day", "time")
    if column.marks:
        if cells.shapes == ["000000"] and not is_only(name, "month"):  # 201005 may be a day
            return _is_recent(year) and bool(np.min(year % 100) > 12)
        return _is_recent(year) and (is_vouched or bool(np.any(cells.raw != cells.raw[0])))
    if is_vouched or not set(cells.shapes) <= {"0000-00", "0000/00"}:
        return True
    return not (is_named(name, "identifier") or np.all((year + 1) % 100 == found["month"]))


def _valid_orders(found: times.Fields) -> dict[bool, np.ndarray]:
    readings = {order: calendars.moments(found, order) for order in (True, False)}
    return {order: one for order, one in readings.items() if not np.isnat(one).any()}


def _proven_order(column: Column) -> set[bool]:
    """{True} if its dates prove that the day comes first, {False} if the month does."""
    found = times.fields(column.present, times.DATES)
    valid = _valid_orders(found) if found and "first" in found else {}
    return set(valid) if len(valid) == 1 else set()


def _dates(column: Column, found: times.Fields, columns: Collection[Column]) -> np.ndarray:
    given = column.options.dayfirst
    if "first" not in found:
        return calendars.moments(found, True)
    if not (valid := _valid_orders(found)):
        one, other = (calendars.moments(found, order) for order in (True, False))
        if not np.any(np.isnat(one) & np.isnat(other)):
            raise column.mixed(np.isnat(other if np.isnat(one[0]) else one), "dates")
        return min(one, other, key=lambda reading: np.isnat(reading).sum())
    if given is not None:
        reading = calendars.moments(found, given)
        return column.valid(
            reading, "does not suit the option dayfirst. Change it, or leave it out"
        )
    reading, *rest = valid.values()
    is_dotted = all(re.match(r"0+\. ?0+\.", shape) for shape in column.present.shapes)
    if rest and np.any(differs := reading != rest[0]):
        if len(proven := set().union(*map(_proven_order, columns))) == 1:
            reading = valid[proven.pop()]
        elif not is_dotted:  # nobody writes the month first with dots
            raise ValueError(
                f"{column.place(differs)} could have the day or the month first, and no other "
                "date settles it. Give dayfirst=True or dayfirst=False."
            )
    _refuse_if_the_year_may_lead(column, found, reading)
    return reading


def _refuse_if_the_year_may_lead(column: Column, found: times.Fields, reading: np.ndarray) -> None:
    """Read as ending in the year, consecutive days would lie years apart."""
    if all(re.match(r"00\W00\W00(?!0)", shape) for shape in column.present.shapes):
        other = calendars.dates(2000 + found["first"], found["middle"], found["short_year"])
        if not np.isnat(other).any() and 2 * np.ptp(other) < np.ptp(reading):
            form = column.present.shapes[0][2].join(["%y", "%m", "%d"])
            raise ValueError(
                f"{column.place()} could have the year first or last. If first, give "
                f"dates={ {column.name: form}!r}; if last, give dayfirst=True or dayfirst=False."
            )


def _without_years(column: Column, month: np.ndarray, day: np.ndarray, may_be_months: bool) -> Any:
    """Jan-20 is a month if, read so, the rows step by months. As days, they would step by years."""
    if may_be_months and all(shape.count("0") == 2 for shape in column.present.shapes):
        steps = np.abs(np.diff(pd.unique(12 * calendars.in_full(day) + month)))
        # 15-Jan and 15-Feb may as well be monthly visits, unless the number moves on at New Year.
        is_clear = np.ptp(day) > 0 or all(s.endswith("-00") for s in column.present.shapes)
        is_monthly = len(steps) > 0 and np.median(steps) <= 3 and is_clear
        is_monthly &= column.options.year is None
        if is_monthly or day.max() > 31 or day.min() == 0:
            return calendars.dates(calendars.in_full(day), month, 1).astype("M8[us]")
    if column.options.year is None:
        return None
    years = calendars.years_from(column.options.year, month, day)
    days = calendars.dates(years, month, day).astype("M8[us]")
    is_again = (np.diff(month, prepend=0) == -11) & (np.diff(years, prepend=0) == 0)
    if is_again.any():
        raise ValueError(
            f"{column.place(is_again)} could start a second year, or a second series. Write the "
            "years in the file."
        )
    return days

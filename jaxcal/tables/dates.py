"""Deciding whether a column holds times, and in which form."""

import re
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from jaxcal.tables import calendars, times
from jaxcal.tables.cells import EXACT
from jaxcal.tables.column import Column
from jaxcal.tables.messages import warn

# Words in a column's name. "Cases to date" and "height above datum" are amounts.
_NAMES = {
    "date": {"date", "datum", "fecha"},
    "year": {"year", "yr", "jahr", "année", "annee", "año", "anno", "isoyear", "epiyear"},
    "month": {"month", "mon", "monat", "mois", "mes", "yearmonth", "yyyymm"},
    "week": {"week", "wk", "woche", "kw", "semaine", "semana", "epiweek", "isoweek", "yearweek"},
    "day": {"day", "doy", "tag", "jour", "día", "dia"},
    "time": {"time", "t", "elapsed", "duration", "clock", "zeit", "temps", "timestamp"},
    "hours": {"h", "hh", "hr", "hrs", "hour", "hours", "uhrzeit", "heure", "hora"},
    "minutes": {"ss", "sec", "s", "min", "mins", "minutes"},
    "amount": {"to", "per", "above", "below"},
    "epidemiological": {"epi", "epiweek", "mmwr", "cdc"},
}


def is_named(name: str, *meanings: str) -> bool:
    words = set(re.findall(r"[^\W\d_]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", name).lower()))
    return not words & _NAMES["amount"] and any(words & _NAMES[one] for one in meanings)


def read_times(column: Column, columns: Collection[Column], is_asked: bool) -> Any:
    """The times in the cells that are not missing, or None if those are no times.

    Args:
        columns: All the table's, which can settle what this one leaves open.
        is_asked: Whether the user says that they are times.
    """
    cells = column.present
    if any(shape.startswith(EXACT) for shape in cells.shapes):
        if not all(re.fullmatch(rf"{EXACT}?0{{5}}[.0]*|[^{EXACT}].*", s) for s in cells.shapes):
            return None
        cells = cells.mapped(lambda cell: cell.removeprefix(EXACT))
    is_dated, forms = is_asked or is_named(column.name, "date"), times.WEEKS
    if is_named(column.name, "week") and (is_asked or not column.marks or _is_year_week(column)):
        forms = [*forms, *times.NUMERIC_WEEKS]
    if found := times.fields(cells, forms):
        return _weeks(column, found, is_asked)
    if is_dated and all(re.fullmatch(r"0{5}(\.0+)?", shape) for shape in cells.shapes):
        return _from_day_numbers(cells.raw.astype(float))
    has_months = is_dated or is_named(column.name, "month")
    if found := times.fields(cells, [*times.DATES, *times.NUMERIC_MONTHS[: 2 * has_months]]):
        is_vouched = has_months or is_named(column.name, "day", "time", "week")
        return _dates(column, found, columns) if _are_dates(column, found, is_vouched) else None
    if found := times.fields(cells, times.YEARLESS):
        return _without_years(column, found["month"], found["day"], may_be_months=True)
    if found := times.fields(cells, times.ELAPSED):
        has_dates = any(is_named(one.name, "date") for one in columns if one is not column)
        return _elapsed(column, found, is_asked, has_dates)
    return None


def read_with_format(column: Column, form: str) -> Any:
    """By the codes of `strftime`."""
    if form in ("%H:%M", "%M:%S") and (found := times.fields(column.present, times.ELAPSED)):
        return column.valid(_spans(found, in_minutes=form == "%M:%S"), f"is not a time {form}")
    has_year, has_day = re.search("%[YyGcxs]", form), re.search("%[dejmbB]", form)
    # 2000 has a 29th of February.
    texts, full = column.present.texts(), form if has_year else f"%Y {form}"
    texts = texts if has_year else "2000 " + texts
    parsed = pd.to_datetime(texts, format=full, errors="coerce").tz_localize(None)
    column.valid(parsed, f"does not suit the format {form!r}")
    if has_year:
        return parsed
    if not has_day:
        return parsed - pd.Timestamp("2000")
    days = _without_years(column, parsed.month.to_numpy(), parsed.day.to_numpy(), False)
    return None if days is None else days + (parsed - parsed.normalize())


def _is_year_week(column: Column) -> bool:
    """202052 counts as a week only where the name says so in more than passing."""
    return is_named(column.name, "year", "epidemiological") or is_named(column.name[:4], "week")


def _weeks(column: Column, found: times.Fields, is_asked: bool) -> Any:
    year, week = found["year"], found["week"]
    if not is_asked and not _is_recent(year):
        return None
    if "weekday" in found:
        return (calendars.week_starts(year, week) + np.abs(found["weekday"]) - 1).astype("M8[us]")
    return calendars.weeks(year, week, is_named(column.name, "epidemiological"))


def _from_day_numbers(days: np.ndarray) -> np.ndarray | None:
    """A spreadsheet's count of days, from 1954 to 2091."""
    if days.min() < 20_000 or days.max() >= 70_000:
        return None
    return np.datetime64("1899-12-30", "us") + np.round(days * 86_400).astype("m8[s]")


def _is_recent(year: np.ndarray) -> bool:
    return bool(year.min() >= 1900 and year.max() < 2100)


def _are_dates(column: Column, found: times.Fields, is_vouched: bool) -> bool:
    """Amounts such as 20200330, and seasons such as 2010-11, can look like dates."""
    year, cells = found["year"], column.present
    if column.marks:
        return _is_recent(year) and (is_vouched or bool(np.any(cells.raw != cells.raw[0])))
    is_season = set(cells.shapes) <= {"0000-00", "0000/00"} and not is_vouched
    return not (is_season and np.all((year + 1) % 100 == found["month"]))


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
        is_monthly = len(steps) > 0 and np.median(steps) <= 3 and column.options.year is None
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


def _spans(found: times.Fields, in_minutes: bool) -> np.ndarray:
    """`in_minutes` says how to read a time in two parts, such as 1:30."""
    spans = calendars.spans(found)
    is_short = (found["second"] < 0) & (found["half"] < 0)
    return np.where(is_short, spans // 60, spans) if in_minutes else spans


def _elapsed(column: Column, found: times.Fields, is_asked: bool, has_dates: bool) -> Any:
    is_short = (found["second"] < 0) & (found["half"] < 0)
    in_hours = is_named(column.name, "hours")
    # Instruments count 55:00 and then 1:00:00.
    in_minutes = not in_hours and (is_named(column.name, "minutes") or not is_short.all())
    if is_short.all() and not (in_hours or in_minutes or has_dates):
        if not (is_asked or is_named(column.name, "time")):
            return None  # such as dilutions, 1:10 and 1:20
        warn(
            f"{column.place()} was read as hours and minutes. If it is minutes and seconds, give "
            f"dates={ {column.name: '%M:%S'}!r}; '%H:%M' confirms the hours."
        )
    spans = _spans(found, in_minutes)
    hours = pd.unique(spans) / np.timedelta64(1, "h")
    if not has_dates and hours.max() < 24 and np.any(is_past := np.diff(hours) < -18):
        warn(
            f"{column.place(spans == pd.unique(spans)[1:][is_past][0])} seems to be past midnight, "
            "but counts from the same day as the times above it. Add a column of dates."
        )
    return spans

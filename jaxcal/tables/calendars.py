"""From years, months, weeks and hours to points in time. What is no date becomes NaT."""

import datetime
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxcal.tables.cells import BLOCK
from jaxcal.tables.times import Fields

_WEEKS = {"ISO": ("Mon", "W-SUN"), "MMWR": ("Sun", "W-SAT")}  # first day, and pandas' name
_NAT = np.datetime64("NaT", "D")


def dates(year: np.ndarray, month: np.ndarray, day: np.ndarray | int) -> np.ndarray:
    is_valid = (year >= 1000) & (year < 2262) & (month >= 1) & (month <= 12) & (day >= 1)
    months = np.where(is_valid, (year - 1970) * 12 + month - 1, 0)
    first = months.min()
    starts = np.arange(first, months.max() + 2).astype("M8[M]").astype("M8[D]").view(np.int64)
    months = (months - first).astype(np.intp)
    is_valid &= day <= np.diff(starts)[months]
    return np.where(is_valid, (starts[months] + (day - 1)).view("M8[D]"), _NAT)


def in_full(short_year: np.ndarray) -> np.ndarray:
    """Within 50 years of today."""
    earliest = datetime.date.today().year - 50
    return earliest + (short_year - earliest) % 100


def moments(found: Fields, dayfirst: bool) -> np.ndarray:
    """A month or a quarter stands for its first day. Times are by the local clock."""
    blocks = (
        Fields({name: field[start : start + BLOCK] for name, field in found.items()})
        for start in range(0, len(found["year"]), BLOCK)
    )
    return np.concatenate([_moments(block, dayfirst) for block in blocks])


def _moments(found: Fields, dayfirst: bool) -> np.ndarray:
    year, month, day = found["year"], found["month"], np.abs(found["day"])
    if "short_year" in found:
        year = np.where(year < 0, in_full(found["short_year"]), year)
    if "quarter" in found:
        month = np.where(found["quarter"] < 0, month, 3 * found["quarter"] - 2)
    if "first" in found:
        pair = found["first"], found["middle"]
        day, month = np.where(pair[0] < 0, (day, month), pair if dayfirst else pair[::-1])
    days = dates(year, month, day).astype("M8[us]")
    if "hour" not in found:
        return days
    clock = spans(found)
    return days + np.where(clock > np.timedelta64(1, "D"), np.timedelta64("NaT", "us"), clock)


def spans(found: Fields) -> np.ndarray:
    """Elapsed times, or times since midnight."""
    hour, minute, second = (np.maximum(found[name], 0) for name in ("hour", "minute", "second"))
    is_valid = (second <= 60) & ((minute < 60) | (found["hour"] < 0))
    if "half" in found:
        hour = np.where(found["half"] < 0, hour, hour % 12 + found["half"])
    if "days" in found:
        hour = hour + 24 * np.maximum(found["days"], 0)
    total = ((hour.astype(np.int64) * 60 + minute) * 60 + second) * 10**6
    if "fraction" in found:
        total += np.maximum(found["fraction"], 0)
    if "minus" in found:  # Python's "-1 day, 23:00:00" has a sign on its days alone
        days = np.maximum(found["days"], 0).astype(np.int64) * 86_400 * 10**6
        total = np.where(found["minus"] < 0, total, np.where(days, total - 2 * days, -total))
    return np.where(is_valid, total.view("m8[us]"), np.timedelta64("NaT", "us"))


def weeks(year: np.ndarray, week: np.ndarray, names: Sequence[str]) -> pd.PeriodIndex:
    """ISO weeks, from Monday; or the CDC's, from Sunday. They differ in which years have 53.

    The calendar is the first of `names` that has all the weeks, with the fewest gaps between them.
    """
    starts = {name: week_starts(year, week, _WEEKS[name][0]) for name in names}

    def faults(name: str) -> tuple[int, int]:
        is_unknown = np.isnat(starts[name])
        gaps = np.diff(np.unique(starts[name][~is_unknown])) > np.timedelta64(7, "D")
        return is_unknown.sum(), gaps.sum()

    best = min(names, key=faults)
    return pd.DatetimeIndex(starts[best]).to_period(_WEEKS[best][1])


def week_starts(year: np.ndarray, week: np.ndarray, weekday: str = "Mon") -> np.ndarray:
    """In both calendars, week 1 holds the 4th of January."""
    first, following = (
        np.busday_offset(dates(one, np.ones_like(one), 4), 0, "backward", weekday)
        for one in (np.clip(year, 1000, 2260), np.clip(year, 1000, 2260) + 1)
    )
    starts = first + 7 * (week - 1)
    return np.where(
        (week >= 1) & (starts < following) & (year > 1000) & (year < 2260), starts, _NAT
    )


def years_from(year: int, month: np.ndarray, day: np.ndarray) -> np.ndarray:
    """The year of each of a series of dates that starts in `year`, and may pass a New Year."""
    codes, places = pd.factorize(31 * (month - 1) + day - 1)
    steps = np.diff(places, prepend=places[0])
    # A short step over New Year is likelier than a leap across most of a year.
    return year + np.cumsum((steps < -186) * 1 - (steps > 279))[codes]

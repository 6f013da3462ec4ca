"""Numbers, dates and missing values, in their usual spellings."""

import datetime
import re

import pandas as pd
from dateutil import parser

from jaxcal.tables.cells import EXACT

MISSING = {"", "na", "n/a", "n.a.", "nan", "null", "#n/a", "<na>", "-", "--", "–", "—", ".", "?"}
_GAPS = " \u00a0\u202f\u2009'’"
_CLOCK = r"\d{1,2}:\d\d(?::\d\d(?:\.\d+)?)? ?(?:[ap]\.?m\.?)?"
_TIME = rf"(?:[T ,]+(?:at )?{_CLOCK} ?(?:Z|UTC|[+-]\d\d:?\d\d)?)?"
_YEAR = r"(?:\d{4}|\d\d)"
_DAY = r"\d{1,2}(?:st|nd|rd|th|\.)?"
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_YEAR_FIRST = re.compile(rf"\d{{4}}([-/.])\d{{1,2}}\1\d{{1,2}}{_TIME}", re.I)
_YEAR_LAST = re.compile(rf"(\d{{1,2}})([-/.]) ?(\d{{1,2}})\2 ?{_YEAR}{_TIME}", re.I)
_NAMED = re.compile(
    rf"(?:[a-z]{{3,9}},? )?(?:{_DAY}[- /]?{_MONTH}|{_MONTH}[- /]{_DAY}(?!\d)),?[- /]?{_YEAR}{_TIME}"
    rf"|{_MONTH},?[- /]\d{{4}}",
    re.I,
)
_FIRST_OF_MONTH = datetime.datetime(2000, 1, 1)  # dateutil would fill in today's day


def _number_pattern(decimal: str) -> re.Pattern[str]:
    group, mark = re.escape("," if decimal == "." else "."), re.escape(decimal)
    grouped = rf"[1-9]\d{{0,2}}(?:[{group}{_GAPS}]\d{{3}})+|[1-9]\d?(?:{group}\d\d)+{group}\d{{3}}"
    digits = rf"(?:(?:\d+|{grouped})(?:{mark}\d*)?|{mark}\d+)(?:[eE][-+−]?\d+)?"
    return re.compile(rf"[-+−]?(?:{digits}|(?i:inf(?:inity)?))", re.ASCII)


_FULL_WIDTH = {code + 0xFEE0: code for code in range(0x21, 0x7F)}
_NUMBERS = {decimal: _number_pattern(decimal) for decimal in ".,"}
_TIDY = {
    ".": str.maketrans("−", "-", "," + _GAPS),
    ",": str.maketrans("−,", "-.", "." + _GAPS),
}


def is_missing(cell: str) -> bool:
    return cell.casefold() in MISSING


def number(cell: str, decimal: str) -> int | float | None:
    if cell.startswith(EXACT):
        cell, decimal = cell[1:], "."
    cell = cell if cell.isascii() else cell.translate(_FULL_WIDTH)
    if not _NUMBERS[decimal].fullmatch(cell):
        return None
    plain = cell.translate(_TIDY[decimal])
    return int(plain) if plain.lstrip("+-").isdigit() and len(plain) < 19 else float(plain)


def date(cell: str, dayfirst: bool) -> pd.Timestamp | None:
    """By the local clock. `dayfirst` matters only for figures that end in the year."""
    figures = _YEAR_LAST.fullmatch(cell)
    # dateutil would quietly swap the day and the month, if that made a date.
    if figures and int(figures[3 if dayfirst else 1]) > 12:
        return None
    if not (figures or _YEAR_FIRST.fullmatch(cell) or _NAMED.fullmatch(cell)):
        return None
    if not figures and cell[:4].isdigit() and int(re.split(r"\D", cell)[1]) > 12:
        return None
    try:
        order = dayfirst if figures else not cell[:4].isdigit()
        moment = parser.parse(cell, default=_FIRST_OF_MONTH, dayfirst=order, ignoretz=True)
    except (ValueError, OverflowError):
        return None
    return pd.Timestamp(moment)


def with_the_year_first(cell: str) -> pd.Timestamp | None:
    """For three pairs of figures, such as 24-03-01."""
    is_short = re.match(r"\d\d([-/.])\d\d\1\d\d(?!\d)", cell)
    return date(f"20{cell}", False) if is_short else None


def is_value(cell: str) -> bool:
    return any(number(cell, mark) is not None for mark in ".,") or any(
        date(cell, order) is not None for order in (True, False)
    )

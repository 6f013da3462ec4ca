"""The spellings of dates, weeks and elapsed times, and the fields that they hold."""

import re
from collections.abc import Sequence

import numpy as np

from jaxcal.tables.cells import Cells

Forms = Sequence[re.Pattern[str]]

MONTH_NAMES = (
    *("january", "february", "march", "april", "may", "june", "july"),
    *("august", "september", "october", "november", "december"),
)
MONTH_NUMBERS = {"sept": 9} | {
    spelling: number for number, name in enumerate(MONTH_NAMES, 1) for spelling in (name, name[:3])
}
_WORDS = MONTH_NUMBERS | {"a": 0, "p": 12, "-": 1}

_SECONDS = r"(?P<second>\d\d)(?:[.,](?P<fraction>\d+))?"
_CLOCK = rf"(?P<hour>\d\d?):(?P<minute>\d\d)(?::{_SECONDS})?\s?(?:(?P<half>[ap])\.?m\.?)?"
_ZONE = r" ?(?:Z|UTC|GMT|[+-]\d\d(?::?\d\d)?)?"
_TIME = rf"(?:(?:[T ,_]+|:)(?:at )?{_CLOCK}{_ZONE})?"
_YEAR = r"(?P<year>\d{4})"
_ANY_YEAR = r"(?:(?P<year>\d{4})|(?P<short_year>\d\d))"
_MONTH = rf"(?P<month>{'|'.join(MONTH_NUMBERS)})\.?"
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th|\.)?"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]{0,6}\.?,? )?"


class Fields(dict[str, np.ndarray]):
    """Each cell's year, month and so on, by the name of a form's group; −1 where it has none."""

    def __missing__(self, name: str) -> np.ndarray:
        return np.broadcast_to(np.int32(-1), len(next(iter(self.values()))))


def _forms(*patterns: str) -> Forms:
    return [re.compile(pattern, re.IGNORECASE) for pattern in patterns]


DATES = _forms(
    rf"{_YEAR}(?P<_>[-/.])(?P<month>\d\d?)(?P=_)(?P<day>\d\d?){_TIME}",
    rf"{_WEEKDAY}(?P<first>\d\d?)(?P<_>[-/.]) ?(?P<middle>\d\d?)(?P=_) ?{_ANY_YEAR}{_TIME}",
    rf"{_WEEKDAY}{_DAY}[- /]?{_MONTH},?[- /]?{_ANY_YEAR}{_TIME}",
    rf"{_WEEKDAY}{_MONTH}[- /]{_DAY}(?!\d),?[- /]?{_ANY_YEAR}{_TIME}",
    rf"{_YEAR}[- /]{_MONTH}(?:[- /]{_DAY}{_TIME})?",
    rf"{_MONTH},?[- /]{_YEAR}",
    rf"{_YEAR}(?:[-/]|-?M)(?P<month>\d\d)",
    rf"(?P<month>\d\d?)[-/]{_YEAR}",
    rf"{_YEAR}[- ]?Q(?P<quarter>\d)",
    rf"Q(?P<quarter>\d)[- /]{_YEAR}",
    rf"{_YEAR}(?P<month>\d\d)(?P<day>\d\d)"
    rf"(?:[T _]?(?P<hour>\d\d):?(?P<minute>\d\d)(?::?(?P<second>\d\d))?Z?)?",
)
# Amounts could be spelt so too, so these need a column's name to vouch for them.
NUMERIC_DATES = _forms(
    rf"(?P<month>\d\d?)\.{_YEAR}",
    rf"{_YEAR}(?P<month>\d\d)",
    rf"(?P<first>\d\d?)(?P<middle>\d\d){_YEAR}",
)
NUMERIC_WEEKS = _forms(rf"{_YEAR}[-/_ ]?(?P<week>\d\d)", rf"{_YEAR}[-/_ ](?P<week>\d)")
WEEKS = _forms(
    rf"{_YEAR}[-/_ ]?(?:W|KW|week ?)(?P<week>\d\d?)(?:-?(?P<weekday>\d))?",
    rf"(?:W|KW ?|week )(?P<week>\d\d?)[-/ ]{_YEAR}",
)
YEARLESS = _forms(rf"{_WEEKDAY}{_DAY}[- /]{_MONTH}", rf"{_WEEKDAY}{_MONTH}[- /]{_DAY}")
ELAPSED = _forms(
    r"(?P<minus>-)?(?:(?P<days>\d{1,6})(?: ?d(?:ays?)?,? |\.(?=\d\d:\d\d:)))?"
    rf"(?P<hour>\d{{1,6}}):(?P<minute>\d\d)(?::{_SECONDS})?",
    rf"(?P<minus>-)?(?P<minute>\d{{1,6}}):{_SECONDS}",
    _CLOCK,
)
_ANY = [*DATES, *WEEKS, *YEARLESS, *ELAPSED]


def is_time(cell: str) -> bool:
    return has_form(cell, _ANY)


def has_form(cell: str, forms: Forms) -> bool:
    return any(form.fullmatch(cell) for form in forms)


def fields(cells: Cells, forms: Forms) -> Fields | None:
    """None unless every cell has one of the forms. Cells of one shape have a field in one place."""
    if not all(has_form(shape, forms) for shape in cells.shapes):
        return None
    matches = {s: next(filter(None, (form.fullmatch(s) for form in forms))) for s in cells.shapes}
    found, first = Fields(), 0
    for block in cells.blocks():
        for shape, rows in block.groups():
            match, matrix = matches[shape], block.matrix[rows]
            for name in (n for n, text in match.groupdict().items() if text and n != "_"):
                if name not in found:
                    found[name] = np.full(len(cells), -1, np.int32)
                start = len(shape[: match.start(name)].encode())
                value = _value(name, match[name], matrix[:, start:])
                found[name][first : first + len(block)][rows] = value
        first += len(block)
    return found


def _value(name: str, text: str, matrix: np.ndarray) -> np.ndarray | int:
    if not text.isdigit():
        return _WORDS[text.casefold()]
    count = min(len(text), 6)
    value = np.zeros(len(matrix), np.int32)
    for digit in matrix[:, :count].T:
        value *= 10
        value += digit & 15
    return value * 10 ** (6 - count) if name == "fraction" else value

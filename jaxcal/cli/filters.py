"""The rows that `--where` keeps. A condition is parsed, and never run as code."""

import csv
import operator
import re
from collections.abc import Sequence
from datetime import date
from typing import Any, NamedTuple

import click
import numpy as np
import pandas as pd

from jaxcal.cli.sheet import Sheet, did_you_mean, is_dated
from jaxcal.cli.terminal import note, some

_CONDITION = re.compile(r"(.+?)\s*(!=|<=|>=|==|=|<|>)\s*(.*)", re.DOTALL)
_DATE = re.compile(r"\d{4}(-\d\d?(-\d\d?([ T]\d\d?:\d\d(:\d\d)?)?)?)?")
_WEEK = re.compile(r"(\d{4})-?W(\d\d?)")
# Each comparison, and the end of the value's span that it looks at.
_ORDERS = {
    "<": (operator.lt, 0),
    ">=": (operator.ge, 0),
    "<=": (operator.le, 1),
    ">": (operator.gt, 1),
}


class _Condition(NamedTuple):
    text: str
    name: str
    sign: str
    value: str

    def refusal(self, reason: str) -> click.UsageError:
        return click.UsageError(f"--where {self.text!r} {reason}")


def kept_rows(sheet: Sheet, conditions: Sequence[str]) -> np.ndarray:
    """Whether each row meets all the conditions."""
    kept = np.ones(len(sheet.lines), bool)
    for text in conditions:
        if (found := _CONDITION.fullmatch(text)) is None:
            raise click.UsageError(
                f"--where {text!r} should be COL=VALUE, or have !=, <, <=, > or >= in place of =."
            )
        condition = _Condition(text, sheet.name(found[1]), found[2], found[3].strip())
        own = (_ordered if condition.sign in _ORDERS else _matching)(sheet, condition)
        if not np.any(kept & own):
            values = sheet.spelt(condition.name)[kept].dropna().unique()
            raise condition.refusal(
                f"leaves no row{'' if kept.all() else ' of those that the others keep'}, where "
                f"{condition.name!r} is {some(values)}."
                + " To keep several values, put commas between them."
                * (condition.sign == "=")
            )
        kept &= own
    return kept


def _ordered(sheet: Sheet, condition: _Condition) -> np.ndarray:
    column, (compare, end) = _comparable(sheet, condition), _ORDERS[condition.sign]
    if (span := _span(column, condition.value)) is None:
        kinds = {"M": "a date such as 2020-03-31", "m": "a time such as 1:30:00"}
        raise condition.refusal(f"needs {kinds.get(column.dtype.kind, 'a number')}.")
    return compare(column, span[end]).to_numpy()


def _matching(sheet: Sheet, condition: _Condition) -> np.ndarray:
    """A value is looked for whole, as 'Korea, South' must be, before it is split at commas."""
    spelt, is_negated = sheet.spelt(condition.name).fillna(""), condition.sign == "!="
    whole = condition.value
    is_whole = not whole or np.any(spelt == whole)
    values = [whole] if is_whole else next(csv.reader([whole], skipinitialspace=True))
    found = np.zeros(len(spelt), bool)
    for value in values:
        own = _equal(sheet, condition._replace(value=value.strip()), spelt)
        if not own.any():
            labels = spelt.unique()
            near = did_you_mean(value, labels) or f"It has {some(labels)}."
            absence = f"finds no {value!r} in the column {condition.name!r}. {near}".strip()
            if not is_negated:
                raise condition.refusal(absence)
            note(f"Warning: {condition.refusal(absence).message}")
        found |= own
    return ~found if is_negated else found


def _equal(sheet: Sheet, condition: _Condition, spelt: pd.Series) -> np.ndarray:
    """By spelling if any cell has it, and otherwise as a number or a time."""
    if np.any(same := (spelt == condition.value).to_numpy(bool)):
        return same
    try:
        column = _comparable(sheet, condition)
    except click.UsageError:  # a column of text has only spellings
        return same
    span = _span(column, condition.value)
    return same if span is None else column.between(*span).to_numpy()


def _comparable(sheet: Sheet, condition: _Condition) -> pd.Series:
    """The column as numbers or times. A week stands for its last day."""
    is_date = re.match(r"\d{4}[-W]", condition.value) is not None
    column = sheet.inputs(condition.name, may_complete=is_date)
    is_period = is_dated(column) and column.dtype.kind != "M"
    return column.dt.end_time.dt.normalize() if is_period else column


def _span(column: pd.Series, value: str) -> tuple[Any, Any] | None:
    """The least and the greatest that the value can mean: a date covers its whole day."""
    try:
        if column.dtype.kind == "f":
            return float(value), float(value)
        if column.dtype.kind == "m":
            # A bare number has no unit.
            elapsed = value + ":00" * (value.count(":") == 1)
            return (pd.Timedelta(elapsed),) * 2 if re.search(r"[a-z:]", value) else None
        if week := _WEEK.fullmatch(value):
            period = pd.Period(date.fromisocalendar(int(week[1]), int(week[2]), 1), "W")
        elif _DATE.fullmatch(value):
            period = pd.Period(value)
        else:
            return None
    except ValueError:
        return None
    return period.start_time, period.end_time

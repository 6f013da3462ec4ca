"""Deciding what each column holds. One column can settle what another leaves open."""

import re
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from jaxcal.tables import values
from jaxcal.tables.cells import EXACT

# Words in a column's name. "Cases to date" and "height above datum" are amounts.
_OF_DATES, _OF_AMOUNTS = {"date", "datum", "fecha"}, {"to", "per", "above", "below"}


class Column:
    """`readings` maps each convention that suits every cell to the values that it gives."""

    def __init__(self, name: str, cells: list[str], lines: list[int], is_text: bool) -> None:
        self.name, self.cells, self.lines = name, cells, lines
        self.distinct = [cell for cell in dict.fromkeys(cells) if not values.is_missing(cell)]
        self.is_text = is_text
        self.readings: dict[Any, dict[str, Any]] = {}
        if is_text:
            return
        words = set(re.findall("[a-z]+", name.lower()))
        if words & _OF_DATES and not words & _OF_AMOUNTS:
            self._spell_out_dates()
        self.readings = self._read(values.number, ".,") or self._read(values.date, (True, False))

    def settles(self) -> set[Any]:
        """The decimal mark, or the order of day and month, that this column proves."""
        return set(self.readings) if len(self.readings) == 1 else set()

    def series(self, decimal: str | None, dayfirst: bool | None, is_given: set[Any]) -> pd.Series:
        if not self.readings:
            return self._text()
        choice = decimal if set(self.readings) <= set(".,") else dayfirst
        first, *others = self.readings.values()
        if choice in self.readings:
            first = self.readings[choice]
        elif choice in is_given:
            parse: Any = values.number if decimal == choice else values.date
            cell = self._first(lambda cell: parse(cell, choice) is None)
            option = "decimal" if decimal == choice else "dayfirst"
            raise ValueError(
                f"{self._place(cell)} does not suit the option {option}. Change it, or leave it "
                "out."
            )
        elif others and first != others[0] and not self._is_dotted_date():
            self._refuse_doubt(self._first(lambda cell: first[cell] != others[0][cell]))
        is_date = any(isinstance(value, pd.Timestamp) for value in first.values())
        if is_date and dayfirst not in is_given:
            self._refuse_if_the_year_may_lead(first)
        column = pd.Series([first.get(cell, np.nan) for cell in self.cells])
        return pd.to_datetime(column) if is_date else column

    def _spell_out_dates(self) -> None:
        if all(map(_as_iso, self.distinct)):
            spelt = {cell: str(_as_iso(cell)) for cell in self.distinct}
            self.cells = [spelt.get(cell, cell) for cell in self.cells]
            self.distinct = [*spelt.values()]

    def _read(
        self, parse: Callable[[str, Any], Any], conventions: Any
    ) -> dict[Any, dict[str, Any]]:
        readings: dict[Any, dict[str, Any]] = {}
        for convention in conventions:
            reading = {}
            for cell in self.distinct:
                if (value := parse(cell, convention)) is None:
                    break
                reading[cell] = value
            else:
                readings[convention] = reading
        return readings

    def _is_dotted_date(self) -> bool:
        """Nobody writes the month first with dots."""
        return True in self.readings and all(
            re.match(r"\d+\. ?\d+\.", cell) for cell in self.distinct
        )

    def _refuse_if_the_year_may_lead(self, reading: dict[str, pd.Timestamp]) -> None:
        """Read as ending in the year, consecutive days would lie years apart."""
        other = list(map(values.with_the_year_first, reading))
        if all(other) and 2 * np.ptp(np.array(other)) < np.ptp(np.array([*reading.values()])):
            raise ValueError(
                f"{self._place(self.distinct[0])} could have the year first or last. If first, "
                "write it in four figures; if last, give dayfirst=True or dayfirst=False."
            )

    def _refuse_doubt(self, cell: str) -> None:
        if True in self.readings:
            raise ValueError(
                f"{self._place(cell)} could have the day or the month first, and no other date "
                "settles it. Give dayfirst=True or dayfirst=False."
            )
        raise ValueError(
            f"{self._place(cell)} could have a decimal mark or a thousands separator, and no other "
            "number settles it. Give decimal='.' or decimal=','."
        )

    def _text(self) -> pd.Series:
        sample = self.distinct[:1000]
        if not self.is_text and sum(map(values.is_value, sample)) > len(sample) / 2:
            odd = next((cell for cell in self.distinct if not values.is_value(cell)), None)
            if odd is None:
                raise ValueError(
                    f"the column {self.name!r} mixes ways of writing numbers or dates. Write them "
                    "all in one way."
                )
            warnings.warn(
                f"{self._place(odd)} is not a number or a date, so the column stays text.",
                stacklevel=5,
            )
        # Among two-letter codes, NA is Namibia or North America.
        has_codes = len(self.distinct) > 3 and all(
            re.fullmatch("[A-Z]{2}", cell) for cell in self.distinct
        )
        is_literal = self.is_text or has_codes
        missing = {""} if is_literal else {"", "NA", "N/A", "n/a", "#N/A", "NaN", "NULL"}
        return pd.Series(
            [np.nan if cell in missing else cell.removeprefix(EXACT) for cell in self.cells]
        )

    def _first(self, holds: Callable[[str], bool]) -> str:
        return next(filter(holds, self.distinct))

    def _place(self, cell: str) -> str:
        return (
            f"{cell!r}, in line {self.lines[self.cells.index(cell)]} of the column {self.name!r},"
        )


def _as_iso(cell: str) -> str | None:
    """For 20200301, a month such as 03.2020, or a spreadsheet's count of days such as 43891."""
    digits = cell.removeprefix(EXACT)
    if re.fullmatch(r"[2-6]\d{4}", digits):
        return f"{pd.Timestamp('1899-12-30') + pd.Timedelta(days=int(digits)):%Y-%m-%d}"
    dashed = re.sub(r"^((?:19|20)\d\d)(\d\d)(\d\d)$", r"\1-\2-\3", digits)
    dashed = re.sub(r"^(\d\d?)[-/.]((?:19|20)\d\d)$", r"\2-\1-01", dashed)
    dashed = re.sub(r"^((?:19|20)\d\d)[-/](\d\d)$", r"\1-\2-01", dashed)
    return dashed if dashed != digits and values.date(dashed, False) else None

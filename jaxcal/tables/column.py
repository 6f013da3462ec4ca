"""One column's cells, and how to point to one of them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxcal.tables import kinds, numbers
from jaxcal.tables.cells import EXACT, Cells
from jaxcal.tables.options import Options

_DATES = pd.to_datetime(["2000-01-01"]).dtype  # its unit depends on the version of pandas


@dataclass(frozen=True)
class Column:
    """A named column of the table, before its form is decided."""

    name: str
    cells: Cells
    lines: np.ndarray
    options: Options

    @cached_property
    def is_named_missing(self) -> np.ndarray:
        """Whether each cell is spelt as one that the user calls missing."""
        return self.cells.is_among(self.options.missing)

    @cached_property
    def limits(self) -> dict[str, str]:
        """The limit for each word in this column that the user has given one."""
        if not self.options.censored:
            return {}
        known, cells = self.options.censored, self.cells.distinct()[1]
        return {cell: known[cell.casefold()] for cell in cells if cell.casefold() in known}

    @cached_property
    def is_present(self) -> np.ndarray:
        is_absent = self.cells.by_shape(lambda s: kinds.is_missing(s) and s not in self.limits)
        return ~(is_absent | self.is_named_missing) if self.options.missing else ~is_absent

    @cached_property
    def present(self) -> Cells:
        """The cells that are not missing. What follows is about them alone."""
        cells = self.cells if self.is_present.all() else self.cells.take(self.is_present)
        if self.limits:
            return cells.mapped(
                lambda cell: EXACT + self.limits[cell] if cell in self.limits else cell
            )
        return cells

    @cached_property
    def figures(self) -> Cells | None:
        """The cells in ASCII, if each is a number or a limit by itself."""
        is_numeric = all(map(numbers.is_number, self.present.shapes))
        return numbers.in_ascii(self.present) if is_numeric else None

    @cached_property
    def marks(self) -> str:
        """The decimal marks that suit every cell."""
        cells = self.figures
        if cells is None or not any(map(numbers.has_mark, cells.shapes)):
            return "" if cells is None or not numbers.suits(cells, ".").all() else numbers.MARKS
        return "".join(mark for mark in numbers.MARKS if numbers.suits(cells, mark).all())

    def spread(self, values: Any) -> pd.Series:
        """The values of the present cells in their rows, among missing ones."""
        series = pd.Series(values, copy=False)
        if series.dtype.kind == "M" and not series.min().year < 1678:  # where nanoseconds begin
            series = series.astype(_DATES)
        if self.is_present.all():
            return series
        series.index = pd.Index(np.flatnonzero(self.is_present))
        return series.reindex(pd.RangeIndex(len(self.cells)))

    def place(self, is_meant: Any = (True,)) -> str:
        """The first cell that is meant, for a message."""
        row = np.flatnonzero(self.is_present)[np.argmax(is_meant)]
        return (
            f"{self.cells.text(row)[:80]!r}, in line {self.lines[row]} of the column {self.name!r},"
        )

    def valid(self, values: Any, complaint: str) -> Any:
        if np.any(is_invalid := pd.isna(values)):
            raise ValueError(f"{self.place(is_invalid)} {complaint}.")
        return values

    def mixed(self, is_unlike: np.ndarray, what: str) -> ValueError:
        return ValueError(
            f"{self.place(is_unlike)} is unlike the cells above it: the column mixes ways of "
            f"writing {what}. Write them all in one way, or give text={self.name!r}."
        )

"""A table whose columns are converted when they are asked for."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from jaxcal.tables import date_parts, dates, labels, numbers, obstacles
from jaxcal.tables.column import Column
from jaxcal.tables.decimals import decimal_mark
from jaxcal.tables.layout import Layout
from jaxcal.tables.messages import warn
from jaxcal.tables.options import Options
from jaxcal.tables.wide import wide_names


@contextmanager
def reading(file: str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"Cannot read {file!r}: {error}") from error.__cause__


class Table:
    """The command asks only for the columns that it fits, so that others can do it no harm.

    Attributes:
        names: Of the columns.
        lines: The file's line for each row.
        replicates: The columns that share each repeated name.
        wide_names: The names that are dates, years or numbers.
    """

    def __init__(self, file: str, layout: Layout, options: Options) -> None:
        self.names, self.lines, self.replicates = layout.names, layout.grid.lines, layout.replicates
        self.wide_names = wide_names(layout.names)
        self._file, self._layout, self._options = file, layout, options
        self._columns = {
            name: Column(name, cells, self.lines, options)
            for name, cells in zip(self.names, layout.grid.columns, strict=True)
        }
        self._values: dict[str, pd.Series | None] = {}

    def frame(self) -> pd.DataFrame:
        frame = pd.DataFrame({name: self.column(name) for name in self.names})
        names = self._layout.row_names
        return frame if names is None else frame.set_axis(pd.Index(list(names)))

    def column(self, name: str) -> pd.Series:
        if name in self._options.text:
            return self.labels(name)
        if self._options.dates.get(name, False) is not False:
            return self.times(name)
        with reading(self._file):
            values = self._own_values(name)
        if values is None:
            column = self._columns[name]
            if obstacles.is_mostly_values(column, self._own_times(column, is_asked=False)):
                warn(self.why_text(name))
            values = labels.as_text(column, self._columns.values())
        elif self.is_censored(name) and not self._options.expects_limits:
            warn(obstacles.about_limits(self._columns[name]))
        return values.rename(name)

    def labels(self, name: str) -> pd.Series:
        """The column as it is spelt."""
        return labels.as_spelt(self._columns[name]).rename(name)

    def times(self, name: str) -> pd.Series:
        """The column as times, completed by any others that hold its year, month or date."""
        with reading(self._file):
            return self._times(self._columns[name]).rename(name)

    def other_parts(self, name: str) -> list[str]:
        """The columns that could make a date of this week, month, day or time of day.

        There are none for a column that the option dates has made one already.
        """
        if name in self._options.dates:
            return []
        with reading(self._file):
            return date_parts.other_parts(name, self.names, self._alone)

    def is_censored(self, name: str) -> bool:
        column = self._columns[name]
        cells = column.figures if column.marks else None
        return cells is not None and any(map(numbers.is_limit, cells.shapes))

    def why_text(self, name: str) -> str:
        """A sentence that names the first cell that is in the way, and the remedy."""
        column = self._columns[name]
        return obstacles.why_text(column, self._own_times(column, is_asked=False))

    def _alone(self, name: str) -> pd.Series:
        values = self._own_values(name)
        return self.labels(name) if values is None else values

    def _own_values(self, name: str) -> pd.Series | None:
        """None for text."""
        if name not in self._values:
            column = self._columns[name]
            values = self._present_values(column)
            self._values[name] = None if values is None else column.spread(values)
        return self._values[name]

    def _present_values(self, column: Column) -> Any:
        cells = column.present
        if not len(cells):
            return np.array([])
        if {shape.casefold() for shape in cells.shapes} <= {"true", "false"}:
            truths = cells.by_shape(lambda shape: shape.casefold() == "true")
            return truths if column.is_present.all() else pd.array(truths, "boolean")
        found = self._own_times(column, is_asked=False)
        if found is not None and not pd.isna(found).any():
            return found
        return None if column.figures is None else self._numbers(column, column.figures)

    def _numbers(self, column: Column, cells: Any) -> Any:
        if not column.marks:
            suited = [numbers.suits(cells, mark) for mark in numbers.MARKS]
            if np.all(suited[0] | suited[1]):
                raise column.mixed(~max(suited, key=np.argmin), "numbers")
            return None
        if len({shape.endswith("%") for shape in cells.shapes}) > 1:
            return None
        mark = decimal_mark(column, self._columns.values(), self._layout.grid.delimiter)
        if not self.is_censored(column.name):
            values = numbers.parse(cells, mark)
            is_missing = np.isin(values, self._options.missing_numbers)
            return np.where(is_missing, np.nan, values) if is_missing.any() else values
        # Limits alone, such as <65 and >=65, are the names of classes.
        if all(map(numbers.is_limit, cells.shapes)) and not column.limits:
            return None
        texts = pd.Series(numbers.respelt(cells, mark))
        return list(
            texts.mask(pd.to_numeric(texts, errors="coerce").isin(self._options.missing_numbers))
        )

    def _own_times(self, column: Column, is_asked: bool) -> Any:
        return dates.read_times(column, self._columns.values(), is_asked)

    def _times(self, column: Column) -> pd.Series:
        form = self._options.dates.get(column.name)
        if not len(column.present):
            return column.spread(np.array([], "M8[us]"))
        if isinstance(form, str) and form not in dates.CALENDARS:
            found = dates.read_with_format(column, form)
        elif others := date_parts.other_parts(column.name, self.names, self._alone):
            found = pd.Series(date_parts.completed(column, others, self._alone))
            is_whole = np.all([self._columns[one].is_present for one in others], axis=0)
            column.valid(found.where(is_whole, found.min())[column.is_present], "makes no date")
            return found
        else:
            found = self._own_times(column, is_asked=True)
        if found is None:
            year = ", and the option year if that has none" * (self._options.year is None)
            raise ValueError(
                f"{column.place()} cannot be read as a date or a time. Give its format, as in "
                f"dates={ {column.name: '%d/%m/%Y'}!r}{year}."
            )
        return column.spread(column.valid(found, "is not a date or a time"))

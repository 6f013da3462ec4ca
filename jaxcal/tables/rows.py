"""A grid's rows, and what each looks like: data, names or units."""

import re
from functools import cached_property

import numpy as np

from jaxcal.tables.cells import Cells, Grid
from jaxcal.tables.kinds import EMPTY, LIMIT, MISSING, NUMBER, RULE, TIME, WORD, is_unit, kind
from jaxcal.tables.options import Options

NEAR = 50  # rows under a header that show what its columns hold


class Rows:
    """The rows of a grid that hold anything, counted from 0, and the kind of each cell.

    Attributes:
        kinds: `(columns, rows)`.
        is_aside: Whether each column lies in a short panel beside the table, such as of settings.
        filled, values: How many of each row's cells are, outside such panels.
        is_parted: Whether an empty line comes before each row.
    """

    def __init__(self, grid: Grid, options: Options) -> None:
        kinds = np.array([_kinds(cells, options) for cells in grid.columns], np.int8)
        kinds = kinds.reshape(len(grid.columns), len(grid.lines))
        is_kept = (kinds > RULE).any(axis=0)
        self.grid, self.places = grid, np.flatnonzero(is_kept)
        self.kinds = kinds if is_kept.all() else kinds.compress(is_kept, axis=1)
        self.is_aside = _are_aside(self.kinds > EMPTY)
        self.main = self.kinds[~self.is_aside]
        self.filled = (self.main > EMPTY).sum(axis=0, dtype=np.int32)
        self.values = (self.main >= LIMIT).sum(axis=0, dtype=np.int32)
        is_blank = np.append(False, ~kinds.any(axis=0))[self.places]
        self.is_parted = is_blank & (2 * is_blank.sum() <= len(self) + 2)  # not if double-spaced

    def __len__(self) -> int:
        return len(self.places)

    def line(self, row: int) -> int:
        return int(self.grid.lines[self.places[row]])

    def cells(self, row: int) -> list[str]:
        return self.grid.row(self.places[row])

    @cached_property
    def comments(self) -> int:
        """How many rows at the top start with #, above a header that does not."""
        count = next((k for k in range(len(self)) if not self.cells(k)[0].startswith("#")), 0)
        return count if count and not self.values[count] else 0

    @cached_property
    def are_pairs(self) -> np.ndarray:
        """Whether each row could be a setting: a word and one more cell, or a cell alone."""
        lead = self.main[np.argmax((self.main > EMPTY).any(axis=1))]
        return ((self.filled <= 2) & (lead == WORD)) | (self.filled == 1) & (self.filled.max() > 2)

    def near(self, first: int) -> np.ndarray:
        """The kinds in the next rows that hold values, from the row `first` on."""
        return self.kinds[:, first : first + NEAR][:, self.values[first : first + NEAR] > 0]

    def are_values(self, first: int) -> np.ndarray:
        """Whether each column holds more values than words, from the row `first` on."""
        near = self.near(first)
        return (near >= LIMIT).sum(axis=1) > (near == WORD).sum(axis=1)

    def run(self, first: int) -> slice:
        """The rows with values from `first` on, up to the next row without."""
        is_end = np.append(self.values[first:] == 0, True)
        return slice(first, first + int(is_end.argmax()))

    def is_units(self, row: int) -> bool:
        over = self.are_values(row + 1) & (self.kinds[:, row] == WORD)
        over &= np.array(self.cells(row), object) != self.cells(row - 1)  # as merged cells give
        cells = [cell for cell, is_over in zip(self.cells(row), over, strict=True) if is_over]
        units = sum(map(is_unit, cells))
        return not self.values[row] and 2 * units > len(cells)

    def is_data(self, row: int) -> bool:
        """Whether a row without values has a label that the rows under it have too."""
        cells = np.array(self.cells(row), object)
        is_word = self.kinds[:, row] == WORD
        below = range(row + 1, min(row + 10, len(self)))
        return any(np.any(is_word & (cells == self.cells(k))) for k in below if self.values[k])

    def is_axis(self, row: int, is_contested: bool) -> bool:
        """Whether the row names its columns by times or years, which no row under it does."""
        is_value = self.kinds[:, row] >= NUMBER
        below = self.kinds[is_value, row + 1 : row + 6]
        if is_value.sum() < 2 or not np.any(below == NUMBER):
            return False
        if np.all(self.kinds[is_value, row] == TIME):
            is_clock = {":" in cell for cell in np.array(self.cells(row))[is_value]}
            return len(is_clock) == 1 and not np.any(below == TIME)
        years = [self._years(k, is_value) for k in range(row, row + 1 + below.shape[1])]
        is_yearly = len(years[0]) > 2 and np.ptp(years[0]) == len(years[0]) - 1
        return len(years[0]) > 0 and not any(years[1:]) and (is_yearly or not is_contested)

    def _years(self, row: int, columns: np.ndarray) -> list[int]:
        cells = np.array(self.cells(row))[columns]
        if not all(re.fullmatch(r"(18|19|20|21)\d\d", cell) for cell in cells):
            return []
        steps = np.diff(cells.astype(int))
        steps *= np.sign(steps[0])
        return list(cells.astype(int)) if steps.min() > 0 and steps.max() <= 10 else []


def _are_aside(is_filled: np.ndarray) -> np.ndarray:
    """Empty columns part the grid into panels. Those with under half the rows lie aside."""
    is_used = is_filled.any(axis=1)
    panel = np.cumsum(~is_used)
    heights = np.zeros(len(panel) + 1, int)
    for one in np.unique(panel[is_used]):
        heights[one] = np.count_nonzero(is_filled[panel == one].any(axis=0))
    return is_used & (2 * heights[panel] <= heights.max())


def _kinds(cells: Cells, options: Options) -> np.ndarray:
    kinds = cells.by_shape(kind, np.int8)
    for words, meaning in ((options.missing, MISSING), (options.censored, LIMIT)):
        if words:
            kinds[cells.is_among(words) & (kinds == WORD)] = meaning
    return kinds

"""Finding the header, among titles, preambles and other tables."""

import re
from functools import cached_property
from itertools import pairwise

import numpy as np

from jaxcal.tables.cells import Grid
from jaxcal.tables.kinds import EMPTY, LIMIT, MISSING, NUMBER, RULE, TIME, WORD, is_unit, kind
from jaxcal.tables.messages import warn

_NEAR = 50  # rows under a header that show what its columns hold


class Rows:
    """The rows of a grid that hold anything, counted from 0, and the kind of each cell.

    Attributes:
        kinds: `(columns, rows)`.
        is_aside: Whether each column lies in a short panel beside the table, such as of settings.
        filled, values: How many of each row's cells are, outside such panels.
        is_parted: Whether an empty line comes before each row.
    """

    def __init__(self, grid: Grid) -> None:
        kinds = np.array([cells.by_shape(kind, np.int8) for cells in grid.columns], np.int8)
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
        """Whether each row could be a setting: a word, and at most one cell after it."""
        lead = self.main[np.argmax((self.main > EMPTY).any(axis=1))]
        return (self.filled <= 2) & (lead == WORD)

    def are_values(self, first: int) -> np.ndarray:
        """Whether each column holds more values than words, from the row `first` on."""
        near = self.kinds[:, first : first + _NEAR][:, self.values[first : first + _NEAR] > 0]
        return (near >= LIMIT).sum(axis=1) > (near == WORD).sum(axis=1)

    def run(self, first: int) -> slice:
        """The rows with values from `first` on, up to the next row without."""
        is_end = np.append(self.values[first:] == 0, True)
        return slice(first, first + int(is_end.argmax()))

    def is_units(self, row: int) -> bool:
        over = self.are_values(row + 1) & (self.kinds[:, row] == WORD)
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
        is_even = len(years[0]) > 2 and np.ptp(np.diff(years[0])) == 0
        return len(years[0]) > 0 and not any(years[1:]) and (is_even or not is_contested)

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


def find_header(rows: Rows) -> int:
    """The row that names the columns of the first table that is more than a preamble."""
    has_values = (rows.values > 0) & (np.arange(len(rows)) >= rows.comments)
    starts = np.flatnonzero(has_values & (~np.append(False, has_values[:-1]) | rows.is_parted))
    first = _first_header(rows, starts)
    if first is None or _is_far_down(rows, *first):
        return _without_words(rows)
    # Another table is set off by an empty line, or is wider than settings are.
    is_apart = ~rows.are_pairs[starts] | rows.is_parted[starts - 1] | rows.is_parted[starts - 2]
    while later := _first_header(rows, starts[is_apart & (starts > first[1])]):
        if not _is_preamble(rows, first[1], *later):
            break
        first = later
    heads, start = first
    header = _among_words(rows, heads) if heads[-1] < start else start
    if np.count_nonzero(is_left := rows.values[rows.comments : header] > 1) > 1:
        warn(
            f"The table was taken to start in line {rows.line(header)}, so the values from line "
            f"{rows.line(rows.comments + int(is_left.argmax()))} on were left out. "
            f"header={rows.line(header)} confirms that."
        )
    return header


def _first_header(rows: Rows, starts: np.ndarray) -> tuple[list[int], int] | None:
    """The rows that could be the header of a run of values, and the row that starts that run."""
    for start in map(int, starts[:200]):
        near = rows.filled[rows.run(start)][:_NEAR]
        width = np.sort(near)[len(near) // 2]
        top = rows.comments + np.flatnonzero(rows.values[rows.comments : start]).max(initial=-1) + 1
        is_full = rows.filled[top:start] >= max(min(width, 2), width // 2 + 1)
        is_full &= (rows.main[:, top:start] == WORD).any(axis=0)
        heads = (top + np.flatnonzero(is_full)).tolist()
        if rows.is_axis(start, is_contested=bool(heads)):
            return [start], start
        if heads:
            return heads, start
    return None


def _is_far_down(rows: Rows, heads: list[int], start: int) -> bool:
    """Words among rows that are alike above and below are data, and not a header."""
    above, is_value = rows.main[:, : heads[0]] >= LIMIT, rows.main[:, start] >= LIMIT
    is_alike = (above == is_value[:, None]).all(axis=0)
    is_alike &= rows.filled[: heads[0]] == rows.filled[start]
    return bool(is_alike.sum() > 3 and not rows.is_parted[heads[0]])


def _is_preamble(rows: Rows, start: int, heads: list[int], later: int) -> bool:
    """Whether the rows from `start` are settings, such as "Plate,7", above the real table."""
    header = max(heads, key=lambda k: (rows.filled[k], rows.is_parted[k], k))
    above = slice(start, header)
    count, is_unlike = np.count_nonzero(rows.values[above]), not rows.are_pairs[later]
    is_small = count < rows.run(later).stop - later
    if header <= start or rows.cells(header) == rows.cells(start - 1):
        return False
    if not np.all(rows.are_pairs[above]):  # or they are one record, with a header of its own
        is_other = np.any((rows.main[:, start] >= LIMIT) != (rows.main[:, later] >= LIMIT))
        return bool(count == 1 and is_small and is_other and rows.is_parted[above.stop])
    is_mixed = np.sum((rows.main[:, above] == WORD).sum(axis=0) == 2) > count / 5
    return bool(is_mixed or (is_small and (is_unlike or count <= 2)))


def _among_words(rows: Rows, heads: list[int]) -> int:
    """The header, among the rows of words above the first values. A title may hold a comma."""
    first, *later = (k for k in heads if rows.filled[k] == rows.filled[heads].max())
    header = max([first, *(k for k in later if rows.is_parted[k])])
    if heads[0] == header - 1 and not rows.is_parted[header] and rows.is_units(header):
        return heads[0] if rows.filled[heads[0]] >= rows.filled[header] - 1 > 1 else header
    later = [k for k in later if k > header and not np.any(rows.kinds[:, k] == MISSING)]
    later = [k for k in later[:_NEAR] if not (rows.is_data(k) or rows.is_units(k))]
    if not later:
        return header
    if not grouped_names(rows, later[-1]):
        warn(
            f"Line {rows.line(later[-1])} was taken as the header, and line {rows.line(header)} as "
            f"a title. If wrong, give header={rows.line(header)}."
        )
    return later[-1]


def grouped_names(rows: Rows, header: int) -> list[str] | None:
    """The header's names after those of their groups, if the row above it names groups."""
    if header == 0 or rows.is_parted[header] or rows.values[header - 1]:
        return None
    upper, lower = rows.cells(header - 1), rows.cells(header)
    groups = [next(filter(None, upper[k::-1]), "") for k in range(len(upper))]
    names = [
        f"{group} {name}".strip() if name and name != group else own
        for group, own, name in zip(groups, upper, lower, strict=True)
    ]
    tells_apart = len({n for n, own in zip(names, lower, strict=True) if own}) > len(
        set(lower) - {""}
    )
    is_merged = any(a and a == b for a, b in pairwise(upper)) and len(set(upper) - {""}) > 1
    has_spans = len(set(groups)) < len(groups)
    return names if is_merged or (tells_apart and has_spans) else None


def _without_words(rows: Rows) -> int:
    """The first row that is about as full as most. It holds values, or the table holds none."""
    start = rows.comments
    width = np.sort(rows.filled[start:])[(len(rows) - start) * 3 // 4]
    wide = start + np.flatnonzero(rows.filled[start:] >= max(width - 1, min(width, 2)))
    row = int(wide[0])
    if not rows.values[row]:
        return int(wide[np.argmax(rows.filled[wide[:200]] * (rows.values[wide[:200]] == 0))])
    if not np.any(rows.main[:, row] == WORD) and rows.main[0, row] != EMPTY:
        raise ValueError(
            f"line {rows.line(row)} holds values, not the columns' names. Add a header; or give "
            "the option header, with its line, or 0 if there is none."
        )
    if not rows.is_axis(row, is_contested=False):
        warn(
            f"Line {rows.line(row)} holds values, but was taken as the header. If wrong, "
            "give header=0."
        )
    return row

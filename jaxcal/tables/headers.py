"""Finding the header, among titles, preambles and other tables."""

import re
from collections.abc import Iterator
from functools import cached_property
from itertools import pairwise

import numpy as np

from jaxcal.tables.cells import Grid
from jaxcal.tables.kinds import EMPTY, LIMIT, MISSING, NUMBER, RULE, TIME, WORD, kind
from jaxcal.tables.messages import warn

_NEAR = 50  # rows under a header that show what its columns hold
_UNIT = re.compile(
    r"[(\[].*[)\]]|[\w^.·*-]{0,6}(?:[/%°][\w^.·*-]{0,6}){1,2}"
    r"|(?i:sec(?:ond)?s?|min(?:ute)?s?|h(?:ou)?rs?|days|weeks|months|years|deg(?:rees)? ?[cf]?"
    r"|celsius|kelvin|percent|pp[mb]|rpm|psi|r[fl]u|a\.?u\.?|(?:milli|kilo)?(?:met[er]{2}|gram)s)"
    r"|[hdK]|[kcmµμun]?(?:[mgLlMs]|mol)\^?[23²³]?|[kmMGhµμu]?(?:Pa|Hz|bar)|[kmMµμun][VAWJN]"
)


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
        units = sum(bool(_UNIT.fullmatch(cell)) for cell in cells)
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
    found = _headers(rows)
    first = next(found, None)
    if first is None or _is_far_down(rows, *first):
        return _without_words(rows)
    later = next(found, None)
    while later and _is_preamble(rows, first[1], later[1]):
        first, later = later, next(found, None)
    heads, start = first
    header = _among_words(rows, heads) if heads[-1] < start else start
    if np.count_nonzero(is_left := rows.values[rows.comments : header] > 1) > 1:
        warn(
            f"The table was taken to start in line {rows.line(header)}, so the values from line "
            f"{rows.line(rows.comments + int(is_left.argmax()))} on were left out. To choose the "
            "table, give the option header."
        )
    return header


def _headers(rows: Rows) -> Iterator[tuple[list[int], int]]:
    """Each row that starts a run of values, after the rows that could be its header."""
    has_values = (rows.values > 0) & (np.arange(len(rows)) >= rows.comments)
    is_start = has_values & (~np.append(False, has_values[:-1]) | rows.is_parted)
    for start in map(int, np.flatnonzero(is_start)[:200]):
        near = rows.filled[rows.run(start)][:_NEAR]
        width, top = np.sort(near)[len(near) // 2], start
        while top > rows.comments and not has_values[top - 1]:
            top -= 1
        is_full = rows.filled[top:start] >= max(min(width, 2), width // 2 + 1)
        is_full &= (rows.main[:, top:start] == WORD).any(axis=0)
        heads = (top + np.flatnonzero(is_full)).tolist()
        if rows.is_axis(start, is_contested=bool(heads)):
            yield [start], start
        elif heads:
            yield heads, start


def _is_far_down(rows: Rows, heads: list[int], start: int) -> bool:
    """Words among rows that are alike above and below are data, and not a header."""
    above, is_value = rows.main[:, : heads[0]] >= LIMIT, rows.main[:, start] >= LIMIT
    is_alike = (above == is_value[:, None]).all(axis=0)
    is_alike &= rows.filled[: heads[0]] == rows.filled[start]
    return bool(is_alike.sum() > 3 and not rows.is_parted[heads[0]])


def _is_preamble(rows: Rows, start: int, later: int) -> bool:
    """Whether the rows from `start` are settings, such as "Plate,7", above the real table."""
    run, other = rows.run(start), rows.run(later)
    run = slice(start, min(run.stop, later))
    is_small = run.stop - start < other.stop - later
    lead = int(np.argmax(rows.main[:, start] > EMPTY))
    are_pairs = np.all(rows.filled[run] <= 2) and np.all(rows.main[lead, run] == WORD)
    is_unlike = rows.filled[later] > 2 or rows.main[lead, later] >= LIMIT
    is_mixed = len(set(rows.main[:, start:later].max(axis=0))) > 2 or later - run.stop > 2
    is_record = run.stop - start == 1 and rows.is_parted[run.stop : later].any()
    return bool(
        (are_pairs and is_unlike and (is_small or is_mixed))
        or (is_record and is_small and is_unlike)
    )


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
    if not has_groups(rows, later[-1]):
        warn(
            f"Line {rows.line(later[-1])} was taken as the header, and line {rows.line(header)} as "
            f"a title. If wrong, give header={rows.line(header)}."
        )
    return later[-1]


def has_groups(rows: Rows, header: int) -> bool:
    """Whether the row above the header names groups of its columns, as merged cells do."""
    if header == 0 or rows.is_parted[header] or rows.values[header - 1]:
        return False
    upper, lower = rows.cells(header - 1), rows.cells(header)
    names = [name for name in lower if name]
    is_needed = len(set(names)) < len(names) or any(
        above and name in ("", above) for above, name in zip(upper, lower, strict=True)
    )
    has_span = any(b in ("", a) for a, b in pairwise(upper) if a)
    return is_needed and has_span and len(set(upper) - {""}) > 1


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

"""Finding the header, among titles, preambles and other tables."""

import numpy as np

from jaxcal.tables.kinds import EMPTY, LIMIT, MISSING, WORD
from jaxcal.tables.messages import warn
from jaxcal.tables.rows import NEAR, Rows
from jaxcal.tables.two_row_headers import grouped_names, numbered_names


def find_header(rows: Rows, is_wide: bool) -> int:
    """The row that names the columns of the first table that is more than a preamble."""
    has_values = (rows.values > 0) & (np.arange(len(rows)) >= rows.comments)
    starts = np.flatnonzero(has_values & (~np.append(False, has_values[:-1]) | rows.is_parted))
    first = _first_header(rows, starts)
    if first is None or _is_far_down(rows, *first):
        return _without_words(rows, is_wide)
    # Another table is set off by an empty line, or is wider than settings are.
    is_apart = ~rows.are_pairs[starts] | rows.is_parted[starts - 1] | rows.is_parted[starts - 2]
    leading = first[1]
    while later := _first_header(rows, starts[is_apart & (starts > first[1])]):
        if not _is_preamble(rows, first[1], *later):
            break
        first = later
    heads, start = first
    header = _among_words(rows, heads) if heads[-1] < start else start
    is_left = rows.values[rows.comments : header] > 1
    if is_left.sum() > 1 or (start > leading and rows.values[leading] > 1):
        warn(
            f"The table was taken to start in line {rows.line(header)}, so the values from line "
            f"{rows.line(rows.comments + int(is_left.argmax()))} on were left out. "
            f"header={rows.line(header)} confirms that."
        )
    return header


def _first_header(rows: Rows, starts: np.ndarray) -> tuple[list[int], int] | None:
    """The rows that could be the header of a run of values, and the row that starts that run."""
    for start in map(int, starts[:200]):
        near = rows.filled[rows.run(start)][:NEAR]
        width = np.sort(near)[len(near) // 2]
        top = rows.comments + np.flatnonzero(rows.values[rows.comments : start]).max(initial=-1) + 1
        is_full = rows.filled[top:start] >= max(min(width, 2), width // 2 + 1)
        is_full &= (rows.main[:, top:start] == WORD).any(axis=0)
        heads = (top + np.flatnonzero(is_full)).tolist()
        if rows.is_axis(start, is_contested=bool(heads)) or numbered_names(rows, start):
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
    if header + 1 in heads and not rows.is_units(header + 1) and grouped_names(rows, header + 1):
        return header + 1
    later = [k for k in later if k > header and MISSING not in rows.kinds[:, k]]
    later = [k for k in later[:NEAR] if not (rows.is_data(k) or rows.is_units(k))]
    if not later:
        return header
    # Cells that are merged downwards repeat the row above.
    is_merged = any(
        a and a == b for a, b in zip(rows.cells(header), rows.cells(later[-1]), strict=True)
    )
    if not (is_merged or grouped_names(rows, later[-1])):
        warn(
            f"Line {rows.line(later[-1])} was taken as the header, and line {rows.line(header)} as "
            f"a title. If wrong, give header={rows.line(header)}."
        )
    return later[-1]


def _without_words(rows: Rows, is_wide: bool) -> int:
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
    if not (is_wide or rows.is_axis(row, is_contested=False)):
        warn(
            f"Line {rows.line(row)} holds values, but was taken as the header. If wrong, "
            "give header=0."
        )
    return row

"""Finding the rows that belong under a header, without units, totals, notes and other tables."""

import numpy as np

from jaxcal.tables.footers import end_of_data
from jaxcal.tables.kinds import EMPTY, LIMIT, MISSING, WORD
from jaxcal.tables.messages import warn
from jaxcal.tables.rows import NEAR, Rows


def find_body(rows: Rows, header: int, is_stated: bool) -> np.ndarray:
    """The rows of data. `header` is −1 if there is none; `is_stated` if the user chose it."""
    first = _after_units(rows, header) if header >= 0 else 0
    if first >= len(rows):
        return np.arange(0)
    repeats, end = _extent(rows, header, first, is_stated) if header >= 0 else ([], len(rows))
    # A repeated header may have the units under it again.
    units = first - header - 1
    tops = [k + 1 + units * (not rows.values[k + 1 : k + 1 + units].any()) for k in repeats]
    parts, notes = [], list[int]()
    for top, stop in zip([first, *tops], [*repeats, end], strict=True):
        last = end_of_data(rows, top, stop)
        parts.append(np.arange(top, last))
        # A lone line above another header is that table's title.
        notes += [k for k in range(last, stop) if stop == len(rows) or rows.filled[k] > 1]
    if notes:
        warn(
            f"Line {rows.line(notes[0])} ({next(filter(None, rows.cells(notes[0])))[:40]!r}) and "
            "any like it below were left out, as notes or totals."
        )
    return np.concatenate(parts)


def _extent(rows: Rows, header: int, first: int, is_stated: bool) -> tuple[list[int], int]:
    """Where the header comes again within the table, as on a new page; and where the table ends."""
    repeats = [k for k in _repeats(rows, header) if k > first]
    others = _other_headers(rows, header, first) + _other_headers_with_values(rows, header, first)
    others = sorted(set(others) - set(repeats))
    # Under a title of its own, the same header starts another table.
    title = rows.cells(header - 1) if header else None
    others += [k for k in repeats if _is_titled(rows, k) and rows.cells(k - 1) != title][:1]
    end = min([len(rows), *others])
    if repeats and repeats[0] < end:
        again = repeats[0]
        is_anew, is_set_off = _starts_again(rows, first, again), _is_set_off(rows, again)
        if is_anew and is_set_off:
            end = again
        elif (is_anew or is_set_off) and not is_stated:
            warn(f"The header comes again in line {rows.line(again)}; the rows under it were kept.")
    if end < len(rows):
        warn(
            f"Another table starts in line {rows.line(end)}, and was left out. To read it, give "
            f"header={rows.line(end)}."
        )
    return [k for k in repeats if k < end], end


def _after_units(rows: Rows, header: int) -> int:
    first = header + 1
    while first < min(header + 4, len(rows) - 1) and not rows.values[first]:
        words = np.count_nonzero(rows.are_values(first + 1) & (rows.kinds[:, first] == WORD))
        if not (rows.is_units(first) or words > 1) or rows.is_data(first):
            break
        warn(f"Line {rows.line(first)} was left out, as units.")
        first += 1
    return first


def _repeats(rows: Rows, header: int) -> list[int]:
    same = header + 1 + np.flatnonzero(rows.values[header + 1 :] == rows.values[header])
    for cells in rows.grid.columns:
        same = same[cells.raw[rows.places[same]] == cells.raw[rows.places[header]]]
    return same.tolist()


def _is_titled(rows: Rows, row: int) -> bool:
    return bool(rows.filled[row - 1] == 1 < rows.filled[row] and not rows.values[row - 1])


def _is_set_off(rows: Rows, row: int) -> bool:
    return bool(rows.is_parted[row]) or _is_titled(rows, row)


def _other_headers(rows: Rows, header: int, first: int) -> list[int]:
    """Rows of names with values under them, further down."""
    are_values = rows.are_values(first)
    wordy = first + 1 + np.flatnonzero(rows.values[first + 1 : -1] == 0)
    wordy = wordy[rows.filled[wordy] >= min(2, rows.filled[header])]
    kinds = rows.kinds[:, wordy]
    wordy = wordy[(kinds == WORD).any(axis=0) & ~(kinds == MISSING).any(axis=0)]
    lead = int(np.argmax(rows.kinds[:, first] > EMPTY))
    names, found = set(rows.cells(header)) - {""}, []
    for row in map(int, wordy[:1000]):
        is_named = are_values[lead] and np.all(rows.kinds[are_values, row] == WORD)
        is_apart = _is_set_off(rows, row) or (is_named and names & set(rows.cells(row)))
        is_units = not rows.values[row - 1] and rows.filled[row - 1] > 1
        has_rows = rows.values[row + 1 : row + 3].any() and rows.values[first:row].any()
        if is_apart and has_rows and not is_units and not rows.is_data(row):
            found.append(row)
    return found


def _other_headers_with_values(rows: Rows, header: int, first: int) -> list[int]:
    """Such as years; or, under a title, the numbers of a plate's columns."""
    lead = int(np.argmax(rows.kinds[:, first] > EMPTY))
    is_titled = np.append(False, (rows.filled == 1) & (rows.values == 0))[:-1]
    starts = np.flatnonzero((rows.is_parted | is_titled) & (rows.values > 1))
    return [
        k
        for k in starts[starts > first][:200]
        if (is_titled[k] and rows.kinds[lead, k] < LIMIT <= rows.kinds[lead, first])
        or rows.is_axis(k, is_contested=not rows.values[header])
    ]


def _starts_again(rows: Rows, first: int, repeat: int) -> bool:
    """Whether the rows under a repeated header have times and labels that the first block had."""
    is_key = ~rows.are_values(first)
    is_key[np.argmax(~is_key)] = not rows.values[first - 1]  # years as names leave only labels

    def keys(start: int, stop: int) -> set[tuple[str, ...]]:
        some = [k for k in range(start, min(stop, start + NEAR)) if rows.values[k]]
        return {tuple(np.array(rows.cells(k))[is_key]) for k in some}

    return bool(keys(first, repeat) & keys(repeat + 1, len(rows)))

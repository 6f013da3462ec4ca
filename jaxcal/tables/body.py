"""Finding the rows that belong under a header, without units, totals, notes and other tables."""

import numpy as np

from jaxcal.tables import numbers
from jaxcal.tables.headers import Rows
from jaxcal.tables.kinds import EMPTY, LIMIT, MISSING, NUMBER, WORD
from jaxcal.tables.messages import warn

_TOTALS = ("total", "totals", "grand total", "sum", "average", "mean")
# Below a total or a mean, these are not South Dakota, Sweden or a person.
_SUMMARIES = ("sd", "se", "sem", "std", "stdev", "cv", "median", "min", "max", "n", "count")
_MOST_NOTES = 200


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
        last = _before_notes(rows, top, stop)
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
    others = [k for k in _other_headers(rows, header, first) if k not in repeats]
    # Under a title of its own, the same header starts another table.
    title = rows.cells(header - 1) if header else None
    others += [k for k in repeats if _is_titled(rows, k) and rows.cells(k - 1) != title][:1]
    end = min([len(rows), *others])
    if repeats and repeats[0] < end:
        again = repeats[0]
        is_anew, is_set_off = _starts_again(rows, first, again), _is_set_off(rows, again)
        if is_anew and (is_stated or is_set_off):
            end = again
        elif (is_anew or is_set_off) and not is_stated:
            warn(f"The header comes again in line {rows.line(again)}; the rows under it were kept.")
    if end < len(rows) and not is_stated:
        warn(
            f"Another table starts in line {rows.line(end)}, and was left out. To read it, give "
            f"header={rows.line(end)}; header={rows.line(header)} confirms the first."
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
    found = []
    for row in map(int, wordy[:1000]):
        is_named = are_values.sum() > 1 and np.all(rows.kinds[are_values, row] == WORD)
        is_apart = _is_set_off(rows, row) or (is_named and are_values[lead])
        is_units = not rows.values[row - 1] and rows.filled[row - 1] > 1
        has_rows = rows.values[row + 1 : row + 3].any() and rows.values[first:row].any()
        if is_apart and has_rows and not is_units and not rows.is_data(row):
            found.append(row)
    is_after_title = np.append(False, (rows.filled == 1) & (rows.values == 0))[:-1]
    parted = np.flatnonzero((rows.is_parted | is_after_title) & (rows.values > 1))
    return found + [k for k in parted[parted > first][:200] if rows.is_axis(k, is_contested=False)]


def _starts_again(rows: Rows, first: int, repeat: int) -> bool:
    """Whether the rows under a repeated header have times and labels that the first block had."""
    is_key = ~rows.are_values(first)
    is_key[np.argmax(~is_key)] = not rows.values[first - 1]  # years as names leave only labels

    def keys(start: int, stop: int) -> set[tuple[str, ...]]:
        some = [k for k in range(start, min(stop, start + 50)) if rows.values[k]]
        return {tuple(np.array(rows.cells(k))[is_key]) for k in some}

    return bool(keys(first, repeat) & keys(repeat + 1, len(rows)))


def _before_notes(rows: Rows, first: int, end: int) -> int:
    """Under the data may come lone lines of words, and totals or other summaries."""
    if first >= end or rows.filled[first:end].max() < 2:
        return end
    lead = int(np.argmax((rows.kinds[:, first : min(end, first + 50)] > EMPTY).any(axis=1)))
    leads_with_values = rows.are_values(first)[lead]
    last = confirmed = end
    while last > max(first + 1, end - _MOST_NOTES):
        last -= 1
        kind, label = rows.kinds[lead, last], rows.cells(last)[lead].casefold().strip(":. ")
        is_lone = rows.filled[last] == 1 and not rows.values[last] and WORD in rows.kinds[:, last]
        if kind == WORD:
            is_note = is_lone or leads_with_values or _is_total(rows, lead, last, label)
        else:
            is_note = kind <= MISSING and (is_lone or _adds_up(rows, first, last))
        if is_note:
            confirmed = last
        elif label not in _SUMMARIES:
            break
    return confirmed


def _is_total(rows: Rows, lead: int, row: int, label: str) -> bool:
    """A label that other rows have too is a group's, and not that of the table's total."""
    raw = rows.grid.columns[lead].raw
    return label in _TOTALS and np.count_nonzero(raw == raw[rows.places[row]]) == 1


def _adds_up(rows: Rows, first: int, row: int) -> bool:
    """Whether every number in a row without a label is the sum, or the mean, of those above it."""
    columns = np.flatnonzero(rows.kinds[:, row] >= LIMIT)
    for k in columns:
        above = first + np.flatnonzero(rows.kinds[k, first : row + 1] == NUMBER)
        cells = numbers.in_ascii(rows.grid.columns[k].take(rows.places[above]))
        marks = [mark for mark in numbers.MARKS if numbers.suits(cells, mark).all()]
        if len(above) < 3 or above[-1] != row or any(map(numbers.is_limit, cells.shapes)):
            return False
        readings = [numbers.parse(cells, mark) for mark in marks]
        if not any(_is_summary(one[-1], one[:-1]) for one in readings):
            return False
    return len(columns) > 0


def _is_summary(value: float, above: np.ndarray) -> bool:
    is_mean = value not in above and np.isclose(value, above.mean(), 1e-4, 0)
    return bool(value != 0 and (np.isclose(value, above.sum(), 1e-4, 0) or is_mean))

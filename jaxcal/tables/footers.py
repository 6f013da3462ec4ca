"""Notes, totals and other summaries under a table's data."""

import numpy as np

from jaxcal.tables import numbers
from jaxcal.tables.kinds import EMPTY, LIMIT, MISSING, NUMBER, WORD
from jaxcal.tables.rows import NEAR, Rows

_TOTALS = {"total", "totals", "grand total", "sum", "average", "avg", "mean"}
_TOTALS |= {"gesamt", "summe", "mittelwert", "totale", "totaal", "moyenne"}
# Under numbers, a total or a mean, these are not South Dakota, Sweden or a person.
_SUMMARIES = {"sd", "se", "sem", "std", "stdev", "cv", "median", "min", "max", "n", "count"}
_MOST_NOTES = 200


def end_of_data(rows: Rows, first: int, end: int) -> int:
    """The row after the last one of data, among those from `first` to `end`."""
    if first >= end or rows.filled[first:end].max() < 2:
        return end
    lead = int(np.argmax((rows.kinds[:, first : min(end, first + NEAR)] > EMPTY).any(axis=1)))
    has_labels = not rows.are_values(first)[lead]
    if _label(rows, lead, first) in _TOTALS | _SUMMARIES:
        return end  # the table is itself a summary
    last = end
    for row in range(end - 1, max(first, end - _MOST_NOTES), -1):
        if _is_note(rows, lead, first, row, has_labels):
            last = row
        elif _label(rows, lead, row) not in _SUMMARIES:
            break
    return last


def _label(rows: Rows, lead: int, row: int) -> str:
    return rows.cells(row)[lead].casefold().strip(":. ")


def _is_note(rows: Rows, lead: int, first: int, row: int, has_labels: bool) -> bool:
    kind, label = rows.kinds[lead, row], _label(rows, lead, row)
    if kind >= LIMIT:
        return False
    if not rows.values[row] and WORD in rows.kinds[:, row]:
        return bool(rows.filled[row] == 1 or (rows.is_parted[row] and not has_labels))
    if kind <= MISSING:  # other rows may lack their labels too
        return bool(np.all(rows.kinds[lead, first:row] > MISSING)) and _adds_up(rows, first, row)
    if not has_labels:
        return bool(set(label.split()) & (_TOTALS | _SUMMARIES)) or _adds_up(rows, first, row)
    # A label that other rows have too is a group's, and not that of the table's total.
    raw = rows.grid.columns[lead].raw
    return label in _TOTALS and bool(np.count_nonzero(raw == raw[rows.places[row]]) == 1)


def _adds_up(rows: Rows, first: int, row: int) -> bool:
    """Whether every number in a row is the sum, or the mean, of those above it."""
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

"""Headers in two rows, of which the upper names groups of columns."""

import numpy as np
import pandas as pd

from jaxcal.tables.kinds import EMPTY, LIMIT, NUMBER, WORD
from jaxcal.tables.rows import Rows


def grouped_names(rows: Rows, header: int) -> list[str] | None:
    """The header's names after those of their groups, if the row above it names groups."""
    if not _is_under_words(rows, header):
        return None
    upper, lower = rows.cells(header - 1), rows.cells(header)
    groups = _spread(upper)
    names = [
        f"{group} {name}".strip() if name and name != group else own
        for group, own, name in zip(groups, upper, lower, strict=True)
    ]
    named = [name for name, own in zip(names, lower, strict=True) if own]
    tells_apart = len(set(named)) > len(set(lower) - {""})
    # A group's name stands over its first column; or over each, if the row below differs there.
    has_spans = groups != upper or len(set(groups)) < len(groups) == len(set(names))
    return names if tells_apart and has_spans else None


def numbered_names(rows: Rows, row: int) -> list[str] | None:
    """The columns' names, if this row only numbers those of each group, by replicate or time."""
    if row == len(rows) - 1 or not (_is_under_words(rows, row) and _lacks_label(rows, row)):
        return None
    upper, lower = rows.cells(row - 1), rows.cells(row)
    is_number, groups = rows.kinds[:, row] == NUMBER, np.array(_spread(upper))
    if not (is_number.any() and upper[is_number.argmax()]):
        return None
    if not _rise_in_groups(np.array(lower)[is_number], groups[is_number]):
        return None
    # Over labels, the lower row says what its own numbers are, such as "Time [h]".
    is_named = rows.are_values(row + 1)
    names = [b if b and (is_named[k] or not upper[k]) else upper[k] for k, b in enumerate(lower)]
    if len(set(groups[is_number])) > 1:
        names = [f"{groups[k]} {name}" if is_number[k] else name for k, name in enumerate(names)]
    return names


def _is_under_words(rows: Rows, row: int) -> bool:
    return row > 0 and not (rows.is_parted[row] or rows.values[row - 1])


def _spread(upper: list[str]) -> list[str]:
    """A group's name holds until the next one."""
    groups = upper[:1]
    for name in upper[1:]:
        groups.append(name or groups[-1])
    return groups


def _lacks_label(rows: Rows, row: int) -> bool:
    """Whether the row lacks the time or label with which every row under it starts."""
    below = rows.near(row + 1)
    lead = int(np.argmax((below > EMPTY).any(axis=1)))
    if rows.kinds[lead, row] == EMPTY:
        return bool(below.size and np.all(below[lead] > EMPTY))
    is_merged = rows.cells(row)[lead] == rows.cells(row - 1)[lead]
    is_name = np.all(below[lead] >= LIMIT) and not rows.cells(row - 1)[lead]
    return bool(rows.kinds[lead, row] == WORD and (is_merged or is_name))


def _rise_in_groups(cells: np.ndarray, groups: np.ndarray) -> bool:
    """Whether each group has the same rising numbers, and too neatly for measurements."""
    first, *others = (list(cells[groups == group]) for group in set(groups))
    if len(first) < 2 or any(other != first for other in others):
        return False
    numbers = pd.to_numeric([cell.replace(",", ".") for cell in first], errors="coerce")
    is_counted = np.array_equal(numbers, np.arange(len(first)) + 1)
    return bool(np.all(np.diff(numbers) > 0) and (is_counted or len(cells) > 3))

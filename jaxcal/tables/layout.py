"""From a grid of cells to a table: its columns' names, and its rows of data."""

from collections import Counter
from dataclasses import dataclass, replace
from itertools import count

import numpy as np

from jaxcal.tables.body import find_body
from jaxcal.tables.cells import Cells, Grid
from jaxcal.tables.headers import find_header
from jaxcal.tables.kinds import EMPTY, NUMBER, WORD, kind
from jaxcal.tables.messages import warn
from jaxcal.tables.options import Options
from jaxcal.tables.rows import Rows
from jaxcal.tables.two_row_headers import grouped_names, numbered_names


@dataclass(frozen=True)
class Layout:
    """A table whose cells are still text.

    Attributes:
        grid: Its rows of data, with a column for each name.
        replicates: The columns that share each repeated name.
        row_names: Those that R wrote, unless they only number the rows.
    """

    names: list[str]
    grid: Grid
    replicates: dict[str, list[str]]
    row_names: np.ndarray | None = None


def find_table(grid: Grid, line: int | None, options: Options, is_wide: bool) -> Layout:
    """`line` is the header's, or 0 if there is none, or None if it is to be found."""
    rows = Rows(grid, options)
    header = _row_in_line(rows, line or 0)
    if line is None and len(rows):
        header = find_header(rows, is_wide)
    if header is None or not len(body := find_body(rows, header, is_stated=line is not None)):
        raise ValueError(
            "it holds no rows of data under a header. Check the file, or the option header."
        )
    names, body, is_filled = _without_side_notes(rows, header, body)
    data, row_names = grid.with_rows(rows.places[body]), None
    used = [k for k, name in enumerate(names) if name or is_filled[k].any()]
    columns = [data.columns[k] for k in used]
    if header >= 0 and grid.spelling is not None and not all(names[k] for k in used):
        if _is_tabbed(grid, names, is_filled):
            columns, used = _closed_up(data, is_filled), [k for k in used if names[k]]
        elif _has_row_names(rows, header, body, is_filled, data.columns[0]):
            used = list(range(used[-1]))
            labels, *columns = data.columns[: len(used) + 1]
            row_names = None if set("".join(labels.shapes)) == {"0"} else labels.texts()
    distinct, replicates = _distinct([names[k] for k in used])
    return Layout(distinct, replace(data, columns=columns), replicates, row_names)


def _without_side_notes(
    rows: Rows, header: int, body: np.ndarray
) -> tuple[list[str], np.ndarray, np.ndarray]:
    """The names, the rows, and whether each of their cells is filled."""
    names, is_filled = _names(rows, header), (rows.kinds > EMPTY).take(body, axis=1)
    if header < 0 or not (aside := _aside(rows, header, names, is_filled)):
        return names, body, is_filled
    warn(
        f"The cells beside the table, from column {aside[0] + 1} on, were left out: they are "
        f"under no name in line {rows.line(header)}."
    )
    is_filled[aside] = False
    names = ["" if k in aside else name for k, name in enumerate(names)]
    return names, body[is_filled.any(axis=0)], is_filled[:, is_filled.any(axis=0)]


def _row_in_line(rows: Rows, line: int) -> int | None:
    found = np.flatnonzero(rows.grid.lines[rows.places] == line)
    return -1 if line == 0 else int(found[0]) if len(found) else None


def _names(rows: Rows, header: int) -> list[str]:
    if header < 0:
        return [""] * len(rows.kinds)
    names = numbered_names(rows, header) or grouped_names(rows, header) or rows.cells(header)
    return [" ".join(name.split()) for name in names]


def _aside(rows: Rows, header: int, names: list[str], is_filled: np.ndarray) -> list[int]:
    """The columns that an empty one parts from the table, and that lack names of their own."""
    is_used = is_filled.any(axis=1) | np.array([bool(name) for name in names])
    panel, aside = np.cumsum(~is_used), list[int]()
    for one in np.unique(panel[is_used]):
        columns = np.flatnonzero(is_used & (panel == one))
        heads = rows.kinds[columns, header]
        is_short = not is_filled[columns].any(axis=0).all()
        if (is_short and not heads.any()) or (rows.is_aside[columns[0]] and np.any(heads != WORD)):
            aside += columns.tolist()
    return aside if len(aside) < is_used.sum() else []


def _is_tabbed(grid: Grid, names: list[str], is_filled: np.ndarray) -> bool:
    """Whether tabs only line the columns up, so that each row has a cell for each name."""
    is_even = np.all(is_filled.sum(axis=0) == sum(map(bool, names)))
    return grid.delimiter == "\t" and bool(is_even) and bool(names[0])


def _closed_up(data: Grid, is_filled: np.ndarray) -> list[Cells]:
    cells, height = Cells.joined(data.columns), len(data.lines)
    sources = np.nonzero(is_filled.T)[1].reshape(height, -1)
    return [cells.take(source * height + np.arange(height)) for source in sources.T]


def _has_row_names(
    rows: Rows, header: int, body: np.ndarray, is_filled: np.ndarray, first: Cells
) -> bool:
    """R's `write.table` gives the rows a cell more than the header. No other file may."""
    grid = rows.grid
    assert grid.spelling is not None
    length, is_quoted = grid.spelling(rows.places[header])
    is_longer = is_filled[length:].any(axis=0)
    if not is_longer.any():
        return False
    row = body[is_longer.argmax()]
    codes, labels = first.distinct()
    is_distinct = len(labels) == len(codes) and is_filled[0].all()
    cells, is_name = grid.spelling(rows.places[body[0]])
    if is_distinct and cells == length + 1 and not is_filled[cells:].any():
        if is_quoted and is_name:
            return True
        is_numbered = all(map(str.isdecimal, labels)) and labels == sorted(labels, key=int)
        # Or the last cells are the ends of numbers such as 1 234.
        is_numbered &= labels[0] == "1" or grid.columns[length].take(rows.places[body]).shapes != [
            "000"
        ]
        is_worded = grid.delimiter != " " and all(kind(s) < NUMBER for s in first.shapes)
        if grid.delimiter != "," and (is_numbered or is_worded):
            warn(
                f"Line {rows.line(header)} has one name too few, so the first cell of each row "
                "was taken as the row's name, as R writes it. If wrong, add the missing name."
            )
            return True
    raise ValueError(
        f"line {rows.line(row)} has more cells than the header in line {rows.line(header)}. Put "
        "quotes around a value that holds the delimiter; or give the option delimiter or the "
        "option header."
    )


def _distinct(spelt: list[str]) -> tuple[list[str], dict[str, list[str]]]:
    """A name that is repeated, as for replicates, becomes WT.1, WT.2 and so on."""
    names = [name or f"column {k}" for k, name in enumerate(spelt, 1)]
    taken = Counter(names)
    replicates: dict[str, list[str]] = {name: [] for name, times in taken.items() if times > 1}
    for k, name in enumerate(names):
        if name in replicates:
            numbered = (f"{name}.{n}" for n in count(len(replicates[name]) + 1))
            names[k] = next(one for one in numbered if one not in taken)
            taken[names[k]] = 1
            replicates[name].append(names[k])
    return names, replicates

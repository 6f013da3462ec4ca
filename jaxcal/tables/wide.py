"""Tables with a column for each date, year or dose."""

from dataclasses import replace

import numpy as np

from jaxcal.tables import kinds
from jaxcal.tables.cells import Cells
from jaxcal.tables.layout import Layout


def wide_names(names: list[str]) -> list[str]:
    """The names that are themselves times, or else those that are numbers."""
    of_kind = {
        kind: [name for name in names if kinds.kind(name) == kind]
        for kind in (kinds.TIME, kinds.NUMBER)
    }
    return max(of_kind.values(), key=len)


def stacked(layout: Layout, x: str, y: str) -> Layout:
    """With a row for each cell of those columns: its column's name as `x`, and the cell as `y`."""
    spelt = {one: name for name, columns in layout.replicates.items() for one in columns}
    wide = set(wide_names([spelt.get(name, name) for name in layout.names]))
    if not wide:
        raise ValueError("no column is named by a date or a number. Leave the option wide out.")
    columns = dict(zip(layout.names, layout.grid.columns, strict=True))
    melted = {n: columns.pop(n) for n in layout.names if spelt.get(n, n) in wide}
    if taken := [name for name in (x, y) if name in columns or x == y]:
        raise ValueError(f"the option wide names two new columns, but {taken[0]!r} is taken.")
    count = len(layout.grid.lines)
    rows, place = np.divmod(np.arange(count * len(melted)), len(melted))
    columns = {name: cells.take(rows) for name, cells in columns.items()}
    columns[x] = Cells.of_texts([spelt.get(name, name) for name in melted]).take(place)
    columns[y] = Cells.joined(list(melted.values())).take(place * count + rows)
    grid = replace(layout.grid, columns=list(columns.values()), lines=layout.grid.lines[rows])
    replicates = {name: each for name, each in layout.replicates.items() if name not in wide}
    row_names = None if layout.row_names is None else layout.row_names[rows]
    return Layout(list(columns), grid, replicates, row_names)

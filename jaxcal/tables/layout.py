"""Finding the table among titles, notes and empty rows."""

import warnings

from jaxcal.tables.cells import EXACT, Rows
from jaxcal.tables.values import is_missing, is_value

_TOTALS = ("total", "totals", "grand total", "sum")
_SEARCHED = 200  # lines, for the header


def find_table(rows: Rows, header: int | None) -> tuple[list[str], Rows]:
    """The columns' names, and the rows of data, all of one width."""
    rows = [(line, cells) for line, cells in rows if "".join(cells).strip("-=")]
    if header is None and rows:
        header = _find_header(rows[:_SEARCHED])
    names = next((cells for line, cells in rows if line == header), [])
    body = _without_notes(
        [(line, cells) for line, cells in rows if line > (header or 0) and cells != names]
    )
    if not body or (header and not names):
        raise ValueError(
            "it holds no rows of data under a header. Check the file, or the option header."
        )
    for line, cells in body:
        if header and any(cells[len(names) :]):
            raise ValueError(
                f"line {line} has more cells than the header in line {header}. Put quotes around a "
                "value that holds the delimiter; or give the option delimiter or header."
            )
    used = sorted({k for _, cells in [(0, names), *body] for k, cell in enumerate(cells) if cell})

    def picked(cells: list[str]) -> list[str]:
        return [cells[k] if k < len(cells) else "" for k in used]

    return _distinct(picked(names)), [(line, picked(cells)) for line, cells in body]


def _find_header(rows: Rows) -> int:
    """The line of the first full row of words; or of a later one, after an empty line."""
    filled = [sum(map(bool, cells)) for _, cells in rows]
    width = sorted(filled)[len(filled) * 3 // 4]
    wide = [
        row
        for row, count in zip(rows, filled, strict=True)
        if count >= max(width - 1, min(width, 2))
    ]
    words = [(line, cells) for line, cells in wide if not any(map(is_value, cells))]
    words = [
        (line, cells)
        for line, cells in words
        if not any(cell and is_missing(cell) for cell in cells)
    ]
    values = [
        line for line, cells in wide if any(map(is_value, cells)) and line > (words or wide)[0][0]
    ]
    above = [(line, cells) for line, cells in words if not values or line < values[0]]
    # Words far down the file are a row of data, not the header of all that follows.
    if (
        above
        and sum(line < above[0][0] for line, _ in wide) <= 3
        and (values or above[0] == wide[0])
    ):
        fullest = max(sum(map(bool, cells)) for _, cells in above)
        lines = [line for line, cells in above if sum(map(bool, cells)) == fullest]
        occupied = {line for line, _ in rows}
        return max(
            line for line in lines if line == lines[0] or (values and line - 1 not in occupied)
        )
    line, cells = wide[0]
    if all(is_value(cell) or is_missing(cell) for cell in cells):
        raise ValueError(
            f"line {line} holds values, not the columns' names. Add a header; or give the option "
            "header, with its line, or 0 if there is none."
        )
    if any(map(is_value, cells)):
        message = f"Line {line} holds values, but was taken as the header. If wrong, give header=0."
        warnings.warn(message, stacklevel=4)
    return line


def _without_notes(body: Rows) -> Rows:
    """A note under a table is a lone cell of words, or a total."""

    def is_note(cells: list[str]) -> bool:
        if cells[0].casefold().strip(":") in _TOTALS:
            return sum(row[0] == cells[0] for _, row in body) == 1
        return (
            bool(cells[0])
            and not any(cells[1:])
            and not is_value(cells[0])
            and not is_missing(cells[0])
        )

    end = len(body)
    while end and is_note(body[end - 1][1]):
        end -= 1
    if end in (0, len(body)) or not any(any(cells[1:]) for _, cells in body):
        return body
    line, cells = body[end]
    warnings.warn(
        f"Line {line} ({cells[0]!r}) and any below it were left out, as notes.", stacklevel=4
    )
    return body[:end]


def _distinct(names: list[str]) -> list[str]:
    names = [
        " ".join(name.removeprefix(EXACT).split()) or f"column {k}"
        for k, name in enumerate(names, 1)
    ]
    if twice := [name for k, name in enumerate(names) if name in names[:k]]:
        raise ValueError(f"two columns are named {twice[0]!r}. Rename one of them.")
    return names

"""Finding the table among titles, notes and empty rows."""

import re
import warnings

from jaxcal.tables.cells import EXACT, Rows
from jaxcal.tables.values import is_missing, is_value

_TOTALS = ("total", "totals", "grand total", "sum", "average", "mean")
_SEARCHED = 200  # lines, for the header
_UNIT = re.compile(
    r"[(\[].*[)\]]|\w{0,5}[/%°]\w{0,5}|s|sec|min|h|hrs?|d|days|hours|[kcmµμun]?[mgLlM][23²³]?"
)


def find_table(rows: Rows, header: int | None) -> tuple[list[str], Rows]:
    """The columns' names, and the rows of data, all of one width."""
    rows = [(line, cells) for line, cells in rows if "".join(cells).strip("-=")]
    if header is None and rows:
        header = _find_header(_after_preamble(rows[:_SEARCHED]))
    names = next((cells for line, cells in rows if line == header), [])
    body = _without_notes(
        [(line, cells) for line, cells in rows if line > (header or 0) and cells != names]
    )
    if header and len(body) > 1 and _is_units(body[0][1], body[1][1]):
        warnings.warn(f"Line {body[0][0]} was left out, as units.", stacklevel=3)
        body = body[1:]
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


def _after_preamble(rows: Rows) -> Rows:
    """Without comments, and lines such as "Plate,7" that an empty line parts from the table."""
    start = 0
    while start + 2 < len(rows) and rows[start][1][0].startswith("#"):
        if not (rows[start + 1][1][0].startswith("#") or _is_words(rows[start + 1][1])):
            break  # the header itself is a comment
        start += 1
    for k in range(start + 1, min(len(rows) - 1, 30)):
        (line, names), above = rows[k], [cells for _, cells in rows[start:k]]
        if line > rows[k - 1][0] + 1 and _is_words(names) and not _is_words(rows[k + 1][1]):
            are_pairs = all(_count(cells) <= 2 and not is_value(cells[0]) for cells in above)
            is_unlike = _count(names) > 2 or (_count(names) == 2 and is_value(rows[k + 1][1][0]))
            if are_pairs and is_unlike and len(above) < len(rows) - k:
                return rows[k:]
    return rows[start:]


def _count(cells: list[str]) -> int:
    return sum(map(bool, cells))


def _is_words(cells: list[str]) -> bool:
    return not any(is_value(cell) or (cell and is_missing(cell)) for cell in cells)


def _is_units(cells: list[str], below: list[str]) -> bool:
    over_values = [cell for cell, under in zip(cells, below, strict=False) if is_value(under)]
    are_units = [bool(_UNIT.fullmatch(cell)) for cell in over_values if cell]
    is_filled = _count(cells) > 1 and not any(map(is_value, cells))
    return is_filled and sum(are_units) > len(are_units) / 2


def _find_header(rows: Rows) -> int:
    """The line of a full row of words, above the first values."""
    filled = [_count(cells) for _, cells in rows]
    width = sorted(filled)[len(filled) * 3 // 4]
    wide = [
        row
        for row, count in zip(rows, filled, strict=True)
        if count >= max(width - 1, min(width, 2))
    ]
    words = [(line, cells) for line, cells in wide if _is_words(cells)]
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
        return _among_words(above, rows) if values else max(above, key=lambda r: _count(r[1]))[0]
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


def _among_words(above: Rows, rows: Rows) -> int:
    """The header, among the rows of words above the first values. A title may hold a comma."""
    fullest = max(_count(cells) for _, cells in above)
    (first, _), *later = [row for row in above if _count(row[1]) == fullest]
    occupied = {line for line, _ in rows}
    header = max([first, *(line for line, _ in later if line - 1 not in occupied)])
    if later and later[-1][0] > header:
        line, cells = later[-1]
        below = [row for number, row in rows if number > line]
        is_data = any(cell and cell in row for cell in cells for row in below)
        if not is_data and not _is_units(cells, below[0]):
            warnings.warn(
                f"Line {line} was taken as the header, and line {header} as a title. If wrong, "
                f"give header={header}.",
                stacklevel=5,
            )
            return line
    return header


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

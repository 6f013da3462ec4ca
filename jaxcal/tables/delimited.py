"""From text with a delimiter to a grid of cells. pandas does the splitting."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from functools import partial
from itertools import groupby
from typing import Any

import numpy as np
import pandas as pd

from jaxcal.tables import kinds
from jaxcal.tables.cells import Cells, Grid, packed
from jaxcal.tables.messages import refuse_extent

_DELIMITERS = "\t;|,"  # a comma is last, since it also appears inside numbers
# Text in quotes, and the indices in a name such as OMEGA(1,1).
_QUOTED = re.compile(r'(?<![^\s;|,])"(?:[^"]|"")*"(?![^\s;|,])|(?<=\w)\(\d+,\d+\)')
_MOST_COLUMNS = 100_000
_PIECE = 2_000_000  # bytes
_WIDTH = 32  # bytes a cell, at first
_STAND_IN = "\x1f"  # for a delimiter that is more than one byte


def stated_delimiter(data: bytes) -> tuple[bytes, str | None]:
    """The text without Excel's `sep=` line, and the delimiter in that."""
    hint = re.match(rb'"?sep=([ -~\t])"?[,;\t]*(?=[\r\n])', data)
    return (data[hint.end() :], hint[1].decode()) if hint else (data, None)


def find_delimiter(data: bytes) -> str | None:
    """The first that splits most lines into the same number of cells; None if spaces might."""
    lines = [line for piece in _sample(data) for line in _QUOTED.sub(_as_word, piece).split("\n")]
    shares, splits = {}, {}
    for delimiter in _DELIMITERS:
        rows = [line.split(delimiter) for line in lines if line.strip(delimiter + " \r")]
        widths = Counter(len(row) for row in rows if "".join(row[1:]).strip())
        width = max(widths, key=widths.__getitem__, default=0)
        even = [row for row in rows if len(row) == width]
        if even and not (delimiter == "," and even[0] is not rows[0] and _are_within_cells(even)):
            shares[delimiter], splits[delimiter] = len(even) / len(rows), rows
    enough = max(0.8 * max(shares.values(), default=0.0), 0.3)
    found = next((delimiter for delimiter, share in shares.items() if share >= enough), None)
    return found or next((one for one, rows in splits.items() if _has_table(rows)), None)


def split(data: bytes, delimiter: str, max_bytes: int) -> Grid:
    """A delimiter that is a space stands for any run of spaces."""
    mark = delimiter if delimiter.isascii() else _STAND_IN
    data = data if mark == delimiter else data.replace(delimiter.encode(), mark.encode())
    pieces = list(_pieces(data, mark, max_bytes))
    width = max(len(piece.columns) for piece in pieces)
    columns = [
        Cells.joined([p.columns[k] if k < len(p.columns) else _blank(len(p.lines)) for p in pieces])
        for k in range(width)
    ]
    lines = np.concatenate([piece.lines for piece in pieces])

    def spelling(row: int) -> tuple[int, bool]:
        start, end = lines[row] - 1, lines[min(row + 1, len(lines) - 1)]
        text = b"\n".join(data.split(b"\n", end)[start:end]).decode()
        text = re.sub(r"[ \t\r]+$", "", text, flags=re.M) if mark == " " else text
        return len(next(iter(_rows(text, mark)), [])), text.lstrip().startswith('"')

    return Grid(columns, lines, delimiter, spelling)


def _sample(data: bytes) -> list[str]:
    """Whole lines from the start, the end and between. A short file is taken whole."""
    if len(data) <= 30_000:
        return [data.decode()]
    pieces = []
    for offset in np.linspace(0, len(data) - 1000, 9).astype(int):
        start = data.rfind(b"\n", 0, offset) + 1
        end = data.find(b"\n", offset + (1000 if offset else 10_000))
        pieces.append(data[start : end if end > 0 else None].decode())
    return pieces


def _rows(text: str, delimiter: str) -> list[list[str]]:
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
    try:
        return list(reader)
    except csv.Error:
        return []


def _as_word(quoted: re.Match[str]) -> str:
    return '0"' if quoted[0][1].isdigit() else 'x"'


def _are_within_cells(rows: list[list[str]]) -> bool:
    """Decimal commas, and those of dates or names in aligned columns, split rows evenly too."""
    lines = [",".join(row) for row in rows]
    words = (word for line in lines for word in line.split() if "," in word)
    is_aligned = any("  " in line.strip() for line in lines) and re.search(r"(^|\s)\d", lines[0])
    return bool(is_aligned) or all(
        kinds.kind(word) == kinds.NUMBER and word[-1] != "," for word in words
    )


def _has_table(rows: list[list[str]]) -> bool:
    """Whether a long preamble hides a run of even rows, with more values than the other lines."""

    def width(row: list[str]) -> int:
        return len(row) * any(cell.strip().lstrip("-+")[:1].isdigit() for cell in row)

    longest = max((len(list(run)) for cells, run in groupby(rows, width) if cells > 1), default=0)
    return longest > max(
        1, sum(len(row) == 1 and row[0].lstrip("-+")[:1].isdigit() for row in rows)
    )


def _read(data: bytes, delimiter: str, width: int, **options: Any) -> pd.DataFrame:
    """A first line of our own sets the width, to which pandas fills out shorter rows."""
    frame = pd.read_csv(
        io.BytesIO(delimiter.join("x" * width).encode() + b"\n" + data),
        sep=r"\s+" if delimiter == " " else delimiter,
        header=None,
        na_filter=False,
        skip_blank_lines=False,
        skipinitialspace=True,
        low_memory=False,
        **options,
    )
    return frame.iloc[1:]


def _pieces(data: bytes, delimiter: str, max_bytes: int) -> Iterator[Grid]:
    """Read a piece at a time, which keeps the work in the processor's cache."""
    start, size, line = 0, _PIECE, 1
    width = max([1, *map(len, _rows(_sample(data)[0], delimiter))])
    while start < len(data) or not start:
        end = data.find(b"\n", start + size) + 1 or len(data)
        text = data[start:end]
        count = int(np.count_nonzero(np.frombuffer(text, np.uint8)[:-1] == ord("\n"))) + 1
        if (line + count) * width > end:  # so most of the cells are only filling
            refuse_extent(line + count, width, max_bytes)
        if width > _MOST_COLUMNS:
            raise ValueError(f"it has over {_MOST_COLUMNS:,} columns. Check the ends of its lines.")
        try:
            yield _piece(text, delimiter, width, line, count)
            start, size, line = max(end, 1), _PIECE, line + count
        except pd.errors.ParserError as error:
            if wider := re.search(r"saw (\d+)", str(error)):
                width = max(int(wider[1]), width + width // 4)
            elif end < len(data):  # it was cut within quotes
                size *= 2
            else:
                raise _unclosed(error, line) from None


def _unclosed(error: Exception, line: int) -> ValueError:
    if row := re.search(r"EOF inside string starting at row (\d+)", str(error)):
        line += int(row[1]) - 1
        return ValueError(f"a quote in line {line} is never closed. Close it, or remove it.")
    return ValueError("its rows cannot be told apart. Check its quotes.")


def _piece(text: bytes, delimiter: str, width: int, line: int, count: int) -> Grid:
    """`count` lines, of which the first has the number `line`."""
    try:
        frame = _read(text, delimiter, width, dtype=f"S{_WIDTH}")
    except pd.errors.ParserError as error:
        if "Buffer overflow" not in str(error):
            raise
        text = _filled_out(text, delimiter, width)
        frame = _read(text, delimiter, width, dtype=f"S{_WIDTH}")
    read = partial(_read, text, delimiter, width, dtype=object)
    is_plain = count == len(frame) or b'"' not in text
    lines = line + np.arange(len(frame)) if is_plain else _lines_of_rows(read(), delimiter, line)
    return Grid(_with_long_cells(frame, read), lines)


def _filled_out(text: bytes, delimiter: str, width: int) -> bytes:
    """pandas 2 runs out of room if it has to fill out many short rows itself."""
    rows = _rows(text.decode(), delimiter)
    writer = csv.writer(filled := io.StringIO(), delimiter=delimiter, quoting=csv.QUOTE_ALL)
    writer.writerows(row + [""] * (width - len(row)) for row in rows)
    return filled.getvalue().encode()


def _blank(count: int) -> Cells:
    return Cells.of_bytes(np.zeros(count, "S8"))


def _with_long_cells(frame: pd.DataFrame, read: Any) -> list[Cells]:
    """The few cells that fill their width were cut short, and are read again."""
    raws = [np.ascontiguousarray(column.to_numpy(), f"S{_WIDTH}") for _, column in frame.items()]
    ends = {k: raw.view(np.uint8)[_WIDTH - 1 :: _WIDTH] for k, raw in enumerate(raws)}
    cut = {k: np.flatnonzero(end) for k, end in ends.items() if end.any()}
    longs: dict[int, list[str]] = {}
    if cut:
        whole = read(usecols=list(cut), nrows=max(r[-1] for r in cut.values()) + 2)
        for k, rows in cut.items():
            cells, longs[k] = packed(whole[k].to_numpy()[rows])
            raws[k] = raws[k].astype(np.result_type(raws[k], cells))
            raws[k][rows] = cells
    return [Cells.of_bytes(raw, longs.get(k, ())) for k, raw in enumerate(raws)]


def _lines_of_rows(frame: pd.DataFrame, delimiter: str, first: int) -> np.ndarray:
    """Where quoted cells run over several lines."""
    breaks, is_stray = np.zeros(len(frame), int), np.zeros(len(frame), bool)
    for _, column in frame.items():
        codes, distinct = pd.factorize(column.to_numpy())
        breaks += np.array([cell.count("\n") for cell in distinct])[codes]
        is_stray |= np.array(
            [c[:1] in delimiter + "\r\n" and {delimiter, "\n"} <= set(c) for c in distinct]
        )[codes]
    lines = first + np.arange(len(breaks)) + np.cumsum(breaks) - breaks
    if is_stray.any():
        raise ValueError(
            f"line {lines[is_stray][0]} cannot be read: a lone quote, such as a ditto mark, runs "
            "into a later line. Check its quotes."
        )
    return lines

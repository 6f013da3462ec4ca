"""From text with a delimiter to a grid of cells. pandas does the splitting."""

import csv
import io
import re
from collections import Counter
from functools import partial
from itertools import groupby
from typing import Any

import numpy as np
import pandas as pd

from jaxcal.tables import kinds
from jaxcal.tables.cells import Cells, Grid, packed
from jaxcal.tables.messages import refuse_extent

_DELIMITERS = "\t;|,"  # a comma is last, since it also appears inside numbers
_QUOTED = re.compile(r'(?<![^\s;|,])"(?:[^"]|"")*"(?![^\s;|,])')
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
    width = max((len(row) for piece in _sample(data) for row in _rows(piece, mark)), default=1)
    frame = _read_widening(data, mark, max(width, 1), max_bytes)
    read = partial(_read, data, mark, frame.shape[1], dtype=object)
    columns = _with_long_cells(frame, read)
    lines = np.arange(1, len(frame) + 1)
    if b'"' in data and data.count(b"\n", 0, -1) >= len(frame):
        lines = _lines_of_rows(read(), mark)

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


def _read_widening(data: bytes, delimiter: str, width: int, max_bytes: int) -> pd.DataFrame:
    rows = int(np.count_nonzero(np.frombuffer(data, np.uint8) == ord("\n"))) + 1
    while True:
        if rows * width > len(data):  # so most of the cells are only filling
            refuse_extent(rows, width, max_bytes)
        try:
            return _read(data, delimiter, width, dtype=f"S{_WIDTH}")
        except pd.errors.ParserError as error:
            if wider := re.search(r"saw (\d+)", str(error)):
                width = max(int(wider[1]), width + width // 4)
            elif row := re.search(r"EOF inside string starting at row (\d+)", str(error)):
                raise ValueError(
                    f"a quote in line {row[1]} is never closed. Close it, or remove it."
                ) from None
            else:
                raise ValueError("its rows cannot be told apart. Check its quotes.") from error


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


def _lines_of_rows(frame: pd.DataFrame, delimiter: str) -> np.ndarray:
    """Where quoted cells run over several lines."""
    breaks, is_stray = np.zeros(len(frame), int), np.zeros(len(frame), bool)
    for _, column in frame.items():
        codes, distinct = pd.factorize(column.to_numpy())
        breaks += np.array([cell.count("\n") for cell in distinct])[codes]
        is_stray |= np.array([c[:1] == delimiter and "\n" in c for c in distinct])[codes]
    lines = np.arange(1, len(breaks) + 1) + np.cumsum(breaks) - breaks
    if is_stray.any():
        raise ValueError(
            f"line {lines[is_stray][0]} cannot be read: a lone quote, such as a ditto mark, runs "
            "into a later line. Check its quotes."
        )
    return lines

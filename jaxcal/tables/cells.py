"""A file's cells, held as arrays of bytes so that no step visits them one by one.

A cell's *shape* is its text with every digit turned into 0. A long column has few shapes, so its
form can be decided from all of its cells by looking at each shape once.
"""

import re
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

EXACT = "\x01"  # begins a workbook's own number, which is in no doubt about its decimal mark
INVISIBLE = "\ufeff\u200b\u200e\u200f\x1a"
_LONG = b"\x02"  # begins the number of a cell that is too long for the array
_WIDEST = 64  # bytes; no number or date is longer
BLOCK = 50_000  # rows that are worked on at once, to stay in the processor's cache
_MOST_SHAPES = 2000  # more than any column of numbers or dates has
_LABEL = "label"  # the one shape of such a column's labels


@dataclass(frozen=True)
class Cells:
    """One column.

    Attributes:
        raw: Each cell in UTF-8, at a fixed width.
        long: The cells that `raw` only refers to.
        shapes: The distinct shapes.
        shape_of: Each cell's place among them.
    """

    raw: np.ndarray
    long: Sequence[str]
    shapes: list[str]
    shape_of: np.ndarray

    @classmethod
    def of_bytes(cls, raw: np.ndarray, long: Sequence[str] = ()) -> "Cells":
        """Without the spaces around each cell."""
        raw = _narrowed(raw)
        shape_of, distinct = _factorize(_zeroed(raw))
        if len(distinct) > _MOST_SHAPES:
            raw = np.strings.strip(raw)
            shape_of, distinct = _factorize(_with_labels_alike(raw))
        if any(shape != shape.strip() for shape in distinct):
            return cls.of_bytes(np.strings.strip(raw), long)
        shape_of = shape_of.astype(np.min_scalar_type(len(distinct)))
        cells = cls(raw, long, [shape.decode() for shape in distinct], shape_of)
        has_wide_spaces = any(shape != shape.strip() for shape in cells.shapes)
        return cells.mapped(str.strip) if has_wide_spaces else cells

    @classmethod
    def of_texts(cls, texts: Sequence[str]) -> "Cells":
        return cls.of_bytes(*packed(texts))

    @classmethod
    def joined(cls, parts: Sequence["Cells"]) -> "Cells":
        """One below another."""
        if len(parts) == 1:
            return parts[0]
        raw = np.concatenate([part.raw for part in parts])
        long, places, start = list[str](), dict[str, int](), 0
        shape_of = np.empty(len(raw), np.min_scalar_type(len({s for p in parts for s in p.shapes})))
        for part in parts:
            own = np.array(
                [places.setdefault(shape, len(places)) for shape in part.shapes], shape_of.dtype
            )
            shape_of[start : start + len(part)] = own.take(part.shape_of)
            for row in np.flatnonzero(part.matrix[:, 0] == _LONG[0]) if part.long else ():
                raw[start + row] = _reference(len(long) + int(part.raw[row][1:]))
            long, start = [*long, *part.long], start + len(part)
        return cls(raw, long, list(places), shape_of)

    def __len__(self) -> int:
        return len(self.raw)

    def take(self, rows: Any) -> "Cells":
        shape_of, is_used = self.shape_of[rows], np.zeros(len(self.shapes), bool)
        is_used[shape_of.astype(np.intp)] = True
        if not is_used.all():
            shape_of = (np.cumsum(is_used) - 1).astype(shape_of.dtype).take(shape_of)
        return Cells(self.raw[rows], self.long, list(compress(self.shapes, is_used)), shape_of)

    def by_shape(self, function: Callable[[str], Any], dtype: Any = bool) -> np.ndarray:
        """A function of the shape, for every cell."""
        each = np.array([function(shape) for shape in self.shapes], dtype)
        return np.full(len(self), each[0]) if len(set(each)) == 1 else each.take(self.shape_of)

    def is_among(self, words: Collection[str]) -> np.ndarray:
        """Whether each cell is one of these words, which are in lower case."""
        shapes = {*map(as_shape, words), _LABEL}
        is_found = self.by_shape(lambda shape: shape.removeprefix(EXACT).casefold() in shapes)
        if is_found.any():
            is_found[is_found] = [text.casefold() in words for text in self.take(is_found).texts()]
        return is_found

    def blocks(self) -> Iterator["Cells"]:
        """Runs of rows, each with all the column's shapes."""
        for start in range(0, len(self), BLOCK):
            rows = slice(start, start + BLOCK)
            yield replace(self, raw=self.raw[rows], shape_of=self.shape_of[rows])

    def groups(self) -> Iterator[tuple[str, Any]]:
        """Each shape, and the rows that have it."""
        if len(self.shapes) == 1:
            yield self.shapes[0], slice(None)
        elif self.shapes:
            order = np.argsort(self.shape_of, kind="stable")
            ends = np.cumsum(np.bincount(self.shape_of, minlength=len(self.shapes)))
            yield from zip(self.shapes, np.split(order, ends[:-1]), strict=True)

    @property
    def matrix(self) -> np.ndarray:
        """The bytes, with a row for each cell and zeros after its end."""
        return self.raw.view(np.uint8).reshape(len(self), self.raw.itemsize)

    def text(self, row: int) -> str:
        return self._decoded(self.raw[row]).removeprefix(EXACT)

    def distinct(self) -> tuple[np.ndarray, list[str]]:
        """The distinct cells in order of appearance, after each cell's place among them."""
        codes, distinct = _factorize(self.raw)
        return codes, [self._decoded(cell) for cell in distinct]

    def texts(self) -> np.ndarray:
        codes, distinct = self.distinct()
        return np.array([text.removeprefix(EXACT) for text in distinct], object)[codes]

    def mapped(self, function: Callable[[str], str]) -> "Cells":
        codes, distinct = self.distinct()
        raw, long = packed([function(text) for text in distinct])
        return Cells.of_bytes(raw[codes], long)

    def _decoded(self, cell: bytes) -> str:
        return self.long[int(cell[1:])] if cell.startswith(_LONG) else cell.decode().strip()


@dataclass(frozen=True)
class Grid:
    """All the cells of a file or sheet.

    Attributes:
        lines: The line on which each row starts, counted from 1.
        delimiter: Empty for a workbook.
        spelling: For a row of a delimited file: how many cells were written, and whether the first
            is in quotes.
    """

    columns: list[Cells]
    lines: np.ndarray
    delimiter: str = ""
    spelling: Callable[[int], tuple[int, bool]] | None = None

    def row(self, row: int) -> list[str]:
        return [cells.text(row) for cells in self.columns]

    def with_rows(self, rows: np.ndarray) -> "Grid":
        is_run = len(rows) > 0 and rows[-1] - rows[0] == len(rows) - 1
        taken = slice(rows[0], rows[-1] + 1) if is_run else rows  # a slice copies nothing
        columns = [cells.take(taken) for cells in self.columns]
        return replace(self, columns=columns, lines=self.lines[taken], spelling=None)


def as_shape(text: str) -> str:
    return re.sub("[1-9]", "0", text)


def packed(texts: Sequence[str]) -> tuple[np.ndarray, list[str]]:
    """The texts as `Cells.raw` and `Cells.long`."""
    cells, long = [text.strip().encode() for text in texts], dict[str, int]()
    for row in np.flatnonzero(np.fromiter(map(len, cells), int, len(cells)) > _WIDEST):
        cells[row] = _reference(long.setdefault(cells[row].decode(), len(long)))
    return np.array(cells, "S"), list(long)


def _zeroed(raw: np.ndarray) -> np.ndarray:
    """`as_shape` of every cell. Bytes below "0" wrap round, so only digits end up under 10."""
    digits = raw.view(np.uint8) - np.uint8(ord("0"))
    digits *= (digits < 10).view(np.uint8)
    return np.subtract(raw.view(np.uint8), digits, out=digits).view(raw.dtype)


def _with_labels_alike(raw: np.ndarray) -> np.ndarray:
    """The shapes, but with one for all labels, such as random codes. Short words keep theirs."""
    zeroed = _zeroed(raw).view(np.uint8).reshape(len(raw), -1)
    is_label = (zeroed[:, 4] > 0) & (np.count_nonzero(zeroed >= ord("A"), axis=1) > 1)
    return np.where(is_label, _LABEL.encode(), zeroed.view(raw.dtype)[:, 0])


def _reference(number: int) -> bytes:
    return _LONG + b"%07d" % number


def _narrowed(raw: np.ndarray) -> np.ndarray:
    """At the least width that is a multiple of eight bytes."""
    raw = np.ascontiguousarray(raw, f"S{-(-raw.itemsize // 8) * 8}")
    words, count = raw.view(np.uint64).reshape(len(raw), raw.itemsize // 8), raw.itemsize // 8
    while count > 1 and not words[:, count - 1].max(initial=0):
        count -= 1
    return np.ascontiguousarray(words[:, :count]).view(f"S{8 * count}")[:, 0]


def _factorize(raw: np.ndarray) -> tuple[np.ndarray, list[bytes]]:
    """By a 64-bit hash, since pandas would first make a Python object of each cell."""
    first, *others = raw.view(np.uint64).reshape(len(raw), raw.itemsize // 8).T
    key = first.copy()
    for word in others:
        for _ in range(2):
            key *= np.uint64(0x9E3779B97F4A7C15)
            key ^= key >> np.uint64(32)
        key ^= word
    codes, keys = pd.factorize(key, size_hint=64)
    example = np.empty(len(keys), np.intp)
    example[codes] = np.arange(len(codes))
    return codes, raw[example].tolist()

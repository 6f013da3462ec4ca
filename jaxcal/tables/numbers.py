"""Numbers in their usual spellings, with percentages and limits such as <0.1."""

import io
import re
from functools import partial

import numpy as np
import pandas as pd

from jaxcal.tables.cells import EXACT, Cells

MARKS = ".,"
_GAPS = " '"
_AS_ASCII = {code + 0xFEE0: chr(code) for code in range(0x21, 0x7F)} | str.maketrans(
    dict(zip("−–≤≥\u00a0\u202f\u2009’", "--<>   '", strict=True))
)
# Fortran drops the letter to make room for an exponent of three digits.
_BARE_EXPONENT = r"(?<=\d{4})(?=[-+]\d{3}(?!\d))"
# Before version 3.1, pandas may round the last digit wrongly unless asked not to.
_ROUNDING = (
    {"float_precision": "round_trip"} if np.lib.NumpyVersion(pd.__version__) < "3.1.0" else {}
)


def _pattern(mark: str) -> re.Pattern[str]:
    group, point = re.escape(MARKS.replace(mark, "")), re.escape(mark)
    grouped = rf"\d{{1,3}}(?:[{group}{_GAPS}]\d{{3}})+|\d\d?(?:{group}\d\d)+{group}\d{{3}}"
    plain = rf"(?:\d+|(?P<grouped>{grouped}))(?:{point}\d*)?|{point}\d+"
    # A bare 1D3 is more likely a label than Fortran's thousand.
    fortran = rf"\d*{point}\d*(?<!^{point})(?:[dD]|{_BARE_EXPONENT})[-+]?\d+|\d+[dD][-+]\d+"
    number = rf"(?:{plain})(?:[eE][-+]?\d+| ?%)?|{fortran}|(?i:inf(?:inity)?)"
    return re.compile(rf"{EXACT}.*|(?:[<>]=? ?)?[-+]?(?:{number})", re.ASCII)


_PATTERNS = {mark: _pattern(mark) for mark in MARKS}


def is_number(cell: str) -> bool:
    """With either decimal mark."""
    cell = cell if cell.isascii() else cell.translate(_AS_ASCII)
    return any(pattern.fullmatch(cell) for pattern in _PATTERNS.values())


def is_limit(cell: str) -> bool:
    return cell.removeprefix(EXACT).startswith(("<", ">"))


def in_ascii(cells: Cells) -> Cells:
    if all(map(str.isascii, cells.shapes)):
        return cells
    return cells.mapped(lambda cell: cell.translate(_AS_ASCII))


def suits(cells: Cells, mark: str) -> np.ndarray:
    """Whether each cell is a number with this decimal mark."""
    matches = {shape: _PATTERNS[mark].fullmatch(shape) for shape in cells.shapes}
    is_suited = cells.by_shape(lambda shape: matches[shape] is not None)
    starts = {shape: match.start("grouped") for shape, match in matches.items() if match}
    if max(starts.values(), default=-1) >= 0:  # 0,123 does not count thousands
        start = cells.by_shape(lambda shape: starts.get(shape, -1), np.int8)
        for place in set(starts.values()) - {-1}:
            is_suited &= (start != place) | (cells.matrix[:, place] != ord("0"))
    return is_suited


def has_mark(shape: str) -> bool:
    return not shape.startswith(EXACT) and any(mark in shape for mark in MARKS)


def parse(cells: Cells, mark: str) -> np.ndarray:
    """Whole numbers as integers, and others as floats."""
    is_whole = all(re.fullmatch(r"[-+]?0{1,18}", _bare(shape, mark)) for shape in cells.shapes)
    read = partial(pd.read_csv, header=None, dtype="i8" if is_whole else "f8", **_ROUNDING)
    texts = (io.BytesIO(_as_lines(block, mark)) for block in cells.blocks())
    return np.concatenate([read(text, na_filter=False)[0] for text in texts])


def respelt(cells: Cells, mark: str) -> np.ndarray:
    """As text that Python reads, but for the sign of a limit."""
    return np.array(_as_lines(cells, mark).decode().split(), object)


def _bare(shape: str, mark: str) -> str:
    if shape.startswith(EXACT):
        return shape[1:]
    return re.sub(f"[{MARKS.replace(mark, '')}{_GAPS}]", "", shape)


def _as_lines(cells: Cells, mark: str) -> bytes:
    """A line for each cell, with a decimal point and nothing between thousands."""
    if mark == "," and any(shape.startswith(EXACT) for shape in cells.shapes):
        cells = cells.mapped(lambda cell: cell.replace(".", ",") if cell[0] == EXACT else cell)
    lines = cells.raw.astype(f"S{max(map(len, cells.shapes)) + 1}")
    lines.view(np.uint8)[lines.itemsize - 1 :: lines.itemsize] = ord("\n")
    unwanted = f"\0{EXACT}{_GAPS}{MARKS.replace(mark, '')}".encode()
    text = lines.tobytes().translate(bytes.maketrans(b",dD", b".ee"), unwanted)
    if any(re.search(_BARE_EXPONENT, shape) for shape in cells.shapes):
        text = re.sub(_BARE_EXPONENT.encode(), b"e", text)
    return text.replace(b"%", b"e-2")

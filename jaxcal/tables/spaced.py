"""Text whose cells are parted by spaces: finding its table, and splitting that."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxcal.tables import aligned, delimited, kinds
from jaxcal.tables.cells import Grid
from jaxcal.tables.messages import warn

_DATE_AND_CLOCK = re.compile(rb"(\d[-/.]\d+) +(\d\d?:\d\d[\d:.]*)(?: (?=[AaPp][Mm]\b))?")


@dataclass(frozen=True)
class _Lines:
    """For each line: how many words it has, and how many of those start like a number."""

    data: bytes
    starts: np.ndarray  # in `data`, and then its end
    words: np.ndarray
    figures: np.ndarray

    @classmethod
    def of(cls, data: bytes) -> "_Lines":
        masked = re.sub(rb'"[^"\n]*"', lambda m: b"x" * len(m[0]), data) if b'"' in data else data
        text = np.frombuffer(b"\n" + masked + b"\n\n", np.uint8)
        starts = np.flatnonzero(text[:-1] == ord("\n"))
        words = np.flatnonzero((text[:-1] <= 32) & (text[1:] > 32))
        first, second = text[words + 1], text[words + 2]
        is_signed = np.isin(first, list(b"+-.<>")) & ((second - 48 < 10) | (second == ord(".")))
        figures = words[(first - 48 < 10) | is_signed]
        places = np.searchsorted(words, starts)
        is_comment = np.append(first, 0)[places[:-1]] == ord("#")
        counts = np.diff(np.searchsorted(figures, starts)) * ~is_comment
        return cls(data, starts, np.diff(places), counts)

    def text(self, line: Any) -> str:
        return self.between(line, line + 1).decode().rstrip()

    def between(self, first: int, end: int) -> bytes:
        return self.data[self.starts[first] : self.starts[end]]


def split(data: bytes, header: int | None, is_stated: bool, max_bytes: int) -> Grid | None:
    """None if the text is a single column. `is_stated` is whether the user named the delimiter."""
    lines = _Lines.of(data)
    typical = _typical_rows(lines, header or 0)
    if not len(typical) or (width := int(lines.words[typical[0]])) < 2:
        return None
    first, end = _first_row(lines, typical[0], header), _end(lines, typical)
    heads = [] if header == 0 else _heads(lines, first, header)
    if not is_stated and _is_one_column(lines, typical, heads):
        return None
    names = {k: _names(lines.text(k), width, is_near=k in heads[-2:]) for k in heads}
    if heads and not any(names.values()) and _DATE_AND_CLOCK.search(lines.between(first, end)):
        return split(_DATE_AND_CLOCK.sub(rb"\1T\2", data), header, is_stated, max_bytes)
    grid = _split_rows(lines, first, end, width, names, is_stated, max_bytes)
    _warn_of_the_rest(lines, [*heads, first][0] * (header is None), end)
    return grid


def _typical_rows(lines: _Lines, start: int) -> np.ndarray:
    """The lines of the one make that holds most of the numbers."""
    words, figures = lines.words[start:], lines.figures[start:]
    if not figures.any():
        rows = np.flatnonzero(words)
        is_even = len(rows) > 0 and np.ptp(words[rows]) == 0
        return start + rows[int(start == 0) :] if is_even else rows[:0]
    if start:  # the table under the header that was named, and not a larger one further down
        breaks = np.flatnonzero(
            (words[1:] > 0) & (figures[1:] == 0) & (np.cumsum(figures[:-1]) > 0)
        )
        figures = figures * (np.arange(len(words)) <= np.append(breaks, len(words))[0])
    makes = np.unique(words * (figures.max() + 1) + figures, return_inverse=True)[1]
    weights = np.bincount(makes, figures**2 / np.maximum(words, 1))
    rows = np.flatnonzero(lines.words[start:] == words[makes == weights.argmax()][0])
    return start + rows[lines.figures[start:][rows] == figures[makes == weights.argmax()][0]]


def _first_row(lines: _Lines, typical: int, header: int | None) -> int:
    """Rows with blanks or missing values may come before the first typical one."""
    first = typical
    for line in range(typical - 1, (header or 0) - 1, -1):
        if lines.words[line]:
            is_row = line == first - 1 or lines.words[line] == lines.words[typical]
            if not (is_row and lines.figures[line]):
                break
            first = line
    return first


def _end(lines: _Lines, typical: np.ndarray) -> int:
    """The line after the last row: notes or another table may follow."""
    width, rows = lines.words[typical[0]], np.flatnonzero(lines.words)
    rows = rows[rows >= typical[0]]
    is_prose = (lines.figures[rows] == 0) & (lines.words[rows] != width)
    is_parted = (np.diff(rows, prepend=rows[0]) > 1) | np.append(lines.figures[rows[1:]] == 0, True)
    rows = rows[: np.append(np.flatnonzero(is_prose & is_parted), len(rows))[0]]
    is_led_by_word = kinds.kind(lines.text(typical[0]).split()[0]) == kinds.WORD
    for line in rows[::-1]:
        lead = lines.text(line).split()[0]
        is_note = kinds.kind(lead) == kinds.WORD and (not is_led_by_word or lead.endswith(":"))
        if lines.words[line] == width or (lines.figures[line] and not is_note):
            break
    return int(line) + 1


def _heads(lines: _Lines, first: int, header: int | None) -> list[int]:
    """The lines above the rows that could be a header or its units."""
    start = header - 1 if header else max(first - 6, 0)
    above = [k for k in range(start, first) if kinds.kind(lines.text(k).strip()) > kinds.RULE]
    if header:
        return above
    heads: list[int] = []
    for line in reversed(above):
        if lines.figures[line] or (heads and not lines.words[line + 1]):
            break
        heads.insert(0, line)
    # A comment is the header only if nothing else is, and then it is the last one.
    return [k for k in heads if not lines.text(k).lstrip().startswith("#")] or heads[-1:]


def _is_one_column(lines: _Lines, typical: np.ndarray, heads: list[int]) -> bool:
    """Such as "30 Mar 2020", "1 200" or "Well 7" under one name."""
    width, head = lines.words[typical[0]], lines.text(heads[-1]).strip() if heads else ""
    found = {kinds.kind(lines.text(line).strip()) for line in typical[:200]}
    if head.startswith('"') or _names(head, width, is_near=True):
        return False
    is_label = len(head.split()) == 1 and lines.figures[typical[0]] < width
    return is_label or found == {kinds.TIME} or (bool(head) and found == {kinds.NUMBER})


def _names(line: str, count: int, is_near: bool) -> list[str] | None:
    """The line as `count` names. Only a line near the rows is worth more than one try."""
    ways = aligned.ways_to_name(line)
    return next((names for names in ways[: None if is_near else 1] if len(names) == count), None)


def _split_rows(
    lines: _Lines,
    first: int,
    end: int,
    width: int,
    names: dict[int, list[str] | None],
    is_stated: bool,
    max_bytes: int,
) -> Grid:
    """At every run of spaces, if that gives each row and the header the same number of cells."""
    body, heads = lines.between(first, end), list(names)
    odd = [
        first + k
        for k in np.flatnonzero(~np.isin(lines.words[first:end], (0, width)))
        if kinds.kind(lines.text(first + k).strip()) != kinds.RULE
    ]
    is_padded = b"  " in body
    if is_padded and (odd or (heads and not any(names.values()))):
        texts = {line: lines.text(line) for line in heads[-2:]}
        if grid := aligned.split(texts, body.decode(), first, max_bytes):
            return grid
    if odd and (is_padded or not is_stated):
        raise ValueError(
            f"spaces seem to part its cells, but line {odd[0] + 1} is unlike the rows around it, "
            "and the columns do not line up. Write NA in its empty cells; or give the option "
            "header or the option delimiter."
        )
    top = [b""] * first
    for line, found in names.items():
        if found:
            top[line] = " ".join(
                f'"{name.replace(chr(34), chr(34) * 2)}"' for name in found
            ).encode()
    if heads and not any(names.values()):  # R leaves the name of its first column out
        top[heads[-1]] = lines.text(heads[-1]).encode()
        if lines.words[heads[-1]] > width and not lines.text(heads[-1]).lstrip().startswith("#"):
            raise ValueError(
                f"line {heads[-1] + 1} has {lines.words[heads[-1]]} words, but the rows under it "
                f"have {width} cells. Put quotes around names with spaces; or give header=0."
            )
        if lines.words[heads[-1]] != width - 1:
            top[heads[-1]] = b""
    return delimited.split(b"\n".join([*top, body]), " ", max_bytes)


def _warn_of_the_rest(lines: _Lines, start: int, end: int) -> None:
    figures, words = lines.figures[:start], lines.words[:start]
    if len(above := np.flatnonzero((figures > 1) & (2 * figures >= words))) > 1:
        warn(
            f"The table was taken to start in line {start + 1}, so the values from line "
            f"{above[0] + 1} on were left out. To choose the table, give the option header."
        )
    below = (k for k in end + np.flatnonzero(lines.words[end:]))
    if line := next((k for k in below if kinds.kind(lines.text(k).strip()) != kinds.RULE), None):
        warn(
            f"Line {line + 1} ({lines.text(line).strip()[:40]!r}) and any below it were left out, "
            "as notes or another table."
        )

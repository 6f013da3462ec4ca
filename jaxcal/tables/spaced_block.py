"""Finding the table in a text whose cells are parted by spaces, as are the words of its prose."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxcal.tables import kinds
from jaxcal.tables.cells import as_shape
from jaxcal.tables.messages import warn


@dataclass(frozen=True)
class Lines:
    """For each line, from 0: how many words it has, and how many of those start like a number."""

    data: bytes
    starts: np.ndarray  # in `data`, and then its end
    words: np.ndarray
    figures: np.ndarray
    are_comments: np.ndarray

    @classmethod
    def of(cls, data: bytes) -> "Lines":
        masked = re.sub(rb'"[^"\n]*"', _as_one_word, data) if b'"' in data else data
        text = np.frombuffer(b"\n" + masked + b"\n\n", np.uint8)
        starts = np.flatnonzero(text[:-1] == ord("\n"))
        words = np.flatnonzero((text[:-1] <= 32) & (text[1:] > 32))
        first, second = text[words + 1], text[words + 2]
        is_signed = np.isin(first, list(b"+-.<>")) & ((second - 48 < 10) | (second == ord(".")))
        figures = words[(first - 48 < 10) | is_signed]
        places = np.searchsorted(words, starts)
        is_comment = np.append(first, 0)[places[:-1]] == ord("#")
        is_comment &= np.diff(places) > 0
        counts = np.diff(np.searchsorted(figures, starts)) * ~is_comment
        return cls(data, starts, np.diff(places), counts, is_comment)

    def text(self, line: Any) -> str:
        return self.between(line, line + 1).decode().rstrip()

    def between(self, first: int, end: int) -> bytes:
        return self.data[self.starts[first] : self.starts[end]]

    def is_blank(self, line: Any) -> bool:
        """Or only a ruling."""
        return kinds.kind(self.text(line).strip()) <= kinds.RULE


def _as_one_word(quoted: re.Match[bytes]) -> bytes:
    cell = quoted[0][1:-1]
    is_figure = cell[:1].isdigit() or (
        cell[-1:].isdigit() and kinds.kind(as_shape(cell.decode())) == kinds.TIME  # as "May 2025"
    )
    return (b"0" if is_figure else b"x") * len(quoted[0])


@dataclass(frozen=True)
class Block:
    """Where the table lies among the lines.

    Attributes:
        header: The line of its names, if it has one.
        first, end: Its rows, as a range.
        typical: The lines that have the usual number of words, and of figures.
    """

    header: int | None
    first: int
    end: int
    typical: np.ndarray


def find_block(lines: Lines, stated: int | None) -> Block | None:
    """`stated` is the option header. None if the lines are not in columns."""
    typical = _typical_rows(lines, stated or 0)
    if not len(typical) or lines.words[typical[0]] < 2:
        return None
    first = _first_row(lines, int(typical[0]), stated or 0)
    header = stated - 1 if stated else None if stated == 0 else _header(lines, first)
    end, width = _end(lines, typical, header), lines.words[typical[0]]
    if header is not None and np.isin(lines.words[first:end], (0, width)).all():
        header, first = _with_wordy_rows(lines, header, first, width, bool(stated))
    return Block(header, first, end, typical[typical < end])


def _typical_rows(lines: Lines, start: int) -> np.ndarray:
    """The lines that are like most of those in the run that holds the most numbers."""
    rows = start + np.flatnonzero(lines.words[start:])
    words, figures = lines.words[rows], lines.figures[rows]
    if not figures.any():
        return rows[int(start == 0) :] if len(set(words)) == 1 else rows[:0]
    runs = np.cumsum(figures == 0)
    weights = figures**2 / words * np.where(figures == 1, 0.1, 1)  # as settings have one each
    best = runs[figures > 0][0] if start else np.bincount(runs, weights).argmax()
    makes = words * (figures.max() + 1) + figures
    found, codes = np.unique(makes[runs == best], return_inverse=True)
    is_typical = makes == found[np.bincount(codes, weights[runs == best]).argmax()]
    if figures[is_typical][0] == 1:  # settings look the same, so begin at this paragraph
        is_opening = (figures == 0) & (np.diff(rows, prepend=-2) > 1) & (runs <= best)
        is_typical &= rows > rows[is_opening].max(initial=-1)
    return rows[is_typical]


def _is_row(lines: Lines, line: int) -> bool:
    """Whether it holds a value, or ends as no header would, in a word such as NA."""
    text = lines.text(line)
    found = [kinds.kind(word) for word in text.split()]
    is_row = found[-1] == kinds.MISSING or max(found) >= kinds.LIMIT
    is_row |= '"' in text and "NA" in re.sub('"[^"]*"', "", text).split()  # R quotes every name
    return bool(lines.figures[line]) or (is_row and not lines.are_comments[line])


def _first_row(lines: Lines, typical: int, start: int) -> int:
    """Rows with blanks or missing values may come before the first typical one."""
    first = typical
    for line in start + np.flatnonzero(lines.words[start:typical])[::-1]:
        is_joined = line == first - 1 or lines.words[line] == lines.words[typical]
        is_under_names = line > start and lines.words[line - 1] > 1 and not lines.figures[line - 1]
        is_label = lines.words[line] == 1 < lines.words[typical] - lines.figures[typical] + 1
        if not is_joined or not (_is_row(lines, line) or (is_label and is_under_names)):
            break
        first = int(line)
    return first


def _header(lines: Lines, first: int) -> int | None:
    """The nearest line above the rows, but for units. A comment only if there is no other."""
    above = [k for k in range(max(first - 8, 0), first) if not lines.is_blank(k)][::-1]
    if not above or lines.figures[above[0]]:
        return None
    nearest, *others = above
    if others and not lines.figures[others[0]] and lines.words[others[0] + 1]:
        cells = lines.text(nearest).lstrip("# ").split()
        is_units = 2 * sum(map(kinds.is_unit, cells)) > len(cells)
        is_remark = lines.are_comments[nearest] and not lines.are_comments[others[0]]
        if (is_units or is_remark) and lines.words[others[0]] >= len(cells) * is_units:
            return others[0]
    return nearest


def _with_wordy_rows(
    lines: Lines, header: int, first: int, width: int, is_stated: bool
) -> tuple[int, int]:
    """Lines with a word for each column stay in the table, to be told apart as in any other."""

    def is_full(line: int) -> bool:
        is_even = lines.words[line] == width
        return line >= 0 and is_even and not (lines.figures[line] or lines.are_comments[line])

    if is_stated:
        return header, header + 1 if header + 1 < first and is_full(header + 1) else first
    is_pair = header + 1 == first and is_full(header) and is_full(header - 1)
    # A title is not padded out as the names under it are.
    is_pair = is_pair and ("  " in lines.text(header - 1)) == ("  " in lines.text(header))
    return (header - 1, header) if is_pair else (header, first)


def _end(lines: Lines, typical: np.ndarray, header: int | None) -> int:
    """The line after the last row: notes or another table may follow."""
    rows = typical[0] + np.flatnonzero(lines.words[typical[0] :])
    is_parted = np.diff(rows, prepend=rows[0]) > 1
    is_parted &= 2 * is_parted.sum() <= len(rows) + 2  # not if it is double-spaced
    is_parted |= np.append(lines.figures[rows[1:]] == 0, False)
    names = "" if header is None else lines.text(header)
    if lines.figures[typical[0]]:
        for line in rows[is_parted & (lines.figures[rows] == 0)]:
            if not (lines.is_blank(line) or _is_row(lines, line) or lines.text(line) == names):
                rows = rows[rows < line]
                break
    is_led_by_word = kinds.kind(lines.text(typical[0]).split()[0].strip('"')) == kinds.WORD
    for line in rows[::-1]:
        lead = lines.text(line).split()[0].strip('"')
        is_note = kinds.kind(lead) == kinds.WORD and (not is_led_by_word or lead.endswith(":"))
        if line in typical[-1:] or not (is_note or lines.are_comments[line]):
            break
    return int(line) + 1


def warn_of_the_rest(lines: Lines, block: Block, is_stated: bool) -> None:
    """Of what was left out above the table, under its header, and below it."""
    start = block.first if block.header is None else block.header
    figures, words = lines.figures[:start], lines.words[:start]
    is_like = words == lines.words[block.typical[0]]
    is_values = (2 * figures >= words) & ((figures > 1) | (is_like & (figures > 0)))
    runs = np.flatnonzero(is_values[:-1] & is_values[1:])
    if len(runs) and not is_stated:
        warn(
            f"The table was taken to start in line {start + 1}, so the values from line "
            f"{runs[0] + 1} on were left out. header={start + 1} confirms that."
        )
    for line in range(start + 1, block.first):
        if not (lines.is_blank(line) or lines.are_comments[line]):
            warn(f"Line {line + 1} was left out, as units.")
    below = (k for k in block.end + np.flatnonzero(lines.words[block.end :]))
    if note := next((k for k in below if not lines.is_blank(k)), None):
        warn(
            f"Line {note + 1} ({lines.text(note).strip()[:40]!r}) and any below it were left out, "
            "as notes or another table."
        )

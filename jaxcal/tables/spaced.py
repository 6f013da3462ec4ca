"""From text whose cells are parted by spaces to a grid of cells."""

import re

import numpy as np

from jaxcal.tables import aligned, delimited, kinds
from jaxcal.tables.cells import Grid
from jaxcal.tables.spaced_block import Block, Lines, find_block, warn_of_the_rest

_DATE_AND_CLOCK = re.compile(rb"(\d[-/.]\d+) +(\d\d?:\d\d[\d:.]*)(?: (?=[AaPp][Mm]\b))?")
_TOUCHING = re.compile(rb"-(?<=\d[ED][-+]\d\d-)(?=\d?\.)")  # Fortran leaves no room for a minus
_LATE_COMMENTS = re.compile(rb"(?m)^[ \t]*[-+.\d].*\n(?:[ \t]*#.*\n)+")
_TRIED = 200  # rows, to see whether columns that line up differ from the words between spaces
_COMMENT = (
    "line {} is unlike the rows around it. If it is only a comment, and the rows below it belong "
    "to the table, give delimiter=' '."
)
_UNEVEN = (
    "spaces seem to part its cells, but line {} is unlike the rows around it, and the columns do "
    "not line up. Write NA in its empty cells; or give the option header or the option delimiter."
)


def split(data: bytes, header: int | None, is_stated: bool, max_bytes: int) -> Grid | None:
    """None if the text is a single column. `is_stated` is whether the user named the delimiter."""
    data = _TOUCHING.sub(b" -", data)
    if is_stated:  # the header may be a comment, so only those after a row of numbers go
        data = _LATE_COMMENTS.sub(lambda found: re.sub(rb"#.*", b"", found[0]), data)
    lines = Lines.of(data)
    if (block := find_block(lines, header)) is None:
        return None
    head = "" if block.header is None else lines.text(block.header)
    if (paged := _without_page_titles(lines, block, head)) != data:
        return split(paged, header, is_stated, max_bytes)
    width = int(lines.words[block.typical[0]])
    names = next((way for way in aligned.ways_to_name(head) if len(way) == width), None)
    if not (is_stated or names) and _is_one_column(lines, block, head):
        return None
    odd = _odd_line(lines, block, head)
    if odd and lines.are_comments[odd]:
        raise ValueError(_COMMENT.format(odd + 1))
    grid = _lined_up(lines, block, head, None if odd else names, max_bytes)
    if grid is None and head and not names and _DATE_AND_CLOCK.search(data):
        return split(_DATE_AND_CLOCK.sub(rb"\1T\2", data), header, is_stated, max_bytes)
    if grid is None and odd and not (is_stated and not _is_padded(lines, block)):
        raise ValueError(_UNEVEN.format(odd + 1))
    grid = grid or _between_spaces(lines, block, head, names, max_bytes)
    warn_of_the_rest(lines, block, is_stated=header is not None)
    return grid


def _without_page_titles(lines: Lines, block: Block, head: str) -> bytes:
    """NONMEM repeats "TABLE NO. 1" each time that it repeats the header."""
    if not block.header or not (title := lines.text(block.header - 1).encode()):
        return lines.data
    alike = re.sub(rb"(\\ )*\d+", lambda _: rb" *\d+", re.escape(title))
    rest = lines.between(block.first, len(lines.words))
    pattern = rb"(?m)^%s[ \r]*(?=\n%s)" % (alike, re.escape(head.encode()))
    if head.encode() not in rest:
        return lines.data
    return lines.between(0, block.first) + re.sub(pattern, b"", rest)


def _is_one_column(lines: Lines, block: Block, head: str) -> bool:
    """Such as "30 Mar 2020", "1 200" or "Well 7" under one name."""
    first = block.typical[0]
    found = {kinds.kind(lines.text(line).strip()) for line in block.typical[:_TRIED]}
    is_label = len(head.split()) == 1 and lines.figures[first] < lines.words[first]
    is_whole = found == {kinds.TIME} or (bool(head) and found == {kinds.NUMBER})
    return (is_label or is_whole) and not head.startswith('"')


def _odd_line(lines: Lines, block: Block, head: str) -> int | None:
    """The first row with another number of words."""
    counts = lines.words[block.first : block.end]
    is_odd = (counts != lines.words[block.typical[0]]) | lines.are_comments[block.first : block.end]
    odd = block.first + np.flatnonzero(is_odd & (counts > 0))
    odd = odd[(odd > block.typical[0]) | ~lines.are_comments[odd]]
    return next((int(k) for k in odd if not lines.is_blank(k) and lines.text(k) != head), None)


def _is_padded(lines: Lines, block: Block) -> bool:
    return b"  " in lines.between(block.first if block.header is None else block.header, block.end)


def _lined_up(
    lines: Lines, block: Block, head: str, names: list[str] | None, max_bytes: int
) -> Grid | None:
    """None if the columns do not line up, or are just those of `names`, which are read faster."""

    def until(end: int) -> Grid | None:
        body = lines.between(block.first, end).decode()
        return aligned.split(head, block.header, body, block.first, max_bytes)

    if not _is_padded(lines, block) or b'"' in lines.between(block.first, block.first + 1):
        return None
    some = until(min(block.end, block.first + _TRIED))
    if some is None:
        return None
    # A label's second word could make up for a blank cell, so that the count of words is right.
    has_labels = any(
        kinds.WORD in map(kinds.kind, c.take(slice(1, None)).shapes) for c in some.columns
    )
    return until(block.end) if has_labels or some.row(0) != names else None


def _between_spaces(
    lines: Lines, block: Block, head: str, names: list[str] | None, max_bytes: int
) -> Grid:
    top, body = [b""] * block.first, lines.between(block.first, block.end)
    if block.header is not None:
        count, width = lines.words[block.header], lines.words[block.typical[0]]
        if names:
            quoted = " ".join('"' + name.replace('"', '""') + '"' for name in names).encode()
            top[block.header] = quoted
            if head.encode() in body:  # so that it is known when it comes again
                body = re.sub(rb"(?m)^%s\s*?$" % re.escape(head.encode()), lambda _: quoted, body)
        elif count > width and not lines.are_comments[block.header]:
            raise ValueError(
                f"line {block.header + 1} has {count} words, but the rows under it have {width} "
                "cells. Put quotes around names with spaces; or give header=0."
            )
        elif not lines.are_comments[block.header]:  # R leaves the name of its first column out
            top[block.header] = head.encode()
    return delimited.split(b"\n".join([*top, body]), " ", max_bytes)

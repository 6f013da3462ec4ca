"""Columns that line up, so that a cell can be blank or hold spaces."""

import re

import numpy as np

from jaxcal.tables import kinds
from jaxcal.tables.cells import Cells, Grid
from jaxcal.tables.messages import too_large

Span = tuple[int, int]  # of characters in a line


def ways_to_name(line: str) -> list[list[str]]:
    """The ways to split a header at its spaces, with the plainest first."""
    # NumPy writes "#" before the names, and NIST "Data:".
    texts = dict.fromkeys([re.sub(r"^\s*#+", "", line), re.sub(r"^\s*\S+:\s", "", line), line])
    word = r'"[^"]*"|\S+'
    patterns = [word, rf"(?:{word})(?: (?:\([^)]*\)|\[[^]]*\]))?", r"\S+(?: \S+)*"]
    return [
        [re.sub(r'^"(.*)"$', r"\1", name) for name in re.findall(pattern, text)]
        for pattern in patterns
        for text in texts
    ]


def split(heads: dict[int, str], body: str, first: int, max_bytes: int) -> Grid | None:
    """Cut at the places that are blank in every row. None if that does not give one value a cell.

    Args:
        heads: The lines above the rows, by their number from 0: a title, the header or units.
        first: The number of the body's first line.
    """
    texts = [line.rstrip().expandtabs() for line in body.split("\n")]
    texts = ["" if not line.strip("-=+ ") or line in heads.values() else line for line in texts]
    if len(texts) * max(map(len, texts)) > 2 * max_bytes:
        raise too_large("with its lines filled out to the longest, it is", max_bytes)
    chars = np.array(texts).view(np.uint32).reshape(len(texts), -1)
    is_used = np.concatenate([[False], (chars > 32).any(axis=0), [False]])
    fields = [(start, end) for start, end in np.flatnonzero(np.diff(is_used)).reshape(-1, 2)]
    named = {line: _by_place(text, fields) for line, text in heads.items()}
    header = max((one for one in named.values() if one), key=len, default=None)
    if heads and header is None:
        return None
    spans = list(header or fields)
    rows = {line: one for line, one in named.items() if one and len(one) == len(spans)}
    columns = []
    for k, (start, end) in enumerate(spans):
        above = [[*rows[line].values()][k] if line in rows else "" for line in range(first)]
        cells = Cells.of_texts([text[start:end] for text in texts])
        if not all(map(_is_one_cell, cells.shapes)):
            return None
        columns.append(Cells.joined([Cells.of_texts(above), cells]) if above else cells)
    return Grid(columns, np.arange(1, first + len(texts) + 1), " ")


def _is_one_cell(shape: str) -> bool:
    """A label or a date may hold single spaces. Two numbers may not."""
    words = shape.split()
    is_numeric = len(words) > 1 and all(kinds.kind(word) != kinds.WORD for word in words)
    return "  " not in shape and (not is_numeric or kinds.kind(shape) == kinds.TIME)


def _by_place(line: str, fields: list[Span]) -> dict[Span, str] | None:
    """The name of each column, where a column is one field, or several that share a name."""
    line = re.sub(r"^\s*(#+|\S+:(?=\s))", lambda match: " " * len(match[0]), line.expandtabs())
    words = [match.span() for match in re.finditer(r"\S+", line)]
    owners = [_under(word, fields) for word in words]
    if set(owners) - {None} != set(fields) or len(words) == len(fields):
        # Names need not stand right over their columns, if there are just enough of them.
        names = next((way for way in ways_to_name(line) if len(way) == len(fields)), None)
        if names and not _skips_a_field(owners, fields):
            return dict(zip(fields, names, strict=True))
    # A word over no cells belongs to the name beside it, or else to a column that is all blank.
    for k, step in [
        *((k, -1) for k in range(1, len(words))),
        *((k, 1) for k in range(len(words) - 2, -1, -1)),
    ]:
        if owners[k] is None and abs(words[k + step][step < 0] - words[k][step > 0]) == 1:
            owners[k] = owners[k + step]
    names_of: dict[Span, list[str]] = {field: [] for field in fields}
    for (start, end), owner in zip(words, owners, strict=True):
        names_of.setdefault(owner or (start, start), []).append(line[start:end])
    return _merged({span: " ".join(names_of[span]) for span in sorted(names_of)})


def _under(word: Span, fields: list[Span]) -> Span | None:
    def overlap(field: Span) -> int:
        return min(word[1], field[1]) - max(word[0], field[0])

    best = max(fields, key=overlap)
    return best if overlap(best) > 0 else None


def _skips_a_field(owners: list[Span | None], fields: list[Span]) -> bool:
    """Whether counting would give a word to another field than the one under it."""
    if len(owners) != len(fields):
        return False
    return any(owner not in (None, field) for owner, field in zip(owners, fields, strict=True))


def _merged(named: dict[Span, str]) -> dict[Span, str] | None:
    """A field without a name is more words of the one before it; or it is the rows' names."""
    columns: list[tuple[Span, str]] = []
    for (start, end), name in named.items():
        if name or not columns:
            columns.append(((start, end), name))
        elif start - columns[-1][0][1] == 1:
            columns[-1] = ((columns[-1][0][0], end), columns[-1][1])
        else:
            return None
    return dict(columns) if sum(bool(name) for _, name in columns) > 1 else None

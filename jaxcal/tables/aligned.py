"""Columns that line up, so that a cell can be blank or hold spaces."""

import re
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from jaxcal.tables import kinds
from jaxcal.tables.cells import Cells, Grid
from jaxcal.tables.messages import too_large

Span = tuple[int, int]  # of characters in a line
_PHRASE = r"\S+(?: \S+)*"
# NumPy writes "#" before the names, and NIST "Data:".
_LEADS = (r"^\s*#+", r"^\s*\S+:(?=\s)")


def ways_to_name(line: str) -> list[list[str]]:
    """The ways to split a header at its spaces, with the plainest first."""
    texts = [*(re.sub(lead, "", line) for lead in _LEADS), line]
    word = r'"[^"]*"|\S+'
    patterns = [word, rf"(?:{word})(?: (?:\([^)]*\)|\[[^]]*\]))?", _PHRASE]
    return [
        [re.sub(r'^"(.*)"$', r"\1", name) for name in re.findall(pattern, text)]
        for pattern in patterns[: 2 if line.lstrip().startswith('"') else 3]
        for text in texts
    ]


def split(head: str, header: int | None, body: str, first: int, max_bytes: int) -> Grid | None:
    """Cut at the places that are blank in every row. None if that does not give one value a cell.

    Args:
        head, body: The header's text, and the rows'.
        header, first: The numbers of the header's line and the body's first, from 0.
    """
    texts = [line.rstrip() for line in body.split("\n")]
    repeats = [row for row, line in enumerate(texts) if line == head != ""]
    texts = ["" if line == head or not line.strip("-=+ ") else line.expandtabs() for line in texts]
    fields = _fields(texts, max_bytes)
    if not fields:
        return None
    lines = np.append(first if header is None else header + 1, first + 1 + np.arange(len(texts)))
    unnamed = [dict.fromkeys(spans, "") for spans in (fields, _clusters(fields))]
    for named in _namings(head.expandtabs(), fields, texts) if head else unnamed:
        cut = [[text[start:end] for text in texts] for start, end in named]
        if all(_is_one_cell(shape) for cells in cut for shape in Cells.of_texts(cells).shapes):
            for cells, name in zip(cut, named.values(), strict=True):
                cells.insert(0, name)
                for row in repeats:
                    cells[row + 1] = name
            return Grid(list(map(Cells.of_texts, cut)), lines, " ")
    return None


def _fields(texts: list[str], max_bytes: int) -> list[Span]:
    """The stretches between the places that are blank in every row."""
    if len(texts) * max(map(len, texts)) > 2 * max_bytes:
        raise too_large("with its lines filled out to the longest, it is", max_bytes)
    chars = np.array(texts).view(np.uint32).reshape(len(texts), -1)
    is_used = np.concatenate([[False], (chars > 32).any(axis=0), [False]])
    return [(start, end) for start, end in np.flatnonzero(np.diff(is_used)).reshape(-1, 2)]


def _clusters(fields: list[Span]) -> list[Span]:
    """With the fields joined that only one space parts."""
    clusters: list[Span] = []
    for start, end in fields:
        is_joined = clusters and start - clusters[-1][1] == 1
        clusters.append((clusters.pop()[0] if is_joined else start, end))
    return clusters


def _is_one_cell(shape: str) -> bool:
    """A label or a date may hold single spaces. Two numbers may not."""
    words = shape.split()
    is_numeric = len(words) > 1 and all(kinds.kind(word) != kinds.WORD for word in words)
    return "  " not in shape and (not is_numeric or kinds.kind(shape) == kinds.TIME)


def _namings(head: str, fields: list[Span], texts: list[str]) -> Iterator[dict[Span, str]]:
    """Ways to give each column its name, from the plainest."""
    head = re.sub("|".join(_LEADS), lambda match: " " * len(match[0]), head, count=1)
    words, phrases = list(re.finditer(r"\S+", head)), list(re.finditer(_PHRASE, head))
    clusters = _clusters(fields)
    if flush := _flush_right(head, words, fields, texts):
        yield flush
    # Names need not stand right over their columns, but none may stand over another's.
    for names, spans, may_be_off in (
        (words, fields, False),
        (phrases, clusters, True),
        (phrases, fields, True),
        (words, fields, True),
    ):
        under = [_under(name.span(), spans) for name in names]
        if len(names) == len(spans) > 1 and all(
            one == span or (one is None and may_be_off)
            for one, span in zip(under, spans, strict=True)
        ):
            yield {span: name[0] for name, span in zip(names, spans, strict=True)}
    if named := _merged(_by_place(words, fields), texts):
        yield named


def _flush_right(
    head: str, words: list[re.Match[str]], fields: list[Span], texts: list[str]
) -> dict[Span, str] | None:
    """As R and pandas print: each name ends just where every cell under it does."""
    rows = [f"{text} " for text in texts if text]
    ends = [
        end
        for end in (word.end() for word in words)
        if all(re.fullmatch(r"\S ", row[end - 1 : end + 1]) for row in rows)
    ]
    if len(ends) < 2 or not ends[-1] == len(head) == max(map(len, texts)):
        return None
    if fields[0][1] < words[0].start() and _are_row_names(fields[0], ends[0], texts):
        ends.insert(0, fields[0][1])
    named = {(start, end): head[start:end].strip() for start, end in pairwise([0, *ends])}
    # A number among other words may be a row's name, or belong to a column that has blanks.
    parts = {
        word
        for a, b in named
        for row in rows
        if " " in row[a:b].strip()
        for word in row[a:b].split()
    }
    is_plain = not any(kinds.kind(word) == kinds.NUMBER for word in parts)
    return named if is_plain and not any("  " in name for name in named.values()) else None


def _under(word: Span, fields: list[Span]) -> Span | None:
    def overlap(field: Span) -> int:
        return min(word[1], field[1]) - max(word[0], field[0])

    best = max(fields, key=overlap)
    return best if overlap(best) > 0 else None


def _by_place(words: list[re.Match[str]], fields: list[Span]) -> dict[Span, str]:
    """A word over no cells belongs to the name beside it, or else to a column that is all blank."""
    owners = [_under(word.span(), fields) for word in words]
    joined = [k for k in range(1, len(words)) if words[k].start() - words[k - 1].end() == 1]
    for k in joined:
        owners[k] = owners[k] or owners[k - 1]
    for k in reversed(joined):
        owners[k - 1] = owners[k - 1] or owners[k]
    names: dict[Span, list[str]] = {field: [] for field in fields}
    for k, word in enumerate(words):
        owner = owners[k] or (owners[k - 1] if k in joined else None) or (word.start(),) * 2
        owners[k] = owner
        names.setdefault(owner, []).append(word[0])
    return {span: " ".join(names[span]) for span in sorted(names)}


def _merged(named: dict[Span, str], texts: list[str]) -> dict[Span, str] | None:
    """A field without a name is more words of the cell beside it; or it is the rows' names."""
    columns: list[tuple[Span, str]] = []
    for (start, end), name in named.items():
        is_near = bool(columns) and start - columns[-1][0][1] == 1
        is_index = (
            len(columns) == 1 and not columns[0][1] and _are_row_names(columns[0][0], end, texts)
        )
        if is_near and not (name and columns[-1][1]) and not is_index:
            (start, _), before = columns.pop()
            name = name or before
        columns.append(((start, end), name))
    is_named = all(name for _, name in columns[1:]) and sum(bool(n) for _, n in columns) > 1
    # A blank column at one end and a nameless one at the other show a header that is shifted.
    is_shifted = not columns[0][1] and any(start == end for (start, end), _ in columns)
    return dict(columns) if is_named and not is_shifted else None


def _are_row_names(field: Span, end: int, texts: list[str]) -> bool:
    """Whether a first field with no name is an index, and not the start of a cell up to `end`."""
    start, stop = field
    row = next(text for text in texts if text)
    own, both = kinds.kind(row[start:stop].strip()), kinds.kind(row[start:end].strip())
    return both != kinds.TIME and kinds.NUMBER in (own, kinds.kind(row[stop:end].strip()))

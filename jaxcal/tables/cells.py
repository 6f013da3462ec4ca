"""From a text file's bytes to rows of cells."""

import codecs
import csv
import io
import re
import warnings
from collections import Counter
from typing import Any

Rows = list[tuple[int, list[str]]]  # each with its line in the file, counted from 1
EXACT = "\0"  # begins a workbook's own number, which is in no doubt about its decimal mark

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_CODE_PAGES = [
    "cp1252",
    "cp1250",
    "cp1251",
    "cp1253",
    "cp1254",
    "cp1255",
    "cp1256",
    "cp932",
    "gb18030",
    "cp949",
]
_END = "\x1a"  # among INVISIBLE, so that no cell holds it
_DELIMITERS = "\t;|,"  # a comma is last, since it also appears inside numbers
_FIGURE = re.compile(r"[-+]?\.?\d")  # how a number starts
INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\x1a"))


def decode(data: bytes, encoding: str | None) -> str:
    if encoding is not None:
        try:
            return data.decode(encoding)
        except (LookupError, UnicodeError) as error:
            raise ValueError(
                f"it is not in the encoding {encoding!r}. Give another encoding."
            ) from error
    marked = [name for mark, name in _MARKS if data.startswith(mark)]
    if data.count(0) > len(data) / 5:
        marked.append("utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be")
    try:
        text = data.decode(marked[0] if marked else "utf-8")
    except UnicodeError:
        text = "\0" if marked else _by_code_page(data)
    if re.search("[\x00-\x08]", text):
        raise ValueError("it has bytes that are not text. Save it as CSV, or give its encoding.")
    return text


def _by_code_page(data: bytes) -> str:
    """No such file says which it uses. Numbers read the same in all, so the guess is only noted."""
    partly = data.decode(errors="replace")
    if re.search("[À-ÿ]", partly) and partly.count("\ufffd") <= 3:
        line = partly[: partly.index("\ufffd")].count("\n") + 1
        raise ValueError(
            f"it is UTF-8, but for a byte in line {line}. Correct that, or give its encoding."
        )
    # Western text has its accents one or two at a time; other alphabets fill whole words.
    encoding = "cp1252"
    if re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", data):
        import charset_normalizer

        best = charset_normalizer.from_bytes(data, cp_isolation=_CODE_PAGES).best()
        if best is None:
            raise ValueError("it is not UTF-8, and its code page is unclear. Give its encoding.")
        encoding = best.encoding
    text = data.decode(encoding)
    example = re.search(r"\w*[^\x00-\x7f]\w*", text)
    warnings.warn(
        f"The file is not UTF-8, and was read as {encoding}, which gives "
        f"{example and example[0]!r}. If that is wrong, give its encoding.",
        stacklevel=5,
    )
    return text


def split(text: str, delimiter: str | None) -> tuple[Rows, str]:
    """The rows, and the delimiter."""
    text = text.translate(INVISIBLE)
    if hint := re.match(r'"?sep=(.)"?(?=[\r\n])', text):  # as Excel writes it
        text, delimiter = text[hint.end() :], delimiter or hint[1]
    delimiter = delimiter or _find_delimiter(text[:100_000])
    if delimiter is None:
        spaced = _spaced_table(text)
        text, delimiter = (text, "\t") if spaced is None else (spaced, " ")
    reader, rows, line = _reader(f"{text}\n{_END}", delimiter), [], 1
    try:
        for cells in reader:
            if reader.line_num > line and any(cell.startswith(delimiter) for cell in cells):
                raise csv.Error("a lone quote, such as a ditto mark, runs into a later line")
            rows.append((line, [cell.strip() for cell in cells]))
            line = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"line {line} cannot be read ({error}). Check its quotes.") from error
    # A quote that is never closed swallows the rest of the file without complaint.
    if rows[-1][1] != [_END]:
        raise ValueError(f"a quote in line {rows[-1][0]} is never closed. Close it, or remove it.")
    return rows[:-1], delimiter


def _reader(text: str, delimiter: str) -> Any:
    return csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)


def _find_delimiter(text: str) -> str | None:
    """The first that splits most lines, the header among them, into the same number of cells."""
    shares = {}
    for delimiter in _DELIMITERS:
        try:
            rows = [cells for cells in _reader(text, delimiter) if "".join(cells).strip()]
        except csv.Error:
            continue
        widths = Counter(len(cells) for cells in rows if len(cells) > 1)
        # One column with decimal commas splits evenly too, but none of the lines with words do.
        has_words = any(
            len(cells) > 1 and re.search(r"[^\W\deE]", "".join(cells)) for cells in rows
        )
        if widths and (delimiter != "," or len(rows[0]) > 1 or has_words):
            shares[delimiter] = max(widths.values()) / len(rows)
    enough = max(0.8 * max(shares.values(), default=0.0), 0.3)
    return next((delimiter for delimiter, share in shares.items() if share >= enough), None)


def _spaced_table(text: str) -> str | None:
    """The text with its titles blanked, if spaces part its cells: "1 200" is then two numbers."""
    lines = text.splitlines()
    rows = [(k, line.split()) for k, line in enumerate(lines[:200]) if line.strip()]
    width = len(rows[-1][1]) if rows else 0
    titles = [(k, cells) for k, cells in rows if len(cells) != width or cells[0].startswith("#")]
    if width < 2:
        return None
    if not titles:
        return text
    last, cells = titles[-1]
    body = [" ".join(cells) for k, cells in rows if k > last]
    if len(body) < 2 or not _FIGURE.match(rows[-1][1][-1]):
        return None
    has_header = not _FIGURE.match(body[0])
    if not (has_header or cells[0].startswith("#")):
        return None
    if any(k < last and (k, row) not in titles and _FIGURE.match(row[-1]) for k, row in rows):
        raise ValueError(
            f"spaces seem to part its cells, but line {last + 1} is unlike the rows around it. "
            "Correct or remove that line, or give the option delimiter."
        )
    names = lines[last].lstrip("# ")  # as NumPy writes a header
    header = names if not has_header and len(names.split()) == width else ""
    return "\n".join([*[""] * last, header, *lines[last + 1 :]])

"""From a text file's bytes, in any encoding, to clean UTF-8."""

import codecs
import re

import numpy as np

from jaxcal.tables.cells import INVISIBLE
from jaxcal.tables.messages import warn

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


def as_utf8(data: bytes, encoding: str | None) -> bytes:
    """Without invisible marks, and with a line feed at the end of each line."""
    if encoding is not None or not data.isascii() or b"\0" in data:
        data = _decode(data, encoding).encode(errors="replace")
    if np.frombuffer(data, np.uint8).min(initial=9) < 9:
        raise ValueError("it has bytes that are not text. Save it as CSV, or give its encoding.")
    if re.match(rb'(?i)(\xef\xbb\xbf)?\s*(<(\?xml|!doctype|html|table)|\[?\s*\{\s*")', data):
        raise ValueError("it is a web page, XML or JSON. Save it as CSV, or read it with pandas.")
    for mark in map(str.encode, INVISIBLE):
        data = data.replace(mark, b"") if mark[:1] in data else data
    if b"\r" in data and re.search(rb"\r[^\n]", data):
        data = re.sub(rb"\r\n?", b"\n", data)
    return data


def _decode(data: bytes, encoding: str | None) -> str:
    if encoding is not None:
        try:
            return data.decode(encoding)
        except (LookupError, UnicodeError) as error:
            raise ValueError(
                f"it is not in the encoding {encoding!r}. Change the option encoding."
            ) from error
    marked = [name for mark, name in _MARKS if data.startswith(mark)]
    if b"\0" in data and data.count(0) > len(data) / 5:
        marked.append("utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be")
    try:
        return data.decode(marked[0] if marked else "utf-8")
    except UnicodeError:
        return "\0" if marked or b"\0" in data else _by_code_page(data)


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
    warn(
        f"The file is not UTF-8, and was read as {encoding}, which gives "
        f"{example and example[0]!r}. If that is wrong, give its encoding."
    )
    return text

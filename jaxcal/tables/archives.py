"""From a path to its bytes: unpacked, and within the size limit."""

import bz2
import gzip
import io
import lzma
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any

from jaxcal.tables.messages import too_large

ZIP = b"PK\x03\x04"
_STREAMS: dict[tuple[bytes, ...], Callable[..., Any]] = {
    (b"\x1f\x8b",): gzip.open,
    tuple(b"BZh%d1AY&SY" % level for level in range(1, 10)): bz2.open,
    (b"\xfd7zXZ\x00",): lzma.open,
}


def read_bytes(path: Path, member: str | int | None, max_bytes: int) -> tuple[bytes, bool]:
    """A text file or a workbook, and whether `member` served to choose it from a zip archive."""
    if path.stat().st_size > max_bytes:
        raise too_large("it is", max_bytes)
    with open(path, "rb") as file:
        data = _within_limit(file, max_bytes)
    for marks, opener in _STREAMS.items():
        if data.startswith(marks):
            with opener(io.BytesIO(data)) as stream:
                data = _within_limit(stream, max_bytes)
    if data[257:262] == b"ustar" and b"\0" in data[:257]:
        raise ValueError("it is a tar archive. Unpack it, and give the table's own file.")
    if not data.startswith(ZIP):
        return data, False
    archive = open_zip(data)
    if {"[Content_Types].xml", "mimetype"} & set(archive.namelist()):
        return data, False
    if not (names := [name for name in archive.namelist() if not _is_incidental(name)]):
        raise ValueError("it is an archive with no file in it. Check the file.")
    name = names[0] if len(names) == 1 else chosen("files", names, names, member)
    return unzip(archive, [name], max_bytes)[name], len(names) > 1 or member == name


def open_zip(data: bytes) -> zipfile.ZipFile:
    return _unpacked(zipfile.ZipFile, io.BytesIO(data))


def unzip(archive: zipfile.ZipFile, names: list[str], max_bytes: int) -> dict[str, bytes]:
    """A member is read no further than its stated size, and is damaged if it goes on."""
    members = [archive.getinfo(name) for name in names]
    if (size := sum(member.file_size for member in members)) > max_bytes:
        raise too_large(f"it unpacks to {size / 1e6:.0f} MB, which is", max_bytes)
    parts = {}
    for member in members:
        # Python would expand the other kinds of compression without any bound.
        is_plain = member.compress_type in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
        if member.flag_bits & 1 or not is_plain:
            raise ValueError("it has a password, or an unusual compression. Unpack it first.")
        with _unpacked(archive.open, member) as stream:
            parts[member.filename] = _unpacked(stream.read, member.file_size + 1)
    return parts


def chosen(kind: str, names: list[str], offered: list[str], wanted: str | int | None) -> str:
    """The sheet or file that `wanted` means: by name, or else by number from 0."""
    key = str(wanted).casefold()
    by_name = [name for name in names if isinstance(wanted, str) and name.casefold() == key]
    by_number = [name for number, name in enumerate(names) if str(number) == key]
    if matches := by_name or by_number:
        return matches[0]
    raise ValueError(
        f"it has the {kind} {', '.join(map(repr, offered))}. Choose one with the option sheet."
    )


def _is_incidental(name: str) -> bool:
    return name.endswith("/") or name.startswith("__MACOSX/") or Path(name).name.startswith(".")


def _within_limit(stream: IO[bytes], max_bytes: int) -> bytes:
    # In pieces, since a read sets aside all the memory that it is allowed.
    pieces, size = [], 0
    while piece := _unpacked(stream.read, 1 << 24):
        pieces.append(piece)
        if (size := size + len(piece)) > max_bytes:
            raise too_large("its content is", max_bytes)
    return b"".join(pieces)


def _unpacked(step: Callable[[Any], Any], argument: Any) -> Any:
    try:
        return step(argument)
    except Exception as error:  # each format has errors of its own, and lets others through
        raise ValueError("it is damaged, or cut short. Download or save it again.") from error

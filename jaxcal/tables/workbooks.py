"""From a workbook's bytes to a grid of cells. calamine does the reading."""

import datetime
import io
import posixpath
import re
from typing import Any
from xml.etree import ElementTree

import numpy as np

from jaxcal.tables import archives
from jaxcal.tables.cells import EXACT, INVISIBLE, Cells, Grid
from jaxcal.tables.messages import refuse_extent, warn

MARKS = (archives.ZIP, b"\xd0\xcf\x11\xe0")  # of xlsx and xls
# A cell that is not merely formatted, or a row that holds cells without addresses.
_FILLED = re.compile(rb"""[<:]c\s[^>]*?\br=["']([A-Z]+)(\d+)["'][^>/]*>(?!</)""")
_UNADDRESSED = re.compile(rb"""[<:]row\s[^>]*?\br=["'](\d+)["'][^>]*><(?:\w+:)?c(?![^>]*\br=)""")
# A program that writes a formula without computing it saves no value beside it.
_BARE_FORMULA = re.compile(
    rb'<c r="(\w+)"(?![^>]*t="str")[^>]*><f>[^<]*</f>(?:<v ?/>|<v></v>)?</c>'
)
_UNWANTED = dict.fromkeys([*map(ord, INVISIBLE), *range(9)])
_UNREADABLE = "it is damaged, has a password, or is no Excel workbook. Save it as xlsx or CSV."


def read_sheet(data: bytes, wanted: str | int | None, max_bytes: int) -> Grid:
    """The one visible sheet that holds anything, or the one that is wanted."""
    import python_calamine as calamine

    sources = _sources(data, max_bytes) if data.startswith(archives.ZIP) else {}
    try:
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(data))
        sheets = [s for s in book.sheets_metadata if s.typ == calamine.SheetTypeEnum.WorkSheet]
        if not sheets:
            raise ValueError(_UNREADABLE)
        filled = [sheet for sheet in sheets if _is_filled(book, sheet.name, sources)]
        visible = [one for one in filled if one.visible == calamine.SheetVisibleEnum.Visible]
        offered = [sheet.name for sheet in visible or filled]
        if wanted is None and len(offered) < 2:
            name = offered[0] if offered else sheets[0].name
        else:
            name = archives.chosen("sheets", [sheet.name for sheet in sheets], offered, wanted)
        _check(sources.get(name, b""), max_bytes)
        return _grid(book.get_sheet_by_name(name, load_merged_cells=True), max_bytes)
    except calamine.CalamineError as error:
        raise ValueError(_UNREADABLE) from error


def _sources(data: bytes, max_bytes: int) -> dict[str, bytes]:
    """The XML of each sheet of an xlsx file, by name."""
    archive = archives.open_zip(data)
    read = [name for name in archive.namelist() if "/media/" not in name]
    parts = archives.unzip(archive, read, max_bytes)
    try:
        links = ElementTree.fromstring(parts["xl/_rels/workbook.xml.rels"])
        paths = {one.get("Id"): posixpath.join("/xl", one.attrib["Target"])[1:] for one in links}
        return {
            sheet.attrib["name"]: parts.get(posixpath.normpath(paths[link]), b"")
            for sheet in ElementTree.fromstring(parts["xl/workbook.xml"]).findall(".//{*}sheet")
            for key, link in sheet.items()
            if key.endswith("}id") and link
        }
    except (KeyError, ElementTree.ParseError) as error:
        raise ValueError(_UNREADABLE) from error


def _is_filled(book: Any, name: str, sources: dict[str, bytes]) -> bool:
    if name in sources:
        return re.search(rb"[<:](?:v|t)(?:\s[^>/]*)?>[^<]", sources[name]) is not None
    return book.get_sheet_by_name(name, load_merged_cells=False).height > 0


def _check(source: bytes, max_bytes: int) -> None:
    """Before calamine sets memory aside for the whole rectangle that the sheet's values span."""
    letters, rows = zip(*_FILLED.findall(source) or [(b"A", b"1")], strict=True)
    last = max(set(letters), key=lambda one: (len(one), one))
    columns = sum(26**k * (letter - 64) for k, letter in enumerate(reversed(last)))
    refuse_extent(max(map(int, {*rows, *_UNADDRESSED.findall(source)})), columns, max_bytes)
    if b"<f>" in source and (found := _BARE_FORMULA.search(source)):
        warn(
            f"Formulas such as {found[1].decode()}'s have no saved value, so they count as "
            "missing. Open the workbook in a spreadsheet program, and save it."
        )


def _grid(sheet: Any, max_bytes: int) -> Grid:
    refuse_extent(sheet.height, sheet.width, max_bytes)
    rows, (top, left) = sheet.to_python(), sheet.start or (0, 0)
    for (row, column), (last_row, last_column) in sheet.merged_cell_ranges or ():
        if 0 <= row - top < len(rows) and 0 <= column - left < sheet.width:
            _fill(rows, row - top, last_row - top + 1, slice(column - left, last_column - left + 1))
    columns = [Cells.of_texts(_as_texts(cells)) for cells in zip(*rows, strict=True)]
    return Grid(columns, top + 1 + np.arange(len(rows)))


def _fill(rows: list[list[Any]], first: int, end: int, columns: slice) -> None:
    """A merged cell labels the rows that it covers; or, right above numbers, names its columns."""
    value, block = rows[first][columns.start], rows[first:end]
    is_over_numbers = end < len(rows) and any(isinstance(c, float) for c in rows[end][columns])
    is_name = isinstance(value, str) and sum(cell != "" for cell in block[0]) > 1
    width = len(block[0][columns]) if is_over_numbers and is_name else 1
    for row in block:
        if any(cell != "" for cell in row):  # an empty row is only part of a tall one
            row[columns.start : columns.start + width] = [value] * width


def _as_texts(cells: tuple[Any, ...]) -> list[str]:
    """Among times of day, one past 24 hours comes as a date early in 1900."""
    if datetime.time in set(map(type, cells)):
        cells = tuple(_as_span(cell) if isinstance(cell, datetime.date) else cell for cell in cells)
    return list(map(_as_text, cells))


def _as_span(moment: datetime.date) -> Any:
    span = datetime.datetime.fromisoformat(moment.isoformat()) - datetime.datetime(1899, 12, 31)
    return span if span.days < 60 else moment


def _as_text(value: Any) -> str:
    if isinstance(value, str):
        return value if value.isprintable() else value.translate(_UNWANTED)
    if isinstance(value, bool):
        return str(value)
    if isinstance(value, int | float):
        return f"{EXACT}{int(value) if value % 1 == 0 and abs(value) < 1e16 else value!r}"
    return value.isoformat() if isinstance(value, datetime.date) else str(value)

"""From an xlsx file's bytes to rows of cells."""

import datetime
import io
import re
import warnings
import zipfile
from typing import Any

from jaxcal.tables.cells import EXACT, INVISIBLE, Rows

# A program that writes a formula without computing it saves no value beside it.
_BARE_FORMULA = re.compile(
    rb'<c r="(\w+)"(?![^>]*t="str")[^>]*><f>[^<]*</f>(?:<v ?/>|<v></v>)?</c>'
)


def from_workbook(data: bytes, sheet: str | int | None, most_bytes: int) -> Rows:
    import openpyxl

    try:
        archive = zipfile.ZipFile(io.BytesIO(data))
        unpacked = sum(part.file_size for part in archive.infolist())
        is_small = unpacked <= 5 * most_bytes
        book = is_small and openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        sheets = {page.title: _sheet_rows(page) for page in book.worksheets} if book else {}
    except Exception as error:  # openpyxl lets its parsers' own errors through
        raise ValueError(
            "it is damaged, or is not an xlsx workbook. Save it again as xlsx or CSV."
        ) from error
    if not is_small:
        raise ValueError(
            f"it unpacks to {unpacked / 1e6:.0f} MB. Raise max_bytes, or read it with pandas."
        )
    _warn_of_bare_formulas(archive)
    filled = [title for title, rows in sheets.items() if any(any(cells) for _, cells in rows)]
    if sheet is None and len(filled) <= 1:
        return sheets[filled[0]] if filled else []
    for number, (title, rows) in enumerate(sheets.items()):
        if sheet == number or str(sheet).casefold() == title.casefold():
            return rows
    raise ValueError(
        f"it has the sheets {', '.join(map(repr, filled))}. Choose one with the option sheet."
    )


def _warn_of_bare_formulas(archive: zipfile.ZipFile) -> None:
    for name in archive.namelist():
        if "worksheets/" in name and (found := _BARE_FORMULA.search(archive.read(name))):
            warnings.warn(
                f"Formulas such as {found[1].decode()}'s have no saved value, so they count as "
                "missing. Open the workbook in a spreadsheet program, and save it.",
                stacklevel=5,
            )
            return


def _sheet_rows(page: Any) -> Rows:
    page.reset_dimensions()  # some programs write them wrongly
    return [
        (line, list(map(_as_text, row)))
        for line, row in enumerate(page.iter_rows(values_only=True), 1)
    ]


def _as_text(value: Any) -> str:
    if isinstance(value, datetime.date):
        return value.isoformat()
    if isinstance(value, int | float) and not isinstance(value, bool):
        return f"{EXACT}{value!r}"
    return "" if value is None else str(value).translate(INVISIBLE).strip()

"""`read_table`."""

import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from jaxcal.numerics.checks import flag, listed, one_of, whole_number
from jaxcal.tables import cells, workbooks
from jaxcal.tables.columns import Column
from jaxcal.tables.layout import find_table

_ZIP, _OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"


def read_table(
    path: str | os.PathLike[str],
    *,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    header: int | None = None,
    sheet: str | int | None = None,
    text: str | Sequence[str] = (),
    max_bytes: int = 50_000_000,
) -> pd.DataFrame:
    """A DataFrame of numbers, dates and text, from a CSV, TSV or xlsx file.

    What the file shows is worked out from it. What it leaves open is an error that names an option.

    Args:
        path: The file.
        decimal: The decimal mark, `"."` or `","`.
        dayfirst: Whether 03/04/2020 is the 3rd of April.
        encoding: Of a text file, such as `"cp1250"`.
        delimiter: The character between its cells.
        header: The line with the columns' names, counted from 1; or 0 if there is none.
        sheet: Of a workbook: its name, or its number counted from 0.
        text: Columns to keep as they are spelt, such as labels like 007.
        max_bytes: A larger file is refused at once.
    """
    path, max_bytes = Path(path).expanduser(), whole_number("max_bytes", max_bytes)
    decimal = None if decimal is None else one_of("decimal", decimal, ".,")
    dayfirst = None if dayfirst is None else flag("dayfirst", dayfirst)
    header = None if header is None else whole_number("header", header, least=0)
    if delimiter is not None and (not isinstance(delimiter, str) or len(delimiter) != 1):
        raise ValueError(f"delimiter must be one character; got {delimiter!r}.")
    if not path.exists() or path.is_dir():
        raise FileNotFoundError(f"There is no file {str(path)!r}. Check the name and the folder.")
    try:
        rows, delimiter = _rows(path, encoding, delimiter, sheet, max_bytes)
        names, body = find_table(rows, header)
        columns = _columns(names, body, [text] if isinstance(text, str) else text)
        return _convert(columns, decimal, dayfirst, delimiter)
    except ValueError as error:
        raise ValueError(f"Cannot read {path.name!r}: {error}") from error.__cause__


def _rows(
    path: Path, encoding: str | None, delimiter: str | None, sheet: Any, max_bytes: int
) -> tuple[cells.Rows, str]:
    with open(path, "rb") as file:
        data = file.read(max_bytes + 1) if path.stat().st_size <= max_bytes else None
    if data is None or len(data) > max_bytes:
        raise ValueError(
            f"it is larger than the limit of {max_bytes / 1e6:g} MB. Raise max_bytes, or read it "
            "with pandas."
        )
    if data.startswith(_OLD_EXCEL):
        raise ValueError("it is an old or password-protected workbook. Save it as xlsx or CSV.")
    if data.startswith(_ZIP):
        return workbooks.from_workbook(data, sheet, max_bytes), ""
    if sheet is not None:
        raise ValueError("it is not a workbook, so it has no sheets. Leave the option sheet out.")
    return cells.split(cells.decode(data, encoding), delimiter)


def _columns(names: list[str], body: cells.Rows, text: Sequence[str]) -> list[Column]:
    if unknown := [name for name in text if name not in names]:
        raise ValueError(
            f"the option text names {unknown[0]!r}, but the columns are {listed(map(repr, names))}."
        )
    lines = [line for line, _ in body]
    return [
        Column(name, [row[k] for _, row in body], lines, is_text=name in text)
        for k, name in enumerate(names)
    ]


def _convert(
    columns: list[Column], decimal: str | None, dayfirst: bool | None, delimiter: str
) -> pd.DataFrame:
    given = {decimal, dayfirst} - {None}
    proven = set().union(*(column.settles() for column in columns))
    marks, orders = proven & set(".,"), proven & {True, False}
    dayfirst = orders.pop() if dayfirst is None and len(orders) == 1 else dayfirst
    return pd.DataFrame(
        {
            one.name: one.series(decimal or _mark(one, marks, delimiter), dayfirst, given)
            for one in columns
        }
    )


def _mark(column: Column, proven: set[str], delimiter: str) -> str | None:
    """The decimal mark to take if this column's own cells leave it open."""
    has_commas = any("," in cell for cell in column.distinct)
    if proven:
        # Semicolons go with decimal commas, and a label such as 1.1 does not outweigh that.
        is_weak = delimiter == ";" and has_commas and proven == {"."}
        return None if is_weak or len(proven) > 1 else next(iter(proven))
    # 1.234 is a plain number, unless whole ones such as 850 suggest that it counts thousands.
    has_whole = any(re.fullmatch(r"\d{1,3}", cell.lstrip(cells.EXACT)) for cell in column.distinct)
    return None if has_commas or delimiter == ";" or (has_whole and delimiter != ",") else "."

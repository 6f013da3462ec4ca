"""`read_table`, and the steps from a file to a table."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from jaxcal.numerics.checks import listed, whole_number
from jaxcal.tables import archives, decoding, delimited, spaced, workbooks
from jaxcal.tables.cells import Grid
from jaxcal.tables.layout import find_table
from jaxcal.tables.options import Options
from jaxcal.tables.table import Table, reading
from jaxcal.tables.wide import stacked

MAX_BYTES = 50_000_000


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
    max_bytes: int = MAX_BYTES,
    missing: str | float | Sequence[str | float] = (),
    censored: Mapping[str, str] | None = None,
    dates: str | Sequence[str] | Mapping[str, str | bool | None] = (),
    year: int | None = None,
    wide: tuple[str, str] | None = None,
) -> pd.DataFrame:
    """A DataFrame of numbers, times and text, from a text file or an Excel workbook.

    What the file shows is worked out from it. What it leaves open is an error that names an option.
    A column with limits such as <0.1 stays text, which `Problem` takes as censored values.

    Args:
        path: The file. It may be compressed by gzip, bzip2, xz or zip.
        decimal: The decimal mark, `"."` or `","`.
        dayfirst: Whether 03/04/2020 is the 3rd of April.
        encoding: Of a text file, such as `"cp1250"`.
        delimiter: The character between its cells. A space stands for any run of spaces.
        header: The line with the columns' names, counted from 1; or 0 if there is none.
        sheet: Of a workbook, or the file in a zip archive: its name, or its number counted from 0.
        text: Columns to keep as they are spelt, such as labels like 007.
        max_bytes: A file that is larger, once unpacked, is refused at once.
        missing: More words or numbers that stand for a missing value, such as `["ND", -999]`.
        censored: The limit that each word stands for, such as `{"BLQ": "<0.05"}`.
        dates: Columns to read as times. A week, month, day or time of day is completed by the
            columns that hold the rest of its date. A dict gives each a format, such as
            `"%M:%S"`; or the calendar of its weeks, `"ISO"` or `"MMWR"`; or False if it is no time.
        year: That of the first row, for dates without one.
        wide: Two new names, such as `("date", "cases")`. The columns that are named by dates or
            numbers are stacked: the first holds their names, and the second their cells.
    """
    cells: dict[str, Any] = {"decimal": decimal, "dayfirst": dayfirst, "year": year, "text": text}
    cells |= {"dates": dates, "missing": missing, "censored": censored}
    return open_table(path, encoding, delimiter, header, sheet, max_bytes, wide, **cells).frame()


def open_table(
    path: str | os.PathLike[str],
    encoding: str | None = None,
    delimiter: str | None = None,
    header: int | None = None,
    sheet: str | int | None = None,
    max_bytes: int = MAX_BYTES,
    wide: tuple[str, str] | None = None,
    **cell_options: Any,
) -> Table:
    """Find the table in a file, but convert none of its columns yet."""
    path, max_bytes = Path(path).expanduser(), whole_number("max_bytes", max_bytes)
    options = Options.read(**cell_options)
    header = None if header is None else whole_number("header", header, least=0)
    delimiter = "\t" if delimiter == r"\t" else delimiter
    if delimiter is not None and not (
        isinstance(delimiter, str) and len(delimiter) == 1 and delimiter not in '"\r\n'
    ):
        raise ValueError(f"delimiter must be one character, and no quote; got {delimiter!r}.")
    if wide is not None and not (isinstance(wide, tuple | list) and len(wide) == 2):
        raise ValueError(f"wide must be two new names, such as ('date', 'cases'); got {wide!r}.")
    if not path.exists() or path.is_dir():
        raise FileNotFoundError(f"There is no file {str(path)!r}. Check the name and the folder.")
    with reading(path.name):
        data, is_chosen = archives.read_bytes(path, sheet, max_bytes)
        if data.startswith(workbooks.MARKS):
            grid = workbooks.read_sheet(data, None if is_chosen else sheet, max_bytes)
        elif sheet is None or is_chosen:
            grid = _split(decoding.as_utf8(data, encoding), delimiter, header, max_bytes)
        else:
            raise ValueError(
                "it is not a workbook, so it has no sheets. Leave the option sheet out."
            )
        layout = find_table(grid, header, options, is_wide=wide is not None)
        layout = layout if wide is None else stacked(layout, *wide)
        _refuse_unknown_names(options, layout.names)
    return Table(path.name, layout, options)


def _split(data: bytes, delimiter: str | None, header: int | None, max_bytes: int) -> Grid:
    data, stated = delimited.stated_delimiter(data)
    delimiter = delimiter or stated or delimited.find_delimiter(data)
    if delimiter not in (None, " "):
        return delimited.split(data, delimiter, max_bytes)
    grid = spaced.split(data, header, is_stated=delimiter == " ", max_bytes=max_bytes)
    return grid or delimited.split(data, delimiter or "\t", max_bytes)


def _refuse_unknown_names(options: Options, names: list[str]) -> None:
    for option, given in (("text", options.text), ("dates", options.dates)):
        if unknown := [name for name in given if name not in names]:
            known = [*map(repr, names[:20]), *[f"{len(names) - 20} more"] * (len(names) > 20)]
            raise ValueError(
                f"the option {option} names {unknown[0]!r}, but the columns are {listed(known)}."
            )

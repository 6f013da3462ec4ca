"""Compressed files and workbooks, and the limit on their size."""

import bz2
import datetime
import gzip
import io
import lzma
import tracemalloc
import zipfile

import openpyxl
import pytest
import xlwt
from random_tables import values_of, zipped

PACKERS = [gzip.compress, bz2.compress, lzma.compress, zipped]


def workbook(cells, merged=()):
    book = openpyxl.Workbook()
    for row in cells if isinstance(cells, list) else ():
        book.active.append(row)
    for address, value in cells.items() if isinstance(cells, dict) else ():
        book.active[address] = value
    for block in merged:
        book.active.merge_cells(block)
    book.save(file := io.BytesIO())
    return file.getvalue()


@pytest.mark.parametrize("pack", PACKERS)
def test_an_archive_is_not_expanded_past_the_limit(read, pack):
    data = pack(b"1,2\n" * 250_000) if pack is zipped else pack(b"1,2\n" * 250_000) * 100
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=r"limit of 0\.5 MB\. Raise the option max_bytes"):
            read(data, max_bytes=500_000)
        assert tracemalloc.get_traced_memory()[1] < 30e6  # of the 100 MB
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("pack", PACKERS)
def test_an_archive_that_is_cut_short_is_refused(read, pack):
    with pytest.raises(ValueError, match="damaged"):
        read(pack(b"a,b\n" + b"1,2\n" * 100)[:-12])


def test_a_zip_with_several_files_asks_which(read):
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        archive.writestr("one.csv", "a\n1\n")
        archive.writestr("__MACOSX/._one.csv", "junk")
        archive.writestr("two.xlsx", workbook([["b"], [2]]))
    with pytest.raises(
        ValueError, match=r"'one.csv', 'two.xlsx'\. Choose one with the option sheet"
    ):
        read(file.getvalue())
    assert values_of(read(file.getvalue(), sheet="two.xlsx")) == {"b": [2]}
    assert values_of(read(file.getvalue(), sheet=0)) == {"a": [1]}


def test_a_stray_cell_cannot_make_a_table_vast(read):
    with pytest.raises(ValueError, match="1,048,576 rows and 16,384 columns"):
        read(workbook({"A1": "y", "A2": 1, "XFD1048576": "x"}))
    with pytest.raises(ValueError, match="columns, perhaps by a stray one"):
        read("a,b\n" + "1,2\n" * 20_000 + "," * 20_000)


def test_a_file_without_line_ends_is_refused(read):
    with pytest.raises(ValueError, match="ends of its lines"):
        read("1," * 200_000)


def test_merged_cells_name_groups_of_columns(read):
    rows = [["Growth"], ["time", "WT", None, "KO"], [None, "a", "b", "a", "b"], [0, 1, 2, 3, 4]]
    table = read(workbook(rows, ["A1:E1", "A2:A3", "B2:C2", "D2:E2"]))
    assert values_of(table) == {"time": [0], "WT a": [1], "WT b": [2], "KO a": [3], "KO b": [4]}
    assert list(read(workbook([rows[1], rows[3]], ["B1:C1", "D1:E1"]))) == [
        *("time", "WT.1", "WT.2", "KO.1", "KO.2")
    ]


def test_merging_makes_no_new_measurements(read):
    tall = workbook([["t", "y"], [0, 1], [], [1, 3], []], ["A2:A3", "B2:B3", "A4:A5", "B4:B5"])
    assert values_of(read(tall)) == {"t": [0, 1], "y": [1, 3]}
    across = workbook([["t", "a", "b"], [0, 1], [1, 2, 3]], ["B2:C2"])
    assert values_of(read(across))["b"] == [None, 3]


def test_an_old_workbook(read):
    book = xlwt.Workbook()
    sheet, style = book.add_sheet("data"), xlwt.easyxf(num_format_str="yyyy-mm-dd")
    for column, name in enumerate(["site", "date", "y"]):
        sheet.write(2, column + 1, name)
    sheet.write_merge(3, 4, 1, 1, "A")
    days = [datetime.datetime(2020, 3, 1), datetime.datetime(2020, 3, 2)]
    for row, day in enumerate(days, 3):
        sheet.write(row, 2, day, style)
        sheet.write(row, 3, row / 8)
    book.save(file := io.BytesIO())
    expected = {"site": ["A", "A"], "date": days, "y": [0.375, 0.5]}
    assert values_of(read(file.getvalue(), header=3)) == expected

"""Synthetic tables, written in every form that the reader takes, with the values that they hold."""

import bz2
import csv
import datetime
import gzip
import io
import lzma
import random
import zipfile
from dataclasses import dataclass

import openpyxl
import pandas as pd

DATE_FORMATS = [
    *("%Y-%m-%d", "%Y/%m/%d", "%d/%m/%Y", "%m/%d/%Y", "%m/%d/%y", "%d.%m.%Y", "%Y%m%d"),
    *("%d %b %Y", "%d-%b-%y", "%B %d, %Y", "%d%b%Y", "%Y-%m-%d %H:%M", "%Y-%m-%dT%H:%M:%S"),
    *("%d/%m/%Y %H:%M:%S", "%m/%d/%Y %I:%M %p", "%Y%m%d%H%M"),
]
MONTH_FORMATS = ["%Y-%m", "%b %Y", "%b-%y", "%m/%Y", "%B %Y"]
LABELS = ["north", "south", "Köln", "New York", "Sri Lanka", "WT", "B12", "x_1", "Well 7"]
PREAMBLES = [
    [["Results of the trial"]],
    [["Results of trial 7"], []],
    [["# made for a test"], ["# version 2"]],
    [["Operator", "Ann"], ["Plate", "7"], []],
    [[f"Setting{k}", "on" if k % 3 else str(k)] for k in range(250)] + [[]],
]


@dataclass
class Column:
    name: str
    values: list  # None where missing
    cells: list
    is_number: bool = False


def number_column(rng, count, mark):
    kind = rng.choice(["whole", "fixed", "full", "grouped", "fortran", "percent", "limits"])
    digits, scale = rng.randint(1, 4), 10.0 ** rng.randint(-1, 4)
    drawn = [rng.gauss(1, 0.7) * scale for _ in range(count)]
    cells = {
        "whole": [str(round(one)) for one in drawn],
        "full": [repr(one * 10.0 ** rng.randint(-12, 12)) for one in drawn],
        "grouped": [f"{one * 100:,.{digits - (mark == '.')}f}" for one in drawn],
        "fortran": [f"{one:.6E}".replace("E", "D") for one in drawn],
    }.get(kind) or [f"{one:.{digits}f}" for one in drawn]
    plain = [cell.replace(",", "").replace("D", "e") for cell in cells]
    values = [float(cell + "e-2" * (kind == "percent")) for cell in plain]
    if kind == "percent":
        cells = [f"{cell}%" for cell in cells]
    if kind == "limits":
        cells[2], values = "<0.05", [*plain[:2], "<0.05", *plain[3:]]
    if mark == ",":
        cells = [cell.translate(str.maketrans(".,", ",.")) for cell in cells]
    name = rng.choice(["y", "level", "Conc (mg/L)", "cell count", "OD600"])
    return Column(name, values, cells, kind not in ("limits", "percent"))


def time_column(rng, count):
    start = datetime.datetime(rng.randint(2001, 2030), rng.randint(1, 12), rng.randint(1, 28))
    kind = rng.choice(["date", "date", "month", "week", "elapsed", "count"])
    if kind == "date":
        form, step = rng.choice(DATE_FORMATS), datetime.timedelta(rng.choice([1, 7, 1.25]))
        cells = [(start + k * step).strftime(form) for k in range(count)]
        values = [datetime.datetime.strptime(cell, form) for cell in cells]
        return Column(rng.choice(["date", "when"]), values, cells)
    if kind == "month":
        values, form = pd.date_range(start, periods=count, freq="MS"), rng.choice(MONTH_FORMATS)
        return Column("month", list(values), list(values.strftime(form)))
    if kind == "week":
        days = [start + datetime.timedelta(7 * k) for k in range(count)]
        form = rng.choice(["%G-W%V", "%GW%V", "%G-%V"])
        return Column("week", [pd.Period(d, "W") for d in days], [d.strftime(form) for d in days])
    if kind == "elapsed":
        seconds = [k * rng.choice([90, 5400, 40_000]) for k in range(count)]
        cells = [f"{s // 3600}:{s // 60 % 60:02}:{s % 60:02}" for s in sorted(seconds)]
        return Column("Time", [datetime.timedelta(seconds=s) for s in sorted(seconds)], cells)
    return Column("t", list(range(count)), [str(k) for k in range(count)], True)


def other_column(rng, count):
    if rng.random() < 0.7:
        labels = rng.choices(rng.sample(LABELS, 3), k=count)
        return Column("site", labels, list(labels))
    truths, spelling = [rng.random() < 0.5 for _ in range(count)], rng.choice([str.upper, str])
    return Column("died", truths, [spelling(str(one)) for one in truths])


def draw_columns(rng, mark):
    count = rng.choice([3, 4, 8, 30, 300])
    measured = [number_column(rng, count, mark) for _ in range(rng.randint(1, 3))]
    word = rng.choice(["", "", "NA", ".", "#N/A", "None"])
    for k, column in enumerate(measured):
        column.name = f"{'abc'[k]}_{column.name}"
        for row in rng.sample(range(count), rng.choice([0, 0, 1 + count // 20])):
            if row != 2:
                column.values[row], column.cells[row] = None, word
    columns = [time_column(rng, count), *measured]
    if rng.random() < 0.5:
        columns.insert(rng.choice([0, 1, len(columns)]), other_column(rng, count))
    return columns


def draw_rows(rng, columns):
    """The lines above the header; the header, any units and the data; and the lines below."""
    names = [column.name for column in columns]
    units = [["(none)"] * len(names)] * (rng.random() < 0.15)
    data = [list(row) for row in zip(*(column.cells for column in columns), strict=True)]
    below = rng.choice([[], [], [[], ["Source: synthetic"]], [[], ["Again"], names, *data[:2]]])
    return rng.choice([[], [], [], *PREAMBLES]), [names, *units, *data], below


def delimited(rng, columns, above, table, below, mark):
    text = io.StringIO()
    quoting = rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
    delimiter, end = rng.choice(";\t|" + ",,," * (mark == ".")), rng.choice(["\n", "\r\n"])
    rows = above + table + below
    if rng.random() < 0.3:  # as a spreadsheet fills its rows out
        rows = [row + [""] * (len(columns) - len(row)) for row in rows]
    csv.writer(text, delimiter=delimiter, quoting=quoting, lineterminator=end).writerows(rows)
    return text.getvalue()


def from_r(rng, columns, above, table, below, mark):
    def spelt(cell, column):
        return (cell or "NA") if column.is_number else f'"{cell}"'

    delimiter = rng.choice(" \t")
    rows = [[f'"{name}"' for name in table[0]]]
    for k, row in enumerate(table[-len(columns[0].cells) :], 1):
        rows.append([f'"{k}"', *map(spelt, row, columns)])
    return "".join(delimiter.join(row) + "\n" for row in rows)


def spaced(rng, columns, above, table, below, mark):
    def spelt(cell):
        return f'"{cell}"' if " " in cell else cell or "NA"

    return "".join(" ".join(map(spelt, row)) + "\n" for row in above + table + below)


def aligned(rng, columns, above, table, below, mark):
    widths = [max(map(len, cells)) for cells in zip(*table, strict=True)]
    sides, gap = rng.choices([str.ljust, str.rjust], k=len(widths)), " " * rng.randint(2, 4)

    def line(row):
        if len(row) < len(widths):
            return " ".join(row)
        return gap.join(side(c, w) for side, c, w in zip(sides, row, widths, strict=True)).rstrip()

    return "".join(f"{line(row)}\n" for row in above + table + below)


def workbook(rng, columns, above, table, below, mark):
    book, count = openpyxl.Workbook(), len(columns[0].cells)
    typed = (int, float, datetime.datetime, datetime.timedelta)
    cells = [
        [v if isinstance(v, typed) else c for v, c in zip(one.values, one.cells, strict=True)]
        for one in columns
    ]
    for row in [*above, *table[:-count], *zip(*cells, strict=True), *below]:
        book.active.append([float(f"{c:.15g}") if isinstance(c, float) else c for c in row])
    for column in columns:  # a workbook holds 15 digits
        column.values = [float(f"{v:.15g}") if isinstance(v, float) else v for v in column.values]
    if rng.random() < 0.3:
        book.create_sheet("lists").append(["a", 1])
        book["lists"].sheet_state = "hidden"
    book.save(file := io.BytesIO())
    return file.getvalue()


def zipped(data):
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("folder/table", data)
    return file.getvalue()


WRITERS = [delimited, from_r, spaced, aligned, workbook]


def draw_file(writer, seed):
    """A file's bytes, and its values by column."""
    rng = random.Random(f"{writer.__name__} {seed}")
    mark = rng.choice("..,")
    columns = draw_columns(rng, mark)
    data = writer(rng, columns, *draw_rows(rng, columns), mark)
    if isinstance(data, str):
        data = data.encode(rng.choice(["utf-8"] * 4 + ["utf-8-sig", "utf-16"]))
    pack = rng.choice([bytes] * 6 + [gzip.compress, bz2.compress, lzma.compress, zipped])
    return pack(data), {column.name: column.values for column in columns}


def values_of(table):
    return {name: [None if pd.isna(v) else v for v in cells] for name, cells in table.items()}

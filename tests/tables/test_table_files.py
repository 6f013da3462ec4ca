"""A synthetic file of each kind, and the reference data."""

import re
import warnings
from datetime import date, datetime, timedelta
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from random_tables import values_of

import jaxcal as jc

FILES = Path(__file__).parents[1] / "files" / "tables"
R_TABLE = {"day": [0, 7, 14, 21], "cases": [5, 12, 30, 22]}
THREE_DAYS = {"day": [1, 2, 3], "cases": [10, 20, 30]}
NIST = {"y": [10, 14.7, 17.9], "x": [77.6, 114.9, 141.1]}


def hours(*values):
    return [timedelta(hours=one) for one in values]


def days(first, count):
    return list(pd.date_range(first, periods=count))


# The file, its options, its values, and a phrase of the only warning.
CASES = [
    ("a.csv.gz", {}, {"day": [1, 2, 3], "cases": [5, 9, 14]}, None),
    ("bool.csv", {}, {"dose": [1, 2, 3], "died": [False, True, True]}, None),
    ("dateRep.csv", {}, {"dateRep": days("2020-03-30", 3), "cases": [5, 9, 14]}, None),
    (
        "fixed_missing.txt",
        {},
        {"day": [1, 2, 3, 4], "a": [2, None, 2.4, 2.6], "b": [3, 3.5, 4, 4.5]},
        None,
    ),
    (
        "fixed_missing_late.txt",
        {},
        {"day": [*range(1, 301)], "a": [2] * 249 + [None] + [2] * 50, "b": [3.5] * 300},
        None,
    ),
    ("fortran.dat", {}, {"t": [1, 2, 3], "y": [1000, 2500, 0.4]}, None),
    (
        "fortran_nohead.dat",
        {"header": 0},
        {"column 1": [1, 2, 3], "column 2": [1000, 2500, 0.4]},
        None,
    ),
    ("hidden.xlsx", {}, {"day": [1, 2], "y": [2, 3]}, None),
    ("hidden.xlsx", {"sheet": "0"}, {"day": [1, 2], "y": [2, 3]}, None),
    ("hms.csv", {}, {"Time": hours(0, 1.5, 3, 25.5), "OD": [0.05, 0.09, 0.2, 0.9]}, None),
    (
        "inf_header.csv",
        {},
        {"ID": [1] * 3, "TIME": [0, 0.5, 1], "DV": [0, 1.8, 2.5], "INF": [0.25] * 3},
        None,
    ),
    (
        "isoweek.csv",
        {},
        {
            "year_week": [
                pd.Period(date.fromisocalendar(*week, 1), "W")
                for week in [(2020, 52), (2020, 53), (2021, 1)]
            ],
            "cases": [5, 9, 14],
        },
        None,
    ),
    ("lastcol.xlsx", {}, {"day": [1, 2, 3], "y": [2, 3, 5]}, None),
    ("mean_sd.csv", {}, THREE_DAYS, "Line 5 .*'Mean'"),
    ("merged.xlsx", {}, {"site": [*"AAABBB"], "day": [1, 2, 3] * 2, "y": [2, 3, 4, 2, 5, 9]}, None),
    (
        "mon_yy.csv",
        {},
        {"month": [datetime(2020, k, 1) for k in (1, 2, 3)], "cases": [5, 9, 14]},
        None,
    ),
    ("na_words.csv", {}, {"day": [1, 2, 3, 4, 5], "cases": [10, None, 30, None, 50]}, None),
    ("nist_like.dat", {}, NIST, None),
    ("nist_like.dat", {"header": 2, "delimiter": " "}, NIST, None),
    ("no_year.csv", {}, {"date": ["22-Jan", "23-Jan", "24-Jan"], "cases": [5, 9, 14]}, "no year"),
    ("no_year.csv", {"year": 2020}, {"date": days("2020-01-22", 3), "cases": [5, 9, 14]}, None),
    ("percent.csv", {}, {"week": [1, 2, 3], "positivity": [0.025, 0.041, 0.1]}, None),
    (
        "pk_blq.csv",
        {"censored": {"<LLOQ": "<0.5"}, "missing": "BLQ"},
        {
            "ID": [1] * 6,
            "TIME": [0, 0.5, 1, 2, 8, 24],
            "AMT": [100] + [None] * 5,
            "DV": [None, "<0.5", "4.2", "6.1", "2.0", None],
        },
        None,
    ),
    (
        "pk_many_blq.csv",
        {},
        {"TIME": [0, 1, 2, 8, 24], "DV": ["BLQ", "4.2", "<0.05", "<0.1", "BLQ"]},
        "'BLQ', in line 2 .* censored=",
    ),
    (
        "plate_first_overflow.csv",
        {"censored": {"OVRFLW": ">4"}},
        {"Time": hours(0, 0.25, 0.5, 0.75), "OD": [">4", "0.12", "0.2", "0.35"]},
        None,
    ),
    ("r_write_table.txt", {}, R_TABLE, None),
    ("r_write_table.txt", {"header": 1, "delimiter": " "}, R_TABLE, None),
    ("r_write_table_names.txt", {}, R_TABLE, None),
    ("r_write_table_noquote.txt", {}, R_TABLE, "as R writes it"),
    ("r_write_table_spaces.txt", {}, {"site": ["New Town", "Oldham"] * 2, **R_TABLE}, None),
    (
        "r_write_table_tab.tsv",
        {"delimiter": r"\t"},
        {"day": [0, 7, 14], "cases": [5, 12, 30]},
        None,
    ),
    (
        "repeat_names.csv",
        {},
        {
            "time": [0, 1, 2],
            "WT.1": [0.1, 0.2, 0.4],
            "WT.2": [0.1, 0.3, 0.5],
            "WT.3": [0.1, 0.2, 0.4],
        },
        None,
    ),
    (
        "semi_comma_od2.csv",
        {"decimal": "."},
        {"day": [1, 2, 3], "od": [1.125, 1.25, 2.1], "temp": [21.5, 22, 22.5]},
        None,
    ),
    ("side.xlsx", {}, {"day": [1, 2, 3], "y": [2, 3, 4]}, "beside the table"),
    (
        "space_datetime.txt",
        {},
        {"time": [datetime(2020, 3, 1, k) for k in (10, 11, 12)], "level": [1.5, 1.7, 1.9]},
        None,
    ),
    ("space_units.txt", {}, {"Time (s)": [0, 0.1, 0.2], "Signal (V)": [1.5, 1.7, 1.9]}, None),
    ("times.xlsx", {}, {"Time": hours(0.25, 12, 25.5), "OD": [0.1, 0.2, 0.9]}, None),
    ("total_blank.csv", {}, THREE_DAYS, "Line 5 .* totals"),
    ("two_tables.csv", {}, {"Time": [0, 1, 2], "A1": [0.1, 0.2, 0.4]}, "give header=8"),
    ("two_tables.csv", {"header": 8}, {"Time": [0, 1, 2], "A1": [900, 1800, 3500]}, None),
    (
        "two_tables_wide.csv",
        {},
        {"Time": [0, 1, 2], "A1": [0.1, 0.2, 0.4], "A2": [0.1, 0.3, 0.5]},
        "give header=6",
    ),
    ("units_row2.csv", {}, {"time": [1, 2], "conc": [2, 3], "temp": [20, 21]}, "as units"),
    (
        "wide_dates.csv",
        {"wide": ("date", "n")},
        {
            "site": [*"AAABBB"],
            "region": [*"NNNSSS"],
            "date": days("2020-01-22", 3) * 2,
            "n": [1, 3, 7, 0, 2, 5],
        },
        None,
    ),
    (
        "years_header_title.csv",
        {},
        {"country": [*"ABC"], "2018": [1, 4, 7], "2019": [2, 5, 8], "2020": [3, 6, 9]},
        None,
    ),
]


@pytest.mark.parametrize(
    ("file", "options", "expected", "phrase"), CASES, ids=[c[0] for c in CASES]
)
def test_each_kind_of_file(file, options, expected, phrase):
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always")
        table = jc.read_table(FILES / file, **options)
    assert list(values_of(table).items()) == list(expected.items())
    assert [bool(re.search(phrase or "^$", str(one.message))) for one in heard] == [True] * bool(
        phrase
    )
    assert all(one.filename == __file__ for one in heard)


@pytest.mark.parametrize(
    ("file", "message"),
    [("fortran_nohead.dat", "line 1 holds values"), ("semi_comma_od2.csv", "line 2 .* decimal=")],
)
def test_files_that_leave_something_open(file, message):
    with pytest.raises(ValueError, match=message):
        jc.read_table(FILES / file)


def test_groups_and_row_names_keep_their_labels():
    sites = jc.read_table(FILES / "grp.csv")["site"]
    assert list(sites.unique()) == ["North", "north", "NA", "None", "Tiny"]
    assert list(jc.read_table(FILES / "r_write_table_names.txt").index) == [*"abcd"]


@pytest.mark.parametrize(
    ("file", "options", "x", "y", "steps", "clock"),
    [
        ("ymd.csv", {}, "day", "y", [1] * 7, "day 0 is 2020-03-27"),
        ("isoweek.csv", {}, "year_week", "cases", [7, 7], "day 0 is 2020-12-20"),
        ("epi_week.csv", {"dates": "WEEK"}, "WEEK", "new", [7] * 29, "day 0 is 2019-09-29"),
        ("hms.csv", {}, "Time", "OD", np.array([1.5, 1.5, 22.5]) / 24, "Time in days"),
        ("hours.csv", {}, "time", "y", [1 / 24] * 7, "x in days, day 0 is 2021-02-28 at 00:00"),
        ("bool.csv", {}, "dose", "died", [1, 1], "Gaussian noise"),
    ],
)
def test_a_problem_takes_what_the_reader_gives(file, options, x, y, steps, clock):
    table = jc.read_table(FILES / file, **options)
    problem = jc.Problem(lambda x, p: p["a"] * x, table[x], table[y], {"a": (0, 9)})
    np.testing.assert_allclose(np.diff(problem.x), steps)
    fit = jc.fit_from_estimate(problem, {"a": 1.0}, [[1.0]], method="Guess")
    assert repr(fit).splitlines()[0].endswith(clock)


@pytest.mark.filterwarnings("error")
def test_nist_files_give_their_data(reference_data):
    paths = sorted((reference_data / "nist").glob("*.dat"))
    assert len(paths) == 15
    for path in paths:
        table = jc.read_table(path, header=60)
        assert list(table) in (["y", "x"], ["y", "x1", "x2"])
        np.testing.assert_array_equal(table, np.loadtxt(path, skiprows=60))
        with pytest.warns(UserWarning, match="header=60 confirms"):
            pd.testing.assert_frame_equal(jc.read_table(path), table)


def test_public_files_are_as_pandas_reads_them(reference_data):
    path = reference_data / "covid19" / "countries-aggregated.csv"
    pd.testing.assert_frame_equal(jc.read_table(path), pd.read_csv(path, parse_dates=["Date"]))
    path = reference_data / "theophylline" / "theoph.csv"
    pd.testing.assert_frame_equal(jc.read_table(path), pd.read_csv(path))

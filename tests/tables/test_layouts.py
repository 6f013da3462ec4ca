"""Layouts of instruments and programs, in which a row could be data, a header or a note."""

import re
import warnings

import pandas as pd
import pytest
from random_tables import values_of

NONMEM = "TABLE NO.  {}\n ID          TIME        DV          PRED\n" + "  {}.0000E+00" * 4 + "\n"
MONTHS = ["May 2025", "Jun 2025"]
READER = "Version\t3.08.01\nReader\tH1\n\n600\n\nt\tA1\tA2\n0\t1\t2\n1\t3\t4\n"
READER += "\nResults\n\t1\t2\nA\t5\t6\n"


# The text, the options, the first column, and a phrase of the only warning.
@pytest.mark.parametrize(
    ("content", "options", "first", "phrase"),
    [
        ("t,y\n0,1\n1,2\nt,y\n2,3\n", {}, [0, 1, 2], None),
        ("t,y\n0,1\n1,2\nt,y\n0,3\n", {}, [0, 1, 0], "comes again in line 4"),
        ("t,y\n0,1\n1,2\nt,y\n0,3\n", {"header": 1}, [0, 1, 0], None),
        ("t,y\n0,1\n\nu,v\n5,3\n", {"header": 1}, [0], "give header=4"),
        ("id,a\nS1,1\n\nS2,ND\nS3,3\n", {"missing": "ND"}, ["S1", "S2", "S3"], None),
        ("id,a,b\nS1,NQ,NQ\nS2,1,2\n", {"censored": {"NQ": "<1"}}, ["S1", "S2"], None),
        ("dose,y\n1,20\n10,80\nvehicle,2\n", {}, ["1", "10", "vehicle"], "'vehicle'"),
        ("state,n\nND,1\nNY,5\nSD,3\n", {}, ["ND", "NY", "SD"], None),
        ("site,n\nA,1\n,1\n,2\n", {}, ["A", None, None], None),
        ("stat,y\ncount,9\nmean,5\nstd,3\n", {}, ["count", "mean", "std"], None),
        ("id,a,b,c\nA,1900,1905,1910\nB,1500,1400,1450\n", {}, ["A", "B"], None),
        ("id,0,0.5,1\n7,3,4,5\n", {"wide": ("t", "y")}, [7, 7, 7], None),
        (READER, {}, [0, 1], "Another table starts in line 11"),
        (NONMEM.format(1, 1, 2, 3, 4) + NONMEM.format(2, 5, 6, 7, 8), {}, [1, 5], "comes again"),
        ('"id" "y" "at"\n"a" NA "x"\n"b" 1 "x"\n"c" 2 "x"\n', {}, ["a", "b", "c"], None),
        ('id y at\n"a" 1 "x"\n"b" 2 "x"\n"c" NA "x"\n\n"Source"\n', {}, ["a", "b", "c"], "Line 6"),
        ('m y ok\n"May 2025" 1 True\n"Jun 2025" #N/A False\n', {"text": "m"}, MONTHS, None),
        ('"id" "Jan 2020" "Feb 2020"\n"a" 1 2\n"b" 3 4\n', {}, ["a", "b"], None),
        ("k OMEGA(1,1)\n0 0.1\n5 0.3\n", {}, [0, 5], None),
        ("t y\n0.1E+01-0.2E+01\n0.2E+01 0.3E+01\n", {}, [1, 2], None),
        ("t y\n0 1\n# pump changed\n1 2\n", {"delimiter": " "}, [0, 1], None),
        ("site\t\tn\nNorthampton\t5\nEly\t\t6\n", {}, ["Northampton", "Ely"], None),
    ],
)
def test_which_rows_are_data(read, content, options, first, phrase):
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always")
        table = read(content, **options)
    assert next(iter(values_of(table).values())) == first
    assert table.shape[1] > 1 and table.iloc[:, -1].notna().any()
    assert len(heard) == bool(phrase) and all(re.search(phrase, str(h.message)) for h in heard)


@pytest.mark.filterwarnings("ignore:Line 2 was left out")
@pytest.mark.parametrize(
    ("head", "names"),
    [
        ("t,WT,,KO,\n,a,b,a,b", ["t", "WT a", "WT b", "KO a", "KO b"]),
        ("t,WT,WT,KO,KO\n,a,b,a,b", ["t", "WT a", "WT b", "KO a", "KO b"]),
        ("t,WT,WT,KO,KO\nh,OD,OD,OD,OD", ["t", "WT.1", "WT.2", "KO.1", "KO.2"]),
        ("t,WT,WT,KO,KO\n,1,2,1,2", ["t", "WT 1", "WT 2", "KO 1", "KO 2"]),
        ("t,WT,WT,KO,KO\nt,1,2,1,2", ["t", "WT 1", "WT 2", "KO 1", "KO 2"]),
        (",WT,,KO,\nt,1,2,1,2", ["t", "WT 1", "WT 2", "KO 1", "KO 2"]),
        ("t,dose,,,\n,0.1,1,10,100", ["t", "0.1", "1", "10", "100"]),
    ],
)
def test_a_header_in_two_rows(read, head, names):
    table = read(f"{head}\n0,1,2,3,4\n")
    assert list(table) == names and table.to_numpy().tolist() == [[0, 1, 2, 3, 4]]


def test_a_row_of_times_under_one_repeated_name_is_no_measurement(read):
    plate = "Well,Content,OD,OD,OD,OD\n,Time [h],0,0.5,1,2\nA1,X,5,6,7,8\nA2,Y,1,2,3,4\n"
    table = read(plate, wide=("t", "y"))
    assert list(table) == ["Well", "Content", "t", "y"]
    assert list(table["t"]) == [0, 0.5, 1, 2] * 2 and list(table["y"]) == [5, 6, 7, 8, 1, 2, 3, 4]
    assert len(read(plate, header=1)) == 3


@pytest.mark.parametrize("first", [",0.1,0.2,0.1,0.3", ",2,1,2,1", "0,1,2,1,2"])
def test_a_first_row_of_replicates_stays_data(read, first):
    assert len(read(f"t,WT,WT,KO,KO\n{first}\n5,1,2,3,4\n")) == 2


@pytest.mark.parametrize("index", [False, True])
def test_a_table_as_pandas_prints_it(read, index):
    table = pd.DataFrame(
        {
            "time": pd.date_range("2020-03-01 10:00", periods=3, freq="25h"),
            "site name": ["New York", "Oslo", "San Jose"],
            "new cases": [1, 200, 30],
            "y": [1.5, None, -3.25],
        }
    )
    found = values_of(read(table.to_string(index=index)))
    assert found == values_of(table) | ({"column 1": [0, 1, 2]} if index else {})


@pytest.mark.parametrize("content", ["<html><table><tr><td>1</td></tr>", '[{"t": 0, "y": 1}]'])
def test_what_is_no_table_is_refused(read, content):
    with pytest.raises(ValueError, match="web page, XML or JSON"):
        read(content)

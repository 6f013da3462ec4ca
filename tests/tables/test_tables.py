import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxcal as jc

CLEAN = "date,place,cases,rate\n2020-03-01,Zürich,1200,0.5\n2020-03-13,Köln,,12.125\n"
EXPECTED = pd.DataFrame(
    {
        "date": pd.to_datetime(["2020-03-01", "2020-03-13"]),
        "place": ["Zürich", "Köln"],
        "cases": [1200, np.nan],
        "rate": [0.5, 12.125],
    }
)


def assert_clean(table):
    pd.testing.assert_frame_equal(table.astype(EXPECTED.dtypes), EXPECTED)
    assert [kind.kind for kind in table.dtypes] == ["M", "O", "f", "f"]


def dates(first, second):
    return CLEAN.replace("2020-03-01", first).replace("2020-03-13", second)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        *(
            CLEAN.encode(name)
            for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
        ),
        CLEAN.replace(",", "\t").replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", ";").replace(".", ",").replace("1200", "1.200"),
        "sep=;\n" + CLEAN.replace(",", ";"),
        CLEAN.replace("1200", '"1,200"'),
        CLEAN.replace("1200", "1\u00a0200"),
        "Cases, by day\n\n" + CLEAN,
        "Report 7,,,\n,,,\n" + CLEAN.replace("0.5\n", "0.5\n,,,\n\n") + ",,,\n",
        CLEAN.replace(",,", ",NA,").replace(",", " , "),
        "".join(f",{line},\n" for line in CLEAN.splitlines()),
        dates("01/03/2020", "13/03/2020"),
        dates("3/1/20", "3/13/20"),
        dates("1.3.2020", "13.3.2020"),
        dates("1 March 2020", "13-Mar-20"),
        dates('"Mar 1, 2020"', '"Friday, March 13th, 2020"'),
        dates("2020/03/01 00:00:00", "2020-03-13T00:00:00Z"),
        dates("20200301", "20200313"),
        dates("43891", "43903"),
    ],
)
def test_a_file_as_people_save_it_equals_the_clean_one(read, content):
    assert_clean(read(content))


def test_guesses_and_omissions_are_announced(read):
    with pytest.warns(UserWarning, match="read as cp1252, which gives 'Zürich'"):
        assert_clean(read(CLEAN.encode("cp1252")))
    with pytest.warns(UserWarning, match="Line 4 .*left out"):
        assert_clean(read(CLEAN + "Total,,1200,12.6\nMean,,1200,6.3\nSource: synthetic\n"))
    with pytest.warns(UserWarning, match="'few', in line 4"):
        assert read("a,b\n1,1\n2,2\n3,few\n")["b"].tolist() == ["1", "2", "few"]
    assert read("город,n\nМосква,1\n".encode("cp1251"), encoding="cp1251")["город"][0] == "Москва"


def test_a_workbook(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "book.xlsx"
    for row in (
        ["A title"],
        [],
        list(EXPECTED),
        [datetime.date(2020, 3, 1), " Zürich", "1 200", 0.5],
        [datetime.datetime(2020, 3, 13), "Köln", "#N/A", 12.125],
    ):
        book.active.append(row)
    book.save(path)
    assert_clean(jc.read_table(path))
    book.create_sheet("notes").append(["x"])
    book.save(path)
    with pytest.raises(ValueError, match=r"'Sheet', 'notes'\. Choose one"):
        jc.read_table(path)
    assert_clean(jc.read_table(path, sheet="sheet"))


@pytest.mark.parametrize(
    ("content", "message", "option", "value"),
    [
        (
            "a,b\n03/04/2020,1\n",
            "line 2 .* dayfirst=True",
            {"dayfirst": False},
            pd.Timestamp(2020, 3, 4),
        ),
        ('a,b\n"1,234",1\n', "'1,234', in line 2 .* decimal=", {"decimal": "."}, 1234),
        ("a;b\n1.234;1\n", "thousands separator", {"decimal": ","}, 1234),
        ("a\n1,234\n", "thousands separator", {"decimal": ","}, 1.234),
        ("a\tb\n1.234\t1\n850\t2\n", "thousands separator", {"decimal": ","}, 1234),
        ("a;b\n1,250;1.1\n", "thousands separator", {"decimal": "."}, 1250),
        (
            "a,b\n24-03-01,1\n24-03-02,2\n",
            "year first or last",
            {"dayfirst": True},
            pd.Timestamp(2001, 3, 24),
        ),
        ("1,2\n3,4\n", "not the columns' names", {"header": 0}, 1),
    ],
)
def test_what_is_ambiguous_names_the_option_that_settles_it(read, content, message, option, value):
    with pytest.raises(ValueError, match=message):
        read(content)
    assert read(content, **option).iloc[0, 0] == value


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "no rows"),
        ("a,b\n1,2\n1,234,5\n3,4\n5,6\n", {}, "line 3 has more cells"),
        ('a,b\n1,"2\n3,4\n', {}, "never closed"),
        ('a,b\nA,1\n",2\n",3\nB,4\n', {}, "line 3 .* ditto"),
        ("t y\n1 20\n2 30\n# second run\n3 40\n4 50\n", {}, "line 4 is unlike"),
        ("id x y\nA 1 2\nB 1\nC 3 4\nD 5 6\n", {}, "line 3 is unlike"),
        ("a,b\n13/1/2020,1\n1/13/2020,2\n", {}, "mixes ways"),
        ("a;b\n1.5;2\n", {"decimal": ","}, "does not suit"),
        (b"PK\x03\x04 and no more", {}, "damaged"),
        (b"\x89PNG\r\n\x1a\n\x00\x00\x01", {}, "not text|code page"),
        (CLEAN, {"max_bytes": 10}, "larger than the limit"),
    ],
)
def test_unreadable_files_are_refused(read, content, options, message):
    with pytest.raises(ValueError, match=message):
        read(content, **options)


@given(
    st.lists(st.floats(-1e12, 1e12), min_size=1, max_size=5), st.sampled_from([",.", ";,", "\t."])
)
def test_numbers_survive_any_dialect(read, numbers, dialect):
    table = pd.DataFrame({"a": [0.5, *numbers], "b": 1})
    assert read(table.to_csv(sep=dialect[0], decimal=dialect[1], index=False))["a"].tolist() == [
        0.5,
        *numbers,
    ]


SMALL = pd.DataFrame({"day": [1, 2], "y": [200, 350]})


@pytest.mark.parametrize(
    "content",
    [
        "day y\n1 200\n2   350\n",
        "# run 7 of the reactor\nday y\n1 200\n2 350\n",
        "A title of some words\nday y\n1 200\n2 350\n",
        "# day y\n1 200\n2 350\n",
        "# made by Ann\n# site, plate\nday,y\n1,200\n2,350\n",
        "Operator,Ann\nPlate,7\n\nday,y\n1,200\n2,350\n",
    ],
)
def test_spaces_comments_and_preambles(read, content):
    pd.testing.assert_frame_equal(read(content), SMALL)


@pytest.mark.parametrize(
    ("head", "message"),
    [("day,y\nd,mg/L", "Line 2 was left out, as units"), ("Trial, Bern\nday,y", "give header=1")],
)
def test_two_rows_of_words(read, head, message):
    with pytest.warns(UserWarning, match=message):
        pd.testing.assert_frame_equal(read(f"{head}\n1,200\n2,350\n"), SMALL)


def test_an_inch_mark_does_not_hide_an_open_quote(read):
    with pytest.raises(ValueError, match="quote in line 3 is never closed"):
        read('day,note\n1,5" pot\n2,"big\n3,x\n')


def test_labels_keep_their_spelling(read):
    content = "id,y\n007,1\n1.1,2\n1.10,3\n"
    assert list(read(content, text="id")["id"]) == ["007", "1.1", "1.10"]
    assert list(read("region,y\nNA,1\nEU,2\n", text="region")["region"]) == ["NA", "EU"]
    with pytest.raises(ValueError, match="the columns are 'id' and 'y'"):
        read(content, text=["ID"])


def test_formulas_without_values_are_reported(tmp_path):
    book = openpyxl.Workbook()
    for row in [["day", "y"], [1, 2], [2, "=A3*2"]]:
        book.active.append(row)
    book.save(tmp_path / "book.xlsx")
    with pytest.warns(UserWarning, match="B3's have no saved value"):
        assert jc.read_table(tmp_path / "book.xlsx")["y"].isna().tolist() == [False, True]


@pytest.mark.parametrize("month", ["Mar 2020", "March 2020", "03.2020", "3/2020", "2020-03"])
def test_a_month_is_its_first_day(read, month):
    assert read(f"date,y\n{month},1\n")["date"][0] == pd.Timestamp(2020, 3, 1)


def test_amounts_stay_numbers(read):
    assert read("day,Cases to date\n1,21000\n")["Cases to date"][0] == 21000
    assert list(read("cases\n1 200\n850\n2 300\n3 400\n")["cases"]) == [1200, 850, 2300, 3400]
    assert list(read("cases\n850\n1 200\n2 300\n")["cases"]) == [850, 1200, 2300]

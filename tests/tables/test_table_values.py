"""Times, numbers and labels that could be taken for something else."""

from datetime import date, datetime, timedelta

import pandas as pd
import pytest
from random_tables import values_of

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(scope="module")
def column(read):
    def from_cells(name, cells, **options):
        rows = "".join(f"{k}\t{cell}\n" for k, cell in enumerate(cells))
        return values_of(read(f"row\t{name}\n{rows}", **options))[name]

    return from_cells


def test_every_week_is_that_of_the_standard_library(column):
    mondays = [date(1999, 1, 4) + timedelta(7 * k) for k in range(1500)]
    weeks = column("when", [day.strftime("%G-W%V") for day in mondays])
    assert [week.start_time.date() for week in weeks] == mondays


def test_the_cdcs_weeks_are_known_by_their_53rd(read):
    table = read("YEAR,WEEK\n2014,52\n2014,53\n2015,1\n", dates="WEEK")
    assert list(table["WEEK"].dt.end_time.dt.date) == [
        *(date(2014, 12, 27), date(2015, 1, 3), date(2015, 1, 10))
    ]
    stated = read("YEAR,WEEK\n2015,1\n", dates={"WEEK": "MMWR"})
    assert stated["WEEK"][0].start_time == datetime(2015, 1, 4)
    with pytest.raises(ValueError, match=r"'53', in line 3 .* makes no date"):
        read("year,week\n2017,52\n2017,53\n", dates="week")


@pytest.mark.parametrize(
    ("content", "name"),
    [
        ("year,month\n2020,Mar\n", "month"),
        ("Year,Month,Day\n2020,3,1\n", "Day"),
        ("YEAR,MO,DAY\n2020,3,1\n", "DAY"),
        ("date,y\n01032020,1\n13032020,2\n", "date"),
        ("year,doy\n2020,61\n2020,62\n", "doy"),
        ("date,time\n2020-02-29,24:00:00\n", "time"),
        ("when,y\n43891,1\n", "when"),
    ],
)
def test_a_date_in_parts(read, content, name):
    assert read(content, dates=name)[name][0] == datetime(2020, 3, 1)


@pytest.mark.parametrize(
    ("name", "cells", "options", "minutes"),
    [
        ("t", ["0:30:00", "1 day, 1:00:00", "2.00:00:30"], {}, [30, 1500, 2880.5]),
        ("t", ["-0:30:00", "0:00:01.5"], {}, [-30, 0.025]),
        ("Time (h)", ["08:00", "08:30:30"], {}, [480, 510.5]),
        ("t", ["55:00", "1:00:00"], {}, [55, 60]),
        ("Time (mm:ss)", ["0:30", "90:00"], {}, [0.5, 90]),
        ("Time (h)", ["0:30", "90:00"], {}, [30, 5400]),
        ("t", ["0:30", "90:00"], {"dates": {"t": "%M:%S"}}, [0.5, 90]),
        ("t", ["12:15 AM", "12:15 PM"], {}, [15, 735]),
    ],
)
def test_elapsed_times(column, name, cells, options, minutes):
    assert column(name, cells, **options) == [timedelta(minutes=one) for one in minutes]


@pytest.mark.parametrize(
    ("name", "cells", "message"),
    [
        ("time", ["0:30", "1:30"], "as hours and minutes.*%M:%S"),
        ("time", ["23:00:00", "00:30:00"], "'00:30:00', in line 3 .* past midnight"),
        ("date", ["2021-02-27", "2021-02-28", "2021-02-29"], "line 4 .* no real date"),
        ("date", ["15-Jan", "15-Feb", "15-Mar"], "no year"),
        ("y", ["5%", "6%", "7"], "line 4 .* another form"),
        ("y", ["1", "ND", "3", "4"], "give missing='ND'"),
    ],
)
def test_a_doubt_names_its_line(column, name, cells, message):
    with pytest.warns(UserWarning, match=message):
        column(name, cells)


def test_dates_without_a_year_pass_new_year(column):
    expected = [datetime(2019, 12, 30), datetime(2020, 1, 2), datetime(2020, 2, 29)]
    assert column("d", ["30-Dec", "2-Jan", "29-Feb"], year=2019) == expected
    assert column("d", ["30/12", "2/1", "29/2"], year=2019, dates={"d": "%d/%m"}) == expected


@pytest.mark.parametrize(
    ("name", "cells", "expected"),
    [
        ("population", ["20100101", "20100101"], [20100101] * 2),
        ("cases", ["20100101", "20100199"], [20100101, 20100199]),
        ("cases last week", ["201901", "201912"], [201901, 201912]),
        ("y", ["1.5-100", "0.1234+101"], None),
        ("season", ["2009-10", "2010-11"], None),
        ("H/L ratio", ["1:10", "1:20"], None),
        ("sample", ["2019-01", "2019-02"], None),
        ("week cases", ["201905", "201906"], [201905, 201906]),
        ("date", ["201005", "201006"], [201005, 201006]),
        ("dilution", ["1:10", "1:20"], None),
        ("age", ["<65", ">=65"], None),
        ("age", ["<5", "5-14", "15-64", ">64"], None),
        ("clone", ["1D3", "2D7"], None),
        ("name", ["Marker 1", "Decay 2"], None),
        ("y", ["0.1234-101", "1.5d0", "−2"], [0.1234e-101, 1.5, -2]),
        ("y", ["2,5 %", "10 %"], [0.025, 0.1]),
        ("y", ["true", "", "FALSE"], [True, None, False]),
    ],
)
def test_look_alikes(column, name, cells, expected):
    assert column(name, cells) == (expected or cells)


def test_numbers_that_look_like_dates_can_be_kept(column):
    assert column("id", ["20190101", "20190102"], dates={"id": False}) == [20190101, 20190102]


def test_limits_stay_text_that_python_can_read(column):
    cells, expected = ["< 0,1", "1.234,5", ""], ["<0.1", "1234.5", None]
    assert column("y", cells, censored={}) == expected
    with pytest.warns(UserWarning, match="'< 0,1', in line 2 .* is a limit"):
        assert column("y", cells) == expected


def test_words_and_numbers_can_be_named_as_missing(column):
    cells = ["1.5", "nd", "-999", "-9.99E+02", "-998"]
    assert column("y", cells, missing=["ND", -999]) == [1.5, None, None, None, -998]


@pytest.mark.parametrize(
    ("content", "is_label"),
    [
        ("site,t,y\nX,1,1\nNA,1,2\nX,2,NA\nNA,2,4\n", True),
        ("site,t,y\nNA,1,1\nNA,2,NA\nX,3,2\nX,4,4\n", False),
        ("site,t,y\nM,1,1\nNA,2,2\nF,3,3\nM,4,4\nNA,5,2\nF,6,1\n", False),
    ],
)
def test_na_is_a_label_where_it_names_a_group(read, content, is_label):
    assert pd.notna(read(content)["site"][1]) == is_label


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"censored": {"BLQ": 0.1}}, "its side and its limit"),
        ({"dates": "z"}, "dates names 'z'"),
        ({"dates": "y"}, "cannot be read as a date"),
        ({"wide": "date"}, "two new names"),
        ({"wide": ("t", "n")}, "no column is named by a date"),
    ],
)
def test_options_that_do_not_suit(read, options, message):
    with pytest.raises(ValueError, match=message):
        read("x,y\n1,2\n", **options)

"""Whatever is written comes back with the same values, or is refused with an option to give."""

import random
import re

import numpy as np
import pandas as pd
import pytest
from random_tables import WRITERS, draw_file, values_of

from jaxcal.tables import calendars, cells, delimited

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "error::RuntimeWarning")


@pytest.mark.parametrize("writer", WRITERS)
def test_random_tables_come_back(read, writer):
    refusals = []
    for seed in range(120):
        data, expected = draw_file(writer, seed)
        try:
            table = read(data)
        except ValueError as error:
            refusals.append(str(error))
        else:
            assert list(values_of(table).items()) == list(expected.items()), seed
    assert all(re.search(r"(decimal|dayfirst)=|the option header", one) for one in refusals)
    assert len(refusals) < 12  # a few are truly ambiguous, such as three days early in a month


def test_a_damaged_text_is_read_or_refused_in_our_own_words(read):
    rng = random.Random(0)
    for seed in range(300):
        data = bytearray(draw_file(rng.choice(WRITERS[:-1]), seed)[0][:400])
        for _ in range(rng.randint(1, 4)):
            place = rng.randrange(len(data))
            data[place : place + rng.randint(0, 9)] = rng.choice(
                [b"", b"\n", b'"', b",", b" ", b"7"]
            )
        try:
            assert len(read(bytes(data)))
        except ValueError as error:
            assert re.fullmatch(r"Cannot read .*\. [A-Z].*\.", str(error), re.DOTALL), seed


def test_random_codes_keep_their_spelling_beside_missing_ones(read):
    rng = np.random.default_rng(0)
    codes = [f"x{code:x}" for code in rng.integers(1 << 60, size=3000)]
    text = "".join(f" {code} ,1\n" for code in ["code", *codes, "NA", "unknown"])
    table = read(text.replace("1\n", "y\n", 1), missing="unknown")
    assert values_of(table)["code"] == [*codes, None, None]


def test_the_size_of_the_pieces_changes_nothing(read, monkeypatch):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        {
            "time": pd.date_range("2020-02-20", periods=300, freq="7h"),
            "y": np.where(rng.random(300) < 0.1, np.nan, rng.normal(size=300)),
            "note": rng.choice(
                ["ok", 'a "b",\n\nc', "long " * 20 + "one", "é" * 50, "n" * 40], 300
            ),
        }
    )
    text = table.to_csv(index=False)
    monkeypatch.setattr(delimited, "_PIECE", 200)
    monkeypatch.setattr(cells, "BLOCK", 7)
    monkeypatch.setattr(calendars, "BLOCK", 11)
    assert values_of(read(text)) == values_of(table)
    with pytest.raises(ValueError, match=f"line {text.count(chr(10)) + 1} has more cells"):
        read(text + "2021-01-01 00:00:00,1,ok,extra\n")

"""A user's own diagnostics come back as they were, or are refused before anything is written."""

import collections
import enum

import jax
import numpy as np
import pandas as pd
import pytest
from format_2_fits import every_value, path_of, plain
from release_fits import Notebook, from_estimate

import jaxcal as jc


def assert_identical(found, expected):
    assert type(found) is type(expected)
    if isinstance(expected, pd.DataFrame):
        pd.testing.assert_frame_equal(found, expected, check_index_type=True, check_exact=True)
    elif isinstance(expected, pd.Series):
        pd.testing.assert_series_equal(found, expected, check_index_type=True, check_exact=True)
    elif isinstance(expected, np.ndarray):
        np.testing.assert_array_equal(found, expected, strict=True)
    elif isinstance(expected, dict):
        assert_identical([*found.items()], [*expected.items()])
    elif isinstance(expected, list | tuple):
        for pair in zip(found, expected, strict=True):
            assert_identical(*pair)
    else:
        assert found == expected if isinstance(expected, set) else repr(found) == repr(expected)


def with_diagnostics(diagnostics):
    return from_estimate(plain(), (1, 2), diagnostics=diagnostics)


def test_every_value_comes_back(tmp_path):
    with_diagnostics(every_value()).save(tmp_path / "fit.nc")
    for path in (tmp_path / "fit.nc", path_of("values")):
        loaded = jc.load(path).diagnostics
        for key, value in every_value().items():
            assert_identical(loaded[key], value)


def holding_itself():
    (items := []).append(items)
    return items


@pytest.mark.parametrize(
    ("value", "kind"),
    [
        (Notebook(), "Notebook"),
        ({"deep": [(1, len)]}, "builtin_function"),
        ({Notebook(): 1}, "Notebook"),
        (np.array([Notebook()]), "Notebook"),
        (pd.DataFrame({"a": [1, Notebook()]}), "Notebook"),
        (np.ma.masked_array([1.0], [True]), "MaskedArray"),
        (np.zeros(2, [("a", float)]), "ndarray"),
        (collections.namedtuple("Pair", "a b")(1, 2), "Pair"),
        (enum.IntEnum("Colour", "red").red, "Colour"),
        (jax.random.key(0), "PRNGKeyArray"),
        (holding_itself(), "list"),
    ],
    ids=lambda one: one if isinstance(one, str) else "",
)
def test_another_value_is_refused_by_its_key(value, kind, tmp_path):
    (path := tmp_path / "fit.nc").write_bytes(b"old")
    with pytest.raises(TypeError, match=rf"the {kind}.* in diagnostics\['mine'\].*Leave it out"):
        with_diagnostics({"fine": 1, "mine": value}).save(path)
    assert [one.read_bytes() for one in tmp_path.iterdir()] == [b"old"]

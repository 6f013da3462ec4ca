"""Every file that the release wrote opens whole, and gives what the release read from it."""

import json
import warnings

import pytest
from release_fits import CASES, EXPECTED, FILES, path_of, predictions, record, simulator_of

import jaxcal as jc

RECORDS = json.loads(EXPECTED.read_text())
FITS = [name for name in RECORDS if "predictions" in RECORDS[name]]

# Stored numbers come back exactly, and those worked out from them up to rounding.
EXACT, ROUNDING = {"rel": 0, "abs": 0}, {"rel": 1e-9, "abs": 1e-12}
WORKED_OUT = ("summary", "region", "profiles")
PREDICTED = {"rel": 1e-6, "abs": 1e-9}
# An emulator is not in the file: it is trained again. This is a twentieth of the noise's sd.
EMULATED = {"abs": 0.01}


def assert_same(found, expected, tolerance, place):
    assert type(found) is type(expected), f"{place}: {found!r}, not {expected!r}"
    if isinstance(expected, dict):
        assert list(found) == list(expected), place
        for key in expected:
            assert_same(found[key], expected[key], tolerance, f"{place}/{key}")
    elif isinstance(expected, list):
        assert len(found) == len(expected), place
        for number, pair in enumerate(zip(found, expected, strict=True)):
            assert_same(*pair, tolerance, f"{place}/{number}")
    elif isinstance(expected, float):
        assert found == pytest.approx(expected, nan_ok=True, **tolerance), place
    else:
        assert found == expected, place


def assert_as_recorded(loaded, name):
    found = record(loaded)
    assert {*found} == {*RECORDS[name]} - {"predictions"}
    for part, value in found.items():
        assert_same(value, RECORDS[name][part], ROUNDING if part in WORKED_OUT else EXACT, part)


def assert_predicts_as_recorded(loaded, name):
    found = predictions(loaded, CASES[name].at)
    tolerance = EMULATED if CASES[name].simulator == "emulator" else PREDICTED
    assert_same(found, RECORDS[name]["predictions"], tolerance, "predictions")


def with_simulator(path, name):
    simulator = simulator_of(name)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "This simulator is not")
        return jc.load(path, simulator)


def test_every_case_has_a_file_and_a_record():
    assert {*CASES} == {*RECORDS} == {path.stem for path in FILES.glob("*.nc")}


@pytest.mark.parametrize("name", CASES)
def test_a_file_opens_without_its_simulator(name):
    loaded = jc.load(path_of(name))
    assert_as_recorded(loaded, name)
    if CASES[name].simulator and name != "projection_own_prior":
        with pytest.raises(ValueError, match="simulator="):
            loaded.predict(CASES[name].at)


@pytest.mark.parametrize("name", FITS)
def test_a_fit_predicts_with_its_simulator(name):
    loaded = with_simulator(path_of(name), name)
    assert_as_recorded(loaded, name)
    assert_predicts_as_recorded(loaded, name)


@pytest.mark.parametrize("name", CASES)
def test_saving_again_loses_nothing(name, tmp_path):
    """Once from a fit that lacks its simulator, and then from one that has it."""
    path = tmp_path / "again.nc"
    jc.load(path_of(name)).save(path)
    if CASES[name].simulator:
        with_simulator(path, name).save(path)
    loaded = with_simulator(path, name)
    assert_as_recorded(loaded, name)
    if name in FITS:
        assert_predicts_as_recorded(loaded, name)


@pytest.mark.parametrize("name", [name for name in FITS if CASES[name].simulator])
def test_another_simulator_is_noticed(name):
    simulator = simulator_of(name)
    with pytest.warns(UserWarning, match="not the one that was fitted"):
        jc.load(path_of(name), lambda x, p: 1.1 * simulator(x, p))


def test_what_a_file_could_not_hold_is_named():
    with pytest.raises(ValueError, match="your own Parabola"):
        with_simulator(path_of("projection_own_prior"), "projection_own_prior").predict([1])
    with pytest.raises(ValueError, match="your own Notebook"):
        jc.load(path_of("from_samples")).diagnostics["object"]()

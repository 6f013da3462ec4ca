import copy
import json
import pickle
import shutil
import warnings
from pathlib import Path

import curves
import h5py
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from curves import BOX, X, line
from processes import fresh_python
from saved import assert_reloads

import jaxcal as jc

FILES = Path(__file__).parents[1] / "files" / "format-1"


@pytest.fixture(scope="module")
def fit():
    """On a bound, so that its intervals are profiles; with dates, and names that are not tame."""
    days = pd.Timestamp("2020-03-01") + pd.to_timedelta(X, "D")
    y = pd.Series(curves.noisy(1 + 2 * X), name="<b>$y$")
    derived = {"a/b <i>": lambda p: p["a"] / p["b"]}
    problem = jc.Problem(line, days, y, BOX | {"a": (1.5, 9)}, derived=derived, origin="2020-03-01")
    return jc.calibrate(problem, jc.LeastSquares())


def test_a_fit_comes_back_whole(fit, tmp_path):
    loaded = assert_reloads(fit, line, ["2020-03-02"])
    np.testing.assert_array_equal(loaded.profile("b").values, fit.profile("b").values)
    fit.save(tmp_path / "fit.nc")
    with pytest.raises(ValueError, match="simulator="):
        jc.load(tmp_path / "fit.nc").predict([1])
    assert loaded.plot().axes[0].get_ylabel() == "<b>$y$"
    plt.close("all")
    with xr.open_datatree(tmp_path / "fit.nc", engine="h5netcdf") as tree:
        np.testing.assert_array_equal(tree["summary"]["estimate"], list(fit.estimate.values()))
    jc.load(tmp_path / "fit.nc").save(tmp_path / "fit.nc")
    assert repr(jc.load(tmp_path / "fit.nc")) == repr(fit)


@pytest.mark.parametrize("method", [jc.LeastSquares(), jc.IMIS(200, 2000)])
def test_another_simulator_is_noticed(method, tmp_path):
    path = tmp_path / "fit.nc"
    jc.calibrate(jc.Problem(line, X, curves.noisy(1 + 2 * X), BOX), method).save(path)
    jc.load(path).save(path)  # without the simulator, what it gave is still kept
    for factor in (1.01, np.nan):
        with pytest.warns(UserWarning, match="not the one that was fitted"):
            jc.load(path, lambda x, p, factor=factor: factor * line(x, p))
    with warnings.catch_warnings(action="error"):
        jc.load(path, lambda x, p: line(x, p).astype("float32"))
        jc.load(path, jc.external(lambda x, p: 1 / 0))
    with pytest.raises(ValueError, match="asks for 'c'"):
        jc.load(path, lambda x, p: p["c"] * x)


def test_names_stay_text_in_html(fit):
    assert "a/b &lt;i&gt;" in fit._repr_html_()
    assert "<i>" not in fit._repr_html_()


def test_runs_come_back_whole(tmp_path):
    runs = jc.Runs(pd.DataFrame({"u": [1, 2], "v": [3, 4]}), {"a/b": [5, 6]}, [7, np.nan])
    runs.save(tmp_path / "runs.nc")
    loaded = jc.load(tmp_path / "runs.nc")
    np.testing.assert_equal(vars(loaded), vars(runs))


@pytest.mark.parametrize("name", json.loads((FILES / "expected.json").read_text()))
def test_files_of_format_1_always_open(name):
    expected = json.loads((FILES / "expected.json").read_text())[name]
    loaded = jc.load(FILES / name, line)
    if isinstance(loaded, jc.Runs):
        np.testing.assert_array_equal(loaded.y, expected["y"])
        return
    np.testing.assert_allclose(loaded.summary(), expected["summary"])
    assert repr(loaded)
    if "upper" in expected:
        np.testing.assert_allclose(loaded.predict([0.5]).upper, expected["upper"], rtol=1e-5)


def test_a_damaged_or_newer_file_is_named(tmp_path):
    path, whole = tmp_path / "fit.nc", (FILES / "l2.nc").read_bytes()
    for content in (b"", b"day,cases\n", whole[: len(whole) // 2]):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="damaged, or was not saved by jaxcal"):
            jc.load(path)
    shutil.copy(FILES / "l2.nc", path)
    with h5py.File(path, "r+") as file:
        file["jaxcal"]["arrays"][5] ^= 1
    with pytest.raises(ValueError, match="damaged"):
        jc.load(path)
    with h5py.File(path, "r+") as file:
        file.attrs["jaxcal_format"] = 3
    with pytest.raises(ValueError, match="newer jaxcal"):
        jc.load(path)


def test_a_failed_save_leaves_the_old_file_and_a_healthy_process(tmp_path):
    program = f"""
import gc, pathlib, resource, jaxcal as jc
fit, path = jc.load({str(FILES / "l2.nc")!r}), pathlib.Path({str(tmp_path)!r}) / "fit.nc"
path.write_bytes(b"old")
limits = resource.getrlimit(resource.RLIMIT_FSIZE)
resource.setrlimit(resource.RLIMIT_FSIZE, (4000, limits[1]))
try:
    fit.save(path)
except OSError as error:
    print(error)
gc.collect()
assert [one.read_bytes() for one in path.parent.iterdir()] == [b"old"]
resource.setrlimit(resource.RLIMIT_FSIZE, limits)
fit.save(path)
assert repr(jc.load(path)) == repr(fit)
"""
    assert "File too large" in fresh_python(program)


@pytest.mark.parametrize(
    "duplicate", [copy.copy, copy.deepcopy, lambda one: pickle.loads(pickle.dumps(one))]
)
def test_a_copy_can_still_profile_and_predict(fit, influenza, duplicate):
    external = jc.Problem(jc.external(lambda x, p: p["a"] + p["b"] * x), X, 1 + 2 * X, BOX)
    others = [jc.calibrate(influenza), jc.calibrate(external, jc.LeastSquares(starts=1))]
    assert duplicate(others[0]).profile("R0").interval == others[0].profile("R0").interval
    for original in (fit, *others, jc.load(FILES / "l2.nc", line)):
        twin = duplicate(original)
        pd.testing.assert_frame_equal(twin.summary(0.99), original.summary(0.99))
        np.testing.assert_equal(vars(twin.predict([1, 2])), vars(original.predict([1, 2])))
        assert twin.diagnostics == original.diagnostics


def test_loading_reads_no_text_from_the_heap_whose_damage_hangs_hdf5(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    content = (tmp_path / "fit.nc").read_bytes()
    assert b"GCOL" in content  # the mark of that heap, without which it cannot be read
    (tmp_path / "fit.nc").write_bytes(content.replace(b"GCOL", bytes(4)))
    assert repr(jc.load(tmp_path / "fit.nc")) == repr(fit)

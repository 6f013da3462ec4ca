"""An emulator comes back from its file as it was, alone or inside a fit."""

import dataclasses
import sys

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from format_2_fits import DESIGN, SETTING, growth, path_of
from saved import assert_reloads
from test_schema import records_in

import jaxcal as jc
from jaxcal.gp.kriging import Evidence
from jaxcal.storage import files
from jaxcal.storage.emulators import EMULATORS

X = np.linspace(0, 2, 9)
pytestmark = pytest.mark.filterwarnings("ignore:The emulator of")


@pytest.fixture(scope="module")
def emulator():
    return jc.emulate(jc.run_design(growth, DESIGN, x=X, runs=25))


def with_failures():
    """Two outputs of two inputs, at scattered points, with no parameter that varies."""
    x = np.random.default_rng(0).uniform(1, 2, (30, 2))
    y = np.where(x[:, :1] > 1.8, np.nan, np.exp(x * x[:, ::-1] + x))
    with pytest.warns(RuntimeWarning, match="runs failed"):
        return jc.emulate(jc.Runs(x, {"beta": np.tile(SETTING["beta"], (30, 1))}, y), log=True)


def reloaded(saved, folder, **code):
    saved.save(folder / "saved.nc")
    return jc.load(folder / "saved.nc", **code)


def drawn(emulator):
    figure = emulator.plot()
    plt.close(figure)
    return [(axes.get_title(), axes.lines[0].get_xydata()) for axes in figure.axes]


@pytest.mark.parametrize("is_shared", [True, False])
def test_an_emulator_comes_back_whole_without_a_refit(emulator, is_shared, tmp_path, monkeypatch):
    original, x = (emulator, [0.1, 2]) if is_shared else (with_failures(), [[1.2, 1.5]])
    monkeypatch.delattr(Evidence, "maximise")
    loaded = reloaded(original, tmp_path)
    np.testing.assert_equal(*(jax.tree.leaves(one) for one in (loaded, original)))
    assert jax.tree.structure(loaded) == jax.tree.structure(original)
    assert (repr(loaded), loaded.warnings) == (repr(original), original.warnings)
    np.testing.assert_equal(drawn(loaded), drawn(original))
    found, expected = (vars(one.predict(x, SETTING)) for one in (loaded, original))
    for name in expected:
        np.testing.assert_allclose(found[name], expected[name], rtol=1e-10, err_msg=name)
    with pytest.warns(RuntimeWarning, match="outside its design, at beta"):
        loaded.predict(x, {"beta": [1.5, 9]})


@pytest.mark.parametrize("name", ["kriging", "interpolator"])
def test_only_the_cholesky_factor_is_left_out(name):
    record = EMULATORS[name]
    saved = [source for source, _ in record.fields.values()]
    assert [*saved, "whiten"] == [field.name for field in dataclasses.fields(record.built)]


def test_saved_trees_need_no_bartz(monkeypatch):
    for name in ["bartz", *(name for name in sys.modules if name.startswith("bartz."))]:
        monkeypatch.setitem(sys.modules, name, None)
    with pytest.raises(ImportError, match="needs bartz"):
        jc.emulators.BART()
    loaded = jc.load(path_of("emulator_trees"))
    np.testing.assert_allclose(loaded([0, 2], SETTING), loaded.predict([0, 2], SETTING).mean)


def test_a_fit_holds_its_emulators(emulator, tmp_path):
    y = np.asarray(growth(X, SETTING)) + np.random.default_rng(0).normal(0, 0.02, (3, len(X)))
    simulators = {"first": emulator, "exact": growth, "last": emulator}
    each = zip(simulators.items(), y, strict=True)
    problem = jc.Problem.joint({n: jc.Dataset(one, X, row) for (n, one), row in each}, DESIGN)
    fit = jc.calibrate(problem, jc.LeastSquares())
    np.testing.assert_allclose(fit.estimate["beta"], SETTING["beta"], atol=0.03)
    assert_reloads(fit, x=X, problem=problem, dataset="last")
    loaded = reloaded(reloaded(fit, tmp_path), tmp_path)
    assert len(files.read(tmp_path / "saved.nc")[0]["emulators"]) == 1
    np.testing.assert_allclose(*(one.predict(X, dataset="last").upper for one in (loaded, fit)))
    with pytest.raises(ValueError, match="simulator of 'exact'"):
        loaded.predict(X, dataset="exact")


def test_what_such_a_fit_cannot_hold_is_named(emulator, tmp_path):
    problem = jc.Problem(emulator, X, growth(X, SETTING), DESIGN)
    options = {"method": "Mine", "diagnostics": {"own": object()}}
    fit = jc.fit_from_estimate(problem, {"beta": SETTING["beta"]}, np.eye(2) / 1e4, **options)
    with pytest.raises(TypeError, match=r"object in diagnostics\['own'\]"):
        fit.save(tmp_path / "saved.nc")


def test_a_simulator_that_is_given_replaces_the_files_emulator():
    with pytest.warns(UserWarning, match="not the one that was fitted.*the file holds"):
        loaded = jc.load(path_of("emulated_fit"), lambda x, p: 0 * x + p["beta"][0])
    assert loaded.predict([1]).simulator == pytest.approx(loaded.estimate["beta"][0])
    with pytest.raises(ValueError, match="holds an emulator"):
        jc.load(path_of("emulator_trees"), growth)


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("kriging", lambda one: one.pop("weights"), "'kriging' lacks the field 'weights'"),
        ("kriging", lambda one: one["points"].update(shape=[2, 2]), "'kriging' do not fit"),
        ("emulated_fit", lambda one: one.update(used=[1]), "emulators do not match"),
    ],
)
def test_a_damaged_emulator_is_named(name, change, message, tmp_path):
    whole, arrays = files.read(path_of("emulated_fit"))
    change(next(one for one in records_in(whole) if one["record"] == name))
    files.write(tmp_path / "fit.nc", whole, arrays, None)
    with pytest.raises(ValueError, match=f"damaged.*{message}"):
        jc.load(tmp_path / "fit.nc")

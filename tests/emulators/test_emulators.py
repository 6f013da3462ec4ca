import sys

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import synthetic
from curves import warned
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.spatial.distance import pdist
from scipy.stats import qmc

import jaxcal as jc
from jaxcal.emulators import bart, mrfa
from jaxcal.emulators.table import tabulate
from jaxcal.gp import kronecker
from jaxcal.numerics.designs import maximin_latin_hypercube

X = np.linspace(0, 2, 12)
BOX = {"a": (1, 3), "b": jc.Parameter(0.1, 2, log=True), "c": 2}
P = {"a": 2.2, "b": 0.7, "c": 2}


def decay(x, p):
    return p["c"] + p["a"] * jnp.exp(-p["b"] * x)


def wandering(key, p):
    """Most of the noise is shared along a path."""
    shared, own = jax.random.split(key)
    return decay(X, p) + 0.5 * jax.random.normal(shared) + 0.1 * jax.random.normal(own, X.shape)


def noisy_emulator(seed):
    runs = jc.run_design(wandering, BOX, x=X, runs=30, replicates=8, seed=seed)
    return jc.emulate(runs, jc.emulators.GP())


@pytest.fixture(scope="module")
def runs():
    return jc.run_design(decay, BOX, x=X, runs=30)


@pytest.fixture(scope="module")
def emulator(runs):
    return jc.emulate(runs)


@given(st.integers(2, 12), st.integers(1, 3), st.integers(0, 99))
def test_a_design_has_one_point_in_every_slice(count, dimension, seed):
    points = maximin_latin_hypercube(count, dimension, np.random.default_rng(seed))
    assert np.all(np.arange(count) == np.sort(np.floor(points * count), axis=0).T)


def test_a_design_keeps_its_points_further_apart_than_chance_does():
    ours = pdist(maximin_latin_hypercube(40, 3, np.random.default_rng(0))).min()
    assert ours > 1.3 * max(
        pdist(qmc.LatinHypercube(3, rng=k).random(40)).min() for k in range(200)
    )


def test_runs_hold_the_simulators_values(runs):
    assert len(runs) == 30 * len(X)
    np.testing.assert_allclose(runs.y, decay(runs.x, runs.parameters))
    np.testing.assert_allclose(np.diff(np.log(np.unique(runs.parameters["b"]))), np.log(20) / 30)


@pytest.mark.parametrize("columns", [1, 3])
def test_the_kronecker_likelihood_and_its_gradient_are_the_dense_ones(columns):
    rng = np.random.default_rng(0)
    a = rng.normal(size=(5, 2))
    b = rng.normal(size=(columns, 2))
    table = rng.normal(size=(5, columns))

    def dense(a, b, table):
        covariance = jnp.kron(a @ a.T, b @ b.T) + jnp.eye(table.size)
        density = jax.scipy.stats.multivariate_normal.logpdf(
            table.ravel(), 0 * table.ravel(), covariance
        )
        return -density - table.size * np.log(2 * np.pi) / 2

    def ours(a, b, table):
        return kronecker.normal_loss(a @ a.T, b @ b.T, table)

    both = jax.jit(lambda *at: [jax.value_and_grad(f, (0, 1, 2))(*at) for f in (ours, dense)])
    jax.tree.map(np.testing.assert_allclose, *both(a, b, table))


def test_a_table_with_shared_x_is_dense_kriging():
    runs = jc.run_design(wandering, BOX, x=X, runs=30, replicates=8)
    emulator, table = jc.emulate(runs, jc.emulators.GP()), tabulate(runs, ["a", "b"], False)
    assert table.shape == (30, 12)
    correlation = table.path_correlation(0)
    assert correlation[0, -1] == pytest.approx(0.25 / 0.26, abs=0.08)
    *lengths, trend, trend_x, amplitude, _ = np.exp(emulator._surface.krigings.hyper[0])

    def kernel(u, v):
        def factor(u, v, lengths, trend):
            r = np.sqrt(5) * np.linalg.norm((u[:, None] - v) / lengths, axis=-1)
            return (1 + r + r**2 / 3) * np.exp(-r) + trend**2 * (1 + (2 * u - 1) @ (2 * v - 1).T)

        of_x = factor(u[:, 2:], v[:, 2:], lengths[2:], trend_x)
        return amplitude**2 * factor(u[:, :2], v[:, :2], lengths[:2], trend) * of_x

    x, settings = np.array([[0.1], [0.52], [0.9]]), np.array([[0.3, 0.6], [0.8, 0.1]])
    new = np.hstack([np.repeat(settings, 3, axis=0), np.tile(x, (2, 1))])
    noise = emulator._surface.krigings.noise_factor / 8 * np.kron(np.eye(30), correlation)
    weights = np.linalg.solve(kernel(table.points, table.points) + noise, kernel(table.points, new))
    covariance = kernel(new, new) - kernel(new, table.points) @ weights

    @jax.jit
    def ours(surface):
        sums = surface.covariance(x, settings, np.eye(6).reshape(2, 3, 1, 6))
        return surface.mean(x, settings[0]), surface.variance(x, settings[0]), sums

    mean, variance, sums = ours(emulator._surface)
    np.testing.assert_allclose(mean, weights.T[:3] @ table.cells.mean, rtol=1e-6)
    np.testing.assert_allclose(variance[:, 0], np.diag(covariance)[:3], rtol=1e-5)
    np.testing.assert_allclose(sums, covariance, rtol=1e-5, atol=1e-9)


def test_an_emulator_is_a_differentiable_simulator(emulator):
    x = np.array([1.3, 0.05, 1.3])
    np.testing.assert_allclose(jax.jit(emulator)(x, P), decay(x, P), atol=3e-3)
    ours, exact = (
        jax.jit(jax.grad(lambda b, f=f: f(x, P | {"b": b})[0]))(0.7) for f in (emulator, decay)
    )
    assert ours == pytest.approx(float(exact), rel=0.02)
    assert emulator.holdout["runs"].item() == 6
    assert emulator.holdout["rmse"].item() < 0.02
    assert emulator.warnings == []
    assert "Hold-out check" in repr(emulator)


@pytest.mark.parametrize(
    ("x", "moved", "phrase"),
    [
        ([1], {"a": 4}, "a = 4"),
        ([1], {"b": 0}, "b = 0"),
        ([3], {}, "x = 3"),
        ([1], {"c": 1}, "c = 1"),
    ],
)
def test_it_warns_outside_its_design(emulator, x, moved, phrase):
    with pytest.warns(RuntimeWarning, match=f"outside its design, at {phrase}"):
        assert np.isfinite(emulator(x, P | moved))


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_units_and_row_order_do_not_matter(runs, emulator, unit):
    rows = np.random.default_rng(0).permutation(len(runs))
    parameters = {name: unit * column[rows] for name, column in runs.parameters.items()}
    scaled = jc.emulate(jc.Runs(unit * runs.x[rows], parameters, unit * runs.y[rows]))
    values = scaled(unit * X, {name: unit * value for name, value in P.items()})
    np.testing.assert_allclose(values / unit, emulator(X, P), atol=1e-4)


def test_the_log_scale_suits_outputs_of_many_magnitudes(runs):
    steep = jc.emulate(jc.Runs(runs.x, runs.parameters, np.exp(6 * runs.y)), log=True)
    predicted, exact = steep.predict(X, P), np.exp(6 * decay(X, P))
    np.testing.assert_allclose(predicted.mean, exact, rtol=0.02)
    assert np.all(np.abs(predicted.mean - exact) < 4 * predicted.sd)
    assert np.all(predicted.sd < 0.05 * exact)


def test_the_holdout_exposes_an_emulator_of_nothing(runs):
    y = np.repeat(np.random.default_rng(0).normal(size=30), len(X))
    with pytest.warns(RuntimeWarning, match="misses held-out runs"):
        jc.emulate(jc.Runs(runs.x, runs.parameters, y))


def test_failed_runs_are_dropped_whole_and_counted():
    def failing(x, p):
        return jnp.where((p["a"] > 2.9) & (x > 1), jnp.nan, decay(x, p))

    with pytest.warns(RuntimeWarning, match="2 of 32 runs failed, the first at .*a = 2.9"):
        runs = jc.run_design(failing, BOX, x=X, runs=32)
    with pytest.warns(RuntimeWarning, match="2 of 32 runs failed, and were dropped"):
        emulator = jc.emulate(runs)
    assert emulator.failed == 2
    np.testing.assert_allclose(emulator(X, P), decay(X, P), atol=3e-3)


def test_hetgp_finds_the_motorcycle_datas_quiet_and_noisy_regions(reference_data):
    data, theirs = (
        pd.read_csv(reference_data / "reference" / f"{name}.csv")
        for name in ("mcycle", "mcycle_hetgp")
    )
    emulator = jc.emulate(jc.Runs(data["times"], {}, data["accel"]), jc.emulators.HetGP())
    ours = emulator.predict(theirs["times"], {})
    assert np.all(np.abs(ours.mean - theirs["mean"]) < np.sqrt(theirs["sd2"]))
    assert np.all(np.abs(np.log(ours.noise_sd / np.sqrt(theirs["nugs"]))) < np.log(2))


@pytest.mark.parametrize(("kind", "most"), [(jc.emulators.HetGP, 0.16), (jc.emulators.MRFA, 0.4)])
def test_replicated_counts_over_a_joint_design(kind, most):
    import emulator_studies

    emulator = jc.emulate(emulator_studies.count_runs("counts-3", 300, 100), kind())
    assert emulator_studies.rmspe(emulator, synthetic.COUNTS_3) < most


@pytest.mark.filterwarnings("ignore:The emulator of")
def test_bart_smooths_the_sum_of_its_trees_over_shared_x(runs):
    pytest.importorskip("bartz")
    two = jc.Runs(runs.x, runs.parameters, np.column_stack([runs.y, -1e6 * runs.y]))
    emulator, x = jc.emulate(two, jc.emulators.BART(trees=30)), np.array([0.1, 0.8, 1.9])
    predicted, exact = emulator.predict(x, P), np.outer(decay(x, P), [1, -1e6])
    np.testing.assert_allclose(predicted.mean, exact, rtol=0.03)
    assert np.all(np.abs(predicted.mean - exact) < 4 * predicted.sd)
    above, below = (emulator(x, P | {"a": 2.2 + step}) for step in (1e-3, -1e-3))
    np.testing.assert_allclose((above - below)[0, 0] / 2e-3, np.exp(-0.07), rtol=0.3)


def test_leaves_are_read_from_heaps():
    # One tree: input 1 splits at cut 3, and its right side splits input 0 at cut 2.
    axes, splits = np.array([[[0, 1, 0, 0]]]), np.array([[[0, 3, 0, 2]]])
    boxes, values = bart._leaves((axes, splits, np.arange(8.0).reshape(1, 1, 8)), 2)
    found = {tuple(box.ravel()): value.item() for box, value in zip(boxes, values, strict=True)}
    assert found == {(0, 255, 0, 3): 2, (0, 2, 3, 255): 6, (2, 255, 3, 255): 7}


def test_the_group_lasso_meets_its_optimality_conditions():
    rng, group = np.random.default_rng(0), np.repeat(np.arange(4), 3)
    columns = rng.normal(size=(60, 12))
    y = columns[:, :6].sum(axis=1) + rng.normal(size=60)
    found = mrfa.group_lasso(columns.T @ columns, y @ columns, group, np.full(4, 40.0), np.ones(4))
    pulls, found = ((y - columns @ found) @ columns).reshape(4, 3), found.reshape(4, 3)
    directions = found[:2] / np.linalg.norm(found[:2], axis=1, keepdims=True)
    np.testing.assert_allclose(pulls[:2], 40 * directions, atol=0.5)
    assert np.all(found[2:] == 0)
    assert np.all(np.linalg.norm(pulls[2:], axis=1) < 40)


def test_mrfa_picks_the_effects_that_are_there():
    rng = np.random.default_rng(0)
    points = rng.random((400, 6))
    y = np.sin(8 * points[:, 0]) + 6 * (points[:, 1] - 0.5) * (points[:, 2] - 0.5)
    fit = mrfa.fit_mrfa(points, rng.normal(y - y.mean(), 0.1), np.ones(400), 3, 0)
    assert np.std(fit.terms(points) @ fit.coefficients - y) < 0.06
    uses = fit.shapes[..., 1] < 1e3
    assert np.any(uses[:, 1] & uses[:, 2] & (fit.coefficients != 0))
    assert np.std(fit.terms(points) @ (fit.coefficients * uses[:, 3:].any(axis=1))) < 0.05


def test_bart_names_its_extra(runs, monkeypatch):
    monkeypatch.setitem(sys.modules, "bartz.mcmcstep", None)
    with pytest.raises(ImportError, match=r"extra \[bart\]"):
        jc.emulate(runs, jc.emulators.BART())


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: jc.Runs([1, 2], {"a": [1, 2, 3]}, [1, 2]), "x has 2 rows, but a has shape"),
        (lambda: jc.Runs([1, 2], {"a": [1, np.nan]}, [1, 2]), "a is nan in row 1"),
        (lambda: jc.emulate(jc.Runs([1, 2], {"a": [1, 2]}, [1, 2])), "at least 5"),
        (lambda: jc.emulate(jc.Runs([1], {"a": 1}, [np.nan])), "Every run failed"),
        (lambda: jc.emulate(jc.Runs([1], {}, [1]), jc.emulators.GP), "not a class"),
        (lambda: jc.run_design(decay, BOX), "either x="),
        (lambda: jc.run_design(decay, BOX, x=X, replicates=2), "stochastic=True"),
        (lambda: jc.run_design(decay, BOX | {"a": (0, np.inf)}, x=X), "finite bounds"),
        (lambda: jc.run_design(wandering, BOX, domain=(0, 2)), "takes x"),
        (lambda: jc.run_design(lambda x, p: x[1:], BOX, x=X), "a row per x"),
        (lambda: jc.run_design(lambda x, p: np.exp(p["a"]) * x, BOX, x=X), "jc.external"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises((ValueError, TypeError), match=message):
        mistake()


def test_a_paths_noise_is_seen_despite_a_missing_row_and_missed_rows_out_of_order():
    runs = jc.run_design(wandering, BOX, x=X, runs=30, replicates=8)

    def subset(rows):
        return jc.Runs(runs.x[rows], {n: c[rows] for n, c in runs.parameters.items()}, runs.y[rows])

    assert tabulate(subset(slice(1, None)), ["a", "b"], False).path_correlation(0)[0, 1] > 0.8
    with pytest.warns(RuntimeWarning, match="shared along x"):
        jc.emulate(subset(np.random.default_rng(0).permutation(len(runs))), jc.emulators.GP())


def test_repeating_an_output_does_not_shrink_the_emulators_error():
    runs = jc.run_design(wandering, BOX, x=X, runs=30, replicates=8)
    twice = jc.Runs(runs.x, runs.parameters, np.column_stack([runs.y] * 2))
    at = (np.array([[0.5]]), np.array([[0.5, 0.5]]))
    alone = jc.emulate(runs, jc.emulators.GP())._covariance(*at, np.ones((1, 1, 1, 1)))
    averaged = jc.emulate(twice, jc.emulators.GP())._covariance(*at, np.full((1, 1, 2, 1), 0.5))
    np.testing.assert_allclose(averaged, alone, rtol=1e-3)


@pytest.mark.parametrize("kind", ["BART", "MRFA"])
def test_on_a_grid_the_error_between_levels_is_owned_up_to(kind):
    def wave(x, p):
        return np.sin(3 * p["a"] + x) + np.exp(p["b"] * x)

    sites, levels = np.linspace(0, 1, 10), np.linspace(0, 1, 6)
    x, a, b = (axis.ravel() for axis in np.meshgrid(sites, levels, levels))
    runs = jc.Runs(x, {"a": a, "b": b}, wave(x, {"a": a, "b": b}))
    emulator = jc.emulate(runs, getattr(jc.emulators, kind)())
    between = [{"a": a, "b": b} for a, b in np.random.default_rng(0).uniform(size=(30, 2))]
    found = [emulator.predict(sites, p) for p in between]
    errors = [one.mean - wave(sites, p) for one, p in zip(found, between, strict=True)]
    assert emulator.holdout["runs"].item() == 11  # a row and a column
    assert np.std(errors) < emulator.holdout["rmse"].item()
    assert np.mean(np.square(errors)) < 2**2 * np.mean([one.sd**2 for one in found])

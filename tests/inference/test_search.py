"""The search finds the optimum from the bounds alone, or says that it may not have."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cosine import cosine_problem
from curves import BOX, X, decay, line, noisy, vector, warned
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

import jaxcal as jc

LS = jc.LeastSquares()
CLASSICAL = jc.LeastSquares(covariance="classical")
FREE = {"a": jc.Parameter(), "b": jc.Parameter()}


def step(x, p):
    return jnp.where(x < p["x0"], p["a"], p["a"] + p["b"])


def step_problem(x0=None):
    x = np.arange(1000.0)
    box = {"a": (-20, 20), "b": (-20, 20), "x0": x0 or (0, 1000)}
    return jc.Problem(step, x, noisy(10 * (x >= 250), 1), box)


def hill(x, p):
    ratio = (x / p["ec50"]) ** p["h"]
    return p["bottom"] + p["top"] * ratio / (1 + ratio)


@pytest.mark.parametrize("size", [1.0, 10.0])
@pytest.mark.parametrize("seed", range(10))
def test_a_frequency_and_a_phase(seed, size):
    fit = jc.calibrate(cosine_problem(seed, size=size), LS, seed=seed)
    assert fit.estimate["frequency"] == pytest.approx(4.4, abs=0.005)
    assert not fit.warnings
    assert "stopped by finding the best optimum again" in str(fit)


def test_the_search_is_the_same_under_jit():
    problem = cosine_problem(0, frequency=13.1)
    found = jax.jit(lambda y: jc.estimate(problem.with_data(y=y), LS))(problem.y)
    assert found == pytest.approx(jc.calibrate(problem, LS).estimate)
    assert found["frequency"] == pytest.approx(13.1, abs=0.005)


def test_a_budget_that_ends_first_is_owned_up_to():
    def needles(x, p):
        cells = jnp.floor(1e6 * p["a"]) * 12.9898 + jnp.floor(1e6 * p["b"]) * 78.233 + 1
        return x * (1e-3 + jnp.abs(jnp.sin(cells))) ** 0.1 * (jnp.abs(jnp.sin(1.7 * cells)) + 1e-9)

    fit = jc.calibrate(jc.Problem(needles, X, 0 * X, BOX), LS)
    assert fit.diagnostics["search"]["stopped_by"] == "its budget"
    assert not fit.diagnostics["converged"]
    assert "may not have found the optimum" in fit.warnings[0]


@pytest.mark.parametrize("method", [LS, jc.MaximumLikelihood()], ids=["ls", "ml"])
def test_the_position_of_a_step(method):
    fit = jc.calibrate(step_problem(), method)
    assert 249 < fit.estimate["x0"] <= 250
    assert fit.interval("x0") == pytest.approx((249, 250), abs=0.01)
    assert fit.stderr["x0"] < 1
    assert not fit.warnings


def test_a_better_point_that_a_profile_finds_becomes_the_estimate():
    def bumpy(x, p):
        return p["b"] * x + 0.3 * jnp.sin(10 * np.pi * p["b"]) * jnp.cos(9 * x)

    start = {"b": jc.Parameter(0, 4, start=2.2)}
    problem = jc.Problem(bumpy, X, 2 * X, start, noise=jc.noise.Gaussian(1))
    fit = jc.calibrate(problem, jc.MaximumLikelihood(starts=1))
    assert fit.estimate["b"] > 2.15
    with pytest.warns(RuntimeWarning, match="better optimum"):
        profile = fit.profile("b")
    assert fit.estimate["b"] == pytest.approx(2)
    assert profile.objective.min() == pytest.approx(fit.diagnostics["loss"])
    np.testing.assert_allclose(fit.predict(X).mean, bumpy(X, fit.estimate))


def test_a_better_point_that_a_chain_finds_becomes_its_start(monkeypatch):
    def dented(x, p):
        return (p["b"] + 0.05 * jnp.sin(40 * p["b"])) * x

    problem = jc.Problem(
        dented, X, 2 * X, {"b": jc.Parameter(0, 4, start=2.45)}, noise=jc.noise.Gaussian(1)
    )
    # A search that misses: from its one start, it stays in a dent far from the best.
    missing = jc.MaximumLikelihood(starts=1)
    assert jc.calibrate(problem, missing).estimate["b"] > 2.3
    monkeypatch.setattr("jaxcal.methods.bayesian.bayes.method.Pilot", lambda: missing)
    pilots, draw = [], jc.Bayes._draw

    def watched(*arguments):
        pilots.append(drawn := draw(*arguments))
        return drawn

    monkeypatch.setattr(jc.Bayes, "_draw", watched)
    fit = jc.calibrate(problem, jc.Bayes(None, 400, chains=2, warmup=50))
    assert [one.pilot.optimum.loss < 0.01 for one in pilots] == [False, True]
    assert fit.estimate["b"] == pytest.approx(2, abs=0.1)


def test_an_exact_line_far_from_the_origin():
    x = 1e9 + np.arange(5)
    fit = jc.calibrate(jc.Problem(line, x, np.arange(5), FREE), LS)
    assert fit.estimate["b"] == pytest.approx(1, abs=1e-6)
    assert not fit.warnings


@given(offset=st.sampled_from([0, 2e3, 1e6, 1.7e9]), unit=st.sampled_from([1e-9, 1, 1e9]))
@pytest.mark.parametrize("method", [CLASSICAL, LS, jc.L2()], ids=["classical", "sandwich", "l2"])
def test_an_offset_or_a_unit_changes_nothing(method, offset, unit):
    x, y = np.arange(30.0), noisy(1 + 2 * X)
    near, far = (
        jc.calibrate(jc.Problem(line, x + shift, size * y, FREE), method)
        for shift, size in ((0, 1), (offset, unit))
    )
    assert far.estimate["b"] / unit == pytest.approx(near.estimate["b"], rel=1e-4)
    assert far.stderr["b"] / unit == pytest.approx(near.stderr["b"], rel=1e-3)
    assert far.predict([offset + 3]).sd / unit == pytest.approx(near.predict([3]).sd, rel=1e-3)
    assert not far.warnings


@pytest.mark.parametrize("box", [FREE, {"a": (0, 1e12), "b": (0, 1)}], ids=["free", "wide"])
def test_parameters_of_unexpected_magnitudes(box):
    x = 1e7 * X
    y = 1e8 * noisy(3 * np.exp(-X), 0.01)
    fit = jc.calibrate(jc.Problem(decay, x, y, box), LS)
    np.testing.assert_allclose(vector(fit.estimate), [3e8, 1e-7], rtol=0.02)
    assert not fit.warnings


@pytest.mark.parametrize("h", [0.6, 1.8])
def test_a_derivative_that_is_nan_at_one_row(h):
    x, names = np.repeat([0, 0.03, 0.1, 0.3, 1, 3, 10, 30], 2), ["bottom", "top", "ec50", "h"]
    truth = dict(zip(names, [5, 100, 0.8, h], strict=True))
    y = noisy(hill(x, truth), 2)
    box = dict(zip(names, [(-20, 20), (0, 200), (0.01, 20), (0.1, 5)], strict=True))
    problem = jc.Problem(hill, x, y, box)
    expected, covariance = optimize.curve_fit(
        lambda x, *values: hill(x, dict(zip(names, values, strict=True))), x, y, [*truth.values()]
    )
    fit = jc.calibrate(problem, CLASSICAL)
    np.testing.assert_allclose(vector(fit.estimate, names), expected, rtol=1e-4)
    np.testing.assert_allclose(vector(fit.stderr, names), np.diag(covariance) ** 0.5, rtol=1e-3)
    assert not fit.warnings
    density, at = jc.log_density(problem), truth | {"noise_sd": 2}
    slopes = jax.grad(density)(jax.tree.map(float, at))
    for name in names:
        change = density(at | {name: at[name] + 1e-5}) - density(at | {name: at[name] - 1e-5})
        assert slopes[name] == pytest.approx(float(change) / 2e-5, rel=1e-4)


def test_a_stiff_solve_that_breaks_down_is_rejected():
    draining = jc.ODE(lambda t, s, p: -p["k"] * jnp.sqrt(s), lambda p: 1.0, solver="stiff")
    x = np.array([0.5, 1, 2])
    fit = jc.calibrate(jc.Problem(draining, x, (1 - 0.4 * x) ** 2, {"k": (0.1, 5)}), LS)
    assert fit.estimate["k"] == pytest.approx(0.8, rel=1e-5)
    assert fit.diagnostics["rejected"] > 0
    assert not warned(fit, "fail")


@pytest.mark.parametrize(
    ("name", "expected"), [("Boehm", 138.222), ("Bruno", -46.688), ("Crauste", 190.965)]
)
def test_the_stiff_solver_gives_the_published_likelihoods(name, expected, reference_data):
    import petab

    problem = petab.MODELS[name][0]()
    found = petab.negative_log_likelihood(problem, petab.published(name))
    assert found == pytest.approx(expected, abs=0.01 if name == "Crauste" else 1e-3)

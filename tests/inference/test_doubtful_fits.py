"""Whatever goes wrong, the result is a clear error, or a fit that says so."""

import math

import diffrax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from curves import BOX, X, growth, line, line_problem, noisy, vector, warned
from scipy import optimize, stats

import jaxcal as jc

LS = jc.LeastSquares()
CLASSICAL = jc.LeastSquares(covariance="classical")
METHODS = pytest.mark.parametrize(
    "method", [LS, jc.MaximumLikelihood(), jc.L2()], ids=["ls", "ml", "l2"]
)
Y = line_problem().y


def product(x, p):
    return 1 + p["a"] * p["b"] * x


def mirror(x, p):
    return p["a"] + p["b"] ** 2 * x


def separate_outputs(x, p):
    return jnp.stack([p["a"] * x, p["b"] * x], axis=1)


def fit_of(simulator, parameters=BOX, method=LS, y=Y, **options):
    return jc.calibrate(jc.Problem(simulator, X, y, parameters, **options), method)


@METHODS
@pytest.mark.parametrize(("unit", "x_unit"), [(1e-9, 1), (1e9, 1e-6)])
def test_units_do_not_matter(method, unit, x_unit):
    base = jc.calibrate(line_problem(), method)
    scales = np.array([unit, unit / x_unit])
    box = {name: (-10 * scale, 10 * scale) for name, scale in zip("ab", scales, strict=True)}
    fit = jc.calibrate(jc.Problem(line, X * x_unit, Y * unit, box), method)
    np.testing.assert_allclose(vector(fit.estimate) / scales, vector(base.estimate), rtol=1e-5)
    np.testing.assert_allclose(vector(fit.stderr) / scales, vector(base.stderr), rtol=1e-4)
    assert not fit.warnings


@METHODS
@pytest.mark.parametrize("truth", [(1, 2), (3, 0), (0, 0)])
def test_noise_free_data(method, truth):
    fit = fit_of(line, method=method, y=truth[0] + truth[1] * X)
    np.testing.assert_allclose(vector(fit.estimate), truth, atol=1e-4)
    assert fit.diagnostics["converged"]


@METHODS
def test_a_bound_is_reported(method):
    fit = fit_of(line, {"a": (-10, 10), "b": (2.05, 10)}, method)
    assert warned(fit, "b is on its lower bound")
    low, high = fit.interval("b")
    assert fit.estimate["b"] == low == 2.05
    assert 2.08 < high < 2.3
    assert ") profile" in str(fit)


def test_the_interval_on_a_bound_is_the_exact_profile_one():
    fit = fit_of(line, {"a": (-10, 10), "b": (2.05, 10)}, CLASSICAL)
    allowed = fit.diagnostics["loss"] * (1 + stats.t(28).ppf(0.975) ** 2 / 28)
    expected = optimize.brentq(lambda b: 30 * np.var(Y - b * X) - allowed, 2.05, 3)
    assert fit.interval("b")[1] == pytest.approx(expected, abs=1e-3)


def test_a_ridge_is_reported_and_its_identified_combination_is_not_lost():
    derived = {"ab": lambda p: p["a"] * p["b"]}
    fit = fit_of(product, {"a": (0.5, 4), "b": (0.1, 10)}, CLASSICAL, derived=derived)
    assert warned(fit, "a and b trade off")
    assert fit.stderr["a"] == np.inf
    assert fit.interval("a") == (0.5, 4)
    slope = X @ (Y - 1) / (X @ X)
    stderr = np.sqrt(np.sum((Y - 1 - slope * X) ** 2) / 28 / (X @ X))
    assert fit.stderr["ab"] == pytest.approx(stderr, rel=1e-4)
    assert fit.interval("ab") == pytest.approx(stats.t(28, slope, stderr).interval(0.95), abs=1e-3)


def test_mere_correlation_is_no_ridge():
    problem = jc.Problem(line, X + 2000, Y, {"a": (-1e4, 1e4), "b": (-10, 10)})
    assert not jc.calibrate(problem, LS).warnings


def test_two_optima_are_reported_and_spanned():
    fit = fit_of(mirror)
    assert warned(fit, "rival", "b = ")
    low, high = fit.interval("b")
    assert low == pytest.approx(-high, rel=1e-3)
    assert 1.41 < high < 1.5


def test_one_start_stays_where_it_is_put():
    for start in (-1, 1):
        parameters = {"a": (-10, 10), "b": jc.Parameter(-10, 10, start=start)}
        fit = fit_of(mirror, parameters, jc.LeastSquares(starts=1))
        assert np.sign(fit.estimate["b"]) == start
        assert len(fit.diagnostics["start_losses"]) == 1


def test_no_convergence_is_reported():
    fit = fit_of(growth, method=jc.LeastSquares(max_steps=2))
    assert not fit.diagnostics["converged"]
    assert warned(fit, "did not converge", "a and b")


def test_unused_parameters_are_named():
    parameters = BOX | {"c": jc.Parameter(0), "d": 3, "e": 2}
    fit = fit_of(line, parameters, derived={"f": lambda p: p["e"] * p["a"]})
    assert warned(fit, "c has no effect")
    assert warned(fit, "d has no effect")
    assert not warned(fit, "e has no effect")
    assert fit.interval("c") == (0, np.inf)
    assert fit.stderr["b"] == pytest.approx(fit_of(line).stderr["b"])


def test_as_many_parameters_as_points_gives_no_false_interval():
    fit = jc.calibrate(jc.Problem(line, [1, 2], [3, 5], BOX), LS)
    assert warned(fit, "no more observations")
    assert fit.interval("b") == (-10, 10)
    assert fit.predict([3]).upper[0] == np.inf


def test_a_parameter_decided_by_one_point_has_that_points_noise():
    fit = fit_of(lambda x, p: p["a"] + p["b"] * (x > 1.99), y=noisy(0 * X))
    assert fit.stderr["b"] == pytest.approx(fit.estimate["noise_sd"], rel=0.05)


def test_failed_points_are_rejected_and_counted():
    fit = fit_of(lambda x, p: p["a"] + jnp.sqrt(p["b"]) * x)
    assert fit.estimate["b"] == pytest.approx(np.polyfit(X, Y, 1)[0] ** 2, rel=1e-6)
    assert 500 < fit.diagnostics["rejected"] < 650  # half of the 1,024 screened, and of a scan
    assert "rejected because the simulator failed" in str(fit)


def test_total_failure_shows_a_failing_point():
    with pytest.raises(RuntimeError, match=r"every point.*a = .*b = .*nan at x = 0\.1"):
        fit_of(lambda x, p: jnp.log(-1 - line(x, p) ** 2))


@pytest.mark.parametrize(("dip", "reported"), [(1e-8, False), (0.5, True)])
def test_negative_counts_are_floored_and_large_ones_reported(dip, reported):
    def simulator(x, p):
        return jnp.where(x < 1, growth(x, p), -dip)

    y = np.where(X < 1, np.round(np.exp(3 - X)), 0)
    fit = fit_of(simulator, method=jc.MaximumLikelihood(), y=y, noise="poisson")
    np.testing.assert_allclose(vector(fit.estimate), [3, -1], atol=0.05)
    assert warned(fit, "negative") == reported


def test_a_simulator_that_depends_on_the_other_x_is_reported():
    assert warned(fit_of(lambda x, p: p["a"] + p["b"] * jnp.cumsum(x)), "changes with the other x")


@pytest.mark.parametrize(
    ("simulator", "message"),
    [
        (lambda x, p: p["a"] + p["bb"] * x, "'bb'.*Did you mean 'b'"),
        (lambda x, p: p["a"] + p["b"], r"shape \(\).*\(30,\)"),
        (lambda x, p: jnp.outer(x, x) * p["a"], r"shape \(30, 30\).*\(30,\)"),
        (lambda x, p: np.exp(p["a"] * x), r"jc\.external"),
        (lambda x, p: math.exp(p["a"]) * x, r"jc\.external"),
        (lambda x, p: x if p["a"] > 0 else -x, r"jc\.external"),
        (jc.models.sir().ode("I"), "'N'.*not in parameters"),
        (jc.ODE(lambda t, y, p: line(y, p), lambda p: 1.0, t0=1), "starts at time 1"),
    ],
)
def test_faulty_simulators_get_a_sentence(simulator, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fit_of(simulator)


def test_a_simulator_with_reverse_mode_only():
    def by_diffrax(x, p):
        term = diffrax.ODETerm(lambda t, y, args: p["b"] * x)
        return diffrax.diffeqsolve(term, diffrax.Euler(), 0, 1, 1, p["a"] + 0 * x, max_steps=2).ys[
            0
        ]

    assert fit_of(by_diffrax).estimate == pytest.approx(fit_of(line).estimate, rel=1e-6)


@pytest.mark.parametrize("method", [LS, CLASSICAL, jc.MaximumLikelihood()])
def test_an_output_seen_once_gives_no_false_interval(method):
    y = np.column_stack([Y, np.where(X[-1] == X, 3.0, np.nan)])
    fit = fit_of(separate_outputs, method=method, y=y)
    assert warned(fit, "y[1]", "noise is unknown")
    assert fit.interval("b") == (-10, 10)


def test_a_profile_runs_through_a_pole():
    fit = fit_of(line, y=noisy(0.05 * X), derived={"time": lambda p: 1 / p["b"]})
    low, high = fit.profile("b").interval
    assert low < 0 < fit.estimate["b"]
    assert fit.interval("time") == pytest.approx((1 / high, np.inf), rel=0.02)


def test_a_date_before_the_origin_cannot_be_predicted():
    arrivals = jc.Compartments([(None, "A", lambda t, s, p: p["a"])], lambda p: {"A": 0})
    stated = (arrivals.ode("->A", period=7), pd.date_range("2020-01-08", periods=5, freq="7D"))
    data = ([69, 72, 70, 68, 71], {"a": (0, 99)})
    fit = jc.calibrate(jc.Problem(*stated, *data, origin="2020-01-01"), LS)
    assert not fit.warnings
    assert fit.predict(["2020-03-01"]).mean == pytest.approx([70])
    with pytest.raises(ValueError, match="starts at time 0"):
        fit.predict(["2019-12-01"])


def test_binomial_pitfalls():
    trials, y = np.arange(20, 50), np.round(5 + 6 * X)
    fit = fit_of(line, method=jc.MaximumLikelihood(), y=y, noise=jc.noise.Binomial(trials))
    assert list(fit.predict([X[0], 1.0]).upper < 20) == [True, False]  # trials unknown at x = 1
    tiny = {"a": (0, 0.3), "b": (0, 0.3)}
    assert warned(fit_of(line, tiny, y=y, noise=jc.noise.Binomial(trials)), "probability")


@pytest.mark.parametrize(
    "method",
    [jc.MaximumLikelihood(), jc.Bayes(draws=100, chains=2, warmup=50)],
    ids=["ml", "bayes"],
)
def test_noise_that_grows_with_the_mean_is_reported(method):
    mean = growth(X, {"a": 1, "b": 2})
    proportional = fit_of(growth, method=method, y=mean * noisy(np.ones(len(X)), 0.1))
    assert warned(proportional, "scatter", "noise model")
    assert not warned(fit_of(growth, method=method, y=noisy(mean, 1)), "scatter")

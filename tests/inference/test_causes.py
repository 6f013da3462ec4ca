"""A failure names its cause and the remedy: once, and before its symptoms."""

import datetime

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from curves import BOX, X, line, noisy, warned

import jaxcal as jc

LS = jc.LeastSquares()
WIDE = {"a": (-1e3, 1e3), "b": (-1e3, 1e3)}


def three_points(sd):
    return jc.Problem(line, [0, 1, 2], [1.2, 4.6, 7.8], WIDE, noise=jc.noise.Gaussian(sd))


def test_a_given_sd_is_used_or_else_named():
    fit = jc.calibrate(three_points(100), LS)
    assert warned(fit, "you gave was not used", "covariance='classical'", "jc.MaximumLikelihood()")
    for method in (jc.LeastSquares(covariance="classical"), jc.MaximumLikelihood()):
        fit = jc.calibrate(three_points(100), method)
        assert fit.stderr["b"] == pytest.approx(100 / np.sqrt(2))
        assert not fit.warnings


def test_an_sd_that_the_residuals_bear_out_needs_no_warning():
    problem = jc.Problem(line, X, noisy(1 + 2 * X), BOX, noise=jc.noise.Gaussian(0.2))
    assert not jc.calibrate(problem, LS).warnings


def test_uneven_sds_that_are_not_weights_are_named():
    sd = 0.02 + X**2 / 10
    problem = jc.Problem(line, X, noisy(1 + 2 * X, sd), BOX, noise=jc.noise.Gaussian(sd))
    assert warned(jc.calibrate(problem, LS), "not used to weight")
    assert not jc.calibrate(problem, jc.LeastSquares(weights=1 / sd**2)).warnings


@pytest.mark.parametrize(
    "observe", ["S->I", lambda s, p: 1.0 * s["S->I"]], ids=["named", "function"]
)
def test_weekly_counts_from_the_default_origin(observe):
    ode = jc.models.sir().ode(observe, period=7)
    truth = {"beta": 0.3, "gamma": 0.2, "N": 1e5, "I_init": 50}
    y = np.random.default_rng(0).poisson(ode(7.0 * np.arange(1, 21), truth))
    dates = pd.date_range("2021-01-08", periods=20, freq="7D")
    stated = (lambda x, p: ode(x, p), dates, y, truth | {"beta": (0.1, 1), "I_init": (1, 1000)})
    method = jc.MaximumLikelihood()
    assert "origin" in jc.calibrate(jc.Problem(*stated, noise="poisson"), method).warnings[0]
    fit = jc.calibrate(jc.Problem(*stated, noise="poisson", origin="2021-01-01"), method)
    assert abs(fit.estimate["I_init"] - 50) < 3 * fit.stderr["I_init"] < 10
    assert not fit.warnings


def logistic(**options):
    return jc.ODE(lambda t, n, p: p["r"] * n * (1 - n / p["K"]), lambda p: p["start"], **options)


def test_calendar_years_without_t0():
    years = np.arange(1900.0, 1921)
    y = noisy(100 / (1 + 19 * np.exp(-0.4 * (years - 1900))), 1)
    box = {"r": (0.01, 2), "K": (10, 300), "start": (1, 50)}
    (warning,) = jc.calibrate(jc.Problem(logistic(), years, y, box), LS).warnings
    assert "t0=1900" in warning
    assert not jc.calibrate(jc.Problem(logistic(t0=1900), years, y, box), LS).warnings


def relaxing(**options):
    """Stiff when `a` is large."""
    return jc.ODE(
        lambda t, y, p: p["a"] * (p["b"] * jnp.cos(t) - y), lambda p: 0.0, max_steps=60, **options
    )


def test_a_step_limit_inside_the_posterior():
    y = noisy(np.cos(X), 0.1)
    problem = jc.Problem(relaxing(), X, y, {"a": (1, 60), "b": (0, 2)})
    with pytest.warns(RuntimeWarning, match="slow"):
        fit = jc.calibrate(problem, jc.Bayes(None, 200, chains=2, warmup=100))
    assert all(part in fit.warnings[0] for part in ("60 steps", "solver='stiff'", "max_steps"))
    assert not warned(fit, "target_accept")
    assert sum("max_steps" in warning for warning in fit.warnings) == 1


def test_a_step_limit_that_stops_the_search():
    problem = jc.Problem(relaxing(), X, np.cos(X), {"a": (1, 1e3), "b": (0, 2)})
    with pytest.warns(RuntimeWarning, match="slow.*solver='stiff'"):
        (warning,) = jc.calibrate(problem, LS).warnings
    assert all(part in warning for part in ("60 steps", "solver='stiff'", "max_steps"))
    with pytest.raises(RuntimeError, match=r"every point.*solver='stiff'"):
        jc.calibrate(jc.Problem(relaxing(), X, np.cos(X), {"a": (1e4, 1e5), "b": (0, 2)}), LS)


def impedance(x, p):
    return p["a"] + 1j * p["b"] * x


@pytest.mark.parametrize(
    "attempt",
    [
        lambda: jc.calibrate(jc.Problem(impedance, X, X, BOX)),
        lambda: jc.calibrate(jc.Problem(impedance, X, X, BOX), jc.RejectionABC(20, 100)),
        lambda: jc.calibrate(jc.Problem(jc.external(impedance), X, X, BOX), LS),
        lambda: jc.calibrate(jc.StochasticProblem(lambda key, p: impedance(X, p), X, BOX)),
        lambda: jc.run_design(impedance, BOX, x=X),
        lambda: jc.objectives.least_squares({"a": 1, "b": 1}, impedance, X, X),
        lambda: jc.objectives.least_squares({"a": 1, "b": 1}, line, X, 1j * X),
        lambda: jc.ODE(lambda t, y, p: 1j * y, lambda p: 1.0)(X, {}),
        lambda: jc.Problem(line, X, X + 1j, BOX),
        lambda: jc.Problem(line, X, pd.Series(X + 1j), BOX),
        lambda: jax.jit(lambda y: jc.Problem(line, X, y, BOX).y)(X + 1j),
    ],
)
def test_complex_values_are_refused(attempt):
    with pytest.raises((TypeError, ValueError), match=r"complex.*two outputs"):
        attempt()


@pytest.mark.parametrize("method", [jc.MaximumLikelihood(), jc.L2()], ids=["ml", "l2"])
def test_an_sd_may_be_missing_beside_a_missing_y(method):
    y, sd, kept = noisy(1 + 2 * X), 0.1 + X / 10, np.arange(len(X)) != 7
    holes = [np.where(kept, column, np.nan) for column in (y, sd)]
    fit, expected = (
        jc.calibrate(jc.Problem(line, X, holes[0], BOX, noise=jc.noise.Gaussian(one)), method)
        for one in (holes[1], sd)
    )
    np.testing.assert_allclose(fit.summary(), expected.summary(), rtol=1e-3)
    with pytest.raises(ValueError, match=r"row 7.*NaN"):
        jc.Problem(line, X, y, BOX, noise=jc.noise.Gaussian(holes[1]))


def test_a_function_written_for_curve_fit():
    with pytest.raises(TypeError, match=r"lambda x, p: function\(x, p\['a'\], p\['b'\]\)"):
        jc.Problem(lambda x, a, b: a + b * x, X, X, BOX)


@pytest.mark.parametrize(
    "spans", [pd.to_timedelta(X, "D"), [datetime.timedelta(days=day) for day in X]]
)
def test_the_unit_of_time_spans_is_stated(spans):
    fit = jc.calibrate(jc.Problem(line, spans, 1 + 2 * X, BOX), LS)
    assert fit.estimate["b"] == pytest.approx(2)
    assert "x in days" in str(fit).splitlines()[0]


def test_a_jump_at_a_time_worked_out_from_parameters():
    def delayed(jump):
        return jc.ODE(lambda t, y, p: 1.0 * (t > p["lag"] + 12), lambda p: 0.0, jumps=[jump])

    with pytest.raises(ValueError, match=r"'lag\+12'.*give a function"):
        delayed("lag+12")([20], {"lag": 3})
    value, slope = jax.value_and_grad(
        lambda lag: delayed(lambda p: p["lag"] + 12)([20], {"lag": lag})[0]
    )(3.0)
    assert (value, slope) == pytest.approx((5, -1))

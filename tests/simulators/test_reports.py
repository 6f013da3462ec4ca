"""Reporting delays, and the periods that counts cover."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from curves import warned
from hypothesis import given
from hypothesis import strategies as st

import jaxcal as jc

# By time t, a · t² / 2 have arrived.
ARRIVALS = jc.Compartments([(None, "A", lambda t, s, p: p["a"] * t)], lambda p: {"A": 0})
WEIGHTS = np.array([0.1, 0.0, 0.4, 0.3, 0.1])
DELAYED = ARRIVALS.ode("->A", period=3, delay=lambda p: p["w"])


def reported(x, p):
    def total(t):
        return p["a"] * jnp.maximum(t[:, None] - np.arange(5), 0) ** 2 / 2 @ p["w"]

    return total(x) - total(x - 3)


def with_gradient(simulator):
    return jax.jit(lambda x, p: (simulator(x, p), jax.grad(lambda p: simulator(x, p) @ x)(p)))


OURS, EXACT = with_gradient(DELAYED), with_gradient(reported)


@given(st.lists(st.integers(0, 20) | st.floats(0, 60), min_size=6, max_size=6))
def test_a_delay_is_a_convolution_at_any_times(times):
    x, p = np.array(times, float), {"a": 2.0, "w": WEIGHTS}
    for found, expected in zip(*(jax.tree.leaves(f(x, p)) for f in (OURS, EXACT)), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-6)


def test_times_that_depend_on_a_parameter_keep_their_own_derivatives():
    x, p = np.array([8.0, 9.0, 11.0]), {"a": 2.0, "w": WEIGHTS}
    found, expected = (
        jax.jacfwd(jax.jit(lambda v, f=f: f(v * x, p)))(1.0) for f in (DELAYED, reported)
    )
    np.testing.assert_allclose(found, expected, rtol=1e-6)


def test_fixed_weights_at_known_times_and_in_a_random_path():
    x, p = np.array([9.0, 2.0, 4.5]), {"a": 2.0, "w": WEIGHTS}
    ode = ARRIVALS.ode("->A", period=3, delay=WEIGHTS)
    np.testing.assert_allclose(ode(x, p), reported(x, p), rtol=1e-6)
    late = ARRIVALS.stochastic([3, 4, 5, 6], "->A", delay=[0, 0, 1])
    prompt = ARRIVALS.stochastic([1, 2, 3, 4, 5, 6], "->A")
    key = jax.random.key(0)
    np.testing.assert_array_equal(late(key, {"a": 50}), prompt(key, {"a": 50})[:4])


def test_uneven_reports_and_running_totals():
    reports = [31.0, 60.0, 91.0]
    totals = ARRIVALS.ode("->A", period=np.inf)(reports, {"a": 2.0})
    np.testing.assert_allclose(totals, np.square(reports), rtol=1e-6)
    counts = ARRIVALS.ode("->A", period=reports)([91, 31, 40], {"a": 2.0})
    np.testing.assert_allclose(counts, [91**2 - 60**2, 31**2, 40**2 - 31**2], rtol=1e-6)


def fit_of(period, dates, ends, **options):
    y = np.diff(np.square([0.0, *ends])) + np.sin(np.arange(len(ends)))
    problem = jc.Problem(ARRIVALS.ode("->A", period=period), dates, y, {"a": (0, 9)}, **options)
    return jc.calibrate(problem, jc.MaximumLikelihood())


def test_weekly_counts_agree_with_their_dates():
    sundays, ends = pd.date_range("2021-01-10", periods=6, freq="7D"), 7 * np.arange(1, 7)
    for dates in (sundays, sundays.to_period("W")):
        fit = fit_of(7, dates, ends)
        assert (fit.origin, fit.warnings) == (pd.Timestamp("2021-01-03"), [])
        assert fit.predict(dates[1:2]).mean == pytest.approx([14**2 - 7**2], rel=0.01)
    assert warned(fit_of(7, sundays, ends, origin="2021-01-09"), "earlier origin")
    assert warned(fit_of(None, sundays, ends), "7 days apart, but each count covers only 1")


def test_months_are_not_thirty_days():
    dates = pd.date_range("2021-01-31", periods=6, freq="ME")
    ends, origin = dates.day_of_year, "2020-12-31"
    assert warned(fit_of(30, dates, ends, origin=origin), "28 to 31 days apart")
    fit = fit_of(ends, dates, ends, origin=origin)
    assert (fit.estimate["a"], fit.warnings) == (pytest.approx(2, rel=1e-3), [])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"delay": 2}, r"give \[0, 0, 1\]"),
        ({"delay": [0.5, -0.1]}, "none negative"),
        ({"period": 0}, "positive"),
        ({"period": pd.date_range("2021", periods=3)}, "days since the problem's origin"),
    ],
)
def test_faulty_reports_get_a_sentence(options, message):
    with pytest.raises(ValueError, match=message):
        ARRIVALS.ode("->A", **options)

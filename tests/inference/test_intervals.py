"""Intervals reach their thresholds, or say that they did not."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from curves import BOX, X, line, line_problem, noisy, vector, warned
from saved import assert_reloads
from scipy import optimize, stats

import jaxcal as jc

LS, CLASSICAL = jc.LeastSquares(), jc.LeastSquares(covariance="classical")
# The population of the United States in millions, from the Census Bureau.
CENSUS = [3.929, 5.308, 7.240, 9.638, 12.866, 17.069, 23.192, 31.443, 38.558, 50.189, 62.980]
CENSUS += [76.212, 92.228, 106.022, 123.203, 132.165, 151.326, 179.323, 203.302, 226.542]
CENSUS += [248.710, 281.422]


def renewal_problem(folder):
    """Germany's daily cases, with log Rt linear between weekly knots."""
    totals = pd.read_csv(folder / "covid19" / "countries-aggregated.csv", index_col="Date")
    cases = totals[totals["Country"] == "Germany"]["Confirmed"].diff()["2020-03-02":][:98]
    days, knots = np.arange(98.0), 7.0 * np.arange(15)
    serial = np.diff(stats.gamma.cdf(np.arange(15), 4, scale=1.25))

    def log_rt(day, p):
        return jnp.interp(day, knots, jnp.stack([p[f"r{k}"] for k in range(15)]))

    def renewal(x, p):
        def one_day(recent, log_r):
            new = jnp.exp(log_r) * (recent @ serial) / serial.sum()
            return jnp.roll(recent, 1).at[0].set(new), new

        path = jax.lax.scan(one_day, jnp.full(14, p["seed"]), log_rt(days, p))[1]
        return jnp.interp(x, days, path)

    box = {f"r{k}": (-2, 2) for k in range(15)} | {"seed": jc.Parameter(1, 1e3, log=True)}
    derived = {"Rt": lambda p: jnp.exp(log_rt(35.0, p))}
    return jc.Problem(renewal, days, cases, box, noise="negative_binomial", derived=derived)


def test_a_profile_among_many_parameters_runs_to_its_threshold(reference_data):
    problem = renewal_problem(reference_data)
    fit = jc.calibrate(problem, jc.MaximumLikelihood())
    profile, centre = fit.profile("Rt"), fit.estimate["Rt"]
    assert profile.reached == (True, True)
    # Day 35 is a knot, so its Rt can also be profiled as a parameter, or held at an end.
    assert profile.interval == pytest.approx(np.exp(fit.profile("r5").interval), rel=0.01)
    rises = np.interp(profile.interval, profile.values, profile.objective) - profile.objective.min()
    assert rises[0] == pytest.approx(rises[1], rel=0.05)
    assert profile.interval[0] < centre - fit.stderr["Rt"] < centre + fit.stderr["Rt"]
    assert centre + 1.5 * fit.stderr["Rt"] < profile.interval[1]


def test_a_profile_through_interpolation_is_the_exact_one():
    derived = {"between": lambda p: jnp.exp(jnp.interp(0.3, X[::29], jnp.array([p["a"], p["b"]])))}
    problem = line_problem(derived=derived, noise=jc.noise.Gaussian(2))
    fit = jc.calibrate(problem, jc.MaximumLikelihood())
    design, share = np.column_stack([X**0, X]), (0.3 - X[0]) / (X[-1] - X[0])
    weights = np.array([1 - share, share])
    centre = weights @ np.linalg.lstsq(design, problem.y)[0]
    sd = 2 * np.sqrt(weights @ np.linalg.inv(design.T @ design) @ weights)
    expected = np.exp(stats.norm.interval(0.95, centre, sd))
    assert fit.profile("between").interval == pytest.approx(expected, rel=0.01)


def test_an_end_that_is_not_reached_is_not_given_as_a_limit():
    def fragile(x, p):
        return jnp.where(p["b"] > 2.1, jnp.nan, line(x, p))

    box, noise = {"a": (1.2, 9), "b": (0, 9)}, jc.noise.Gaussian(2)
    fit = jc.calibrate(jc.Problem(fragile, X, 1 + 2 * X, box, noise=noise), jc.MaximumLikelihood())
    assert fit.profile("b").reached == (True, False)
    assert fit.profile("a").reached == (True, True)  # a bound is an end
    with pytest.warns(RuntimeWarning, match="unknown"):
        assert fit.interval("b")[1] == 9
    assert "not reached) profile" in str(fit)
    with pytest.warns(RuntimeWarning, match="unknown"):
        assert assert_reloads(fit).profile("b").reached == (True, False)


def with_peak(influenza, noise):
    days = np.arange(0, 14, 0.05)

    def curve(p):
        return influenza.simulator(days, p)

    derived = {
        "peak": lambda p: jnp.asarray(days)[jnp.argmax(curve(p))],
        "smooth": lambda p: jax.nn.softmax(curve(p)) @ days,
    }
    stated = (influenza.simulator, influenza.x, influenza.y, influenza.parameters)
    return jc.Problem(*stated, noise=noise, derived=derived)


@pytest.mark.parametrize("method", [jc.MaximumLikelihood(), jc.L2()], ids=["ml", "l2"])
def test_the_day_of_a_peak(influenza, method):
    fit = jc.calibrate(with_peak(influenza, "poisson"), method)
    assert fit.interval("peak") == pytest.approx(fit.interval("smooth"), abs=0.06)
    assert fit.diagnostics["from_draws"] == ("peak",)
    if isinstance(method, jc.MaximumLikelihood):
        assert fit.interval("peak") == pytest.approx((5.95, 6.75), abs=0.11)  # two grid steps


def test_a_steep_quantity_is_profiled_and_not_drawn():
    box, derived = BOX | {"b": (0.01, 9)}, {"time": lambda p: 1 / p["b"]}
    fit = jc.calibrate(line_problem(box, derived=derived, noise=jc.noise.Gaussian(2.5)), CLASSICAL)
    assert "from_draws" not in fit.diagnostics
    assert fit.interval("time") == pytest.approx(1 / np.array(fit.interval("b"))[::-1], rel=0.03)


def test_a_rounded_quantity_is_no_surer_than_its_parameters():
    derived = {"rounded": lambda p: jnp.round(p["a"])}
    box = {"a": (1, 9), "b": (0.1, 9)}
    ridge = jc.Problem(lambda x, p: p["a"] * p["b"] * x, X, noisy(2 * X), box, derived=derived)
    assert jc.calibrate(ridge, LS).interval("rounded") == (1, 9)
    exact = jc.Problem(line, X[:2], [3, 4], BOX, derived=derived)
    assert jc.calibrate(exact, LS).interval("rounded") == (-np.inf, np.inf)


@pytest.mark.parametrize(
    "quantity",
    [
        lambda p: jnp.round(p["b"], 2),
        lambda p: jnp.maximum(p["b"], 2 * p["a"]),
        lambda p: jnp.abs(p["b"] - 2),
        lambda p: p["a"] + 0.5 * (p["b"] > 2),
    ],
    ids=["round", "max", "abs", "jump"],
)
def test_a_quantity_that_is_not_smooth_has_the_quantiles_of_its_draws(quantity):
    design = np.column_stack([X**0, X])
    residuals = noisy(0 * X) - design @ np.linalg.lstsq(design, noisy(0 * X))[0]
    problem = jc.Problem(
        line,
        X,
        1 + 2.01 * X + residuals,
        BOX,
        noise=jc.noise.Gaussian(0.2),
        derived={"q": quantity},
    )
    fit = jc.calibrate(problem, CLASSICAL)
    covariance = 0.04 * np.linalg.inv(design.T @ design)
    a, b = np.random.default_rng(0).multivariate_normal([1, 2.01], covariance, 100_000).T
    values = np.asarray(quantity({"a": a, "b": b}))
    tolerance = 0.2 * values.std()
    assert fit.interval("q") == pytest.approx(np.quantile(values, [0.025, 0.975]), abs=tolerance)
    assert fit.stderr["q"] == pytest.approx(values.std(), rel=0.05)
    assert_reloads(fit)


@pytest.mark.parametrize("method", [CLASSICAL, LS, jc.L2()], ids=["classical", "sandwich", "l2"])
def test_a_logistic_curve_short_of_its_plateau_is_identified(method):
    def logistic(x, p):
        return p["K"] / (1 + jnp.exp((p["m"] - x) / p["s"]))

    years, names = np.arange(1790.0, 2001, 10), ["K", "m", "s"]
    box = {"K": (100, 2000), "m": (1800, 2200), "s": (5, 200)}
    fit = jc.calibrate(jc.Problem(logistic, years, CENSUS, box), method)
    assert not fit.diagnostics["ridges"]
    assert not warned(fit, "identify")
    if method is CLASSICAL:
        np.testing.assert_allclose(vector(fit.estimate, names), [441, 1976.6, 46.3], atol=0.2)
        _, covariance = optimize.curve_fit(
            lambda x, k, m, s: k / (1 + np.exp((m - x) / s)), years, CENSUS, [400, 1980, 50]
        )
        np.testing.assert_allclose(vector(fit.stderr, names), np.diag(covariance) ** 0.5, rtol=1e-3)
        assert not fit.warnings


def test_printing_stops_profiling_when_its_time_is_up(monkeypatch, capsys):
    fit = jc.calibrate(line_problem(BOX | {"a": (1.5, 9)}), LS, progress=True)
    capsys.readouterr()
    with monkeypatch.context() as slow:
        clock = itertools.count(step=3.0)  # each reading takes three seconds
        slow.setattr("jaxcal.results.walking.monotonic", lambda: next(clock))
        assert "not profiled yet" in str(fit)
        assert "fit.summary() finishes them" in fit._repr_html_()
        assert next(clock) < 40
        fit.summary()
    assert "profiles" in capsys.readouterr().err
    assert "not profiled yet" not in str(fit)

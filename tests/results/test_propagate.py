"""Bands for any function of the parameters."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from curves import BOX, X, decay, line, line_problem, noisy
from numpyro import distributions as dist
from saved import assert_reloads
from scipy import stats

import jaxcal as jc

ML = jc.MaximumLikelihood()


@pytest.fixture(scope="module")
def straight():
    return jc.calibrate(line_problem(BOX | {"c": jc.Fixed([1.0, 2.0])}), ML)


def ends(band):
    return np.array([band.lower, band.upper])


def assert_near(found, expected, share=0.05):
    """Within a share of the interval's width."""
    assert np.all(np.abs(found - np.array(expected)) <= share * np.diff(expected, axis=0))


def test_a_line_has_the_band_of_linear_regression(straight):
    y, design = noisy(1 + 2 * X), np.column_stack([X**0, X])
    beta, (squares,) = np.linalg.lstsq(design, y)[:2]
    sd = np.sqrt(squares / 28 * np.diag(design @ np.linalg.pinv(design)))
    for level in (0.95, 0.5):
        band = straight.propagate(lambda p: line(X, p), level)
        assert_near(ends(band), stats.t.interval(level, 28, design @ beta, sd), 0.02)
    np.testing.assert_allclose(band.estimate, design @ beta, rtol=1e-6)
    assert band.draws.shape == (1000, 30)


def test_functions_that_jax_cannot_trace_or_that_are_random(straight):
    def crossing(p):
        return {"day": int(np.argmax(line(np.arange(999.0), p) > 100)), "c": p["c"]}

    band, exact = (
        straight.propagate(crossing),
        straight.propagate(lambda p: (100 - p["a"]) / p["b"]),
    )
    assert [band.lower["day"], band.upper["day"]] == list(np.ceil(ends(exact)))
    np.testing.assert_array_equal(band.upper["c"], [1, 2])
    rng = np.random.default_rng(0)
    for function in (lambda p: 0 * p["a"] + rng.normal(), lambda key, p: jax.random.normal(key)):
        assert_near(ends(straight.propagate(function)), [-1.96, 1.96], 0.07)


def test_a_bound_is_respected():
    fit = jc.calibrate(jc.Problem(line, X, noisy(1 - 0.03 * X), BOX | {"b": (0, 10)}), ML)
    band = fit.propagate(lambda p: jnp.sqrt(p["b"]))
    assert fit.diagnostics["on_bound"] == ("b",)
    assert band.lower == 0 < band.upper
    assert band.upper**2 == pytest.approx(fit.interval("b")[1], rel=0.4)


def product(x, p):
    return p["a"] * p["b"] * x


def test_a_curved_ridge_is_followed_and_is_saved():
    fit = jc.calibrate(jc.Problem(product, X, noisy(2 * X), {"a": (0.1, 10), "b": (0.1, 10)}), ML)
    alone = jc.calibrate(jc.Problem(product, X, noisy(2 * X), {"a": (0.1, 10), "b": 1}), ML)
    for one in (fit, assert_reloads(fit)):
        band = one.propagate(lambda p: {"a": p["a"], "product": p["a"] * p["b"]})
        assert (band.lower["a"], band.upper["a"]) == pytest.approx((0.2, 10), rel=0.05)
        assert_near([band.lower["product"], band.upper["product"]], alone.interval("a"), 0.15)
        assert np.mean(band.draws["a"] > 5) > 0.1 < np.mean(band.draws["a"] < 0.4)


def test_an_endless_ridge_keeps_what_is_known():
    endless = dict.fromkeys("ab", jc.Parameter(start=1.0))
    problem = jc.Problem(
        lambda x, p: (p["a"] + p["b"]) * x,
        X,
        noisy(2 * X),
        endless,
        derived={"sum": lambda p: p["a"] + p["b"]},
    )
    fit = jc.calibrate(problem, ML)
    assert_near(ends(fit.propagate(lambda p: p["a"] + p["b"])), fit.interval("sum"), 0.15)
    assert fit.propagate(lambda p: p["a"]).upper > 1e5


def test_a_costly_ridge_keeps_what_is_known():
    box, method = {"a": (0.2, 5), "b": (0.2, 5)}, jc.MaximumLikelihood(starts=2)
    fit = jc.calibrate(jc.Problem(jc.external(product), X, noisy(2 * X), box), method)
    alone = jc.calibrate(jc.Problem(product, X, noisy(2 * X), {"a": (0.1, 10), "b": 1}), ML)
    assert_near(ends(fit.propagate(lambda p: p["a"] * p["b"])), alone.interval("a"), 0.15)
    assert np.ptp(fit.propagate(lambda p: p["a"]).draws) > 4


def test_beside_a_pytree_bounds_still_hold():
    tree = jc.Parameter(start={"a": np.zeros(1)})
    simulator = lambda x, p: p["tree"]["a"] + p["b"] * x  # noqa: E731
    fit = jc.calibrate(
        jc.Problem(simulator, X, noisy(1 - 0.03 * X), {"tree": tree, "b": (0, 9), "idle": (0, 1)}),
        ML,
    )
    band = fit.propagate(lambda p: jnp.array([p["b"], p["idle"], simulator(1.05, p)[0]]))
    assert_near(ends(band)[:, 1], [0, 1])
    assert band.lower[0] == 0 < band.upper[0]
    assert_near(
        ends(band)[:, 2],
        stats.norm.interval(0.95, band.estimate[2], fit.predict([1.05]).sd[0]),
        0.1,
    )


def test_a_curved_likelihood_matches_its_posterior_on_a_grid():
    x = np.linspace(1, 3, 12)
    y, noise = noisy(5 * np.exp(-x), 0.3), jc.noise.Gaussian(0.3)
    fit = jc.calibrate(jc.Problem(decay, x, y, {"a": (0, 60), "b": (0, 5)}, noise=noise), ML)
    a, b = np.meshgrid(np.linspace(0, 60, 900), np.linspace(0, 5, 900))
    weights = np.exp(-np.sum((a[..., None] * np.exp(-b[..., None] * x) - y) ** 2, axis=-1) / 0.18)
    for at in (0.0, 1.0):
        exact = np.quantile(
            a * np.exp(-b * at), [0.025, 0.975], weights=weights, method="inverted_cdf"
        )
        band = fit.propagate(lambda p, at=at: decay(at, p), draws=4000)
        assert_near(np.quantile(band.draws, [0.025, 0.975]), exact, 0.1)


def test_a_wrong_simulator_keeps_the_sandwich():
    y = noisy(1 + 2 * X, 0.02 + X**4 / 10)
    fit = jc.calibrate(jc.Problem(line, X, y, BOX), jc.LeastSquares())
    for name in "ab":
        assert_near(ends(fit.propagate(lambda p, name=name: p[name])), fit.interval(name))


def test_an_external_simulator_on_a_bound():
    y, box = noisy(1 - 0.03 * X), BOX | {"b": (0, 10)}
    fit = jc.calibrate(jc.Problem(jc.external(line), X, y, box), jc.MaximumLikelihood(starts=2))
    for name in "ab":
        assert_near(ends(fit.propagate(lambda p, name=name: p[name])), fit.interval(name), 0.15)


def by_group(x, p):
    return p["effect"][x.astype(int)]


def test_random_effects_match_their_posterior():
    """With the mean and the log of the scale flat, that is a mixture of normal laws."""
    group, rng = np.repeat(np.arange(12.0), 4), np.random.default_rng(1)
    y = rng.normal(rng.normal(3, 1, 12).repeat(4), 1.0)
    parameters = {"mu": (-20, 20), "tau": (0, 20)}
    parameters["effect"] = lambda p: dist.Normal(p["mu"], p["tau"]).expand([12])
    fit = jc.calibrate(jc.Problem(by_group, group, y, parameters, noise=jc.noise.Gaussian(1.0)))
    means, taus = y.reshape(12, 4).mean(axis=1), np.linspace(0.01, 6, 600)
    logs = -5.5 * np.log(taus**2 + 0.25) - 6 * means.var() / (taus**2 + 0.25) - np.log(taus)
    tau = rng.choice(taus, (20_000, 1), p=np.exp(logs) / np.exp(logs).sum())
    mu, kept = rng.normal(means.mean(), np.sqrt((tau**2 + 0.25) / 12)), tau**2 / (tau**2 + 0.25)
    effects = rng.normal(mu + kept * (means - mu), np.sqrt(kept / 4))
    band = fit.propagate(lambda p: jnp.append(p["effect"], p["effect"].max()))
    exact = np.quantile(np.column_stack([effects, effects.max(axis=1)]), [0.025, 0.975], axis=0)
    assert_near(ends(band), exact, 0.1)
    assert_near(ends(fit.propagate(lambda p: p["tau"])), fit.interval("tau"), 0.1)


def test_failures_and_mistakes_are_explained(straight):
    with pytest.warns(RuntimeWarning, match=r"NaN for 50\d of 1000|NaN for 49\d of 1000"):
        straight.propagate(lambda p: jnp.log(p["a"] - straight.estimate["a"]))
    for function, message in [
        (line, r"lambda p: simulator\(x, p\)"),
        (lambda p: p["A"], "asks for 'A'"),
        (lambda p: None, "must return a number"),
        (lambda p: np.zeros(1 + int(p["a"] > straight.estimate["a"])), "for one draw and"),
        (3.0, "takes a function of p"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            straight.propagate(function)


def test_a_band_plots_itself(straight):
    dates = pd.date_range("2020-03-01", periods=30)
    band = straight.propagate(lambda p: line(X[:, None], p) * p["c"])
    (axes,) = band.plot(dates, label=["$one", "two$"]).axes
    straight.propagate(lambda p: line(X, p) / 2).plot(dates, label="halved", ax=axes).canvas.draw()
    assert [text.get_text() for text in axes.get_legend().get_texts()] == ["$one", "two$", "halved"]
    np.testing.assert_allclose(axes.lines[1].get_ydata(), band.estimate[:, 1])
    mixed = straight.propagate(lambda p: {"a": p["a"], "lines": line(X[:, None], p) * p["c"]})
    number, lines = mixed.plot(label=["one", "two"]).axes
    assert number.get_legend() is None
    assert [text.get_text() for text in lines.get_legend().get_texts()] == ["one", "two"]
    assert all(panel.get_legend() is None for panel in mixed.plot().axes)
    with pytest.raises(ValueError, match="one name, or 2 of them"):
        mixed.plot(label=["one", "two", "three"])
    with pytest.raises(ValueError, match="x has 3 values"):
        band.plot([1, 2, 3])
    plt.close("all")

"""Both methods against the exact likelihood of a linear Gaussian model."""

import pickle
from typing import NamedTuple

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from hidden_models import autoregression, kalman
from numpyro import distributions as dist

import jaxcal as jc

TIMES = np.cumsum(np.random.default_rng(0).uniform(0.5, 1.5, 20))
PROCESS = autoregression(TIMES)
PATH = np.asarray(PROCESS(jax.random.key(3), {"phi": 0.6, "sigma": 2.0}))
Y = np.where(np.arange(20) == 7, np.nan, PATH + np.random.default_rng(1).normal(0, 1.5, 20))
GRID = dict(zip(("sigma", "noise_sd"), np.mgrid[0.1:8:400j, 1:4:200j], strict=True))
DERIVED = {"ratio": lambda p: p["sigma"] / p["noise"], "above": lambda p: 1.0 * (p["sigma"] > 2)}


def problem(y=Y, **changed):
    parameters = {"phi": 0.6, "sigma": (0.1, 8), "noise": (1, 4)} | changed
    options = {"noise": lambda mean, p: dist.Normal(mean, p["noise"]), "derived": DERIVED}
    return jc.StochasticProblem(PROCESS, y, parameters, origin="2024-01-01", **options)


def exact(times=TIMES, y=Y):
    return kalman(times, y, 0.6 + 0 * GRID["sigma"], **GRID)


@pytest.fixture(scope="module")
def maximum():
    return jc.calibrate(problem(), jc.IteratedFiltering(starts=2, iterations=15))


@pytest.fixture(scope="module")
def posterior():
    return jc.calibrate(problem(sigma=jc.Parameter(0.1, 8, prior=dist.Exponential(0.7))))


def weights():
    found = np.exp(exact()[0] - 0.7 * GRID["sigma"])
    return found / found.sum()


def test_the_maximum_and_its_profiles_are_the_exact_ones(maximum):
    surface, found = exact()[0], maximum.diagnostics
    at_estimate = kalman(TIMES, Y, 0.6, maximum.estimate["sigma"], maximum.estimate["noise"])[0]
    assert (
        surface.max() - at_estimate < 0.1 and found["converged"] and found["finished_by_gradient"]
    )
    assert abs(found["log_likelihood"] - at_estimate) < 4 * found["log_likelihood_stderr"] < 0.4
    assert found["aic"] == pytest.approx(4 - 2 * found["log_likelihood"])
    ratio = GRID["sigma"] / GRID["noise_sd"]
    for name, values in (("sigma", GRID["sigma"]), ("noise", GRID["noise_sd"]), ("ratio", ratio)):
        # Each end is where the exact profile has fallen by 1.92, to within Monte Carlo error.
        near, far = (values[surface > surface.max() - fall] for fall in (1.4, 2.6))
        low, high = maximum.interval(name)
        assert far.min() - 0.02 <= low <= near.min() + 0.02, name
        assert near.max() - 0.02 <= high <= far.max() + 0.02, name
    assert found["from_draws"] == ("above",) and maximum.interval("above") == (0, 1)
    assert all(
        profile.loss_unit > 1
        for (n, _), profile in maximum._uncertainty.paths.items()
        if n != "above"
    )


def test_the_posterior_is_the_exact_one(posterior):
    assert posterior.diagnostics["converged"] and posterior.diagnostics["log_likelihood_sd"] < 1.7
    for name, values in zip(("sigma", "noise"), GRID.values(), strict=True):
        mean, ess = np.sum(weights() * values), posterior.diagnostics["ess"][name]
        sd = np.sqrt(np.sum(weights() * (values - mean) ** 2))
        assert abs(posterior.estimate[name] - mean) < 4 * sd / np.sqrt(ess) and ess > 250
        assert posterior.stderr[name] == pytest.approx(sd, rel=4 / np.sqrt(2 * ess))


def test_states_and_forecasts_are_the_exact_ones(posterior):
    later = TIMES[-1] + np.array([0.5, 4])
    _, means, variances = exact(np.append(TIMES, later), np.append(Y, [np.nan] * 2))
    mean = np.sum(weights() * means, axis=(1, 2))[-3:]
    sd = np.sqrt(np.sum(weights() * (variances + means**2), axis=(1, 2))[-3:] - mean**2)
    found, band = posterior.predict(np.append(TIMES[-1], later)), posterior.states()
    np.testing.assert_allclose(found.mean, mean, atol=0.15 * sd.max())
    np.testing.assert_allclose(found.sd, sd, rtol=0.12)
    whole = np.sqrt(sd**2 + np.sum(weights() * GRID["noise_sd"] ** 2))
    np.testing.assert_allclose(found.upper - found.lower, 3.92 * whole, rtol=0.12)
    # The missing value's state is told by the data on both sides of it.
    moved = (
        np.exp(-np.abs(TIMES - TIMES[:, None]) * -np.log(0.6))
        * posterior.estimate["sigma"] ** 2
        / 0.64
    )
    seen = ~np.isnan(Y)
    smoothed = moved[7, seen] @ np.linalg.solve(
        moved[seen][:, seen] + posterior.estimate["noise"] ** 2 * np.eye(19), Y[seen]
    )
    assert band.estimate[7] == pytest.approx(smoothed, abs=0.3) and band.draws.shape[1:] == (20,)
    assert np.mean((band.lower < PATH) & (band.upper > PATH)) >= 0.8
    assert posterior.predict(["2024-01-30"]).sd > found.sd[0]
    with pytest.raises(ValueError, match=r"not at 0\.1"):
        posterior.predict([0.1])


@pytest.mark.parametrize("name", ["maximum", "posterior"])
def test_a_fit_is_saved_and_plotted(name, request, tmp_path):
    fit, at = request.getfixturevalue(name), [TIMES[-1], TIMES[-1] + 0.5, TIMES[-1] + 4]
    fit.save(tmp_path / "fit.nc")
    bare, whole = jc.load(tmp_path / "fit.nc"), jc.load(tmp_path / "fit.nc", problem=problem())
    assert repr(bare) == repr(fit) == repr(pickle.loads(pickle.dumps(fit)))
    np.testing.assert_array_equal(bare.states().upper, fit.states().upper)
    np.testing.assert_array_equal(whole.predict(at).upper, fit.predict(at).upper)
    with pytest.raises(ValueError, match="problem="):
        bare.predict(at)
    with pytest.raises(ValueError, match="not the process"):
        jc.load(tmp_path / "fit.nc", autoregression(TIMES + 1))
    data, ess = bare.plot().axes
    filtered = kalman(TIMES, Y, 0.6, fit.estimate["sigma"], fit.estimate["noise"])[1]
    assert np.mean(np.abs(data.lines[0].get_ydata() - filtered)) < 0.15
    np.testing.assert_array_equal(ess.lines[0].get_ydata(), fit.diagnostics["filter_ess"])
    assert len(bare.plot("states").axes) == 1
    band = bare.propagate(lambda p: p["sigma"])
    np.testing.assert_allclose([band.lower, band.upper], fit.interval("sigma"), atol=0.5)
    plt.close("all")


def counts(y, bounds, noise="poisson"):
    """A mean of a · b, which varies a little."""

    def step(key, x, start, end, p):
        return p["a"] * p["b"] * jnp.round(10 + jax.random.normal(key)) * (end < p["last"])

    process = jc.Markov(lambda key, p: 0.0, step, np.arange(1, 13))
    return jc.StochasticProblem(process, y, {"last": 99} | bounds, noise=noise)


QUICK = jc.IteratedFiltering(40, starts=2, iterations=10)
EVEN = [19, 22, 15, 25, 20, 17, 21, 26, 18, 20, 23, 14]


def test_a_ridge_is_named_and_what_it_leaves_alone_is_not(capsys):
    fit = jc.calibrate(counts(EVEN, {"a": (0, 1), "b": (0, 100)}), QUICK, progress=True)
    assert "filters" in capsys.readouterr().err
    assert fit.diagnostics["ridges"] == (("a", "b"),) and fit.interval("a")[1] == 1
    assert fit.warnings[0].startswith("a is weakly identified") and len(fit.warnings) == 2
    band = fit.propagate(lambda p: p["a"] * p["b"])
    np.testing.assert_allclose([band.lower, band.upper], [1.74, 2.3], atol=0.12)


def test_doubtful_fits_say_why():
    bounds = {"a": (0, 1), "b": (0, 100)}
    wild = jc.calibrate(counts([5, 42, 8, 35, 40, 7, 9, 38, 6, 37, 20, 8], bounds), QUICK)
    assert any("scatter more" in one or "collapses at" in one for one in wild.warnings)
    with pytest.raises(RuntimeError, match=r"time 12 \(row 11, from 0\), where y = 14"):
        jc.calibrate(counts(EVEN, bounds | {"last": 12}), QUICK)


@pytest.mark.parametrize(
    ("changed", "message"),
    [
        ({"a": dist.Poisson(3)}, "whole numbers"),
        ({"a": lambda p: dist.Normal(p["b"])}, "ParticleMCMC"),
    ],
)
def test_what_iterated_filtering_cannot_take(changed, message):
    with pytest.raises(ValueError, match=message):
        jc.calibrate(counts(EVEN, {"b": (0, 1)} | changed), QUICK)


def test_a_random_effect_and_a_noise_setting_are_sampled(tmp_path):
    """The data fix a · b, and leave b to its prior."""
    effect = {"b": dist.Normal(1, 0.05), "a": lambda p: dist.LogNormal(p["b"], 1)}
    fit = jc.calibrate(counts(EVEN, effect, "gaussian"), jc.ParticleMCMC(400, chains=2, warmup=100))
    assert np.mean(fit.samples["a"] * fit.samples["b"]) == pytest.approx(2, abs=0.06)
    assert 2 < fit.estimate["noise_sd"] < 4.5 and fit.stderr["b"] == pytest.approx(0.05, rel=0.35)
    fit.save(tmp_path / "fit.nc")
    forecast = jc.load(tmp_path / "fit.nc", counts(EVEN, effect).simulate).predict([14])
    assert forecast.mean == pytest.approx(20, abs=0.7)
    assert forecast.noise_sd == pytest.approx(fit.estimate["noise_sd"], rel=0.2)


@pytest.mark.parametrize(
    "method",
    [jc.RejectionABC(300, 20_000), jc.ImportanceResampling(300, 20_000)],
    ids=["abc", "weights"],
)
def test_likelihood_free_methods_add_the_noise(method):
    """The mean of 12 counts of mean 20 and variance 24 has an sd of 1.41; without noise, 0.58."""
    process = counts(EVEN, {"a": (0, 1)}).simulate
    parameters = {"a": (1, 3), "b": 1, "last": 99}
    fit = jc.calibrate(
        jc.StochasticProblem(process, EVEN, parameters, noise="poisson", summary=jnp.mean), method
    )
    assert fit.estimate["a"] == pytest.approx(2, abs=0.04)
    assert fit.stderr["a"] == pytest.approx(0.141, rel=0.2)


class Level(NamedTuple):
    value: float


def test_mirror_modes_are_both_found_and_a_states_class_is_restored(tmp_path):
    def step(key, state, start, end, p):
        return Level(p["a"] ** 2 + 0.3 * jax.random.normal(key))

    process = jc.Markov(lambda key, p: Level(0.0), step, np.arange(1, 7))
    mirror = jc.StochasticProblem(
        process, [4, 3.5, 4.4, 4, 4.6, 3.5], {"a": (-5, 5)}, noise=jc.noise.Gaussian(0.4)
    )
    fit = jc.calibrate(mirror, jc.ParticleMCMC(1000, warmup=100, particles=250))
    assert not fit.warnings and np.mean(fit.samples["a"] > 0) == pytest.approx(0.5, abs=0.15)
    assert np.std(fit.samples["a"] ** 2) == pytest.approx(0.5 / np.sqrt(6), rel=0.2)
    fit.save(tmp_path / "fit.nc")
    assert jc.load(tmp_path / "fit.nc", process).states().upper.value.shape == (6,)

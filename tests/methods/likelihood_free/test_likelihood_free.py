import _thread
import functools
import json
import os
import subprocess
import sys
import time

import curves
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
import sbibm
from curves import warned
from hypothesis import given
from hypothesis import strategies as st
from numpyro import distributions
from scipy import stats

import jaxcal as jc
from jaxcal.inference.particles.population import Mixture, resample
from jaxcal.methods.likelihood_free.partial_least_squares import choose_directions

ABC = [jc.RejectionABC, jc.SequentialABC, jc.PartialLeastSquaresABC]
METHODS = [*ABC, jc.ImportanceResampling, jc.IMIS]
Y, SE = np.linspace(0, 2, 10), 10**-0.5


def sample(key, p):
    return p["mu"] + jax.random.normal(key, (10,))


def means(key, p):
    return p["mu"] * jnp.ones(10)


def log_likelihood(simulated, observed):
    return -jnp.sum((simulated - observed) ** 2) / 2


def normal_mean(method, prior, y=Y, **options):
    if method in ABC:
        return jc.StochasticProblem(sample, y, {"mu": prior}, summary=jnp.mean, **options)
    return jc.StochasticProblem(means, y, {"mu": prior}, log_likelihood=log_likelihood, **options)


def assert_follows(fit, mean, sd, name="mu"):
    """Within four Monte Carlo errors, of the particles and of their resampling."""
    error = 4 * np.sqrt(1 / fit.diagnostics["ess"][name] + 1 / len(fit.samples[name]))
    assert error < 0.3
    assert abs(fit.estimate[name] - mean) < error * sd
    assert fit.stderr[name] == pytest.approx(sd, rel=error)


GRID = np.linspace(1e-3, 5, 5000)
PRIORS = {
    "conjugate": (distributions.Normal(0.0, 0.5), GRID - 2, stats.norm(0, 0.5).pdf),
    "pressing": ((1.2, 4), np.linspace(1.2, 4, 5000), np.ones_like),
    "cut": (
        jc.Parameter(0.9, prior=distributions.Normal(0.0, 0.5)),
        GRID + 0.9,
        stats.norm(0, 0.5).pdf,
    ),
    "log": (jc.Parameter(1e-3, 5, log=True), GRID, np.reciprocal),
    "whole": (distributions.Poisson(0.2), np.arange(9), stats.poisson(0.2).pmf),
}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("case", PRIORS)
def test_the_exact_posterior_is_matched(method, case):
    (prior, grid, density), y = PRIORS[case], Y - 0.35 * (case == "whole")
    fit = jc.calibrate(normal_mean(method, prior, y), method())
    mass = density(grid) * stats.norm.pdf(y.mean(), grid, SE)
    mean = np.average(grid, weights=mass)
    assert_follows(fit, mean, np.sqrt(np.average((grid - mean) ** 2, weights=mass)))
    assert case != "whole" or set(fit.samples["mu"]) <= set(grid)
    assert fit.warnings == []


@pytest.mark.parametrize("method", METHODS)
def test_a_problem_is_simulated_through_its_noise_model(method):
    """One Poisson count with a gamma prior. Its statistic ties, and the tolerance reaches zero."""
    prior, noise = {"a": distributions.Gamma(3.0, 0.5), "b": 0}, jc.noise.Poisson(1)
    problem = jc.Problem(curves.line, [0, 1], [9, np.nan], prior, noise=noise)
    fit = jc.calibrate(problem, method(max_simulations=60_000))
    assert_follows(fit, 12 / 1.5, np.sqrt(12) / 1.5, "a")
    assert fit.predict([0.5]).mean == pytest.approx(8, abs=0.6)


def test_an_unknown_noise_level_is_sampled_too():
    fit = jc.calibrate(curves.line_problem(), jc.IMIS())
    exact = jc.calibrate(curves.line_problem(), jc.LeastSquares(covariance="classical"))
    assert_follows(fit, exact.estimate["b"], exact.stderr["b"] * np.sqrt(28 / 25), "b")
    assert fit.interval("noise_sd") == pytest.approx(exact.interval("noise_sd"), rel=0.08)


def test_imis_on_sbibm_sir(reference_data):
    problem, reference = sbibm.sir(1)
    shift, spread = sbibm.errors(jc.calibrate(problem, jc.IMIS(max_simulations=20_000)), reference)
    assert shift < 0.15
    assert spread < 0.1


@pytest.mark.parametrize("proposal", ["mixed", "local"])
def test_both_moons_are_found(reference_data, proposal):
    problem, reference = sbibm.two_moons(1)
    fit = jc.calibrate(problem, jc.SequentialABC(max_simulations=100_000, proposal=proposal))
    sums = fit.samples["theta1"] + fit.samples["theta2"]
    assert 0.4 < np.mean(sums > 0) < 0.6
    assert stats.ks_2samp(np.abs(sums), np.abs(reference.sum(axis=1))).statistic < 0.12
    assert np.all(np.diff(fit.diagnostics["tolerances"]) <= 0)


def counted(calls, rng, p):
    calls.append(p["mu"])
    if p["mu"] < -1:
        raise ValueError("too low")
    return p["mu"] + rng.normal(size=10)


def outside(calls, **options):
    simulate = jc.external(functools.partial(counted, calls), **options)

    def gaps(simulated, observed):
        return -((simulated.mean() - observed.mean()) ** 2)

    return jc.StochasticProblem(simulate, Y, {"mu": (-3, 3)}, summary=np.mean, log_likelihood=gaps)


@pytest.mark.parametrize("method", METHODS)
def test_the_budget_is_hard_failures_are_counted_and_a_store_resumes(method, tmp_path):
    calls, again = [], []
    fit = jc.calibrate(outside(calls, store=tmp_path), method(max_simulations=777))
    assert fit.diagnostics["simulations"] == len(calls) <= 777
    assert fit.diagnostics["rejected"] == np.sum(np.array(calls) < -1) > 0
    assert np.min(fit.samples["mu"]) > -1
    assert warned(fit, "too low")
    resumed = jc.calibrate(outside(again, store=tmp_path), method(max_simulations=777))
    assert resumed.estimate == fit.estimate
    assert max(again) < -1


@pytest.mark.parametrize("method", METHODS)
def test_ctrl_c_returns_the_last_whole_population(method):
    class Impatient(list):
        def append(self, value):
            super().append(value)
            if len(self) == 2500:
                _thread.interrupt_main()
                time.sleep(1)

    fit = jc.calibrate(outside(Impatient()), method(400 + 4000 * (method is jc.IMIS), 10_000))
    assert warned(fit, "interrupted")
    assert not fit.diagnostics["converged"]
    assert abs(fit.estimate["mu"] - 1) < 0.3


def test_a_tolerance_stops_the_run_or_is_reported_as_unmet():
    problem = normal_mean(jc.SequentialABC, (-3, 3))
    for method in ABC[:2]:
        met = jc.calibrate(problem, method(tolerance=0.05)).diagnostics
        assert met["stopped_by"] == "the tolerance"
        assert met["tolerances"][-1] <= 0.05
        assert met["simulations"] < 100_000
        assert warned(jc.calibrate(problem, method(100, 3000, tolerance=1e-9)), "ran out")
    assert warned(jc.calibrate(problem, jc.RejectionABC(max_simulations=300)), "sample size of 27")
    vague = normal_mean(jc.RejectionABC, (-300, 300))
    assert warned(jc.calibrate(vague, jc.RejectionABC(max_simulations=20_000)), "too wide")


def two_statistics(data):
    return {"mean": jnp.nanmean(data), "sd": jnp.nanstd(data), "constant": 1.0}


def test_a_model_that_cannot_produce_the_data_is_named():
    y, box = np.append(5 * Y[1:], np.nan), {"mu": (0, 10)}
    fit = jc.calibrate(jc.StochasticProblem(sample, y, box, summary=two_statistics))
    assert warned(fit, "cannot produce the observed sd,")
    assert "Sequential ABC: 3 statistics" in repr(fit)
    assert len(fit.plot().axes) == 3
    plt.close("all")
    assert fit.to_datatree()["posterior"]["mu"].shape == (1, 1000)
    assert warned(jc.calibrate(normal_mean(jc.IMIS, (0, 10), 8 * Y), jc.IMIS()), "cannot produce")


def test_several_devices_give_the_same_result():
    program = """
import json, jax, jaxcal as jc
from jaxcal.simulators import batches
used, run = set(), batches._run_block
batches._run_block = lambda *a: (out := run(*a), used.update(out.devices()))[0]
simulate = lambda key, p: p["mu"] + jax.random.normal(key)
problem = jc.StochasticProblem(simulate, 1.0, {"mu": (-3, 3)})
print(json.dumps([jc.calibrate(problem, jc.RejectionABC(100, 5000)).estimate, len(used)]))
"""
    flags = os.environ["XLA_FLAGS"] + " --xla_force_host_platform_device_count=3"
    done = subprocess.run(
        [sys.executable, "-c", program], env=os.environ | {"XLA_FLAGS": flags}, capture_output=True
    )
    estimate, devices = json.loads(done.stdout)
    problem = jc.StochasticProblem(
        lambda key, p: p["mu"] + jax.random.normal(key), 1.0, {"mu": (-3, 3)}
    )
    assert estimate == jc.calibrate(problem, jc.RejectionABC(100, 5000)).estimate
    assert devices == 3


def test_partial_least_squares_keeps_only_what_predicts():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(5000, 8))
    directions = choose_directions(x, x[:, :2] + rng.normal(size=(5000, 2)))
    assert directions.shape == (8, 2)
    assert np.max(np.abs(directions[2:])) < 0.1
    np.testing.assert_allclose(np.cov((x @ directions).T, bias=True), np.eye(2), atol=1e-9)


@given(st.integers(0, 999), st.integers(1, 3))
def test_the_mixtures_density_is_scipys(seed, dimension):
    rng = np.random.default_rng(seed)
    centres, roots, points = (rng.normal(size=(4, *[dimension] * k)) for k in (1, 2, 1))
    covariances = roots @ roots.swapaxes(1, 2) + np.eye(dimension)
    each = [
        stats.multivariate_normal.pdf(points, *pair)
        for pair in zip(centres, covariances, strict=True)
    ]
    np.testing.assert_allclose(
        Mixture(centres, covariances).log_density(points), np.log(np.mean(each, 0))
    )


@given(
    st.lists(st.floats(0, 1), min_size=1, max_size=20).filter(lambda w: sum(w) > 1e-6),
    st.integers(1, 99),
)
def test_resampling_gives_each_particle_its_share_to_within_one(weights, count):
    chosen = resample(np.random.default_rng(0), np.array(weights), count)
    shares = count * np.array(weights) / sum(weights)
    assert np.all(np.abs(np.bincount(chosen, minlength=len(weights)) - shares) < 1 + 1e-9)


BOX = {"mu": (0, 1)}


@pytest.mark.parametrize(
    ("problem", "method", "message"),
    [
        (jc.StochasticProblem(sample, Y, BOX), jc.IMIS(), "log_likelihood="),
        (jc.StochasticProblem(sample, Y, BOX), jc.L2(), "use jc.SequentialABC"),
        (jc.StochasticProblem(sample, Y[1:], BOX), None, r"shape \(10,\).*\(9,\)"),
        (jc.StochasticProblem(sample, Y, {"mu": (0, np.inf)}), None, "finite bounds"),
        (jc.StochasticProblem(sample, Y, {"m": (0, 1)}), None, "asks for 'mu'"),
        (jc.StochasticProblem(lambda k, p: np.exp(p["mu"]), 1, BOX), None, "jc.external"),
        (jc.StochasticProblem(lambda k, p: p["mu"] * np.nan, 1, BOX), None, "with mu = 0"),
    ],
)
def test_mistakes_are_named(problem, method, message):
    with pytest.raises((ValueError, TypeError, RuntimeError), match=message):
        jc.calibrate(problem, method)


def test_a_failed_run_does_not_outscore_the_rest_when_data_are_missing():
    def fails_high(key, p):
        return jnp.where(p["mu"] > 4.5, jnp.nan, means(key, p))

    y = np.append(np.nan, np.ones(9))
    for score in (lambda s, o: jnp.nansum(-((s - o) ** 2) / 2), lambda s, o: -((s - o) ** 2) / 2):
        problem = jc.StochasticProblem(fails_high, y, {"mu": (-5, 5)}, log_likelihood=score)
        assert_follows(jc.calibrate(problem, jc.IMIS()), 1, 1 / 3)


def test_imis_finds_two_narrow_modes():
    problem = jc.StochasticProblem(
        lambda key, p: jnp.array([p["a"] ** 2, p["b"], p["c"]]),
        [4, 1, 0],
        dict.fromkeys("abc", (-5, 5)),
        log_likelihood=lambda s, o: -(((s - o) / 0.05) ** 2) / 2,
    )
    for seed in range(4):
        assert 0.4 < np.mean(jc.calibrate(problem, jc.IMIS(), seed=seed).samples["a"] > 0) < 0.6


def test_a_statistic_of_many_magnitudes_is_rescaled_or_reported():
    def steep(key, p):
        noise = 0.1 * jax.random.normal(key, (2,))
        return jnp.array([jnp.exp(10 * p["mu"] + noise[0]), p["b"] + noise[1]])

    problem = jc.StochasticProblem(steep, [np.exp(5), 1], {"mu": (0, 3), "b": (0, 2)})
    assert_follows(jc.calibrate(problem), 0.5, 0.01)
    assert warned(jc.calibrate(problem, jc.RejectionABC()), "too wide")


def rarely(key, p):
    return jnp.where(p["mu"] < 0.005, sample(key, p), jnp.nan)


@pytest.mark.parametrize("method", METHODS)
def test_a_simulator_that_nearly_always_fails_is_still_fitted(method):
    problem = jc.StochasticProblem(rarely, Y - 1, {"mu": (0, 5)}, log_likelihood=log_likelihood)
    assert np.max(jc.calibrate(problem, method(200, 100_000)).samples["mu"]) < 0.005


def two_decays(x, p):
    return jnp.exp(-p["a"] * x) + jnp.exp(-p["b"] * x)


def test_imis_weighs_mirror_modes_equally_from_any_seed():
    x, box = np.linspace(0, 10, 30), dict.fromkeys("ab", (0, 5))
    y = curves.noisy(two_decays(x, {"a": 0.1, "b": 3}), 0.005)
    problem = jc.Problem(two_decays, x, y, box, noise=jc.noise.Gaussian(0.005))
    for seed in range(4):
        draws = jc.calibrate(problem, jc.IMIS(500), seed=seed).samples
        assert np.mean(draws["a"] < draws["b"]) == pytest.approx(0.5, abs=0.1)


def test_a_summary_that_fails_on_one_run_is_named():
    events = jc.external(lambda rng, p: rng.random(rng.poisson(p["mu"])))
    problem = jc.StochasticProblem(events, [0.5], BOX, summary=np.max)
    with pytest.raises(ValueError, match=r"summary raised this for data of shape \(0,\)"):
        jc.calibrate(problem, jc.RejectionABC(10, 100))

"""History matching, against posteriors in closed form or on a grid. The data are synthetic."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpyro import distributions as dist
from saved import assert_reloads
from scipy import special, stats

import jaxcal as jc
from jaxcal.methods.history_matching.scatter import whitening

X = np.linspace(0, 2, 9)
BOX = {"a": (1, 5), "k": (0.1, 3)}
NOISE = np.random.default_rng(0).standard_normal(len(X))


def decay(x, p):
    return np.multiply.outer(p["a"], np.ones(len(x))) * np.exp(-np.multiply.outer(p["k"], x))


Y = decay(X, {"a": 3.0, "k": 1.0}) + 0.05 * NOISE


class Counted:
    """It can be interrupted at a given call."""

    def __init__(self, function, stop=None):
        self.function, self.stop, self.calls = function, stop, []

    def __call__(self, first, p):
        if len(self.calls) == self.stop:
            raise KeyboardInterrupt
        self.calls.append(p)
        return self.function(first, p)


def matched(simulator, runs, y=Y, **options):
    slow = jc.external(simulator, **options)
    problem = jc.Problem(slow, X, y, BOX, noise=jc.noise.Gaussian(0.05))
    return jc.calibrate(problem, jc.HistoryMatching(runs, draws=1000))


def on_grid(log_density):
    """The means and sds of a and k."""
    axes = (np.linspace(*BOX[name], 600) for name in BOX)
    p = dict(zip(BOX, (one.ravel() for one in np.meshgrid(*axes)), strict=True))
    weights, values = special.softmax(log_density(p)), np.array([*p.values()])
    mean = values @ weights
    return mean, np.sqrt((values - mean[:, None]) ** 2 @ weights)


def normal_log_density(p):
    return -np.sum((Y - decay(X, p)) ** 2, axis=1) / 0.05**2 / 2


def assert_close(fit, names, mean, sd, shift=0.2, width=0.15):
    estimate, stderr = (np.hstack([one[n] for n in names]) for one in (fit.estimate, fit.stderr))
    np.testing.assert_array_less(np.abs(estimate - mean) / sd, shift)
    np.testing.assert_allclose(stderr, sd, rtol=width)


def test_a_linear_model_has_the_conjugate_posterior_and_leaves_its_ellipsoid():
    basis, count = np.vander(X, 3), Counted(lambda x, p: np.vander(x, 3) @ p["b"] + p["level"])
    y, parameters = basis @ [1, -1, 0.5] + 7 + 0.05 * NOISE, {"b": dist.Normal(0, 2).expand([3])}
    problem = jc.Problem(
        jc.external(count), X, y, parameters | {"level": 7}, noise=jc.noise.Gaussian(0.05)
    )
    fit = jc.calibrate(problem, jc.HistoryMatching(45))
    covariance = np.linalg.inv(basis.T @ basis / 0.05**2 + np.eye(3) / 4)
    mean = covariance @ basis.T @ (y - 7) / 0.05**2
    assert_close(fit, "b", mean, np.sqrt(np.diag(covariance)))
    assert fit.warnings == [] and fit.diagnostics["converged"]

    left = fit.diagnostics["space_left"]
    volume = 4 / 3 * np.pi * stats.chi2.ppf(0.999, 3) ** 1.5 * np.sqrt(np.linalg.det(covariance))
    assert 0.5 < left[-1] / (volume * np.prod(stats.norm.pdf(mean, 0, 2))) < 2
    assert sorted(left, reverse=True) == list(left)
    assert len(left) == len(fit.diagnostics["wave_runs"]) > 2
    assert f"Space left after each wave: {100 * left[0]:.2g}%, " in repr(fit)

    between = np.array([0.3, 1.1])
    prediction = assert_reloads(fit).predict(between)
    np.testing.assert_allclose(prediction.mean, np.vander(between, 3) @ mean + 7, atol=0.01)
    np.testing.assert_allclose(prediction.mean, fit.predict(between).mean)
    assert len(count.calls) == sum(fit.diagnostics["wave_runs"]) == 45
    assert fit.diagnostics["simulations"] == 45


def test_counts_beside_data_of_unknown_noise_have_the_posterior_on_a_grid():
    counts = np.random.default_rng(1).poisson(20 * decay(X, {"a": 3.0, "k": 1.0}))
    levels = decay(X, {"a": 3.0, "k": 1.0}) * np.exp(0.2 * NOISE)
    slow = jc.external(lambda x, p: p["size"] * decay(x, p))
    datasets = {
        "counts": jc.Dataset(slow, X, counts, noise=jc.noise.Poisson(1), fixed={"size": 20}),
        "levels": jc.Dataset(
            slow, X, levels, noise=jc.noise.LogNormal(dist.LogUniform(0.01, 10)), fixed={"size": 1}
        ),
    }
    problem = jc.Problem.joint(datasets, BOX | {"k": dist.LogNormal(0, 0.5)})
    fit = jc.calibrate(problem, jc.HistoryMatching(40))

    def log_density(p):
        of_levels = -len(X) / 2 * np.log(np.sum(np.log(levels / decay(X, p)) ** 2, axis=1))
        of_counts = stats.poisson.logpmf(counts, 20 * decay(X, p)).sum(axis=1)
        return of_levels + of_counts + stats.lognorm.logpdf(p["k"], 0.5)

    assert_close(fit, BOX, *on_grid(log_density))
    assert fit.warnings == []
    assert fit.estimate["noise_sd[levels]"] == pytest.approx(0.2 * NOISE.std(), rel=0.35)


def test_both_of_two_modes_are_kept():
    slow = jc.external(lambda x, p: decay(x, {"a": p["root"] ** 2, "k": p["k"]}))
    problem = jc.Problem(
        slow, X, Y, {"root": (-3, 3), "k": BOX["k"]}, noise=jc.noise.Gaussian(0.05)
    )
    roots = jc.calibrate(problem, jc.HistoryMatching(50)).samples["root"]
    assert np.mean(roots > 0) == pytest.approx(0.5, abs=0.15)
    mean, sd = on_grid(normal_log_density)
    assert np.mean(roots**2) == pytest.approx(mean[0], abs=0.3 * sd[0])


COVARIANCE = 0.05**2 * 0.7 ** np.abs(np.subtract.outer(range(9), range(9)))


def random_decay(rng, p):
    return decay(X, p) + np.linalg.cholesky(COVARIANCE) @ rng.standard_normal(len(X))


def test_a_random_simulator_has_the_posterior_of_its_correlated_noise():
    y, count = random_decay(np.random.default_rng(2), {"a": 3.0, "k": 1.0}), Counted(random_decay)
    fit = jc.calibrate(jc.StochasticProblem(jc.external(count), y, BOX), jc.HistoryMatching(150))
    exact = on_grid(lambda p: stats.multivariate_normal.logpdf(decay(X, p), y, COVARIANCE))
    assert_close(fit, BOX, *exact, shift=0.5, width=0.3)
    assert fit.warnings == [] and len(count.calls) == 150
    simulated = assert_reloads(fit)._predictors.simulated
    np.testing.assert_allclose(simulated.mean(axis=0), y, atol=0.15)


def test_a_covariance_from_few_runs_beats_the_sample_covariance():
    covariance = 0.8 ** np.abs(np.subtract.outer(range(30), range(30)))
    rows = np.random.default_rng(0).multivariate_normal(np.zeros(30), covariance, 60)
    white = whitening(rows)
    assert np.linalg.cond(white.T @ covariance @ white) < 8  # the sample's gives about 30


def test_an_interrupted_run_resumes_from_the_store_and_a_larger_budget_reuses_it(tmp_path):
    store, first, second = {"store": tmp_path, "version": "1"}, Counted(decay, 25), Counted(decay)
    partial = matched(first, 60, **store)
    assert partial.diagnostics["stopped_by"] == "an interrupt"
    assert "interrupted" in partial.warnings[0] and partial.diagnostics["simulations"] == 20
    with ThreadPoolExecutor(2) as workers:
        resumed = matched(second, 60, executor=workers, **store)
    assert len(first.calls) + len(second.calls) == 60
    np.testing.assert_equal(matched(decay, 60).samples, resumed.samples)
    matched(second, 77, **store)
    assert len(first.calls) + len(second.calls) == 77


def test_failed_runs_rule_out_their_region_and_random_ones_nothing():
    mean, sd = on_grid(normal_log_density)

    def fragile(x, p):
        if p["a"] > mean[0]:
            raise ArithmeticError("it diverged")
        return decay(x, p)

    fit = matched(count := Counted(fragile), 60)
    assert len(count.calls) == 60
    assert fit.diagnostics["rejected"] == sum(p["a"] > mean[0] for p in count.calls)
    assert any("it diverged" in warning for warning in fit.warnings)
    cut = on_grid(lambda p: np.where(p["a"] > mean[0], -np.inf, normal_log_density(p)))
    assert_close(fit, BOX, *cut, shift=0.5, width=0.3)

    rng = np.random.default_rng(0)
    flaky = matched(lambda x, p: decay(x, p) * (np.nan if rng.random() < 0.2 else 1.0), 40)
    assert flaky.diagnostics["rejected"] > 3
    assert_close(flaky, BOX, mean, sd)


def test_when_nothing_can_match_the_outputs_at_fault_are_named():
    fit = matched(decay, 40, Y + 1.0 * (X == 1.5))
    assert fit.diagnostics["unmatched"] == ("y at x = 1.5",)
    assert "Nothing can match" in fit.warnings[0] and "y at x = 1.5" in fit.warnings[0]
    assert fit.diagnostics["space_left"][-1] == 0 and not fit.diagnostics["converged"]

    def sizes(rng, p):
        return np.array([p["a"], p["k"], np.tanh(p["a"])]) + 0.05 * rng.standard_normal(3)

    names = ("height", "rate", "share")
    problem = jc.StochasticProblem(
        jc.external(sizes), [3, 1, 2], BOX, summary=lambda y: dict(zip(names, y, strict=True))
    )
    assert jc.calibrate(problem, jc.HistoryMatching(60)).diagnostics["unmatched"] == ("share",)


def test_too_few_runs_for_a_rough_simulator_give_a_warning():
    fit = matched(lambda x, p: decay(x, p) + np.sin(40 * p["a"] * p["k"] + 3 * x), 20)
    assert any("Raise max_simulations" in warning for warning in fit.warnings)


def test_what_cannot_work_is_refused_with_a_remedy():
    with pytest.raises(ValueError, match="max_simulations"):
        jc.HistoryMatching(10)
    many = jc.Problem(lambda x, p: p["b"], X, Y, {"b": jc.Parameter(0, 1, shape=9)})
    with pytest.raises(ValueError, match=r"9 parameters needs max_simulations of at least 45"):
        jc.calibrate(many, jc.HistoryMatching(40))
    with pytest.raises(RuntimeError, match=r"Only \d of 20 simulations worked.*Narrow the priors"):
        matched(lambda x, p: decay(x, p) * (1.0 if p["a"] < 1.5 else np.nan), 20)
    constant = jc.StochasticProblem(jc.external(lambda rng, p: np.ones(2)), [1, 2], BOX)
    with pytest.raises(ValueError, match="the same in every run"):
        jc.calibrate(constant, jc.HistoryMatching(20))

"""Ranking fits by AIC or leave-one-out, and what ArviZ is given."""

import warnings

import numpy as np
import pytest
from curves import BOX, X, growth, line, noisy, two_lines
from saved import assert_reloads
from scipy import stats

import jaxcal as jc
from jaxcal.studies.leave_one_out import LeaveOneOut

Y, KNOWN = noisy(1 + 2 * X), jc.noise.Gaussian(0.2)
SMALL_BOX = {"a": (-3, 3), "b": (-3, 3)}
DESIGN = np.column_stack([X**0, X])


@pytest.fixture(scope="module")
def arviz():
    with warnings.catch_warnings(action="ignore"):
        return pytest.importorskip("arviz")


def exact_draws(y, **options):
    """The posterior of a line with known noise."""
    rows = ~np.isnan(y)
    covariance = 0.04 * np.linalg.inv(DESIGN[rows].T @ DESIGN[rows])
    centre = np.linalg.lstsq(DESIGN[rows], y[rows])[0]
    draws = np.random.default_rng(0).multivariate_normal(centre, covariance, (4, 1000))
    samples = {"a": draws[..., 0], "b": draws[..., 1]}
    return jc.fit_from_samples(jc.Problem(line, X, y, BOX, noise=KNOWN), samples, method="Exact")


def test_aic_prefers_the_generating_model():
    for truth, y in (("line", Y), ("growth", noisy(np.exp(0.3 + 0.7 * X), 0.1))):
        problems = {f.__name__: jc.Problem(f, X, y, SMALL_BOX) for f in (line, growth)}
        fits = jc.calibrate_many(problems, jc.MaximumLikelihood())
        table = jc.compare_fits(fits)
        assert table.index[0] == truth
        assert table["weight"].iloc[0] > 0.99
        assert list(table["parameters"]) == [3, 3]
    squares = np.linalg.lstsq(DESIGN, y)[1][0]
    assert table.loc["line", "aic"] == pytest.approx(30 * np.log(2 * np.pi * squares / 30) + 36)


def test_leave_one_out_matches_its_closed_form_and_arviz(arviz):
    y = np.where(np.arange(30) == 7, np.nan, Y)
    fit, design, seen = exact_draws(y), np.delete(DESIGN, 7, 0), np.delete(Y, 7)
    hat = design @ np.linalg.pinv(design)
    kept = 1 - np.diag(hat)
    exact = stats.norm.logpdf((seen - hat @ seen) / kept, scale=0.2 / np.sqrt(kept)).sum()
    theirs = arviz.loo(arviz.from_datatree(fit.to_datatree()))
    for one in (fit, assert_reloads(fit)):
        (row,) = jc.compare_fits({"line": one}).to_dict("records")
        assert row["elpd_loo"] == pytest.approx(exact, abs=0.15)
        found = [row["elpd_loo"], row["stderr"], row["parameters"]]
        assert found == pytest.approx([theirs.elpd_loo, theirs.se, theirs.p_loo], abs=1e-3)


def test_heavy_tailed_weights_are_smoothed_as_arviz_does(arviz):
    logs = -np.random.default_rng(0).exponential([0.2, 0.6, 1.2], (2000, 3))
    weights, shapes = arviz.psislw(-logs.T, reff=0.5)
    found = LeaveOneOut.of(logs, 0.5)
    np.testing.assert_allclose(found.shape, shapes, rtol=1e-6)
    np.testing.assert_allclose(found.elpd, np.log(np.exp(weights + logs.T).sum(axis=1)), rtol=1e-6)


def test_leave_one_out_prefers_the_generating_model_and_predictions_have_the_noise(arviz):
    method = jc.Bayes(None, 1000, chains=2)
    fits = {
        f.__name__: jc.calibrate(jc.Problem(f, X, Y, SMALL_BOX), method) for f in (growth, line)
    }
    table = jc.compare_fits(fits)
    assert list(table.index) == ["line", "growth"]
    assert table["difference"].iloc[1] > 2 * table["difference_stderr"].iloc[1] > 0
    tree, draws = fits["line"].to_datatree(), fits["line"].samples
    residuals = tree["posterior_predictive"]["y"].values.reshape(-1, 30).T - line(X[:, None], draws)
    assert stats.kstest((residuals / draws["noise_sd"]).ravel(), "norm").pvalue > 1e-3
    assert arviz.loo_pit(arviz.from_datatree(tree), y="y").shape == (30,)


def test_with_a_discrepancy_each_value_is_predicted_from_the_others():
    x = np.repeat(X[::3], 2)
    y, kernel = noisy(1 + 2 * x + np.sin(4 * x) / 2), jc.kernels.Gaussian(0.4)
    method = jc.Bayes("gp", 400, chains=2, kernel=kernel, discrepancy_sd=0.5)
    fit = jc.calibrate(jc.Problem(line, x, y, BOX, noise=KNOWN), method)
    precision = np.linalg.inv(0.25 * np.asarray(kernel(x, x)) + 0.04 * np.eye(20))
    gaps, sds = (y - line(x[:, None], fit.samples).T) @ precision, np.diag(precision) ** -0.5
    tree = fit.to_datatree()
    found = tree["log_likelihood"]["y"].values.reshape(-1, 20)
    np.testing.assert_allclose(found, stats.norm.logpdf(gaps * sds**2, scale=sds), atol=1e-5)
    assert 0.2 < np.std(tree["posterior_predictive"]["y"].values - y) < 0.4


def test_outputs_with_a_joint_density_are_left_out_by_row():
    y, covariance = noisy(np.asarray(two_lines(X, {"a": 1, "b": 2}))), [[0.04, 0.01], [0.01, 0.04]]
    samples = {"a": noisy(np.ones(400), 0.01), "b": noisy(np.full(400, 2), 0.01, 1)}
    noises = {"tied": jc.noise.Gaussian(cov=np.array(covariance)), "apart": KNOWN}
    fits = {
        name: jc.fit_from_samples(jc.Problem(two_lines, X, y, BOX, noise=noise), samples, method="")
        for name, noise in noises.items()
    }
    first = two_lines(X, {name: draws[0] for name, draws in samples.items()})
    expected = stats.multivariate_normal(cov=covariance).logpdf(y - first)
    np.testing.assert_allclose(fits["tied"].to_datatree()["log_likelihood"]["y"][0, 0], expected)
    table = jc.compare_fits(fits)
    assert table.loc["tied", "elpd_loo"] == pytest.approx(expected.sum(), abs=3)


def test_fits_that_cannot_be_compared_are_refused():
    ours, problem = exact_draws(Y), jc.Problem(line, X, Y, SMALL_BOX)
    plain = jc.fit_from_estimate(problem, {"a": 1, "b": 2}, np.eye(2), method="")
    for fits, message in [
        ({"a": ours, "b": exact_draws(np.where(X > 1, Y, np.nan))}, "different data.*row 0"),
        ({"a": ours, "b": plain}, "only 'a' came from a sampler"),
        ({"a": plain, "b": plain}, "no likelihood in 'a' and 'b'"),
        ({"a": jc.fit_from_samples(problem, ours.samples, method="")}, "none can be left out"),
        ([ours], "dict of fits"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            jc.compare_fits(fits)

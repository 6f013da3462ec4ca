import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import point_patterns
import pytest
from curves import warned
from numpyro import distributions
from quasi_studies import NORMAL, QUEUE

import jaxcal as jc
from jaxcal.methods.likelihood_free.quasi import variance
from jaxcal.methods.likelihood_free.quasi.kriging import fit_each, validate
from jaxcal.methods.likelihood_free.quasi.scoring import Surrogate

BOX = {"a": (-3, 3), "b": (-3, 3)}
SLOPES, SDS = np.array([[1.0, 0], [1, 1], [0, 2]]), np.array([0.1, 0.3, 0.2])


def linear(rng, p):
    return SLOPES @ [p["a"], p["b"]] + SDS * rng.normal(size=3)


def fit_of(function=linear, observed=(1, 1.2, 0.1), box=BOX, seed=0, **options):
    problem = jc.StochasticProblem(
        jc.external(function), observed, box, derived={"sum": lambda p: p["a"] + p["b"]}
    )
    return jc.calibrate(problem, jc.QuasiLikelihood(**options), seed=seed)


def test_a_linear_model_gives_generalised_least_squares(compilations):
    fit, covariance = fit_of(), np.linalg.inv(SLOPES.T / SDS**2 @ SLOPES)
    exact = covariance @ SLOPES.T @ (np.array([1, 1.2, 0.1]) / SDS**2)
    sds = np.sqrt(np.diag(covariance))
    table = fit.summary()
    assert np.all(np.abs(table["estimate"][:2] - exact) < 0.2 * sds)
    np.testing.assert_allclose(table["stderr"], [*sds, np.sqrt(covariance.sum())], rtol=0.15)
    np.testing.assert_allclose(fit.diagnostics["bootstrap"]["stderr"], table["stderr"], rtol=0.2)
    assert max(fit.diagnostics["consistency"].values()) < 0.2
    assert fit.diagnostics["simulations"] <= 1000
    assert fit.warnings == []
    with compilations() as names:
        fit_of(seed=1)
    assert names == []


def test_the_test_has_its_level_and_rejects_a_wrong_model():
    rng = np.random.default_rng(0)
    sets = [linear(rng, {"a": 1, "b": 0}) for _ in range(20)]
    p_values = [
        fit_of(observed=y, seed=k, tolerance=0.05).diagnostics["fit_p"] for k, y in enumerate(sets)
    ]
    assert abs(np.mean(p_values) - 0.5) < 3 * np.sqrt(1 / 12 / len(sets))
    wrong = fit_of(observed=[1, -1, 2])
    assert wrong.diagnostics["fit_p"] < 0.01
    assert warned(wrong, "does not produce")
    assert "global" in wrong.diagnostics["phases"]


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"variance": "weighted_log", "rule": "trace"},
        {"weights": [0.2, 0.8]},
        {"variance": "kriging", "criterion": "mahalanobis", "prediction_error": "max"},
    ],
)
def test_the_queue(options):
    fits = [jc.calibrate(QUEUE, jc.QuasiLikelihood(300, **options), seed=seed) for seed in range(5)]
    assert np.sqrt(np.mean([(fit.estimate["rho"] - 0.5) ** 2 for fit in fits])) < 0.025
    assert np.median([fit.stderr["rho"] for fit in fits]) == pytest.approx(0.0707, rel=0.2)
    assert "Test of fit: not possible" in repr(fits[0])
    assert all(fit.diagnostics["simulations"] <= 300 for fit in fits)


def test_the_normal_example_and_its_plot():
    fit = jc.calibrate(NORMAL, jc.QuasiLikelihood(1100))
    np.testing.assert_allclose(list(fit.estimate.values()), [2, 1.095], atol=0.05)
    np.testing.assert_allclose(list(fit.stderr.values()), [0.41, 0.40], rtol=0.2)
    points = sum(len(line.get_xdata()) for line in fit.plot().axes[0].lines)
    assert points == len(fit.diagnostics["design"]["mu"]) + 1
    plt.close("all")


def test_redwood(reference_data):
    problem = point_patterns.redwood()
    theirs = pd.read_csv(reference_data / "reference" / "redwood_statistics.csv")[
        "value"
    ].to_numpy()
    # Sixteen pairs lie at exactly r = 0.1, where the answer depends on rounding.
    np.testing.assert_allclose(
        np.delete(problem.statistics(problem.observed), 1),
        np.delete(np.roll(theirs, -1), 1),
        rtol=0.02,
    )
    fit = jc.calibrate(problem, jc.QuasiLikelihood(750))
    assert 0.04 < fit.estimate["R"] < 0.10
    assert fit.estimate["intensity"] == pytest.approx(62, rel=0.15)


def test_each_stopping_rule_is_named():
    assert fit_of(tolerance=0.05).diagnostics["stopped_by"] == "tolerance"
    assert fit_of(step_tolerance=0.5).diagnostics["stopped_by"] == "step_tolerance"
    assert (
        fit_of(tolerance=1e-9, step_tolerance=1e-9).diagnostics["stopped_by"] == "max_simulations"
    )


def test_bounds_and_rival_roots_are_reported():
    assert warned(fit_of(box=BOX | {"a": (-3, 0.5)}), "a is on its upper bound")
    failing = fit_of(lambda rng, p: linear(rng, p) if p["a"] < 0.5 else np.nan)
    assert warned(failing, "most of those at the estimate")
    assert not failing.diagnostics["converged"]
    fit = fit_of(lambda rng, p: linear(rng, p | {"a": p["a"] ** 2}), observed=(4, 4, 0))
    assert warned(fit, "rival root")
    assert fit.diagnostics["rivals"][0]["a"] == pytest.approx(-fit.estimate["a"], abs=0.1)


def test_the_fallback_finds_the_root_when_scoring_fails(monkeypatch):
    expected = fit_of(tolerance=0.05)
    monkeypatch.setattr(
        Surrogate, "solve", lambda _, starts, y: (starts, np.zeros(len(starts), bool))
    )
    fit = fit_of(tolerance=0.05)
    assert abs(fit.estimate["a"] - expected.estimate["a"]) < 0.3 * expected.stderr["a"]


def test_useless_statistics_get_a_clear_message():
    def padded(rng, p):
        values = linear(rng, p)
        return [*values, 7, values[0] - 2 * values[1]]

    fit = fit_of(padded, observed=[1, 1, 0, 7, -1])
    assert warned(fit, "statistic 3 is constant and statistic 4 is collinear")
    assert not warned(fit, "cannot produce")
    assert warned(fit_of(padded, observed=[1, 1, 0, 8, -1], tolerance=1), "cannot produce")
    with pytest.raises(ValueError, match=r"fewer statistics \(1\) than parameters \(2\), so"):
        fit_of(lambda rng, p: 1 / 0, observed=1)
    with pytest.raises(ValueError, match="because statistic 1 is constant"):
        fit_of(lambda rng, p: [rng.normal(p["a"]), 0], observed=[1, 0])
    with pytest.raises(ValueError, match="need at least 84 simulations"):
        fit_of(max_simulations=50)
    assert fit_of(max_simulations=84).diagnostics["simulations"] <= 84


def test_closed_form_leave_one_out_matches_refitting():
    rng = np.random.default_rng(0)
    points, nuggets, used = rng.random((9, 1)), np.full((1, 9), 0.01), np.arange(9) < 8
    values = np.sin(5 * points.T) + 0.1 * rng.normal(size=(1, 9))
    models = jax.device_get(fit_each(points, used, values, nuggets, np.zeros((1, 2))))
    (length, amplitude), x, y = np.exp(models.hyper[0]), np.append(points[:8], 0.37), values[0, :8]
    r = np.sqrt(5) * np.abs(x[:, None] - x) / length
    prior = amplitude**2 * (1 + r + r**2 / 3) * np.exp(-r) + 100 * (
        1 + np.outer(2 * x - 1, 2 * x - 1)
    )

    def predict(rows):
        weights = np.linalg.solve(prior[np.ix_(rows, rows)] + 0.01 * np.eye(len(rows)), prior[rows])
        return y[rows] @ weights, np.diag(prior) - np.sum(prior[rows] * weights, axis=0)

    full, own = predict(np.arange(8))
    without = [predict(np.delete(np.arange(8), i)) for i in range(8)]
    changes = full - np.array([one[0] for one in without])
    variances = np.array([one[1] for one in without])
    checks = validate(models, nuggets, np.ones(1))
    np.testing.assert_allclose(checks["acve"], np.diag(changes).mean(), rtol=1e-5)
    np.testing.assert_allclose(
        checks["ascve"], np.mean(np.diag(changes) ** 2 / np.diag(variances)), rtol=1e-5
    )
    expected = {
        "kriging": own[8],
        "rmse": np.mean(changes[:, 8] ** 2),
        "jackknife": np.var(7 * changes[:, 8], ddof=1) / 8,
    }
    model = jax.tree.map(lambda part: part[0], models)
    errors = jax.jit(lambda at: {kind: model.error(at, kind) for kind in expected})(x[8:])
    assert {kind: float(error) for kind, error in errors.items()} == pytest.approx(
        expected, rel=1e-4
    )


@pytest.mark.parametrize("kind", ["cholesky", "log"])
def test_mean_covariances_are_unbiased_with_few_replicates(kind):
    exact = np.array([[1, 0.9, 0], [0.9, 1, 0], [0, 0, 1e6]])
    rows = np.random.default_rng(0).multivariate_normal(np.zeros(3), exact, (4000, 6))
    mean = variance.average(
        kind, np.array([np.cov(one.T) for one in rows]), np.full(4000, 6), np.ones(4000)
    )
    whiten = np.linalg.inv(np.linalg.cholesky(exact))
    np.testing.assert_allclose(whiten @ mean @ whiten.T, np.eye(3), atol=0.05)


def test_the_public_quasi_deviance_is_the_squared_distance_from_the_root():
    observed, information = np.array([1, 1.2, 0.1]), SLOPES.T / SDS**2 @ SLOPES
    gap = np.linalg.solve(information, SLOPES.T @ (observed / SDS**2)) - [0.5, 0.3]
    value = jc.objectives.quasi_deviance(
        {"a": 0.5, "b": 0.3},
        lambda p: SLOPES @ jnp.array([p["a"], p["b"]]),
        observed,
        np.diag(SDS**2),
    )
    np.testing.assert_allclose(value, gap @ information @ gap)


def fit_rate(prior, seed=0):
    """From the mean of 400 waiting times: it is 2, with a standard error of 0.1."""
    mean_wait = jc.external(lambda rng, p: rng.gamma(400, 1 / p["rate"] / 400, 1))
    problem = jc.StochasticProblem(mean_wait, [0.5], {"rate": prior})
    return jc.calibrate(problem, jc.QuasiLikelihood(), seed=seed)


def test_a_prior_with_a_long_tail_is_searched_on_the_log_scale():
    fit = fit_rate(distributions.LogNormal(0, 1.5))
    assert fit.estimate["rate"] == pytest.approx(2, abs=0.1)
    assert fit.stderr["rate"] == pytest.approx(0.1, rel=0.4)


@pytest.mark.parametrize("seed", range(6))
def test_a_box_too_wide_to_krige_gives_no_false_interval(seed):
    fit = fit_rate((0.001, 1000), seed)
    assert abs(fit.estimate["rate"] - 2) < 4 * fit.stderr["rate"]
    assert fit.stderr["rate"] < 1 or warned(fit, "log=True")

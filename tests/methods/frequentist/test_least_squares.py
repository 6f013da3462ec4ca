import jax
import nist
import numpy as np
import optax
import pytest
from curves import BOX, X, growth, line, line_problem, noisy, two_lines, vector, warned
from scipy import stats

import jaxcal as jc

CLASSICAL = jc.LeastSquares(covariance="classical")
DESIGN = np.column_stack([np.ones(30), X])


def test_influenza_matches_lmfit(influenza):
    fit = jc.calibrate(influenza, CLASSICAL)
    names = ["beta", "gamma"]
    np.testing.assert_allclose(vector(fit.estimate, names), [1.66923, 0.44345], atol=1e-5)
    np.testing.assert_allclose(vector(fit.stderr, names), [0.0257, 0.0156], atol=5e-5)
    assert fit.diagnostics["loss"] == pytest.approx(4121.94, abs=0.01)


@pytest.mark.parametrize("name", nist.MODELS)
def test_nist_to_four_digits(name, reference_data):
    table = nist.digits(name)
    assert table[["estimate", "stderr"]].to_numpy().min() >= 4
    assert table["converged"].all()


def test_classical_intervals_and_predictions_are_the_textbook_ones():
    problem = line_problem(derived={"at_3": lambda p: p["a"] + 3 * p["b"]})
    fit, exact = jc.calibrate(problem, CLASSICAL), stats.linregress(X, problem.y)
    t = stats.t(28).ppf(0.95)
    assert fit.interval("b", 0.9) == pytest.approx(
        exact.slope + t * exact.stderr * np.array([-1, 1])
    )
    variance = np.sum((problem.y - exact.intercept - exact.slope * X) ** 2) / 28
    sd = np.sqrt(variance * (1 / 30 + (3 - X.mean()) ** 2 / np.sum((X - X.mean()) ** 2)))
    prediction = fit.predict([3], level=0.9)
    assert fit.stderr["at_3"] == pytest.approx(sd)
    assert prediction.sd == pytest.approx([sd])
    assert prediction.upper - prediction.mean == pytest.approx([t * np.sqrt(variance + sd**2)])
    limits = np.sqrt(28 * variance / stats.chi2(28).ppf([0.975, 0.025]))
    assert fit.interval("noise_sd") == pytest.approx(limits)
    assert not fit.warnings


def test_sandwich_uses_the_full_hessian_when_the_simulator_is_wrong():
    y = noisy(3 + 2 * np.sin(3 * X))
    problem = jc.Problem(growth, X, y, BOX)
    fit = jc.calibrate(problem, jc.LeastSquares())
    theta = vector(fit.estimate)

    def loss(theta):
        return jc.objectives.least_squares(dict(zip("ab", theta, strict=True)), growth, X, y)

    mean = np.exp(DESIGN @ theta)
    jacobian = mean[:, None] * DESIGN
    leverage = np.diag(jacobian @ np.linalg.pinv(jacobian))
    scores = 2 * jacobian * ((y - mean) / np.sqrt(1 - leverage))[:, None]
    influence = scores @ np.linalg.inv(jax.hessian(loss)(theta))
    np.testing.assert_allclose(vector(fit.stderr), np.linalg.norm(influence, axis=0), rtol=1e-5)
    assert loss(theta) == pytest.approx(fit.diagnostics["loss"])
    assert warned(jc.calibrate(problem, CLASSICAL), "pattern", "a and b")


def test_weights():
    y = noisy(1 + 2 * X, sd=X)
    fit = jc.calibrate(jc.Problem(line, X, y, BOX), jc.LeastSquares(X**-2, "classical"))
    expected, covariance = np.polyfit(X, y, 1, w=1 / X, cov=True)
    np.testing.assert_allclose(vector(fit.estimate, "ba"), expected, rtol=1e-6)
    np.testing.assert_allclose(vector(fit.stderr, "ba"), np.diag(covariance) ** 0.5, rtol=1e-6)
    quiet, loud = fit.predict([0.1, 2]).noise_sd
    assert loud / quiet == pytest.approx(20)


def test_weights_from_replicates():
    x = np.repeat(np.arange(1.0, 7), 5)
    y = noisy(1 + 2 * x, sd=x)
    fit = jc.calibrate(jc.Problem(line, x, y, BOX), jc.LeastSquares("replicates"))
    assert warned(fit, "as few as 5 replicates")
    sds = np.repeat(y.reshape(6, 5).std(axis=1, ddof=1), 5)
    np.testing.assert_allclose(
        vector(fit.estimate, "ba"), np.polyfit(x, y, 1, w=1 / sds), rtol=1e-6
    )


def test_known_sd_is_used_by_the_classical_covariance():
    fit = jc.calibrate(line_problem(noise=jc.noise.Gaussian(sd=0.5)), CLASSICAL)
    expected = 0.5 * np.diag(np.linalg.inv(DESIGN.T @ DESIGN)) ** 0.5
    np.testing.assert_allclose(vector(fit.stderr), expected)
    assert "noise_sd" not in fit.estimate


def test_output_weights_and_missing_values():
    y = noisy(np.column_stack([1 + 2 * X, 3 - X]))
    y[[2, 5], [0, 1]] = np.nan
    fit = jc.calibrate(jc.Problem(two_lines, X, y, BOX, output_weights=[1, 9]), jc.LeastSquares())
    rows = np.vstack([DESIGN, 3 * np.column_stack([-X, np.ones(30)])])
    target = (y * [1, 3]).T.ravel()
    seen = ~np.isnan(target)
    expected = np.linalg.lstsq(rows[seen], target[seen])[0]
    np.testing.assert_allclose(vector(fit.estimate), expected, rtol=1e-6)
    assert list(fit.estimate) == ["a", "b", "noise_sd[0]", "noise_sd[1]"]
    assert "Missing values left out: 2" in str(fit)


@pytest.mark.parametrize("optimizer", [optax.adam(0.02), optax.lbfgs()], ids=["adam", "lbfgs"])
def test_any_optax_optimiser_and_it_respects_bounds(optimizer):
    problem = line_problem({"a": (-10, 10), "b": (0, 1.5)})
    fit = jc.calibrate(problem, jc.LeastSquares(optimizer=optimizer, starts=2))
    np.testing.assert_allclose(vector(fit.estimate), [np.mean(problem.y - 1.5 * X), 1.5], rtol=1e-4)
    assert fit.diagnostics["converged"]


def test_lognormal_bias_is_reported():
    y = np.exp(noisy(1 + X / 2, sd=0.6))
    fit = jc.calibrate(jc.Problem(growth, X, y, BOX, noise="lognormal"), jc.LeastSquares())
    assert warned(fit, "median")

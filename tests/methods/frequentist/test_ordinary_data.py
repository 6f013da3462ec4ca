"""Few points, rows that share error, log-spaced inputs, and data that are not what they seem."""

import matplotlib.pyplot as plt
import numpy as np
import ordinary
import pandas as pd
import pytest
from curves import BOX, X, line, noisy, two_lines, vector, warned
from numpyro import distributions
from saved import assert_reloads
from scipy import linalg, optimize, stats

import jaxcal as jc

CASES = ordinary.SOUND | ordinary.UNSOUND
SERIAL, GROUPED, DOSES = (
    CASES[n] for n in ("decay, AR(1)", "12 subjects, `groups`", "dose-response")
)
SHORT = {"draws": 400, "chains": 2, "warmup": 100}


def fits_of(case, count, method=None):
    problem, streams = case.problem(), np.random.default_rng(0).spawn(count)
    return [jc.calibrate(problem.with_data(*case.generate(rng)), method) for rng in streams]


@pytest.mark.parametrize(
    ("name", "method"),
    [
        ("decay, AR(1)", jc.L2()),
        ("decay, AR(1)", jc.LeastSquares()),
        ("12 subjects, `groups`", jc.L2()),
        ("Poisson, AR(1) log mean", jc.L2()),
        ("outliers, `StudentT`", jc.L2()),
        ("totals, `Cumulative`", jc.L2()),
    ],
)
def test_errors_are_the_size_that_stderr_says(name, method):
    truth, fits = CASES[name].truth, fits_of(CASES[name], 25, method)
    scores = [[(f.estimate[n] - truth[n]) / f.stderr[n] for n in truth] for f in fits]
    assert np.sqrt(np.mean(np.square(scores))) == pytest.approx(1, abs=3 / np.sqrt(50))
    assert sum(bool(fit.warnings) for fit in fits) <= 2


@pytest.mark.parametrize("case", [CASES["decay, six points"], DOSES], ids=["six", "doses"])
def test_a_right_simulator_gives_nearly_the_likelihoods_fit(case):
    pairs = zip(fits_of(case, 9), fits_of(case, 9, jc.MaximumLikelihood()), strict=True)
    name = list(case.truth)[-1]
    moves = [
        (a.estimate[name] - b.estimate[name], a.stderr[name]) / np.array(b.stderr[name])
        for a, b in pairs
    ]
    shift, ratio = np.median(np.abs(moves), axis=0)
    assert shift < 0.2
    assert 0.9 < ratio < 1.2


def test_serial_noise_is_measured_and_gives_the_generalised_least_squares_interval():
    x, rho = np.linspace(0, 1, 600), 0.6
    y = ordinary.serial(0.2, rho)(np.random.default_rng(0), x, 1 + 2 * x)
    design = np.column_stack([x**0, x])
    precision = np.linalg.inv(0.2**2 * linalg.toeplitz(rho ** np.arange(600)))
    expected = np.diag(np.linalg.inv(design.T @ precision @ design)) ** 0.5
    order = np.random.default_rng(1).permutation(600)
    for method in (jc.L2(), jc.LeastSquares()):
        fit = jc.calibrate(jc.Problem(line, x[order], y[order], BOX), method)
        np.testing.assert_allclose(vector(fit.stderr), expected, rtol=0.25)
        assert fit.diagnostics["serial_correlation"] == pytest.approx(rho, abs=0.1)
        assert fit.diagnostics["effective_observations"] == pytest.approx(150, rel=0.35)
        assert "Serial correlation: 0." in repr(fit)
        alone = jc.calibrate(jc.Problem(line, x[order], y[order], BOX, serial=False), method)
        assert alone.stderr["b"] < 0.65 * fit.stderr["b"]
        assert "serial_correlation" not in alone.diagnostics


def test_serial_can_be_insisted_on_for_few_sites():
    x, y = X[::3], noisy(1 + 2 * X[::3])
    auto, told = (jc.calibrate(jc.Problem(line, x, y, BOX, serial=s)) for s in ("auto", True))
    assert told.stderr["b"] > 1.1 * auto.stderr["b"]


def grouped_line(labels, seed=0):
    rng = np.random.default_rng(seed)
    return noisy(1 + rng.normal(0, 0.5, 9)[labels] + (2 + rng.normal(0, 0.3, 9)[labels]) * X)


def test_least_squares_on_groups_is_bell_and_mccaffreys():
    labels = np.repeat(np.arange(5), [3, 9, 6, 4, 8])[np.random.default_rng(0).permutation(30)]
    y, design = grouped_line(labels), np.column_stack([X**0, X])
    fit = jc.calibrate(jc.Problem(line, X, y, BOX, groups=labels), jc.LeastSquares())
    weights = np.linalg.pinv(design)
    residual_maker, columns = np.eye(30) - design @ weights, []
    for rows in labels == np.arange(5)[:, None]:
        inflation = np.linalg.inv(linalg.sqrtm(residual_maker[np.ix_(rows, rows)]))
        columns.append(residual_maker[:, rows] @ inflation @ weights[1, rows])
    gram = np.inner(columns, columns)
    stderr, dof = np.linalg.norm(np.array(columns) @ y), np.trace(gram) ** 2 / np.sum(gram**2)
    assert fit.interval("b") == pytest.approx(stats.t.interval(0.95, dof, weights[1] @ y, stderr))


@pytest.mark.parametrize("method", [jc.L2(), jc.LeastSquares()], ids=["l2", "ls"])
def test_a_label_is_one_group_in_every_data_set(method):
    labels = np.arange(30) % 6
    y = grouped_line(labels)

    def stderr(*each):
        datasets = {str(k): jc.Dataset(line, X, y, groups=one) for k, one in enumerate(each)}
        return jc.calibrate(jc.Problem.joint(datasets, BOX), method).stderr["a"]

    assert stderr(labels, labels) / stderr(labels, labels + 6) == pytest.approx(2**0.5, rel=0.1)


@pytest.mark.parametrize("case", [SERIAL, GROUPED], ids=["serial", "groups"])
def test_every_method_allows_for_shared_error_or_says_that_it_does_not(case):
    problem = case.problem(1)
    reference = jc.calibrate(problem)
    allowing = [jc.LeastSquares(), jc.MaximumLikelihood(covariance="sandwich")]
    for method in [*allowing, jc.ProjectedCalibration(400), jc.PosteriorProjection(**SHORT)]:
        fit = jc.calibrate(problem, method)
        assert np.ptp(fit.interval("k")) == pytest.approx(np.ptp(reference.interval("k")), rel=0.3)
        assert "Effective number of observations" in repr(fit)
        assert not fit.warnings
    ignoring = [jc.MaximumLikelihood(), jc.LeastSquares(covariance="classical")]
    for method in [*ignoring, jc.DiscrepancyGP(True, False, False)]:
        assert warned(jc.calibrate(problem, method), "correlated")


def test_a_log_spaced_input_sets_the_default_domain():
    x = np.logspace(-2, 2, 30)
    y = noisy(np.sqrt(x), 1e-3 * np.sqrt(x))
    for domain, nodes in [
        (None, np.logspace(-2, 2, 10**5)),
        ((0.01, 100), np.linspace(0.01, 100, 10**5)),
    ]:
        fit = jc.calibrate(jc.Problem(line, x, y, BOX, domain=domain))
        np.testing.assert_allclose(
            vector(fit.estimate, "ba"), np.polyfit(nodes, nodes**0.5, 1), rtol=0.01
        )
        assert ("log scale" in repr(fit)) == (domain is None)
    assert fit.plot().axes[0].get_xscale() == "log"
    np.testing.assert_allclose(assert_reloads(fit, line, x).predict(x).mean, x**0.5, atol=0.02)
    plt.close("all")


@pytest.mark.parametrize("limit", [{"lower": 0.5}, {"lower": 2}, {"upper": 0.5}])
def test_censored_values_count_as_in_the_likelihood(limit):
    problem = ordinary.DECAY.problem(noise=jc.noise.Censored("gaussian", **limit), serial=False)
    fit, likeliest = jc.calibrate(problem), jc.calibrate(problem, jc.MaximumLikelihood())
    for name in ("a", "k", "noise_sd"):
        assert abs(fit.estimate[name] - likeliest.estimate[name]) < 0.7 * likeliest.stderr[name]
    assert fit.stderr["k"] > 0.8 * likeliest.stderr["k"]


def test_a_gross_outlier_is_shrugged_off():
    problem = CASES["outliers, `StudentT`"].problem()
    fit = jc.calibrate(problem.with_data(y=np.where(np.arange(100) == 0, 1e6, problem.y)))
    assert abs(fit.estimate["k"] - 0.7) < 3 * fit.stderr["k"] < 0.06


def test_an_output_of_one_value_does_not_take_over():
    y = noisy(two_lines(X, {"a": 1, "b": 2}))
    y[1:, 1] = np.nan
    fit = jc.calibrate(jc.Problem(two_lines, X, y, BOX, domain="design"))
    assert abs(fit.estimate["b"] - 2) < 3 * fit.stderr["b"] < 0.5
    assert warned(fit, "too few values of y[1]")


def test_a_wrong_simulator_of_a_rising_curve_is_no_running_total():
    x, box = np.linspace(0.25, 10, 40), {"a": (1, 5000), "k": (0.01, 3)}
    problem = jc.Problem(lambda x, p: p["a"] - ordinary.decay(x, p), x, x, box)
    fits = [jc.calibrate(problem.with_data(y=noisy(1200 * x / (3 + x), 3, k))) for k in range(10)]
    assert sum(warned(fit, "running totals") for fit in fits) <= 1


@pytest.mark.parametrize("method", [jc.L2(), jc.LeastSquares()], ids=["l2", "ls"])
def test_checks_name_their_remedies(method):
    y = np.array(ordinary.DECAY.problem().y)
    y[[7, 60]] += [1.5, -1]
    outlying = jc.calibrate(ordinary.DECAY.problem().with_data(y=y), method)
    assert warned(outlying, "Rows 7 and 60 (from 0)", "jc.noise.StudentT")
    assert warned(jc.calibrate(ordinary.TOTALS.problem(), method), "jc.noise.Cumulative('poisson')")
    subjects = ordinary.SUBJECTS.problem()
    by_site = np.argsort(subjects.x, stable=True)
    for problem in (subjects, subjects.with_data(subjects.x[by_site], subjects.y[by_site])):
        assert warned(jc.calibrate(problem, method), "move together", "groups=")


@pytest.mark.parametrize(
    "method", [jc.Bayes(**SHORT), jc.PosteriorProjection(**SHORT)], ids=["nuts", "projection"]
)
def test_counts_have_a_bayesian_discrepancy_that_heeds_a_prior(method):
    def reality(x):
        return 200 + 100 * x + 60 * np.sin(4 * x)

    def level(x, p):
        return p["a"] + 100 * x

    y, nodes = np.random.default_rng(0).poisson(reality(X)), np.linspace(0.1, 2, 10**4)
    best = optimize.curve_fit(lambda x, a: a + 100 * x, nodes, reality(nodes))[0][0]
    flat = jc.calibrate(jc.Problem(level, X, y, {"a": (0, 400)}, noise="poisson"), method)
    centre, sd = flat.estimate["a"], flat.stderr["a"]
    assert abs(centre - best) < 3 * sd
    assert sd == pytest.approx(np.sqrt(y.mean() / len(y)), rel=0.3)
    prior = {"a": distributions.Normal(centre + 4 * sd, sd)}
    pulled = jc.calibrate(jc.Problem(level, X, y, prior, noise="poisson"), method)
    assert pulled.estimate["a"] == pytest.approx(centre + 2 * sd, abs=0.5 * sd)


def test_the_residual_plot_shows_the_residuals():
    problem = SERIAL.problem(noise=jc.noise.Gaussian(0.1))
    fit = jc.calibrate(problem, jc.MaximumLikelihood())
    along, lags, quantiles = fit.plot("residuals").axes
    scores = (problem.y - ordinary.decay(problem.x, fit.estimate)) / 0.1
    np.testing.assert_allclose(along.lines[-1].get_ydata(), scores, atol=1e-9)
    np.testing.assert_allclose(quantiles.lines[-1].get_ydata(), np.sort(scores), atol=1e-9)
    first = lags.collections[-1].get_segments()[0][1, 1]
    assert first == pytest.approx(np.corrcoef(scores[1:], scores[:-1])[0, 1], abs=0.03)
    for name in ("Poisson counts", "totals, `Cumulative`"):
        shown = jc.calibrate(CASES[name].problem()).plot("residuals").axes[2].lines[-1].get_ydata()
        assert stats.kstest(shown, "norm").pvalue > 0.01
    plt.close("all")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"groups": "subject"}, "one label for each of the 30 rows"),
        ({"groups": [1, 2]}, "one label for each of the 30 rows"),
        ({"groups": np.zeros(30)}, "single label"),
        ({"groups": pd.Series(["a", None] * 15)}, "no label in row 1"),
        ({"serial": "yes"}, "'auto', True or False"),
    ],
)
def test_bad_groups_and_serial_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        jc.Problem(line, X, X, BOX, **options)


def test_what_groups_and_serial_need():
    with pytest.raises(ValueError, match="needs one input"):
        jc.Problem(line, np.c_[X, X], X, BOX, serial=True)
    problem = jc.Problem(line, X, X, BOX, groups=["a", "b"] * 15)
    with pytest.raises(ValueError, match="groups=labels"):
        problem.with_data(X[:4], X[:4])
    assert len(problem.with_data(X[:4], X[:4], groups=list("abab")).y) == 4

import io

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from curves import BOX, X, growth, line, line_problem, noisy, two_lines
from scipy import optimize, stats

import jaxcal as jc


@pytest.fixture(scope="module")
def fit():
    problem = line_problem(derived={"ratio": lambda p: p["a"] / p["b"]})
    return jc.calibrate(problem, jc.LeastSquares(covariance="classical"))


def test_summary_and_report_agree_with_the_members(fit):
    table = fit.summary(0.8)
    assert list(table.index) == ["a", "b", "ratio", "noise_sd"]
    assert tuple(table.loc["b"]) == (fit.estimate["b"], fit.stderr["b"], *fit.interval("b", 0.8))
    assert all(type(value) is float for value in [*fit.estimate.values(), *fit.stderr.values()])
    assert f"{fit.estimate['b']:.4g}" in str(fit)
    assert fit.samples is None


def test_the_profile_of_a_linear_parameter_is_the_exact_parabola(fit):
    profile, y = fit.profile("b"), line_problem().y
    expected = [30 * np.var(y - b * X) for b in profile.values]
    np.testing.assert_allclose(profile.objective, expected, rtol=1e-8)
    assert profile.interval == pytest.approx(fit.interval("b"), rel=1e-6)


def test_the_profile_of_a_ratio_is_fiellers_interval(fit):
    y, limit = line_problem().y, fit.diagnostics["loss"] * (1 + 2.048407**2 / 28)

    def excess(ratio):
        return np.linalg.lstsq((ratio + X)[:, None], y)[1][0] - limit

    centre = fit.estimate["ratio"]
    expected = (optimize.brentq(excess, 0, centre), optimize.brentq(excess, centre, 2))
    assert fit.profile("ratio").interval == pytest.approx(expected, rel=1e-3)


def test_a_log_parameter_has_a_log_symmetric_interval():
    parameters = {"a": (-10, 10), "b": jc.Parameter(1e-3, 1e3, log=True)}
    fit = jc.calibrate(jc.Problem(growth, X, noisy(np.exp(X)), parameters), jc.LeastSquares())
    plain = jc.calibrate(jc.Problem(growth, X, noisy(np.exp(X)), BOX), jc.LeastSquares())
    assert fit.stderr == pytest.approx(plain.stderr, rel=1e-4)
    assert np.prod(fit.interval("b")) == pytest.approx(fit.estimate["b"] ** 2)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda fit: fit.interval("ration"), "Did you mean 'ratio'"),
        (lambda fit: fit.interval("a", 95), "between 0 and 1"),
        (lambda fit: fit.profile("noise_sd"), "no profile"),
        (lambda fit: fit.predict(np.ones((3, 2))), "1 input"),
        (lambda fit: fit.predict(pd.date_range("2020", periods=2)), "origin"),
    ],
)
def test_mistakes_are_named(fit, mistake, message):
    with pytest.raises(ValueError, match=message):
        mistake(fit)


def test_prediction_at_any_number_of_points(fit):
    for x in (0.5, np.linspace(0, 1, 31), np.linspace(0, 1, 7000)):
        np.testing.assert_allclose(fit.predict(x).mean, line(np.atleast_1d(x), fit.estimate))


def test_the_plot_shows_each_output_and_keeps_labels_as_text():
    y = pd.DataFrame(noisy(two_lines(X, {"a": 1, "b": 2})), columns=[r"$\oops$", "deaths"])
    figure = jc.calibrate(
        jc.Problem(two_lines, pd.Series(X, name="day"), y, BOX), jc.LeastSquares()
    ).plot()
    figure.savefig(io.BytesIO())
    assert [axes.get_ylabel() for axes in figure.axes] == list(y.columns)
    assert figure.axes[1].get_xlabel() == "day"
    np.testing.assert_array_equal(figure.axes[1].lines[0].get_ydata(), y["deaths"])
    plt.close(figure)


def test_several_inputs_are_plotted_and_predicted_by_name():
    x = pd.DataFrame({"u": X, "v": X**2})
    problem = jc.Problem(lambda x, p: p["a"] * x[:, 0] + p["b"] * x[:, 1], x, noisy(X + X**2), BOX)
    fit = jc.calibrate(problem, jc.LeastSquares())
    np.testing.assert_array_equal(problem.with_data(x=x[["v", "u"]]).x, problem.x)
    figure = fit.plot()
    np.testing.assert_allclose(figure.axes[0].lines[0].get_ydata(), fit.predict(x[["v", "u"]]).mean)
    plt.close(figure)


def test_the_region_is_the_exact_f_test(fit):
    region, y = fit.region(level=0.9), line_problem().y
    limit = fit.diagnostics["loss"] * (1 + 2 / 28 * stats.f(2, 28).ppf(0.9))
    outline = region.boundary()
    np.testing.assert_allclose([np.sum((y - a - b * X) ** 2) for a, b in outline], limit)
    for share, inside in [(0.99, True), (1.01, False)]:
        a, b = region.centre + share * (outline[30] - region.centre)
        assert region.contains({"b": b, "a": a}) == inside
    with pytest.raises(ValueError, match="determine the others"):
        fit.region(["a", "b", "ratio"])

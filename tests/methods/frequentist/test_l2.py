import jax
import numpy as np
import pytest
import synthetic
from curves import BOX, X, growth, line, line_problem, noisy, two_lines, vector, warned
from scipy import optimize, special

import jaxcal as jc

PAPERS = jc.L2(smoother="data")


def test_the_papers_smoother_gives_the_first_releases_fit(influenza):
    fit = jc.calibrate(influenza, PAPERS)
    assert fit.interval("R0") == pytest.approx((3.521, 3.988), abs=1e-3)


def test_a_pytree_gets_the_papers_smoother():
    parameters = {"w": jc.Parameter(start={"u": np.ones(2)})}
    problem = jc.Problem(lambda x, p: p["w"]["u"][0] + p["w"]["u"][1] * x, X, noisy(X), parameters)
    assert jc.calibrate(problem).summary().equals(jc.calibrate(problem, PAPERS).summary())


def test_influenza(influenza):
    fit = jc.calibrate(influenza)
    # The sites are even, so L2 and least squares (beta 1.669, gamma 0.443) have nearly one target.
    assert abs(fit.estimate["beta"] - 1.669) < fit.stderr["beta"] < 0.05
    low, high = fit.interval("R0")
    assert 3.2 < low < 1.669 / 0.443 < high < 4.3
    assert [one[:22] for one in fit.warnings] == ["With counts this small"]


def test_the_estimate_minimises_the_distance_to_the_predicted_mean():
    fit = jc.calibrate(jc.Problem(growth, X, noisy(3 + np.sin(3 * X)), BOX))
    grid = np.linspace(0.1, 2, 4001)
    nodes = (grid[1:] + grid[:-1]) / 2
    prediction = fit.predict(nodes)
    expected = optimize.curve_fit(lambda x, a, b: np.exp(a + b * x), nodes, prediction.mean)[0]
    np.testing.assert_allclose(vector(fit.estimate), expected, atol=1e-4)
    distance = jc.objectives.l2(fit.estimate, growth, nodes, prediction.mean, 1 / 4000)
    assert distance == pytest.approx(fit.diagnostics["loss"], rel=1e-5)
    np.testing.assert_allclose(prediction.simulator + prediction.discrepancy, prediction.mean)


def test_stderr_reaches_the_efficiency_bound_with_even_sites():
    case, x = synthetic.LINEAR_BIAS, (np.arange(100) + 0.5) / 100
    problem = case.problem(noise=jc.noise.Gaussian(0.2), serial=False)
    problem = problem.with_data(x, noisy(case.reality(x)))
    assert jc.calibrate(problem).stderr["theta"] == pytest.approx(0.2 * np.sqrt(3 / 100), rel=0.02)


@pytest.mark.parametrize(
    "case",
    [synthetic.UNEVEN_SITES, synthetic.OVERDISPERSED, synthetic.TWO_OUTPUT, synthetic.WEAK_SLOPE],
    ids=["uneven", "overdispersed", "two-output", "weak-slope"],
)
def test_errors_are_the_size_that_stderr_says(case):
    count, name = 40, list(case.truth)[-1]
    problem, rng = case.problem(), np.random.default_rng(0)
    fits = [jc.calibrate(problem.with_data(*case.generate(rng))) for _ in range(count)]
    scores = np.array([(f.estimate[name] - case.truth[name]) / f.stderr[name] for f in fits])
    assert np.sqrt(np.mean(scores**2)) == pytest.approx(1, abs=3 / np.sqrt(2 * count))


def test_correlated_noise_widens_the_interval():
    y = noisy(1 + 2 * X + 0.3 * np.sin(4 * X))
    alone = jc.calibrate(jc.Problem(line, X, y, BOX, serial=False))
    copied = jc.Problem(
        lambda x, p: line(x, p)[:, None].repeat(2, 1), X, np.c_[y, y], BOX, serial=False
    )
    # A copy of the data adds nothing; treating it as independent would give 0.71.
    assert jc.calibrate(copied).stderr["b"] / alone.stderr["b"] == pytest.approx(1, abs=0.03)


def test_the_domain_and_the_output_weights_define_the_target():
    y = noisy(X**2, sd=1e-3)
    for low, high in [(0.1, 1), (1, 2)]:
        fit = jc.calibrate(jc.Problem(line, X, y, BOX, domain=(low, high)))
        assert fit.estimate["b"] == pytest.approx(low + high, abs=0.005)
    fit = jc.calibrate(jc.Problem(line, X, y, BOX, domain="design"))
    assert fit.estimate["a"] == pytest.approx(np.polyfit(X, y, 1)[1], abs=1e-3)
    both = jc.Problem(two_lines, X, np.c_[y, noisy(5 + X)], BOX, output_weights=[1, 0])
    assert jc.calibrate(both).estimate["b"] == pytest.approx(2.1, abs=0.005)


@pytest.mark.parametrize("inputs", [2, 3])
def test_several_inputs(inputs):
    x = np.random.default_rng(0).uniform(size=(60, inputs))
    y = noisy(4 * x[:, 0] + x[:, 0] * np.sin(5 * x[:, 1]), sd=0.05)
    box = {"a": (-5, 5), "b": (-5, 5), "c": (-5, 5)}
    problem = jc.Problem(
        lambda x, p: line(x[:, 0], p) + p["c"] * x[:, 1], x, y, box, domain=[(0, 1)] * inputs
    )
    fit = jc.calibrate(problem)
    errors = vector(fit.estimate, "abc") - [0.50017, 4.14327, -1.00034]
    assert np.all(np.abs(errors) < 3.5 * vector(fit.stderr, "abc"))
    assert max(fit.stderr.values()) < 0.1


@pytest.mark.parametrize(
    ("noise", "draw"),
    [
        (jc.noise.Binomial(40), lambda rng, mean: rng.binomial(40, mean / 40)),
        ("negative_binomial", lambda rng, mean: rng.negative_binomial(10, 10 / (10 + mean))),
        ("lognormal", lambda rng, mean: rng.lognormal(np.log(mean), 0.3)),
    ],
)
def test_other_noise_models(noise, draw):
    x = np.repeat(X, 8)
    y = draw(np.random.default_rng(0), 40 * special.expit(2 * x - 2))
    fit = jc.calibrate(
        jc.Problem(lambda x, p: 40 * jax.nn.sigmoid(line(x, p)), x, y, BOX, noise=noise)
    )
    assert np.all(np.abs(vector(fit.estimate) - [-2, 2]) < 3.5 * vector(fit.stderr))
    assert fit.stderr["b"] < 0.2
    band = fit.predict(x, level=0.8)
    assert 0.72 < np.mean((band.lower <= y) & (y <= band.upper)) < 0.95


def test_missing_values_equal_dropped_rows():
    y = noisy(1 + np.sin(3 * X))
    kept = ~np.isin(np.arange(30), [4, 5, 20])
    masked = jc.calibrate(jc.Problem(line, X, np.where(kept, y, np.nan), BOX))
    dropped = jc.calibrate(jc.Problem(line, X[kept], y[kept], BOX))
    assert masked.estimate == pytest.approx(dropped.estimate, rel=1e-5)
    assert masked.stderr == pytest.approx(dropped.stderr, rel=1e-4)


def test_the_simulator_may_fail_where_nothing_is_compared_with_it():
    def partial(x, p):
        return two_lines(x, p).at[:, 1].add(0 * jax.numpy.sqrt(x - 0.4))

    y = noisy(two_lines(X, {"a": 1, "b": 2}))
    y[X < 0.4, 1] = np.nan
    fit = jc.calibrate(jc.Problem(partial, X, y, BOX, domain="design"))
    assert abs(fit.estimate["b"] - 2) < 3 * fit.stderr["b"] < 0.2


def test_nearly_equal_sites_are_as_good_as_replicates():
    x = np.repeat(X[::2], 2)
    y = noisy(1 + np.sin(3 * x))
    apart = jc.calibrate(jc.Problem(line, x + np.tile([0, 1e-13], 15), y, BOX))
    equal = jc.calibrate(jc.Problem(line, x, y, BOX))
    assert apart.estimate == pytest.approx(equal.estimate, rel=1e-4)


def test_a_given_length_scale_is_kept():
    problem = jc.Problem(line, X, noisy(np.sin(6 * X), sd=0.05), BOX, serial=False)
    tuned, stiff = (jc.calibrate(problem, jc.L2(kernel=jc.kernels.Gaussian(s))) for s in (None, 50))
    assert tuned.estimate["noise_sd"] < 0.1 < 0.5 < stiff.estimate["noise_sd"]


def test_doubts_about_the_smoother():
    assert warned(jc.calibrate(line_problem(domain=(0, 5))), "extrapolation", "a and b")
    assert warned(jc.calibrate(jc.Problem(line, X, noisy(X**3, sd=0.01), BOX)), "misses the data")
    assert warned(jc.calibrate(line_problem(noise=jc.noise.Gaussian(0.01))), "through the data")


def test_uneven_noise_is_learnt_and_weighs_the_rows():
    x = np.repeat(X, 20)
    sd = 0.01 + (x / 2) ** 6
    fanning = jc.Problem(line, x, noisy(x, sd), BOX)
    fit, covariance = jc.calibrate(fanning), np.polyfit(x, x, 1, w=1 / sd, cov="unscaled")[1]
    assert fit.stderr["b"] == pytest.approx(covariance[0, 0] ** 0.5, rel=0.2)
    np.testing.assert_allclose(fit.predict(X).noise_sd, sd[::20], rtol=0.4)
    assert not fit.warnings
    assert warned(jc.calibrate(fanning, PAPERS), "too narrow", "b")


def seasonal(x, p):
    return p["a"] + p["b"] * x + p["c"] * jax.numpy.sin(2 * np.pi * x)


@pytest.mark.parametrize("method", [jc.L2(), jc.ProjectedCalibration(400)], ids=["l2", "projected"])
def test_a_fine_effect_is_not_smoothed_away(method):
    x, truth = np.arange(96) / 12, {"a": 2, "b": 1, "c": 0.5}
    y, box = noisy(seasonal(x, truth), 1), dict.fromkeys(truth, (-5, 5))
    fit = jc.calibrate(jc.Problem(seasonal, x, y, box, serial=False), method)
    design = np.column_stack([x**0, x, np.sin(2 * np.pi * x)])
    assert fit.estimate["c"] == pytest.approx(np.linalg.lstsq(design, y)[0][2], abs=0.03)
    assert fit.stderr["c"] == pytest.approx(48**-0.5, rel=0.2)
    assert not fit.warnings


def test_the_papers_smoother_is_kept_and_says_what_it_cannot_do():
    x, truth = np.arange(96) / 12, {"a": 2, "b": 1, "c": 0.5}
    problem = jc.Problem(seasonal, x, noisy(seasonal(x, truth), 1), dict.fromkeys(truth, (-5, 5)))
    assert warned(jc.calibrate(problem, PAPERS), "the effect of c for noise")
    assert jc.L2(tuning="cross_validation").smoother == "data"
    with pytest.raises(ValueError, match="smoother='residuals'"):
        jc.calibrate(line_problem(noise=jc.noise.StudentT()), PAPERS)

"""Several data sets, each with its own simulator and noise."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from curves import BOX, X, line, noisy, vector, warned
from saved import assert_reloads
from scipy import optimize, stats

import jaxcal as jc

RNG, T = np.random.default_rng(0), np.linspace(0.5, 8, 16)
TRUTH, LIMIT = {"a": 40.0, "b": 0.4}, 4.0


def decay(x, p):
    return p["dose"] * p["a"] * jnp.exp(-p["b"] * x)


def share(x, p):
    return 1 - jnp.exp(-p["b"] * x)


COUNTS = RNG.negative_binomial(6, 6 / (6 + np.asarray(decay(T, TRUTH | {"dose": 3}))))
ASSAY = np.maximum(RNG.lognormal(np.log(decay(T[::2], TRUTH | {"dose": 1})), 0.2), LIMIT)
DATASETS = {
    "cases": jc.Dataset(decay, T, COUNTS, noise="negative_binomial", fixed={"dose": 3}),
    "survey": jc.Dataset(share, [2], [430], noise=lambda share, p: dist.Binomial(775, share)),
    "assay": jc.Dataset(decay, T[::2], ASSAY, noise=jc.noise.Censored("lognormal", lower=LIMIT)),
}
PARAMETERS = {"a": (1, 200), "b": (0.01, 2), "dose": 1}
JOINT = jc.Problem.joint(DATASETS, PARAMETERS)


def of_assay(a, b, concentration, sd):
    assay = stats.lognorm(sd, scale=a * np.exp(-b * T[::2]))
    return np.where(ASSAY <= LIMIT, assay.logcdf(LIMIT), assay.logpdf(ASSAY)).sum()


def by_hand(a, b, concentration, sd):
    cases = stats.nbinom(concentration, concentration / (concentration + 3 * a * np.exp(-b * T)))
    survey = stats.binom(775, -np.expm1(-2 * b)).logpmf(430)
    return cases.logpmf(COUNTS).sum() + survey + of_assay(a, b, concentration, sd)


def curvature(log_likelihood, logs):
    def second(u, v):
        corners = [(s, t) for s in (1, -1) for t in (1, -1)]
        return sum(-t * log_likelihood(*np.exp(logs + s * (u + t * v))) for s, t in corners) / 4e-6

    return np.array([[second(u, v) for u in 1e-3 * np.eye(4)] for v in 1e-3 * np.eye(4)])


@pytest.fixture(scope="module")
def fit():
    return jc.calibrate(JOINT)


def test_a_joint_fit_matches_a_likelihood_written_by_hand(fit):
    assert 1 < np.sum(ASSAY == LIMIT) < 5
    best = optimize.minimize(lambda logs: -by_hand(*np.exp(logs)), np.log([40, 0.4, 6, 0.2]))
    ours = [
        *vector(fit.estimate),
        fit.diagnostics["concentration"]["cases"],
        fit.estimate["noise_sd[assay]"],
    ]
    np.testing.assert_allclose(ours, np.exp(best.x), rtol=1e-4)
    assert fit.diagnostics["log_likelihood"] == pytest.approx(-best.fun, abs=1e-6)
    assert fit.diagnostics["aic"] == pytest.approx(2 * best.fun + 8, abs=1e-5)
    whole, assay = (curvature(f, best.x) for f in (by_hand, of_assay))
    inverse = np.linalg.inv(whole)
    dof = 8 + 1 - np.trace(inverse @ assay)  # the assay's sd is estimated, so its part is inflated
    covariance = inverse @ (whole + (8 / dof - 1) * assay) @ inverse
    sds = np.exp(best.x) * np.sqrt(np.diag(covariance))
    np.testing.assert_allclose(vector(fit.stderr), sds[:2], rtol=0.02)
    assert not fit.warnings


def test_the_density_has_all_its_constants():
    at = TRUTH | {"concentration[cases]": 6.0, "noise_sd[assay]": 0.2}
    density, moved = jc.log_density(JOINT), at | {"a": 50.0, "b": 0.3}
    assert density(at) - density(moved) == pytest.approx(
        by_hand(*at.values()) - by_hand(*moved.values())
    )


def test_results_come_by_data_set(fit):
    shares = fit.diagnostics["misfit_share"]
    assert list(shares) == list(DATASETS)
    assert sum(shares.values()) == pytest.approx(1)
    assert f"survey: 1 observation at 1 site, custom noise; {shares['survey']:.0%} of" in repr(fit)
    assert fit.predict([1], dataset="cases").mean == pytest.approx(
        3 * fit.predict([1], dataset="assay").mean
    )
    survey = fit.predict([2], dataset="survey")
    variance = 775 * survey.mean * (1 - survey.mean) + (775 * survey.sd) ** 2
    expected = stats.norm.interval(0.95, 775 * survey.mean, variance**0.5)
    np.testing.assert_allclose([survey.lower, survey.upper], expected, atol=4)
    assert [axes.get_title() for axes in fit.plot().axes] == list(DATASETS)
    assert len(fit.plot(dataset="assay").axes) == 1
    plt.close("all")
    assert set(fit.to_datatree()["observed_data"]) == {"y_cases", "y_survey", "y_assay"}
    with pytest.raises(ValueError, match="dataset='cases'"):
        fit.predict([1])
    assert_reloads(fit)


@pytest.mark.parametrize(
    "method", [jc.Bayes(None, 400, chains=2, warmup=100), jc.IMIS(400, 30_000)]
)
def test_samplers_agree_with_the_likelihood(fit, method):
    posterior = jc.calibrate(JOINT, method)
    assert np.all(
        np.abs(vector(posterior.estimate) - vector(fit.estimate)) < vector(fit.stderr) / 2
    )
    assert set(posterior.estimate) == set(fit.estimate)
    assert set(posterior.diagnostics["misfit_share"]) == set(DATASETS)


@pytest.mark.parametrize(
    "method",
    [
        jc.L2(),
        jc.LeastSquares(),
        jc.DiscrepancyGP(),
        jc.Bayes(),
        jc.PosteriorProjection(),
        jc.ProjectedCalibration(),
    ],
)
def test_a_method_that_cannot_take_it_names_one_that_can(method):
    with pytest.raises(ValueError, match=r"'survey' has custom noise\. Use jc\.MaximumLikelihood"):
        jc.calibrate(JOINT, method)


def scaled(x, p):
    return p["unit"] * line(x, p)


def two_lines(unit=1.0, **options):
    """The second's slope differs, so that the weights decide the estimate."""
    one, other = noisy(1 + 2 * X, 0.1), unit * noisy(1 + 3 * X, 0.4, seed=1)
    datasets = {
        "one": jc.Dataset(scaled, X, one, fixed={"unit": 1}, serial=False, **options),
        "other": jc.Dataset(scaled, X, other, fixed={"unit": unit}, serial=False),
    }
    return jc.Problem.joint(datasets, BOX)


def test_l2_weighs_data_sets_by_their_noise_unless_weights_are_given():
    fit, rescaled = jc.calibrate(two_lines()), jc.calibrate(two_lines(1e6))
    weights = np.array([fit.estimate[f"noise_sd[{name}]"] for name in ("one", "other")]) ** -2.0
    slopes = [np.polyfit(X, y, 1)[0] for y in two_lines().y.values()]
    assert fit.estimate["b"] == pytest.approx(np.average(slopes, weights=weights), abs=0.01)
    assert fit.stderr["b"] == pytest.approx((weights.sum() * len(X) * X.var()) ** -0.5, rel=0.2)
    pd.testing.assert_frame_equal(fit.summary()[:2], rescaled.summary()[:2], rtol=1e-3)
    assert fit.diagnostics["misfit_share"]["other"] > 0.9
    weighted = jc.calibrate(two_lines(output_weights=3))
    assert weighted.estimate["b"] == pytest.approx(np.average(slopes, weights=[3, 1]), abs=0.02)
    drawn = jc.calibrate(two_lines(), jc.ProjectedCalibration(400))
    assert drawn.stderr["b"] == pytest.approx(fit.stderr["b"], rel=0.2)
    assert warned(jc.calibrate(two_lines(1e6), jc.LeastSquares()), "hardly uses")


def test_a_weaker_data_set_narrows_the_intervals_of_l2():
    strong = jc.Dataset(line, X, noisy(10 + 8 * X, 0.5), serial=False)
    weak = jc.Dataset(line, X, np.random.default_rng(0).poisson(10 + 8 * X), noise="poisson")
    box = {"a": (0, 30), "b": (0, 30)}
    alone, both = (
        jc.calibrate(jc.Problem.joint(d, box)) for d in ({"s": strong}, {"s": strong, "w": weak})
    )
    assert both.stderr["b"] == pytest.approx(alone.stderr["b"], rel=0.05)
    assert not both.warnings


def test_a_split_data_set_gives_the_whole_ones_fit_from_one_trace():
    y, calls, method = noisy(1 + 2 * X), [], jc.LeastSquares()

    def counted(x, p):
        calls.append(len(x))
        return line(x, p)

    parts = {
        str(k): jc.Dataset(counted, X[rows], y[rows])
        for k, rows in enumerate(np.split(np.arange(30), [7, 18]))
    }
    split = jc.Problem.joint(parts, BOX)
    fit, whole = jc.calibrate(split, method), jc.calibrate(jc.Problem(line, X, y, BOX), method)
    assert calls == [12]
    np.testing.assert_allclose(fit.region().covariance, whole.region().covariance, rtol=1e-6)
    assert fit.interval("b") == pytest.approx(whole.interval("b"), rel=0.01)

    def slope(own):
        return jc.estimate(split.with_data(y=own, dataset="1"), jc.LeastSquares(starts=1))["b"]

    expected = np.linalg.pinv(np.column_stack([X**0, X]))[1, 7:18]
    np.testing.assert_allclose(jax.jit(jax.grad(slope))(y[7:18]), expected, rtol=1e-6)


def test_a_survey_identifies_the_reporting_that_cases_cannot():
    from real_models import seir_with_reporting

    alone = jc.calibrate(seir_with_reporting(survey=False), jc.MaximumLikelihood())
    assert warned(alone, "I_init and reporting trade off along a ridge")
    both = jc.calibrate(seir_with_reporting(survey=True))
    low, high = both.interval("reporting")
    assert 0.25 < low < 1 / 3 < high < 0.42
    # A real epidemic from 100 cases would vary by more than the interval of I_init allows.
    assert [one[:22] for one in both.warnings] == ["With counts this small"]


def test_dates_share_one_origin():
    days = pd.date_range("2020-03-05", periods=3)
    sets = {
        name: jc.Dataset(line, x, [1, 2, 3])
        for name, x in {"a": days, "b": days - pd.Timedelta(days=2), "c": [1, 2, 3]}.items()
    }
    problem = jc.Problem.joint(sets, BOX)
    assert problem.origin == pd.Timestamp("2020-03-02")
    assert [list(x) for x in problem.x.values()] == [[3, 4, 5], [1, 2, 3], [1, 2, 3]]
    assert list(problem.with_data(days, dataset="c").x["c"]) == [3, 4, 5]
    assert jc.Problem.joint(sets, BOX, origin="2020-03-01").x["a"][0] == 4


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: jc.Problem.joint([DATASETS["cases"]], BOX), "dict of jc.Dataset"),
        (lambda: jc.Problem.joint(DATASETS, BOX | {"dose": (0, 1)}), "'cases' fixes dose"),
        (lambda: jc.Dataset(line, X, X, fixed={"a": jc.Parameter()}), "problem's parameters"),
        (lambda: JOINT.with_data(y=COUNTS), "Name one"),
        (lambda: JOINT.with_data(y=COUNTS, dataset="case"), "Did you mean 'cases'"),
        (lambda: jc.calibrate(two_lines(), jc.DiscrepancyGP()), "one data set.*jc.L2"),
        (lambda: jc.calibrate(two_lines(), jc.LeastSquares(X)), "by data set"),
        (
            lambda: jc.Problem.joint(
                {"a": jc.Dataset(line, X, X, origin="2020-01-01")}, BOX, origin="2021-01-01"
            ),
            "one origin",
        ),
    ],
)
def test_bad_input_is_named(mistake, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mistake()


def test_a_study_must_replace_every_data_set():
    def generate(rng):
        return {"cases": COUNTS, "assay": ASSAY}

    with pytest.raises(ValueError, match="nothing for survey"):
        jc.replicate_study(JOINT, [jc.MaximumLikelihood()], truth=TRUTH, generate=generate)

from dataclasses import replace

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import synthetic
from curves import BOX, X, growth, line, line_problem, noisy, two_lines, vector, warned
from scipy import optimize, stats

import jaxcal as jc

GP, CONSTANT = jc.DiscrepancyGP(), jc.DiscrepancyGP(heteroscedastic=False)
HETERO = synthetic.HETERO_1
TRUE = HETERO.truth["theta"]


def fits_of(case, count, method=GP):
    problem, rng = case.problem(), np.random.default_rng(0)
    return [jc.calibrate(problem.with_data(*case.generate(rng)), method) for _ in range(count)]


def p_values(fits):
    return np.array([fit.diagnostics["heteroscedasticity_p"] for fit in fits])


def test_varying_noise_is_detected_and_theta_recovered():
    count = 60
    fits = fits_of(HETERO, count)
    assert np.sqrt(np.mean([(fit.estimate["theta"] - TRUE) ** 2 for fit in fits])) < 0.03
    covered = [low < TRUE < high for low, high in (fit.interval("theta") for fit in fits)]
    assert np.mean(covered) > 0.95 - 3 * np.sqrt(0.95 * 0.05 / count)
    assert np.all(p_values(fits) < 0.05)
    # The distance has a maximum near 0.17, which is orthogonal too, and is no rival.
    assert np.mean([bool(fit.warnings) for fit in fits]) < 0.1
    x = np.array([0.5, 2.0, 5.0])
    curve = np.median([fit.predict(x).noise_sd for fit in fits], axis=0)
    np.testing.assert_allclose(curve, synthetic.hetero_1_sd(x), rtol=0.35)


@pytest.mark.parametrize("sites", [HETERO.sites, lambda rng: np.linspace(0, 2 * np.pi, 40)])
def test_p_values_are_uniform_under_constant_noise(sites):
    fits = fits_of(replace(synthetic.CONSTANT_1, sites=sites), 50)
    assert stats.kstest(p_values(fits), "uniform").pvalue > 0.005


def test_no_replicates_and_unequal_replicates():
    lone = np.linspace(0, 2 * np.pi, 40)
    for x in (lone, np.concatenate([lone, lone[:9], lone[:3]])):
        fit = jc.calibrate(replace(HETERO, sites=lambda rng, x=x: x).problem(), GP)
        assert abs(fit.estimate["theta"] - TRUE) < 3.5 * fit.stderr["theta"] < 0.15
        quiet, loud = fit.predict([np.pi, 0.2]).noise_sd
        assert loud > 5 * quiet
        assert fit.diagnostics["heteroscedasticity_p"] < 0.05


def test_better_than_hetcalibrate_on_its_own_data(reference_data):
    data = pd.read_csv(reference_data / "reference" / "het1d_replicates.csv").groupby("replicate")
    problem = HETERO.problem()
    estimates = [jc.estimate(problem.with_data(g["x"], g["y"]), GP)["theta"] for _, g in data]
    assert np.sqrt(np.mean((np.array(estimates) - TRUE) ** 2)) < 0.03


def test_plant_growth_rates_are_in_their_published_intervals(reference_data):
    import plant_growth

    fits = plant_growth.fits()
    for group, (low, high) in plant_growth.PUBLISHED.items():
        assert low < fits[group].estimate["rate"] < high
        # Each replicate is one plant, measured day after day.
        assert all("move together" in warning for warning in fits[group].warnings)


def test_the_plain_form_is_dense_kriging_and_warns():
    x = np.repeat(X[::3], 3)
    y = noisy(1 + x + np.sin(4 * x))
    kernel = jc.kernels.Matern32(0.5)
    method = jc.DiscrepancyGP(False, False, False, kernel=kernel)
    fit = jc.calibrate(jc.Problem(line, x, y, BOX), method)
    assert warned(fit, "a and b", "does not estimate θ*")
    assert "heteroscedasticity_p" not in fit.diagnostics

    variance, new = fit.diagnostics["discrepancy_sd"] ** 2, np.array([0.25, 2.3])
    precision = np.linalg.inv(variance * kernel(x) + fit.estimate["noise_sd"] ** 2 * np.eye(30))
    design, cross = np.column_stack([np.ones(30), x]), variance * np.asarray(kernel(new, x))
    covariance = np.linalg.inv(design.T @ precision @ design)
    theta = covariance @ design.T @ precision @ y
    np.testing.assert_allclose(vector(fit.estimate), theta, rtol=1e-5)
    np.testing.assert_allclose(fit.region().covariance, covariance, rtol=1e-5)
    prediction = fit.predict(new)
    np.testing.assert_allclose(
        prediction.discrepancy, cross @ precision @ (y - design @ theta), atol=1e-5
    )
    trend = np.column_stack([np.ones(2), new]) - cross @ precision @ design
    expected = (
        variance - np.diag(cross @ precision @ cross.T) + np.diag(trend @ covariance @ trend.T)
    )
    np.testing.assert_allclose(prediction.sd**2, expected, rtol=1e-5)


def test_the_orthogonal_form_maximises_the_public_likelihood_and_has_its_information():
    y, kernel = noisy(3 + np.sin(3 * X)), jc.kernels.Matern52(0.6)
    problem = jc.Problem(growth, X, y, BOX, noise=jc.noise.Gaussian(0.2))
    fit = jc.calibrate(problem, jc.DiscrepancyGP(kernel=kernel, nodes=256))
    theta, sd = vector(fit.estimate), fit.diagnostics["discrepancy_sd"]

    def named(v):
        return {"a": v[0], "b": v[1]}

    def loss(v):
        return jc.objectives.orthogonal_gp(named(v), growth, X, y, kernel, sd, 0.2, (0.1, 2))

    best = optimize.minimize(loss, theta + 0.01, method="Nelder-Mead", options={"xatol": 1e-7})
    np.testing.assert_allclose(best.x, theta, atol=1e-4)

    def moments(v):
        orthogonal = jc.kernels.Orthogonal(kernel, growth, named(v), (0.1, 2))
        return growth(X, named(v)), jnp.exp(2 * v[2]) * orthogonal(X) + 0.04 * np.eye(30)

    at = np.append(theta, np.log(sd))
    precision = np.linalg.inv(jax.jit(moments)(at)[1])
    d_mean, d_cov = jax.jit(jax.jacfwd(moments))(at)
    trace = np.einsum("ij,jka,kl,lib->ab", precision, d_cov, precision, d_cov, optimize=True)
    information = d_mean.T @ precision @ d_mean + trace / 2 + np.diag([0, 0, 1 / 4])
    expected = np.linalg.inv(information)[:2, :2]
    np.testing.assert_allclose(fit.region().covariance, expected, rtol=1e-3)


def test_several_inputs_and_a_joint_region():
    case = synthetic.hetero_3(10)
    fit = jc.calibrate(case.problem(), GP)
    assert fit.region(level=0.999).contains(case.truth)
    assert max(fit.stderr.values()) < 0.3
    figure = fit.plot()
    assert [axes.get_ylabel() for axes in figure.axes] == [
        "predicted y",
        "discrepancy in y",
        "noise sd of y",
    ]
    plt.close(figure)


def test_several_outputs_with_missing_values():
    x = np.repeat(np.linspace(0, 1, 12), 4)
    y = noisy(
        np.column_stack([1 + 2 * x + (x - 0.5) ** 2, 2 - x]), sd=np.outer(0.1 + x, [0.1, 0.3])
    )
    y[4:8, 0] = y[[9, 10, 11, 30], 1] = np.nan
    problem = jc.Problem(two_lines, x, y, BOX, output_weights=[1, 4])
    fit = jc.calibrate(problem, GP)
    grid = np.linspace(0, 1, 2001)
    rows = np.vstack([np.c_[np.ones(2001), grid], 2 * np.c_[-grid, np.ones(2001)]])
    target = np.linalg.lstsq(rows, np.r_[1 + 2 * grid + (grid - 0.5) ** 2, 2 * (2 - grid)])[0]
    assert np.all(np.abs(vector(fit.estimate) - target) < 3.5 * vector(fit.stderr))
    prediction = fit.predict(grid)
    orthogonality = rows.T @ (prediction.discrepancy * [1, 2]).T.ravel() / 2001
    np.testing.assert_allclose(orthogonality, 0, atol=1e-4)
    figure = fit.plot()
    np.testing.assert_allclose(
        figure.axes[5].lines[1].get_ydata()[[0, -1]], prediction.noise_sd[[0, -1], 1]
    )
    plt.close(figure)


def test_constant_noise_is_reported_and_doubted_when_it_varies():
    calm = jc.calibrate(synthetic.CONSTANT_1.problem(), CONSTANT)
    low, high = calm.interval("noise_sd", 0.999)
    assert 0.25 < low < 0.5 < high < 1
    assert warned(jc.calibrate(HETERO.problem(), CONSTANT), "noise varies", "heteroscedastic=True")


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_units_do_not_matter(unit):
    base = jc.calibrate(line_problem(), GP)
    box = dict.fromkeys("ab", (-10 * unit, 10 * unit))
    fit = jc.calibrate(jc.Problem(line, X, line_problem().y * unit, box), GP)
    np.testing.assert_allclose(vector(fit.estimate) / unit, vector(base.estimate), rtol=1e-4)
    np.testing.assert_allclose(vector(fit.stderr) / unit, vector(base.stderr), rtol=1e-3)


def test_a_bound_gets_a_profile_interval():
    fit = jc.calibrate(line_problem({"a": (-10, 10), "b": (2.05, 10)}), GP)
    assert warned(fit, "b is on its lower bound")
    assert fit.interval("b")[0] == 2.05 < 2.08 < fit.interval("b")[1] < 2.4


def test_an_unused_parameter_is_named():
    fit = jc.calibrate(line_problem(BOX | {"c": (0, 1)}), CONSTANT)
    assert warned(fit, "c has no effect")
    assert fit.estimate["b"] == pytest.approx(
        jc.calibrate(line_problem(), CONSTANT).estimate["b"], rel=1e-4
    )


def test_equal_replicates_do_not_claim_certainty():
    x = HETERO.sites(None)
    y = np.round(noisy(HETERO.reality(x), sd=0.3))
    assert np.min(np.ptp(y.reshape(8, 5), axis=1)) == 0
    assert np.min(jc.calibrate(HETERO.problem().with_data(y=y), GP).predict(x).noise_sd) > 0.1


def test_the_pure_layer_and_no_recompilation(compilations):
    problem = HETERO.problem()
    y = np.where(np.arange(40) < 4, np.nan, problem.y)  # the first site has one observation left

    def theta(y):
        return jc.estimate(problem.with_data(y=y), GP)["theta"]

    value, slope = jax.jit(jax.value_and_grad(theta))(y)
    assert value == pytest.approx(
        jc.calibrate(problem.with_data(y=y), GP).estimate["theta"], rel=1e-6
    )
    step = 1e-4 * np.random.default_rng(0).normal(size=40)
    assert slope @ step == pytest.approx(float(theta(y + step) - theta(y - step)) / 2, rel=2e-3)
    with compilations() as names:
        x = np.repeat(problem.x, 3)
        jc.calibrate(problem.with_data(x, noisy(HETERO.reality(x))), GP)
    assert names == []


@pytest.mark.parametrize(
    ("problem", "message"),
    [
        (jc.Problem(line, np.arange(2001), np.arange(2001), BOX), "2,000 distinct sites"),
        (jc.Problem(line, X, np.ones(30), BOX, noise="poisson"), "Gaussian noise"),
        (
            jc.Problem(
                two_lines, X, np.c_[X, X], BOX, noise=jc.noise.Gaussian(cov=[[2, 1], [1, 2]])
            ),
            "cov",
        ),
    ],
)
def test_unsuited_problems_are_pointed_to_l2(problem, message):
    with pytest.raises(ValueError, match=rf"{message}.*jc\.L2\(\)"):
        jc.calibrate(problem, GP)


def test_a_fit_that_cannot_see_the_noise_says_so():
    fit = jc.calibrate(jc.Problem(line, X, noisy(np.sin(12 * X), sd=1e-3), BOX), GP)
    assert warned(fit, "hardly tell noise from discrepancy")

"""Arrays, pytrees and fixed values, from the statement of a problem to its results."""

import equinox as eqx
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as dist
import pytest
from curves import X, noisy, warned
from hypothesis import given
from hypothesis import strategies as st
from numpyro import handlers
from saved import assert_reloads
from scipy import stats

import jaxcal as jc
from jaxcal.parameters.space import Space

POWERS, SD = np.arange(3), 0.2
DESIGN = X[:, None] ** POWERS
Y = noisy(DESIGN @ [1, 2, -1], SD)
LABELS = ["level", "slope", "bend"]
BETA = jc.Parameter(-5, 5, labels=LABELS)


def polynomial(x, p):
    return x[:, None] ** p["powers"] @ p["beta"]


def stated(beta=BETA, powers=POWERS, **options):
    parameters = {"beta": beta, "powers": jc.Fixed(powers)}
    return jc.Problem(polynomial, X, Y, parameters, noise=jc.noise.Gaussian(SD), **options)


def ridge(prior_sd):
    """The mean and covariance of the posterior, under a normal prior centred on zero."""
    covariance = np.linalg.inv(DESIGN.T @ DESIGN / SD**2 + np.eye(3) / prior_sd**2)
    return covariance @ DESIGN.T @ Y / SD**2, covariance


def test_an_array_is_estimated_as_a_regression_is():
    fit = jc.calibrate(
        stated(derived={"sums": lambda p: np.cumsum(p["beta"])}), jc.MaximumLikelihood()
    )
    mean, covariance = ridge(np.inf)
    sds, sums = np.sqrt(np.diag(covariance)), np.tri(3)
    np.testing.assert_allclose([fit.estimate["beta"], fit.stderr["beta"]], [mean, sds], rtol=1e-6)
    np.testing.assert_allclose(
        fit.stderr["sums"] ** 2, np.diag(sums @ covariance @ sums.T), rtol=1e-5
    )
    low, high = stats.norm.interval(0.95, mean, sds)
    np.testing.assert_allclose(fit.interval("beta"), (low, high), rtol=1e-6)
    assert fit.interval("beta[2]") == fit.interval("beta[bend]") == pytest.approx((low[2], high[2]))
    assert fit.profile("beta[bend]").interval == pytest.approx((low[2], high[2]), rel=1e-3)
    np.testing.assert_allclose(fit.region().covariance, covariance, rtol=1e-5)
    assert list(fit.summary().index) == [
        *(f"beta[{k}]" for k in LABELS),
        "sums[0]",
        "sums[1]",
        "sums[2]",
    ]
    assert fit.diagnostics["log_likelihood"] == pytest.approx(
        stats.norm(DESIGN @ mean, SD).logpdf(Y).sum()
    )
    assert not fit.warnings
    assert_reloads(fit, polynomial, X)
    for name, message in [("beta[3]", r"to beta\[bend\]"), ("bta", "Did you mean 'beta'")]:
        with pytest.raises(ValueError, match=message):
            fit.interval(name)
    with pytest.raises(ValueError, match="Name an element"):
        fit.profile("beta")


def test_a_region_takes_whole_arrays_and_a_pytree_frees_its_python_floats():
    def simulator(x, p):
        return p["line"]["level"] + p["line"]["slope"] * x + p["bend"][0] * x**2

    parameters = {"line": jc.Parameter(start={"level": 0.0, "slope": 1.0})}
    parameters["bend"] = jc.Parameter(-5, 5, labels=["only"])
    fit = jc.calibrate(jc.Problem(simulator, X, Y, parameters), jc.LeastSquares())
    exact = np.linalg.lstsq(DESIGN, Y)[0]
    np.testing.assert_allclose([*fit.estimate["line"].values()], exact[:2], rtol=1e-5)
    assert fit.region().contains(fit.estimate)
    assert not fit.region().contains(fit.estimate | {"bend": [4.0]})
    assert fit.region("bend").contains(fit.estimate | {"noise_sd": np.ones(3)})  # it is not read


def test_a_new_fixed_array_compiles_nothing(compilations):
    jc.calibrate(stated(), jc.MaximumLikelihood())
    with compilations() as names:
        fit = jc.calibrate(stated(powers=POWERS[::-1]), jc.MaximumLikelihood())
    assert names == []
    np.testing.assert_allclose(fit.estimate["beta"][::-1], ridge(np.inf)[0], rtol=1e-6)
    assert isinstance(
        jc.Problem(polynomial, X, Y, stated(powers=[0, 1]).parameters).parameters["powers"],
        jc.Fixed,
    )


def test_the_posteriors_mode_is_ridge_regression_and_other_methods_say_what_they_ignore():
    problem, (mean, covariance) = stated(dist.Normal(0, 0.3).expand([3])), ridge(0.3)
    fit = jc.calibrate(problem, jc.MaximumPosterior())
    np.testing.assert_allclose(fit.estimate["beta"], mean, rtol=1e-6)
    np.testing.assert_allclose(fit.region().covariance, covariance, rtol=1e-4)
    assert not fit.warnings
    assert warned(
        jc.calibrate(problem, jc.MaximumLikelihood()), "prior of beta", "MaximumPosterior"
    )
    vague = stated(dist.Normal(0, 30.0).expand([3]))
    assert not jc.calibrate(vague, jc.MaximumLikelihood()).warnings


@pytest.mark.parametrize("method", [jc.Bayes(None, 1000, chains=2), jc.IMIS(1000, 30_000)])
def test_samplers_give_arrays_of_draws(method):
    beta = jc.Parameter(prior=dist.Normal(0, 0.3), labels=LABELS)
    fit, (mean, covariance) = jc.calibrate(stated(beta), method), ridge(0.3)
    sds = np.sqrt(np.diag(covariance))
    assert fit.samples["beta"].shape == (1000, 3)
    assert np.all(np.abs(fit.estimate["beta"] - mean) < 4 * sds / np.sqrt(400))
    np.testing.assert_allclose(fit.stderr["beta"], sds, rtol=4 / np.sqrt(800))
    assert list(fit.to_datatree()["posterior"]["beta"]["beta_dim_0"]) == LABELS
    assert fit.plot("pairs").axes[3].get_ylabel() == "beta[slope]"
    plt.close("all")
    assert_reloads(fit)


def test_abc_ends_when_nearly_every_proposal_breaks_one_of_many_bounds():
    y, parameters = np.linspace(0, 1, 60), {"a": jc.Parameter(0, 1, shape=60)}
    noise = jc.noise.Gaussian(0.3)
    problem = jc.Problem(lambda x, p: p["a"], np.arange(60), y, parameters, noise=noise)
    fit = jc.calibrate(problem, jc.SequentialABC(100, 3000))
    assert fit.diagnostics["tolerances"][-1] < fit.diagnostics["tolerances"][0]
    assert np.all((fit.samples["a"] >= 0) & (fit.samples["a"] <= 1))
    assert warned(fit, "effective sample size")


def by_row(x, p):
    return jax.vmap(lambda one: jnp.exp(p["beta"])[(3 * one).astype(int)])(x)


def in_an_ode(x, p):
    return jc.ODE(lambda t, state, p: p["beta"][3] * state, lambda p: p["beta"][0])(x, p)


@pytest.mark.parametrize(
    ("simulator", "noise"),
    [
        (lambda x, p: p["beta"][1] + p["beta"][3] * x, "gaussian"),
        (lambda x, p: jnp.exp(p["beta"])[(3 * x).astype(int)], "gaussian"),
        (lambda x, p: jnp.exp(p["beta"])[p["powers"] + 1].sum() * x, "gaussian"),
        (by_row, "gaussian"),
        (in_an_ode, "gaussian"),
        (polynomial, lambda mean, p: dist.Normal(mean, jnp.exp(p["beta"][3]))),
    ],
)
def test_an_index_past_the_end_is_refused(simulator, noise):
    parameters = {"beta": BETA, "powers": jc.Fixed(POWERS)}
    problem = jc.Problem(simulator, np.linspace(0, 1, len(Y)), Y, parameters, noise=noise)
    with pytest.raises(ValueError, match="past the end of an array: index 3, where there are 3"):
        jc.calibrate(problem, jc.MaximumLikelihood())


def test_lookups_that_keep_within_an_array_are_not_refused():
    def simulator(x, p):
        step = (5 * x).astype(int)
        capped = p["beta"][jnp.minimum(step, 2)] + jnp.take(p["beta"], step, mode="clip")
        capped += jnp.where(step < 3, p["beta"][step], 0)
        return capped + jnp.interp(x, POWERS / 4, p["beta"]) + p["beta"][-1]

    truth = {"beta": jnp.array([1.0, 2.0, -1.0])}
    problem = jc.Problem(simulator, X, simulator(jnp.asarray(X), truth), {"beta": BETA})
    assert jc.estimate(problem, jc.LeastSquares())["beta"] == pytest.approx(truth["beta"])


def test_numpyro_and_log_density_take_arrays():
    problem, beta = stated(dist.Normal(0, 0.3).expand([3])), np.array([1.0, 1.5, -0.5])
    expected = stats.norm(DESIGN @ beta, SD).logpdf(Y).sum() + stats.norm(0, 0.3).logpdf(beta).sum()
    assert jc.log_density(problem)({"beta": beta}) == pytest.approx(expected)
    sites = handlers.trace(
        handlers.substitute(jc.numpyro_model(problem), {"beta": beta})
    ).get_trace()
    assert sum(s["fn"].log_prob(s["value"]).sum() for s in sites.values()) == pytest.approx(
        expected
    )


def test_a_report_abridges_a_long_array_and_a_users_method_gives_one():
    problem = jc.Problem(lambda x, p: p["v"][0, 0] + x, X, Y, {"v": jc.Parameter(shape=(4, 5))})
    values = np.arange(20.0).reshape(4, 5)
    fit = jc.fit_from_estimate(problem, {"v": values}, np.eye(20), method="Mine")
    assert fit.interval("v[2, 3]") == pytest.approx(stats.norm.interval(0.95, 13))
    assert (len(fit.summary()), repr(fit).count("v["), "14 more" in repr(fit)) == (20, 6, True)
    draws = np.random.default_rng(0).normal(values, 1, (2, 50, 4, 5))
    fit = jc.fit_from_samples(problem, {"v": draws}, method="Mine")
    np.testing.assert_array_equal(fit.samples["v"], draws.reshape(100, 4, 5))


def test_an_external_simulator_gets_arrays(tmp_path):
    external = jc.external(polynomial, store=tmp_path)
    problem = jc.Problem(external, X, Y, stated().parameters)
    fit = jc.calibrate(problem, jc.LeastSquares(starts=1))
    np.testing.assert_allclose(fit.estimate["beta"], ridge(np.inf)[0], rtol=1e-5)


def test_a_network_in_an_ode_is_calibrated_beside_a_rate(tmp_path):
    from real_models import learnt_growth

    problem = learnt_growth(width=4)
    fit = jc.calibrate(problem, jc.LeastSquares(starts=2))
    assert abs(fit.estimate["k"] - 0.7) < 3 * fit.stderr["k"] < 0.02
    net = fit.estimate["net"]
    assert isinstance(net, eqx.nn.MLP)
    sizes = np.array([0.2, 0.5, 0.8])
    np.testing.assert_allclose(jax.vmap(net)(sizes[:, None])[:, 0], sizes * (1 - sizes), atol=0.02)
    assert not fit.warnings
    assert "net: 13 numbers" in repr(fit)
    fit.save(tmp_path / "fit.nc")
    loaded = jc.load(tmp_path / "fit.nc", problem=problem)
    np.testing.assert_allclose(loaded.predict([1.5]).upper, fit.predict([1.5]).upper)


def test_a_pytree_that_can_mimic_a_parameter_is_a_ridge():
    parameters = {"a": (0, 5), "w": jc.Parameter(start={"u": np.ones(2), "name": "text"})}
    problem = jc.Problem(lambda x, p: p["a"] + p["w"]["u"] @ jnp.stack([x**0, x]), X, Y, parameters)
    fit = jc.calibrate(problem, jc.LeastSquares())
    assert fit.stderr["a"] == np.inf
    assert warned(fit, "a and w trade off")


@given(
    low=st.sampled_from([-np.inf, -2.0, 0.0, 0.5]),
    high=st.sampled_from([3.0, np.inf]),
    log=st.booleans(),
    unbounded=st.floats(-4, 4),
)
def test_the_transforms_invert_each_other_and_report_their_jacobians(low, high, log, unbounded):
    space = Space({"v": jc.Parameter(max(low, 0) if log else low, high, log=log, shape=2)})
    at = np.array([unbounded / 4, -0.5])
    values, volume = map(np.asarray, space.constrain(at))
    again, derivative = space.unconstrain(space.point(values), 0.0)
    np.testing.assert_allclose(again, at, atol=1e-8)
    slopes = (space.constrain(at + 1e-6)[0] - space.constrain(at - 1e-6)[0]) / 2e-6
    assert volume == pytest.approx(np.log(np.abs(slopes)).sum(), abs=1e-6)
    np.testing.assert_allclose(slopes * derivative, space.derivative(values), rtol=1e-6)
    np.testing.assert_array_equal(space.shapes.join(space.shapes.split(values)), values)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: stated(np.ones(3)), r"'beta'.*jc\.Fixed"),
        (lambda: stated(np.ones((2, 2))), r"jc\.Fixed"),
        (lambda: stated({"u": 1.0}), r"jc\.Fixed"),
        (lambda: stated(dist.Dirichlet(np.ones(3))), "'beta'.*ties its elements"),
        (lambda: jc.Parameter([0, 0], 1, shape=3), "do not broadcast"),
        (lambda: jc.Parameter(0, [1, -1]), r"below high; got \(0, -1\)"),
        (lambda: jc.Parameter(0, 1, start=[0.5, 2]), "inside the bounds.*got 2"),
        (lambda: jc.Parameter(shape=2, labels=LABELS), "labels have shape"),
        (lambda: jc.Parameter(labels=["a", "a"]), "must differ"),
        (lambda: jc.Parameter(start={"u": np.ones(2)}, shape=2), "pytree"),
        (lambda: jc.Fixed(["a", "b"]), "must hold numbers"),
        (lambda: jc.calibrate(stated(derived={"beta[level]": lambda p: 1.0})), "Rename"),
    ],
)
def test_bad_input_is_named(mistake, message):
    with pytest.raises(ValueError, match=message):
        mistake()

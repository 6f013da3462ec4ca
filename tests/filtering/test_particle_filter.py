"""The filter against Kalman's, against exact sums over hidden counts, and against the ODE."""

import hidden_models
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hidden_models import autoregression, kalman
from hypothesis import given
from hypothesis import strategies as st
from numpyro import distributions as dist
from scipy import special, stats

import jaxcal as jc
from jaxcal.filtering.bootstrap import Weights

KEY = jax.random.key(0)
TIMES = np.cumsum(np.random.default_rng(0).uniform(0.5, 1.5, 12))
Y = np.where(np.arange(12) == 4, np.nan, 2 * np.sin(TIMES))
P = {"phi": 0.7, "sigma": 1.2, "noise_sd": 0.9}
BOUNDS = {"phi": (0.01, 0.99), "sigma": (0.1, 5)}


def linear(order=slice(None)):
    return jc.StochasticProblem(autoregression(TIMES[order]), Y[order], BOUNDS, noise="gaussian")


def agree(draws, exact, slack=0.0):
    """Within four standard errors, which must be small enough to tell."""
    error = np.std(draws, axis=0) / np.sqrt(len(draws))
    assert np.all(np.abs(np.mean(draws, axis=0) - exact) <= 4 * error + slack)
    return np.max(error)


def each_key(function, count):
    return jax.jit(jax.vmap(function))(jax.random.split(KEY, count))


def test_the_likelihood_the_means_and_the_gradient_are_kalmans():
    order = np.random.default_rng(1).permutation(12)

    def run(p, key):
        found = jc.particle_filter(linear(order), p, key, 1000)
        return found.log_likelihood, found

    gradients, found = each_key(lambda key: jax.grad(run, has_aux=True)(P, key), 100)
    exact, means, _ = kalman(TIMES, Y, **P)
    assert agree(np.exp(found.log_likelihood - exact), 1.0) < 0.02
    assert agree(found.states, means[order]) < 0.01
    for name, value in P.items():
        above, below = (kalman(TIMES, Y, **P | {name: value + h})[0] for h in (1e-5, -1e-5))
        assert agree(gradients[name], (above - below) / 2e-5, 0.03) < 0.1
    np.testing.assert_allclose(found.ess[:, order == 4], 1000)


def test_new_values_and_data_compile_nothing_and_a_key_repeats(compilations):
    first = jc.particle_filter(linear(), P, KEY, 50)
    other = jc.StochasticProblem(autoregression(TIMES + 1), -Y, BOUNDS, noise="gaussian")
    with compilations() as names:
        again = jc.particle_filter(linear(), P, KEY, 50)
        changed = jc.particle_filter(other, P | {"phi": 0.5}, KEY, 50)
    assert names == [] and again.log_likelihood == first.log_likelihood != changed.log_likelihood


@given(st.lists(st.floats(0, 1), min_size=6, max_size=6).filter(lambda w: sum(w) > 0.01))
def test_resampling_gives_each_particle_its_share_to_within_one(weights):
    shares = np.array(weights) / sum(weights)
    counts = np.bincount(
        Weights(shares, 0.0).ancestors(jax.random.key(int(99 * shares[0]))), None, 6
    )
    assert np.all(np.abs(counts - 6 * shares) < 1) and not np.any(counts[shares == 0])


DAYS = np.array([1.0, 2.5, 3, 5])
COUNTS = np.array([[3, 1], [np.nan, 6], [9, 7], [14, np.nan]])
MEANS, TRIALS = np.outer(DAYS, [3.0, 2.0]), np.array([[20], [25], [30], [35]])
SINCE = [np.array([[0, 0], [0, 1], [3, 6], [9, 0]]), np.array([[0, 0], [0, 2], [3, 5], [9, 0]])]
COVARIANCE = np.array([[2, 1], [1, 3.0]])


def correlated():
    both = stats.multivariate_normal.logpdf((COUNTS - MEANS)[::2], cov=COVARIANCE)
    return np.append(both, stats.norm.logpdf([6 - 5, 14 - 15], 0, np.sqrt([3, 2])))


@pytest.mark.parametrize(
    ("noise", "setting", "exact"),
    [
        ("poisson", {}, stats.poisson.logpmf(COUNTS, MEANS)),
        (
            "negative_binomial",
            {"concentration[0]": 4, "concentration[1]": 9},
            stats.nbinom.logpmf(COUNTS, [4, 9], 1 / (1 + MEANS / [4, 9])),
        ),
        (jc.noise.Binomial(TRIALS), {}, stats.binom.logpmf(COUNTS, TRIALS, MEANS / TRIALS)),
        (jc.noise.Gaussian(cov=COVARIANCE), {}, correlated()),
        (
            jc.noise.Censored(jc.noise.LogNormal(0.3), lower=3),
            {},
            np.where(
                COUNTS <= 3,
                *(
                    f(0.3, 0, MEANS)
                    for f in (
                        lambda *a: stats.lognorm.logcdf(3, *a),
                        lambda *a: stats.lognorm.logpdf(COUNTS, *a),
                    )
                ),
            ),
        ),
        (
            jc.noise.Cumulative("poisson"),
            {},
            stats.poisson.logpmf(COUNTS - SINCE[0], MEANS - SINCE[1]),
        ),
        (lambda mean, p: dist.Laplace(mean, p["rate"]), {}, stats.laplace.logpdf(COUNTS, MEANS, 3)),
        (
            lambda mean, p: dist.Normal(mean, 1.0 + jnp.arange(len(mean))[:, None]),
            {},
            stats.norm.logpdf(COUNTS, MEANS, 1.0 + np.arange(4)[:, None]),
        ),
    ],
)
def test_every_noise_on_a_process_that_is_not_random(noise, setting, exact):
    def step(key, s, start, end, p):
        return {"z": s["z"] + p["rate"] * (end - start), "a": s["a"] + 2 * (end - start)}

    process = jc.Markov(lambda key, p: {"z": 0, "a": 0}, step, DAYS)
    problem = jc.StochasticProblem(process, COUNTS, {"rate": (0, 9)}, noise=noise)
    found = jc.particle_filter(problem, {"rate": 3, **setting}, KEY, 2)
    assert found.log_likelihood == pytest.approx(np.nansum(exact))
    np.testing.assert_allclose(found.states["z"], MEANS[:, 0])


@pytest.mark.parametrize("engine", ["gillespie", "binomial"])
def test_hidden_counts_against_the_forward_algorithm(engine):
    model = jc.Compartments([("I", None, lambda t, s, p: p["rate"])], lambda p: {"I": 30})
    y, left = np.array([6, 9, 1, 5]), np.arange(31)
    process = model.stochastic(DAYS, "I->", engine, period=DAYS)
    problem = jc.StochasticProblem(process, y, {"rate": (0, 1)}, noise="poisson")
    chances, gone = 1.0 * (left == 30), left[:, None] - left
    for gap, count in zip(np.diff(DAYS, prepend=0), y, strict=True):
        moves = stats.binom.pmf(gone, left[:, None], -np.expm1(-0.25 * gap))
        chances = chances @ (moves * stats.poisson.pmf(count, np.abs(gone)))
    found = each_key(lambda key: jc.particle_filter(problem, {"rate": 0.25}, key, 100), 50)
    assert agree(np.exp(found.log_likelihood), chances.sum()) < 0.03 * chances.sum()
    assert agree(found.states["I"][:, -1], chances @ left / chances.sum(), 0.03) < 0.05
    with pytest.raises(TypeError, match="Whole counts have no derivative"):
        jax.grad(lambda r: jc.particle_filter(problem, {"rate": r}, KEY).log_likelihood)(0.25)


@pytest.mark.parametrize(
    ("engine", "reports"),
    [
        ("binomial", {"period": 3, "delay": [0.2, 0.5, 0.3]}),
        ("gillespie", {"period": np.inf}),
        ("diffusion", {"period": 0.7, "delay": lambda p: jnp.array([0, p["rate"]])}),
    ],
)
def test_strata_events_periods_and_delays_have_the_means_of_a_linear_model(engine, reports):
    rates = np.array([1.0, 0.5])
    model = jc.Compartments(
        [("A", "B", lambda t, s, p: rates * jnp.where(t < 2.7, p["rate"], 0.5))],
        lambda p: {"A": np.array([800, 500]), "B": 100},
        jumps=[2.7],
        events=[jc.Event([0, 3, 4.2], lambda t, s, p: {"A": s["A"] + 300})],
    )
    p, times = {"rate": 0.2}, np.array([0, 1, 2.5, 3, 3, 6])
    exact = np.asarray(model.ode(["A->B", "A"], **reports)(times, p))
    process = model.stochastic(times, ["A->B", "A"], engine, step=0.1, **reports)
    problem = jc.StochasticProblem(process, exact, {"rate": (0, 1)}, noise=jc.noise.Gaussian(1e6))
    np.testing.assert_allclose(jc.particle_filter(problem, p, KEY, 200).outputs, exact, atol=6)


def test_the_gradient_of_a_diffusion_is_that_of_its_likelihood():
    """Births at a constant rate have normal increments, whose variance is their mean."""
    model = jc.Compartments([(None, "A", lambda t, s, p: p["rate"])], lambda p: {"A": 500})
    process, y = model.stochastic(DAYS, "A", "diffusion", step=1), [560, 650, 690, 800]
    problem = jc.StochasticProblem(process, y, {"rate": (1, 99)}, noise=jc.noise.Gaussian(9))

    def exact(rate):
        covariance = rate * np.minimum.outer(DAYS, DAYS) + 81 * np.eye(4)
        return stats.multivariate_normal.logpdf(y, 500 + rate * DAYS, covariance)

    gradient = jax.grad(lambda r, key: jc.particle_filter(problem, {"rate": r}, key, 500)[0])
    found = each_key(lambda key: gradient(55.0, key), 20)
    assert agree(found, (exact(55.001) - exact(54.999)) / 0.002, 0.005) < 0.02


def gradient_of(step):
    process = jc.Markov(lambda key, p: 1.0, step, np.arange(1, 61), lambda x, p: p["seen"] * x)
    bounds = {"a": (3, 4), "seen": (0, 1), "known": 1}
    problem = jc.StochasticProblem(process, np.ones(60), bounds, noise=jc.noise.Gaussian(3))
    p = {"a": 3.5, "seen": 0.5}
    return lambda name: jax.grad(lambda v: jc.particle_filter(problem, p | {name: v}, KEY, 9)[0])(
        0.5
    )


@pytest.mark.parametrize(
    "step",
    [
        lambda key, x, start, end, p: jc.random.poisson(key, p["a"]),
        lambda key, x, start, end, p: x / p["a"] + (jax.random.uniform(key) < p["a"] / 50),
    ],
)
def test_a_path_that_jumps_refuses_a_gradient_where_it_would_be_wrong(step):
    gradient = gradient_of(step)
    with pytest.raises(TypeError, match="jumps as a changes"):
        gradient("a")
    assert gradient("seen") != 0


def test_a_path_with_kinks_and_chaos_has_a_gradient_in_its_free_parameters():
    def step(key, x, start, end, p):
        grown = x * jnp.exp(p["a"] * p["known"] - x + 0.1 * jax.random.normal(key))
        return jnp.where(grown > 0.01, grown, 0.01)

    gradient = gradient_of(step)
    assert np.isfinite(gradient("a")) and gradient("a") != 0
    with pytest.raises(TypeError, match="free parameters alone"):
        gradient("known")


def test_memory_does_not_grow_with_the_steps_between_observations():
    def memory(steps):
        def step(key, x, start, end, p):
            def piece(k, x):
                return (
                    x
                    + (jnp.sin(p["phi"] * x) + jax.random.normal(jax.random.fold_in(key, k)))
                    / steps
                )

            return jax.lax.fori_loop(0, steps, piece, x)

        process = jc.Markov(lambda key, p: 0.1, step, TIMES)
        problem = jc.StochasticProblem(process, Y, {"phi": (0, 1)}, noise=jc.noise.Gaussian(1))
        gradient = jax.jit(jax.grad(lambda phi: jc.particle_filter(problem, {"phi": phi}, KEY)[0]))
        return gradient.lower(0.5).compile().memory_analysis().temp_size_in_bytes

    assert memory(200) < 1.1 * memory(4)


@pytest.mark.parametrize("noise", ["poisson", lambda mean, p: dist.NegativeBinomial2(mean, 5)])
def test_a_collapse_names_the_time_and_the_observation(noise):
    process = jc.Markov(lambda key, p: 2, lambda key, x, start, end, p: x - p["a"], DAYS[:3] * 2)
    problem = jc.StochasticProblem(process, [1, 0, 7], {"a": (0, 1)}, noise=noise)
    with pytest.warns(RuntimeWarning, match=r"time 6 \(row 2, from 0\), where y = 7: .* none can"):
        found = jc.particle_filter(problem, {"a": 1}, KEY, 9)
    assert found.log_likelihood == -np.inf and list(found.ess > 0) == [True, True, False]


def test_an_outlier_that_leaves_one_particle_is_named():
    problem = jc.StochasticProblem(
        autoregression(TIMES), np.append(Y[:-1], 400), BOUNDS, noise="gaussian"
    )
    with pytest.warns(RuntimeWarning, match="row 11, from 0.*y = 400.*one carries"):
        jc.particle_filter(problem, P, KEY, 200)


def test_consett_has_the_published_likelihood(reference_data):
    problem = hidden_models.consett()
    logs = [
        jc.particle_filter(problem, hidden_models.CONSETT, key, 2000)[0]
        for key in jax.random.split(KEY, 12)
    ]
    assert special.logsumexp(logs) - np.log(12) == pytest.approx(-104.27, abs=0.15)


def markov(step=lambda key, x, start, end, p: x, noise="poisson", y=(1, 2)):
    process = jc.Markov(lambda key, p: 1.0, step, [1, 2])
    return jc.StochasticProblem(process, y, {"a": (0, 1)}, noise=noise)


@pytest.mark.parametrize(
    ("problem", "p", "message"),
    [
        (lambda: markov(y=[1, 2, 3]), {}, "2 times, but observed has 3 rows"),
        (lambda: markov(y=[1, 2.5]), {}, "Counts must be whole"),
        (lambda: markov(y=np.ones((2, 2))), {}, r"1 output\(s\) at each time, but observed has 2"),
        (lambda: markov(lambda key, x, start, end, p: (x, x)), {}, "whole state"),
        (lambda: markov(lambda key, x, start, end, p: p["b"]), {}, "asks for 'b'"),
        (lambda: markov(noise=None), {}, "with noise="),
        (lambda: markov(noise="gaussian"), {}, "p lacks noise_sd"),
        (lambda: markov(noise=lambda mean, p: dist.Poisson(mean.cumsum())), {}, "ties their rows"),
        (markov, {"aa": 1}, "Did you mean 'a'"),
        (markov, {"a": np.ones(3)}, "use jax.vmap"),
    ],
)
def test_mistakes_are_explained(problem, p, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jc.particle_filter(problem(), {"a": 0.5} | p, KEY)

"""Every method and density meets every noise model, and most also meet a diffeqsolve."""

import jax
import numpy as np
import pytest
from curves import decay, own_solve
from numpyro import distributions, infer
from test_every_method import GAUSSIAN, METHODS, PARTICLES, QUASI, name_of

import jaxcal as jc

T = np.repeat(np.linspace(0, 4, 8), 2)
TRUTH, BOX = {"a": 60.0, "b": 0.5}, {"a": (20, 99), "b": (0.1, 1.5)}
MEAN, SOLVE, RNG = np.asarray(decay(T, TRUTH)), own_solve(), np.random.default_rng(0)
# The noise model with its setting unknown, and known; data; and the setting's name in a density.
NOISES = {
    "Gaussian": ((), (2.0,), RNG.normal(MEAN, 2), {"noise_sd": 2.0}),
    "LogNormal": ((), (0.1,), RNG.lognormal(np.log(MEAN), 0.1), {"noise_sd": 0.1}),
    "Poisson": ((), (1.0,), RNG.poisson(MEAN), {"dispersion": 1.2}),
    "NegativeBinomial": (
        (),
        (50.0,),
        RNG.poisson(RNG.gamma(50, MEAN / 50)),
        {"concentration": 50.0},
    ),
    "Binomial": ((100,), (100,), RNG.binomial(100, MEAN / 100), {}),
}


# Each with its setting known; and data.
NEWER = {
    "StudentT": (jc.noise.StudentT(scale=2), RNG.normal(MEAN, 2)),
    "Censored": (jc.noise.Censored(jc.noise.Gaussian(2), lower=12), RNG.normal(MEAN, 2)),
    "Cumulative": (
        jc.noise.Cumulative(jc.noise.Gaussian(1)),
        MEAN[::2] + RNG.normal(0, 1, 8).cumsum(),
    ),
    "function": (lambda mean, p: distributions.Logistic(mean, 1), RNG.logistic(MEAN, 1)),
}


def problem_of(noise, is_known, simulator=None):
    simulator = simulator or (SOLVE if noise == "Gaussian" else decay)
    model = getattr(jc.noise, noise)(*NOISES[noise][is_known])
    return jc.Problem(simulator, T, NOISES[noise][2], BOX, noise=model)


def test_no_noise_model_is_left_out():
    assert {*NOISES, *NEWER} - {"function"} == set(jc.noise.__all__)


@pytest.mark.parametrize("noise", NOISES)
@pytest.mark.parametrize("method", [*METHODS, "numpyro_model", "log_density"], ids=name_of)
def test_a_sound_answer_or_a_clear_refusal(method, noise):
    if isinstance(method, str):
        {"numpyro_model": check_nuts, "log_density": check_density}[method](noise)
    elif isinstance(method, jc.DiscrepancyGP) and noise != "Gaussian":
        with pytest.raises(ValueError, match=r"needs Gaussian noise.*Use jc\.\w+\("):
            jc.calibrate(problem_of(noise, False), method)
    else:
        is_plain = isinstance(
            method, jc.DiscrepancyGP | jc.MaximumPosterior
        )  # see test_own_solvers
        problem = problem_of(noise, method in PARTICLES + QUASI, decay if is_plain else None)
        check_fit(jc.calibrate(problem, method))


@pytest.mark.parametrize("noise", NEWER)
@pytest.mark.parametrize("method", METHODS, ids=name_of)
def test_the_newer_noise_models_meet_every_method(method, noise):
    model, y = NEWER[noise]
    problem = jc.Problem(decay, T[:: len(T) // len(y)], y, BOX, noise=model)
    refusing = (jc.LeastSquares,) * (noise != "Cumulative")
    refusing += (jc.L2, jc.ProjectedCalibration) * (noise == "function")
    if method in GAUSSIAN or isinstance(method, refusing):
        with pytest.raises(ValueError, match=r"noise\. Use jc\.\w+\(\)"):
            jc.calibrate(problem, method)
    else:
        check_fit(jc.calibrate(problem, method))


def check_fit(fit):
    for name, true in TRUTH.items():
        assert abs(fit.estimate[name] - true) < 4 * fit.stderr[name] < 2 * true
    x = np.array([3.0, 1.0])
    prediction, mean = fit.predict(x, 0.999), decay(x, TRUTH)
    assert np.all((prediction.lower <= mean) & (prediction.upper >= mean))


def check_nuts(noise):
    sampler = infer.MCMC(
        infer.NUTS(jc.numpyro_model(problem_of(noise, False, decay))),
        num_warmup=100,
        num_samples=100,
        progress_bar=False,
    )
    sampler.run(jax.random.key(0))
    draws = sampler.get_samples()
    assert draws.keys() == (TRUTH | NOISES[noise][3]).keys()
    for name, true in TRUTH.items():
        assert abs(draws[name].mean() - true) < 4 * draws[name].std() < 2 * true


def check_density(noise):
    """Against the closed form of the same ODE."""
    solved, exact = (
        jax.jit(jax.value_and_grad(jc.log_density(problem_of(noise, False, one))))(
            TRUTH | NOISES[noise][3]
        )
        for one in (SOLVE, decay)
    )
    np.testing.assert_allclose(jax.tree.leaves(solved), jax.tree.leaves(exact), rtol=1e-4)

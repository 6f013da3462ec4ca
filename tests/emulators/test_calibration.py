import jax
import jax.numpy as jnp
import numpy as np
import pytest
from curves import warned
from scipy import stats

import jaxcal as jc

X = np.linspace(0, 2, 12)
BOX = {"a": (1, 3), "b": jc.Parameter(0.1, 2, log=True), "c": 2}
P = {"a": 2.2, "b": 0.7, "c": 2}


def decay(x, p):
    return p["c"] + p["a"] * jnp.exp(-p["b"] * x)


def wandering(key, p):
    """Most of the noise is shared along a path."""
    shared, own = jax.random.split(key)
    return decay(X, p) + 0.5 * jax.random.normal(shared) + 0.1 * jax.random.normal(own, X.shape)


def noisy_emulator(seed):
    runs = jc.run_design(wandering, BOX, x=X, runs=30, replicates=8, seed=seed)
    return jc.emulate(runs, jc.emulators.GP())


@pytest.fixture(scope="module")
def runs():
    return jc.run_design(decay, BOX, x=X, runs=30)


@pytest.fixture(scope="module")
def emulator(runs):
    return jc.emulate(runs)


@pytest.mark.filterwarnings("ignore:The emulator of")
def test_the_emulators_share_of_the_variance_is_the_scatter_between_emulators():
    """Exact data, and a wrong simulator: only the emulator's error moves the estimate."""
    y, rows = decay(X, P) + 0.1 * np.sin(6 * X), []
    for seed in range(40):
        problem = jc.Problem(noisy_emulator(seed), X, y, BOX, noise=jc.noise.Gaussian(sd=1e-3))
        fit = jc.calibrate(problem, jc.MaximumLikelihood())
        assert fit.diagnostics["emulator_share"]["a"] > 0.99
        rows.append([fit.estimate["a"], fit.estimate["b"], fit.stderr["a"], fit.stderr["b"]])
    estimates, stderrs = np.split(np.array(rows), 2, axis=1)
    ratio = estimates.std(axis=0) / np.median(stderrs, axis=0)
    assert np.all((ratio > 0.5) & (ratio < np.sqrt(stats.chi2.ppf(0.999, 39) / 39)))


@pytest.mark.filterwarnings("ignore:The emulator of")
def test_quasi_likelihood_adds_the_emulators_error_too():
    problem = jc.Problem(noisy_emulator(0), X, decay(X, P), BOX, noise=jc.noise.Gaussian(sd=0.02))
    exact, quasi = (
        jc.calibrate(problem, m) for m in (jc.MaximumLikelihood(), jc.QuasiLikelihood())
    )
    assert exact.diagnostics["emulator_share"]["a"] > 0.75
    assert quasi.stderr == pytest.approx(exact.stderr, rel=0.2)


def test_a_fit_outside_the_design_says_so(emulator):
    y = np.random.default_rng(0).normal(decay(X, P | {"a": 3.6}), 1e-3)
    problem = jc.Problem(emulator, X, y, BOX | {"a": (1, 5)}, noise=jc.noise.Gaussian(sd=1e-3))
    fit = jc.calibrate(problem, jc.MaximumLikelihood())
    assert warned(fit, "outside its design, at a = 3.")
    assert not warned(fit, "fixed parameter")
    with pytest.warns(RuntimeWarning, match="x = 5"):
        fit.predict([5])

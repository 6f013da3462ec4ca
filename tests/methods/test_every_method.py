"""Every method meets the same problems, and gives a sound fit or a clear refusal."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from curves import X, noisy
from numpyro import distributions
from saved import assert_reloads

import jaxcal as jc

CHAINS = {"draws": 200, "chains": 2, "warmup": 50}
OF_THE_MEAN = [
    jc.LeastSquares(),
    jc.MaximumLikelihood(),
    jc.MaximumPosterior(),
    jc.L2(),
    jc.ProjectedCalibration(200),
    jc.Bayes(None, **CHAINS),
]
GAUSSIAN = [
    jc.DiscrepancyGP(),
    jc.Bayes(**CHAINS),
    jc.PosteriorProjection(**CHAINS),
]
PARTICLES = [
    kind(200, 8000)
    for kind in (
        jc.RejectionABC,
        jc.SequentialABC,
        jc.PartialLeastSquaresABC,
        jc.ImportanceResampling,
        jc.IMIS,
    )
]
QUASI = [jc.QuasiLikelihood(600)]
METHODS = [*OF_THE_MEAN, *GAUSSIAN, *PARTICLES, *QUASI, jc.HistoryMatching(30, draws=200)]

SITES, TRUTH = X[::3], {"a": 12, "b": 20, "ratio": 0.6}
MEAN, BOX = 12 + 20 * SITES, {"a": (1, 40), "b": (1, 40)}
DERIVED = {"ratio": lambda p: p["a"] / p["b"]}


def scaled_line(x, p):
    return jnp.sqrt(p["square"]) * (p["a"] + p["b"] * x)


def random_line(key, p):
    return scaled_line(SITES, p) + jax.random.normal(key, SITES.shape)


def log_likelihood(simulated, observed):
    return -jnp.sum((simulated - observed) ** 2) / 2


def stated(y, noise, **parameters):
    parameters = BOX | {"square": 1} | parameters
    return jc.Problem(scaled_line, SITES, y, parameters, noise=noise, derived=DERIVED)


def in_units(unit, **parameters):
    y = unit * np.where(np.arange(len(SITES)) == 4, np.nan, noisy(MEAN, 1))
    return stated(y, jc.noise.Gaussian(unit), **{"square": unit**2} | parameters)


RANDOM = jc.StochasticProblem(
    random_line, noisy(MEAN, 1), BOX | {"square": 1}, log_likelihood=log_likelihood, derived=DERIVED
)
# Each problem, and the methods that must refuse it.
PROBLEMS = {
    "tiny units": (in_units(1e-9), []),
    "huge units": (in_units(1e9), []),
    "counts": (stated(np.random.default_rng(0).poisson(MEAN), "poisson"), GAUSSIAN[:1]),
    "whole number": (
        in_units(1.0, a=distributions.DiscreteUniform(1, 40)),
        OF_THE_MEAN + GAUSSIAN + QUASI,
    ),
    "random": (RANDOM, OF_THE_MEAN + GAUSSIAN),
}


def name_of(method):
    return method if isinstance(method, str) else type(method).__name__


def test_no_method_is_left_out():
    exported = {getattr(jc, name) for name in jc.__all__} - {jc.Method}
    kinds = {one for one in exported if isinstance(one, type) and issubclass(one, jc.Method)}
    filtering = {jc.IteratedFiltering, jc.ParticleMCMC}  # they take a process: see filtering/
    assert kinds == set(map(type, METHODS)) | filtering


@pytest.mark.parametrize("case", PROBLEMS)
@pytest.mark.parametrize("method", METHODS, ids=name_of)
def test_a_sound_fit_or_a_clear_refusal(method, case, compilations):
    problem, refusers = PROBLEMS[case]
    if any(method is one for one in refusers):
        with pytest.raises((TypeError, ValueError), match=r"[Uu]se jc\.\w+\("):
            jc.calibrate(problem, method)
        return
    with compilations() as names:
        fit = jc.calibrate(problem, method)
    # A placeholder of the wrong shape would have its program compiled twice. The projection
    # samplers go on to run the simulator at other sizes.
    ahead = ["each", "linearise", "_maximise", "fit_noise_field", "expand_locally", "_advance"]
    if not isinstance(method, jc.PosteriorProjection | jc.ProjectedCalibration):
        assert all(names.count(f"jit({name})") <= 1 for name in ahead)
        assert names.count("jit(minimise)") <= 1 + isinstance(method, jc.Bayes)
    assert list(fit.estimate) == list(fit.stderr) == list(TRUTH)
    for name, true in TRUTH.items():
        low, high = fit.interval(name)
        assert low <= fit.estimate[name] <= high
        assert abs(fit.estimate[name] - true) < 4 * fit.stderr[name] < 4 * true
    assert fit.diagnostics["converged"] or fit.warnings
    if fit.samples is not None:
        assert {len(draws) for draws in fit.samples.values()} == {method.draws}
        assert fit.diagnostics["ess"].keys() == TRUTH.keys()
    if case in ("tiny units", "random"):
        band, ends = fit.propagate(DERIVED["ratio"]), fit.interval("ratio")
        assert (band.lower, band.upper) == pytest.approx(ends, abs=0.15 * np.ptp(ends))
    if case == "tiny units":
        assert fit.diagnostics["missing"] == 1
        prediction = assert_reloads(fit, scaled_line, SITES).predict(SITES, 0.999)
        assert np.all((prediction.lower < 1e-9 * MEAN) & (prediction.upper > 1e-9 * MEAN))


@pytest.mark.parametrize("method", METHODS, ids=name_of)
def test_a_simulator_that_always_fails_is_shown_a_failing_point(method):
    with pytest.raises(RuntimeError, match=r"failed.* a = [\d.]+, b = [\d.]+"):
        jc.calibrate(in_units(1.0, square=-1), method)

"""A small job for every method, to be run as if on a GPU."""

import json
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from curves import X, noisy
from hidden_models import autoregression

import jaxcal as jc
from jaxcal.numerics import compiling

SITES, BOX = X[::2], {"a": (1.0, 40.0), "b": (0.1, 3.0)}
CHAINS = {"draws": 400, "chains": 2, "warmup": 100}
TIMES = np.arange(1.0, 16)
PROCESS, DECAY = autoregression(TIMES), jc.ODE(lambda t, y, p: -p["b"] * y, lambda p: p["a"])


def decay(x, p):
    return p["a"] * jnp.exp(-p["b"] * x)


def random_decay(key, p):
    return decay(SITES[::4], p) + jax.random.normal(key, SITES[::4].shape)


def log_likelihood(simulated, observed):
    return -jnp.sum((simulated - observed) ** 2) / 2


def curve(seed, simulator=decay):
    return jc.Problem(simulator, SITES, noisy(20 * np.exp(-SITES), 1, seed), BOX)


def statistics(seed):
    observed = noisy(20 * np.exp(-SITES[::4]), 1, seed)
    return jc.StochasticProblem(random_decay, observed, BOX, log_likelihood=log_likelihood)


def hidden(seed):
    parameters = {"phi": 0.0, "sigma": (0.1, 8)}
    observed = noisy(0 * TIMES, 3, seed)
    return jc.StochasticProblem(PROCESS, observed, parameters, noise=jc.noise.Gaussian(1.5))


def emulated(kind, seed):
    runs = jc.run_design(decay, BOX, x=SITES, runs=40, progress=False)
    return curve(seed, jc.emulate(runs, kind))


PARTICLES = ["RejectionABC", "SequentialABC", "PartialLeastSquaresABC", "ImportanceResampling"]
JOBS = {
    "LeastSquares": (partial(curve, simulator=DECAY), jc.LeastSquares()),
    "MaximumLikelihood": (curve, jc.MaximumLikelihood()),
    "MaximumPosterior": (curve, jc.MaximumPosterior()),
    "L2": (curve, jc.L2()),
    "DiscrepancyGP": (curve, jc.DiscrepancyGP(test_noise=False)),
    "Bayes": (curve, jc.Bayes(**CHAINS)),
    "PosteriorProjection": (curve, jc.PosteriorProjection(**CHAINS)),
    "ProjectedCalibration": (curve, jc.ProjectedCalibration(400)),
    "HistoryMatching": (curve, jc.HistoryMatching(40, draws=200)),
    **{name: (statistics, getattr(jc, name)(200, 20_000)) for name in [*PARTICLES, "IMIS"]},
    "QuasiLikelihood": (statistics, jc.QuasiLikelihood(600)),
    "IteratedFiltering": (hidden, jc.IteratedFiltering(200, starts=2, iterations=10)),
    "ParticleMCMC": (hidden, jc.ParticleMCMC(**CHAINS, particles=200)),
    "GP": (partial(emulated, jc.emulators.GP()), jc.LeastSquares()),
}


def fits(name, count):
    """For each problem, each parameter's estimate and standard error."""
    state, method = JOBS[name]
    found = jc.calibrate_many({seed: state(seed) for seed in range(count)}, method)
    assert not found.errors, found.errors
    return [
        [[fit.estimate[n], fit.stderr[n]] for n in fit.estimate if n != "noise_sd"]
        for fit in found.values()
    ]


class Accelerator:
    """It makes jaxcal take a GPU's branches, and lowers what it runs for a GPU and for a TPU."""

    def __init__(self):
        self.calls, self.lowered, program = [], set(), compiling.Program
        jax.default_backend = lambda: "gpu"
        compiling.Program = lambda traced, *jitted: program(traced, *map(self.watched, jitted))

    def watched(self, jitted):
        def call(*arguments):
            self.calls.append((jitted, arguments))
            return jitted(*arguments)

        call.lower = jitted.lower
        return call

    def report(self):
        """Of the calls since the last report."""
        calls, self.calls = self.calls, []
        arrays = [leaf for _, own in calls for leaf in jax.tree.leaves(own)]
        for jitted, arguments in calls:
            self.lower(jitted, arguments)
        return {
            "calls": [jitted.__name__ for jitted, _ in calls],
            "devices": len({one.device for one in arrays if isinstance(one, jax.Array)}),
        }

    def lower(self, jitted, arguments):
        arrays, static = eqx.partition(arguments, eqx.is_array)
        shapes = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), arrays)
        if (key := (id(jitted), *jax.tree.leaves(shapes))) not in self.lowered:
            self.lowered.add(key)
            plain = jitted.__wrapped__
            run = jax.jit(lambda own: eqx.filter(plain(*eqx.combine(own, static)), eqx.is_array))
            text = run.trace(shapes).lower(lowering_platforms=("cuda", "tpu")).as_text()
            assert "lapack" not in text and "callback" not in text, jitted.__name__


def print_fits(names, count):
    """In a process of its own, since a trace remembers the branches that it took."""
    accelerator = Accelerator()
    print(json.dumps({name: {"fits": fits(name, count)} | accelerator.report() for name in names}))

"""Methods, samplers, filters and emulators in float32, against float64."""

import json
from functools import partial

import numpy as np
import own_jobs
from hidden_models import autoregression
from measuring import python, some

import jaxcal as jc


def of_its_paper(name, *arguments):
    return lambda: getattr(own_jobs, name)(*arguments)[0]()


def filtered(method):
    """A synthetic autoregression."""
    rng, times, path = np.random.default_rng(0), np.arange(1.0, 51), [0.0]
    for _ in times:
        path.append(rng.normal(0.6 * path[-1], 2))
    free, noise = {"phi": (0.01, 0.95), "sigma": (0.1, 8)}, jc.noise.Gaussian(1.0)
    problem = jc.StochasticProblem(autoregression(times), rng.normal(path[1:]), free, noise=noise)
    return jc.calibrate(problem, method())


def emulated(kind):
    """A synthetic decay, through an emulator of one table of noisy runs."""
    rng, x, box = np.random.default_rng(0), np.linspace(0, 2, 10), {"a": (10, 30), "k": (0.5, 2)}
    settings = {name: np.repeat(rng.uniform(*ends, 60), 3 * len(x)) for name, ends in box.items()}
    sites = np.tile(x, 3 * 60)
    runs = jc.Runs(sites, settings, rng.normal(settings["a"] * np.exp(-settings["k"] * sites), 0.3))
    problem = jc.Problem(jc.emulate(runs, kind()), x, rng.normal(20 * np.exp(-x)), box)
    return jc.calibrate(problem, jc.LeastSquares())


PARTICLES = ("RejectionABC", "SequentialABC", "PartialLeastSquaresABC", "ImportanceResampling")
JOBS = {
    "L2": of_its_paper("l2", 50),
    "LeastSquares": of_its_paper("least_squares", 14),
    "MaximumLikelihood": of_its_paper("maximum_likelihood", 14),
    "DiscrepancyGP": of_its_paper("discrepancy_gp", 8),
    "QuasiLikelihood": of_its_paper("quasi_likelihood", 1100),
    "Bayes": of_its_paper("bayes", 100),
    "PosteriorProjection": of_its_paper("projection", 100),
    "ProjectedCalibration": of_its_paper("projected", 100),
    **{name: of_its_paper("particles", 50_000, name) for name in (*PARTICLES, "IMIS")},
    **{n: partial(filtered, getattr(jc, n)) for n in ("IteratedFiltering", "ParticleMCMC")},
    **{n: partial(emulated, getattr(jc.emulators, n)) for n in ("GP", "HetGP", "MRFA", "BART")},
}


def fits(names):
    each = {name: JOBS[name]() for name in names}
    return {name: [fit.estimate, fit.stderr, fit.warnings] for name, fit in each.items()}


def against_float64(names=tuple(JOBS)):
    names = some(names)
    code = "import json, single_precision as s, jax; assert not jax.config.jax_enable_x64; "
    code += f"print(json.dumps(s.fits({names})))"
    single = json.loads(python(code, JAX_ENABLE_X64="0"))
    for label, (estimate, stderr, warnings) in fits(names).items():
        rough, rough_stderr, rough_warnings = single[label]
        shift = max(abs(rough[name] - estimate[name]) / stderr[name] for name in stderr)
        yield {
            "method or emulator": f"`{label}`",
            "shift, in standard errors": f"{shift:.2g}",
            "change in stderr": f"{max(abs(rough_stderr[n] / stderr[n] - 1) for n in stderr):.1%}",
            "further warnings": max(len(rough_warnings) - len(warnings), 0),
        }

"""Particle filters: their answers, their coverage, and their speed beside pypomp."""

from functools import partial

import hidden_models
import jax
import numpy as np
from hidden_models import CONSETT, OUTBREAK, outbreak, outbreak_data
from measuring import IS_QUICK, duration, python, seconds, side_by_side, size, some, timed
from scipy import special

import jaxcal as jc
from jaxcal.filtering.state_space import HiddenProcess
from jaxcal.inference.filtering import swarm
from jaxcal.inference.filtering.likelihood import filters_of
from jaxcal.inference.filtering.scale import Scale
from jaxcal.problem.spec import spec_of

TRUTH = {"beta": OUTBREAK["beta"], "R0": OUTBREAK["beta"] / OUTBREAK["gamma"]}
METHODS = {
    "IteratedFiltering": size({}, {"particles": 10, "starts": 1, "iterations": 5}),
    "ParticleMCMC": size({}, {"particles": 10, "draws": 8, "chains": 1, "warmup": 20}),
}


def method(name):
    return getattr(jc, name)(**METHODS[name])


def log_likelihood(problem, p):
    """From 20 filters, with its standard error."""
    keys, count = jax.random.split(jax.random.key(1), size(20, 2)), size(5000, 10)
    logs = np.array([jc.particle_filter(problem, p, key, count).log_likelihood for key in keys])
    mean = special.logsumexp(logs) - np.log(len(logs))
    return f"{mean:.2f} ± {np.std(np.exp(logs - mean), ddof=1) / np.sqrt(len(logs)):.2f}"


def consett():
    problem = hidden_models.consett()
    yield {"parameters": "published", **CONSETT, "log-likelihood": log_likelihood(problem, CONSETT)}
    for seed in range(size(3, 0)):
        fit = jc.calibrate(problem, jc.IteratedFiltering(), seed=seed)
        yield {
            "parameters": f"`IteratedFiltering`, seed {seed}",
            **{
                n: "{:.3g} ({:.3g}, {:.3g})".format(fit.estimate[n], *fit.interval(n))
                for n in CONSETT
            },
            "log-likelihood": log_likelihood(problem, fit.estimate),
            "weakly identified": ", ".join(w.split()[0] for w in fit.warnings if "weakly" in w),
        }


def _covers(fit):
    return [
        fit.interval(name)[0] <= value <= fit.interval(name)[1] for name, value in TRUTH.items()
    ]


def _coverage(label, engine, fits):
    covers, warned = np.array([*map(_covers, fits)]), np.array([bool(f.warnings) for f in fits])
    least = [min(fit.diagnostics["ess"].values()) for fit in fits if fit.samples]
    return {
        "method": label,
        "model": engine,
        "outbreaks": len(fits),
        **{
            f"covers {name}": f"{own.mean():.2f}" for name, own in zip(TRUTH, covers.T, strict=True)
        },
        "warns": f"{warned.mean():.2f}",
        "misses with no warning": f"{np.mean(~covers.all(axis=1) & ~warned):.2f}",
        "least ESS": f"{min(least):.0f}" if least else "",
    }


def fit_outbreak(name, engine, seed=0):
    """In quick mode, a few days of it."""
    problem = outbreak(outbreak_data(seed)[: size(None, 3)], engine)
    return jc.calibrate(problem, method(name), seed=seed)


def _outbreaks(name, engine, count):
    fits = [fit_outbreak(name, engine, seed) for seed in range(size(count, 1))]
    return _coverage(f"`{name}`", engine, fits)


def maximum_likelihood():
    yield _outbreaks("IteratedFiltering", "binomial", 60)


def posterior():
    yield _outbreaks("ParticleMCMC", "gillespie", 20)


def whole_fits():
    for name in () if IS_QUICK else METHODS:
        row = {"method": f"`{name}`"}
        for engine in ("binomial", "gillespie"):
            code = f"import filter_studies as f; fit = f.fit_outbreak({name!r}, {engine!r}); "
            code += "print(min(fit.diagnostics.get('ess', {'': 0}).values()))"
            ess, time = timed(partial(python, code))
            row[engine] = duration(time) + f", {float(ess):.0f} effective draws" * bool(float(ess))
        yield row


def as_an_ode():
    """Also on data that do come from the ODE, where a warning is a false alarm."""
    exact = [outbreak(outbreak_data(seed), "ode") for seed in range(size(100, 1))]
    mean = exact[0].simulator(exact[0].x, OUTBREAK | {"N": 1000, "I_init": 5})
    smooth = [
        one.with_data(y=np.random.default_rng(k).poisson(mean)) for k, one in enumerate(exact)
    ]
    for name in some(["MaximumLikelihood", "L2"]):
        for engine, problems in (("ODE", exact), ("ODE, of data from the ODE", smooth)):
            yield _coverage(
                f"`{name}`", engine, [jc.calibrate(p, getattr(jc, name)()) for p in problems]
            )


def filtering(particles, problem=None, p=CONSETT):
    problem = problem or hidden_models.consett()
    return lambda: float(
        jc.particle_filter(problem, p, jax.random.key(0), particles).log_likelihood
    )


def under_jit(particles):
    problem = hidden_models.consett()
    run = jax.jit(lambda key: jc.particle_filter(problem, CONSETT, key, particles).log_likelihood)
    return lambda: float(run(jax.random.key(0)))


def iterated(particles, starts, iterations):
    """IF2 alone, without the profiles that a fit goes on to."""
    spec = spec_of(hidden_models.consett())
    scale = Scale(spec.space)
    start = scale.position(spec.space.shapes.join(CONSETT))

    def run():
        with filters_of(HiddenProcess.of(spec, "IF2").state_space(), scale, False) as filters:
            filters.particles = particles
            swarm.prepare(filters)
            climb = partial(swarm.climb, filters, iterations=iterations)
            filters.each(climb, np.random.default_rng(0), [start] * starts)

    return run


def _whole_process(module, job, x64):
    return seconds(partial(python, f"import {module}; {module}.{job}()", JAX_ENABLE_X64=x64))


def _of_pypomp(job, sizes):
    import consett_pypomp

    with jax.enable_x64(False):
        run = getattr(consett_pypomp, job)(*sizes)

    def in_float32():
        with jax.enable_x64(False):
            run()

    return in_float32


def beside_pypomp():
    jobs = [
        ("one filter, 2,000 particles", filtering, "filtering", (2000,)),
        ("the same, inside your own `jit`", under_jit, "filtering", (2000,)),
        ("IF2: 4 starts, 20 iterations, 1,000 particles", iterated, "iterated", (1000, 4, 20)),
    ]
    for label, job, peer, sizes in () if IS_QUICK else jobs:
        runs = [job(*sizes), _of_pypomp(peer, sizes)]
        side_by_side(runs, 1)
        warm, peer_warm = side_by_side(runs, 3 if job is iterated else 21)
        whole = _whole_process("filter_studies", f"{job.__name__}{sizes}", x64="1")
        peer_whole = _whole_process("consett_pypomp", f"{peer}{sizes}", x64="0")
        yield {
            "job": label,
            "warm": duration(warm),
            "pypomp, warm": duration(peer_warm),
            "times as fast": f"{peer_warm / warm:.2f}",
            "whole process": duration(whole),
            "pypomp's": duration(peer_whole),
            "times as fast, whole": f"{peer_whole / whole:.2f}",
        }


def scaling():
    def of_length(count):
        process, p = (
            hidden_models.autoregression(np.arange(count) + 1.0),
            {"phi": 0.8, "sigma": 1.0},
        )
        y = process(jax.random.key(0), p) + np.random.default_rng(0).normal(size=count)
        bounds = {"phi": (0, 1), "sigma": (0, 5)}
        return filtering(
            size(5000, 10),
            jc.StochasticProblem(process, y, bounds, noise=jc.noise.Gaussian(sd=1)),
            p,
        )

    for label, job, small in some(
        [
            ("particles, Consett", filtering, size(2000, 10)),
            ("times, an autoregression", of_length, 200),
        ]
    ):
        runs = [job(small), job(10 * small)]
        for run in runs:
            run()
        short, long = side_by_side(runs, 7)
        yield {
            "ten times the": label,
            "from": f"{small:,}",
            "time": duration(short),
            "ratio": f"{long / short:.1f}",
        }

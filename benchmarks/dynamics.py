"""Strata, doses and adjoints; and the bands and rankings that follow a fit. Data are synthetic."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import renewal
from measuring import duration, seconds, side_by_side, size, some

import jaxcal as jc
from jaxcal.numerics.parallel import cores, threads

DAYS = np.arange(1.0, 101)


def first_call(engine, groups):
    """Its seconds, for a model that has not been traced."""
    model = jc.Compartments(
        [
            ("S", "E", lambda t, s, p: p["beta"] * jnp.dot(p["contacts"], s["I"] / p["N"])),
            ("E", "I", lambda t, s, p: 0.3),
            ("I", "R", lambda t, s, p: 0.2),
        ],
        lambda p: {"S": p["N"] - 5, "E": 0, "I": 5, "R": 0},
    )
    p = {
        "beta": 0.5,
        "contacts": np.full(groups * 2, 1 / np.prod(groups)),
        "N": np.full(groups, 1e3),
    }
    jax.clear_caches()
    if engine == "ODE":
        return seconds(lambda: jax.jit(model.ode("E->I"))(DAYS, p).block_until_ready())
    simulate = jax.jit(model.stochastic(DAYS, "E->I", engine))
    return seconds(lambda: simulate(jax.random.key(0), p).block_until_ready())


def strata():
    for engine in some(["ODE", "gillespie", "binomial", "diffusion"]):
        times = [[first_call(engine, g) for g in ((), (1,), (16,))] for _ in range(size(5, 1))]
        none, one, many = np.median(times, axis=0)
        yield {
            "engine": engine,
            "first call, 16 groups": duration(many),
            "over one group": f"{many / one:.2f}",
            "over no strata": f"{many / none:.2f}",
        }


def doses():
    times, x = 12.0 * np.arange(10), np.linspace(0.25, 144, 97)
    dose = jc.Event(lambda p: times + p["lag"], lambda t, s, p: s + np.array([100, 0]))
    oral = jc.ODE(
        lambda t, s, p: jnp.array([-p["ka"] * s[0], p["ka"] * s[0] - p["ke"] * s[1]]),
        lambda p: np.zeros(2),
        observe=lambda s, p: s[1] / p["V"],
        events=[dose],
    )

    def exact(x, p):
        since = jnp.maximum(x[:, None] - times - p["lag"], 0)
        each = jnp.exp(-p["ke"] * since) - jnp.exp(-p["ka"] * since)
        return 100 / p["V"] * p["ka"] / (p["ka"] - p["ke"]) * each.sum(axis=1)

    def error(transform):
        p = {"ka": 1.3, "ke": 0.15, "V": 30.0, "lag": 0.7}
        pair = (jax.jit(transform(lambda p, f=f: f(x, p)))(p) for f in (oral, exact))
        errors = jax.tree.map(lambda a, b: np.abs(a - b).max() / np.abs(b).max(), *pair)
        return f"{max(jax.tree.leaves(errors)):.1e}"

    modes = {"values": lambda f: f, "forward derivatives": jax.jacfwd, "reverse": jax.jacrev}
    yield {name: error(modes[name]) for name in some(modes)}


def sir_with(log_rate, jumps=()):
    def field(t, s, p):
        infections = 0.3 * jnp.exp(log_rate(t, p["w"])) * s[0] * s[1]
        return jnp.array([-infections, infections - 0.1 * s[1]])

    return jc.ODE(field, lambda p: jnp.array([1, 1e-3]), observe=lambda s, p: s[1], jumps=jumps)


def neural(t, s, p):
    w = p["w"].reshape(5, -1)
    return w[3:] @ jnp.tanh(s @ w[:2] + w[2]) / 100 + jnp.array([s[1], -s[0]]) / 5 - s / 20


def adjoint():
    knots, random = np.linspace(0, 100, 1000), np.random.default_rng(0).normal(size=1000)
    cases = {
        "SIR, with 1,000 knots in its rate": (
            sir_with(lambda t, w: jnp.interp(t, knots, w), knots),
            np.sin(knots / 10) / 3,
        ),
        "SIR, with 1,000 basis functions": (
            sir_with(lambda t, w: w @ jnp.exp(-((t - knots) ** 2) / 200)),
            random / 100,
        ),
        "a network of 1,000 weights": (jc.ODE(neural, lambda p: jnp.array([1.0, 0.0])), random),
    }
    for name in some(cases):
        ode, w = cases[name]

        def loss(w, ode=ode):
            return jnp.sum(ode(DAYS, {"w": w}) ** 2)

        w = jnp.asarray(w)
        calls = [
            lambda f=f, w=w: f(w).block_until_ready() for f in map(jax.jit, (loss, jax.grad(loss)))
        ]
        first = [seconds(call) for call in calls]
        solve, gradient = side_by_side(calls, 101)
        yield {
            "model": name,
            "solve": duration(solve),
            "gradient over solve": f"{gradient / solve:.1f}",
            "first calls": ", ".join(map(duration, first)),
        }


def replicated(function, count):
    """The mean of its results by name, each with its Monte Carlo standard error."""
    with threads(cores()) as pool:
        table = pd.DataFrame([function(0), *pool.map(function, range(1, size(count, 1)))])
    rates = {name: f"{own.mean():.3f} ± {own.sem():.3f}" for name, own in table.items()}
    return {"data sets": len(table), **rates}


def covered(fit, function, truth):
    band = fit.propagate(function, draws=size(1000, 20))
    return {
        name: np.mean((band.lower[name] <= true) & (true <= band.upper[name]))
        for name, true in truth.items()
    }


def peak_day(cases, grid):
    return jnp.asarray(grid)[jnp.argmax(cases)]


def changing_rate():
    """A lockdown and a reopening: a smooth curve, and no draw from the prior that is fitted."""
    epidemic, middles = renewal.Epidemic(70), renewal.LEAD + 3 + 7 * np.arange(10)
    grid = np.arange(1, epidemic.days[-1], 0.02)

    def true_rate(t, p):
        lockdown, reopening = (jax.nn.sigmoid((t - p["start"] - lag) / 4) for lag in (0, 35))
        return 2.4 - 1.7 * lockdown + 0.4 * reopening

    def questions(rate):
        model = renewal.seir(rate, epidemic.weeks)
        eased = renewal.seir(
            lambda t, p: rate(t, p) * jnp.where(t < renewal.LEAD + 49, 1, 1.2), epidemic.weeks
        )
        return lambda p: {
            "Rt, share of weeks": rate(middles, p) * model.ode("S")(middles, p) / p["N"],
            "scenario's total": eased.ode("S->E", period=np.inf)(epidemic.days[-1:], p),
            "peak's day": peak_day(model.ode("I")(grid, p), grid),
        }

    of_truth, of_fit = jax.jit(questions(true_rate)), questions(renewal.reproduction)
    cases = jax.jit(renewal.seir(true_rate, epidemic.weeks).ode("E->I", delay=renewal.DELAY))

    def replicate(seed):
        rng, dates = np.random.default_rng([1, seed]), pd.date_range("2020-03-01", periods=70)
        p = {"start": rng.uniform(35, 45), "seed": rng.uniform(5, 20), "N": 1e7}
        mean = cases(epidemic.days[-70:], p) * np.tile([1.2, 1.1, 1.1, 1, 1, 0.9, 0.7], 10)
        counts = pd.Series(rng.negative_binomial(20, 20 / (20 + mean)), dates)
        fit = jc.calibrate(epidemic.problem(counts, 1e7), renewal.METHOD)
        return covered(fit, of_fit, of_truth(p)) | {"warned": bool(fit.warnings)}

    yield {"model": "a weekly random walk", **replicated(replicate, 100)}


SEIR = {"beta": 0.6, "kappa": 0.3, "gamma": 0.25, "N": 1e5, "E_init": 0.0, "I_init": 10.0}


def constant_rate():
    """Data that end before the peak, so that both questions are forecasts."""
    model, days, grid = jc.models.seir(), DAYS[:50], np.arange(1, 150, 0.02)
    cases, free = model.ode("E->I"), {"beta": (0.1, 3), "I_init": jc.Parameter(0.1, 1e3, log=True)}
    means = np.asarray(cases(days, SEIR))

    def questions(p):
        total = model.ode("S->E", period=np.inf)([200.0], p | {"beta": 0.7 * p["beta"]})
        return {"scenario's total": total, "peak's day": peak_day(model.ode("I")(grid, p), grid)}

    truth = questions(SEIR)
    methods = {
        "maximum likelihood": jc.MaximumLikelihood(),
        "L2": jc.L2(),
        "Bayes(None)": jc.Bayes(None, 1000, chains=2),
    }
    for name in some(methods):

        def replicate(seed, method=methods[name]):
            y = np.random.default_rng([2, seed]).negative_binomial(10, 10 / (10 + means))
            fit = jc.calibrate(
                jc.Problem(cases, days, y, SEIR | free, noise="negative_binomial"), method
            )
            return covered(fit, questions, truth) | {"warned": bool(fit.warnings)}

        yield {"model": f"constant rates, by {name}", **replicated(replicate, 200)}


def selection():
    models, days = {"SIR": jc.models.sir().ode("I"), "SEIR": jc.models.seir().ode("I")}, DAYS[1::2]
    free = {
        "beta": (0.1, 3),
        "gamma": (0.05, 1),
        "I_init": jc.Parameter(0.1, 1e3, log=True),
        "N": 1e5,
    }
    stated = {"SIR": free, "SEIR": SEIR | free}
    truths = {"SIR": SEIR | {"beta": 0.4}, "SEIR": SEIR}
    methods = {"AIC": jc.MaximumLikelihood(), "leave-one-out": jc.Bayes(None, 1000, chains=2)}
    for truth in some(models):
        means = np.asarray(models[truth](days, truths[truth]))

        def replicate(seed, truth=truth, means=means):
            y = np.random.default_rng([3, seed]).negative_binomial(50, 50 / (50 + means))
            problems = {
                n: jc.Problem(f, days, y, stated[n], noise="negative_binomial")
                for n, f in models.items()
            }
            return {
                name: jc.compare_fits(
                    {n: jc.calibrate(one, methods[name]) for n, one in problems.items()}
                ).index[0]
                == truth
                for name in some(methods)
            }

        yield {"generating model": truth, **replicated(replicate, 20)}

"""Models with random effects, several data sets and a network."""

import os
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from measuring import duration, python, size, some, timed

import jaxcal as jc

NLME = {
    "log_ke": -2.455,
    "log_ka": 0.466,
    "log_cl": -3.227,
    "sd_ka": 0.644,
    "sd_cl": 0.167,
    "noise_sd": 0.709,
}


def concentration(x, p):
    time, dose, subject = x[:, 0], x[:, 1], x[:, 2].astype(int) - 1
    ke, ka, cl = jnp.exp(p["log_ke"]), jnp.exp(p["ka"][subject]), jnp.exp(p["cl"][subject])
    return dose * ke * ka / (cl * (ka - ke)) * (jnp.exp(-ke * time) - jnp.exp(-ka * time))


def theophylline():
    data = pd.read_csv(Path(os.environ["JAXCAL_DATA"]) / "theophylline" / "theoph.csv")
    parameters = {
        "log_ke": (-4, -1),
        "log_ka": (-1, 2),
        "log_cl": (-5, -2),
        "sd_ka": dist.HalfNormal(1),
        "sd_cl": dist.HalfNormal(1),
        "ka": lambda p: dist.Normal(p["log_ka"], p["sd_ka"]).expand([12]),
        "cl": lambda p: dist.Normal(p["log_cl"], p["sd_cl"]).expand([12]),
    }
    return jc.Problem(concentration, data[["Time", "Dose", "Subject"]], data["conc"], parameters)


def learnt_growth(width, seed=0):
    """A drug decays at the rate k, and a network learns how a culture grows. Synthetic data.

    With a width of 0 the network is one weight; otherwise it has 3 × width + 1.
    """

    def simulator(growth):
        def change(t, state, p):
            return jnp.array([-p["k"] * state[0], growth(state[1], p) - state[0] * state[1]])

        return jc.ODE(change, lambda p: jnp.array([1.0, 0.2]))

    key, x = jax.random.key(seed), np.linspace(0.1, 8, 120)
    net = eqx.nn.Linear(1, 1, use_bias=False, key=key)
    net = eqx.nn.MLP(1, 1, width, 1, jnp.tanh, key=key) if width else net
    truth = np.asarray(simulator(lambda size, p: size * (1 - size))(x, {"k": 0.7}))
    y = truth + np.random.default_rng(seed).normal(0, 0.01, truth.shape)
    parameters = {"k": (0.1, 2), "net": jc.Parameter(start=net)}
    return jc.Problem(simulator(lambda size, p: p["net"](size[None])[0]), x, y, parameters)


def seir_with_reporting(survey, seed=0):
    """Synthetic daily cases of which a third are reported, with or without a serosurvey.

    The cases end while the epidemic is young, so they show only the reported infections' growth.
    """
    days, model, rng = np.arange(1.0, 36), jc.models.seir(), np.random.default_rng(seed)
    incidence, compartments = model.ode(observe="E->I"), model.ode(observe="S")
    fixed = {"kappa": 0.25, "gamma": 0.2, "N": 1e6, "E_init": 0}
    truth = fixed | {"beta": 0.5, "I_init": 100, "reporting": 1 / 3}

    def cases(x, p):
        return p["reporting"] * incidence(x, p)

    def attack_rate(x, p):
        return 1 - compartments(x, p) / p["N"]

    counts = rng.negative_binomial(50, 50 / (50 + np.asarray(cases(days, truth))))
    positive = rng.binomial(20_000, np.asarray(attack_rate(days[-1:], truth)))
    datasets = {"cases": jc.Dataset(cases, days, counts, noise="negative_binomial")}
    if survey:
        datasets["survey"] = jc.Dataset(
            attack_rate, days[-1:], positive, noise=lambda share, p: dist.Binomial(20_000, share)
        )
    free = {"beta": (0.2, 1), "I_init": jc.Parameter(10, 1000, log=True), "reporting": (0.05, 1)}
    return jc.Problem.joint(datasets, fixed | free)


def against_nlme():
    fit, first = timed(lambda: jc.calibrate(theophylline(), jc.MaximumLikelihood()))
    warm = timed(lambda: jc.calibrate(theophylline(), jc.MaximumLikelihood()))[1]
    yield {"": "nlme", **NLME}
    found = {name: f"{fit.estimate[name]:.3f}" for name in NLME}
    yield {
        "": "`MaximumLikelihood`",
        **found,
        "first call": duration(first),
        "warm": duration(warm),
    }
    seeds = range(size(10, 0))
    runs = [timed(lambda s=s: jc.calibrate(theophylline(), jc.Bayes(), seed=s)) for s in seeds]
    if runs:
        found, each = (
            {n: f"{runs[0][0].estimate[n]:.3f}" for n in NLME},
            [f.diagnostics for f, _ in runs],
        )
        yield {
            "": "`Bayes`",
            **found,
            "first call": duration(runs[0][1]),
            "warm": duration(runs[1][1]),
        }
        yield (
            f"Over {len(runs)} seeds, the greatest R-hat of `Bayes` is "
            f"{max(max(one['rhat'].values()) for one in each):.3f}, the least effective sample "
            f"size {min(min(one['ess'].values()) for one in each):.0f} of 2,000, and "
            f"{sum(one['divergences'] for one in each)} steps diverge."
        )


def reporting():
    for survey in some([True, False]):
        fit = jc.calibrate(seir_with_reporting(survey), jc.MaximumLikelihood())
        yield {
            "data": "cases" + " and a survey" * survey,
            "reporting (truth 0.333)": f"{fit.estimate['reporting']:.3f}",
            "95% interval": "({:.3f}, {:.3f})".format(*fit.interval("reporting")),
            "ridges": "; ".join(map(" and ".join, fit.diagnostics["ridges"])) or "none",
        }


def first_and_warm(width):
    jc.calibrate(
        jc.Problem(lambda x, p: p["a"] * x, [1, 2], [1, 3], {"a": (0, 5)}), jc.LeastSquares()
    )
    problem = learnt_growth(width)
    (fit, first), (_, warm) = (
        timed(lambda: jc.calibrate(problem, jc.LeastSquares())) for _ in "12"
    )
    print(first, warm, fit.estimate["k"], fit.stderr["k"], len(fit.summary()) - 2)


def networks():
    """Each in fresh processes, after a fit that has done the importing."""
    widths, rounds = size((0, 66), ()), 3
    code = "import real_models; real_models.first_and_warm({})"
    runs = [[python(code.format(width)).split() for width in widths] for _ in range(rounds)]
    for own in np.array(runs, float).swapaxes(0, 1):
        first, warm, rate, stderr, count = own.T
        yield {
            "free elements": int(count[0]),
            "tracing and compiling": duration(np.median(first - warm)),
            "warm": duration(np.median(warm)),
            "k (truth 0.7)": f"{rate[0]:.3f} ± {stderr[0]:.3f}",
        }


def _subjects():
    time, subject = np.tile(np.linspace(0.3, 4, 6), 10), np.repeat(np.arange(10), 6)

    def decay(x, p):
        return p["a"] * jnp.exp(-jnp.exp(p["rate"][x[:, 1].astype(int)]) * x[:, 0])

    def generate(rng):
        return rng.normal(10 * np.exp(-np.exp(rng.normal(-0.5, 0.4, 10))[subject] * time), 0.4)

    parameters = {"a": (1, 30), "mu": (-3, 2), "tau": (0, 3)}
    parameters["rate"] = lambda p: dist.Normal(p["mu"], p["tau"]).expand([10])
    problem = jc.Problem(decay, np.column_stack([time, subject]), time, parameters)
    return problem, {"a": 10, "mu": -0.5, "tau": 0.4, "noise_sd": 0.4}, generate


def _decay(x, p):
    return p["a"] * jnp.exp(-p["k"] * x)


def _noisy_decay(noise, draw):
    time, box = np.linspace(0.2, 6, 30), {"a": (1, 100), "k": (0.05, 3)}
    mean = 20 * np.exp(-0.7 * time)
    return (
        jc.Problem(_decay, time, mean, box, noise=noise),
        {"a": 20, "k": 0.7},
        lambda rng: draw(rng, mean),
    )


def _two_data_sets():
    time = np.linspace(0.2, 4, 25)
    mean, box = 20 * np.exp(-0.7 * time), {"a": (1, 100), "k": (0.05, 3)}
    datasets = {
        "level": jc.Dataset(_decay, time, mean),
        "counts": jc.Dataset(_decay, time, np.round(mean), noise="poisson"),
    }

    def generate(rng):
        return {"level": rng.normal(mean, 1.5), "counts": rng.poisson(mean)}

    return jc.Problem.joint(datasets, box), {"a": 20, "k": 0.7}, generate


COVERAGE = {
    "Gaussian and Poisson data sets, by `L2`": _two_data_sets,
    "a decay rate for each of 10 subjects": _subjects,
    "log-normal noise, 27% of it censored": lambda: _noisy_decay(
        jc.noise.Censored("lognormal", lower=0.9),
        lambda rng, mean: rng.lognormal(np.log(mean), 0.3),
    ),
    "Student's t": lambda: _noisy_decay(
        jc.noise.StudentT(), lambda rng, mean: mean + 0.5 * rng.standard_t(4, len(mean))
    ),
}


def coverage():
    for name in some(COVERAGE):
        problem, truth, generate = COVERAGE[name]()
        method = jc.L2(smoother="data") if "L2" in name else jc.MaximumLikelihood()
        options = {"truth": truth, "generate": generate, "replicates": size(300, 2)}
        table = jc.replicate_study(problem, [method], **options).droplevel("method")
        yield {
            "problem": name,
            "coverage": ", ".join(f"{n} {share:.2f}" for n, share in table["coverage"].items()),
            "fits that warn": f"{table['warned'].iloc[0]:.2f}",
            "that fail": table["failed"].iloc[0],
        }

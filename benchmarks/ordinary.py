"""Synthetic problems like those that users bring: few points, dependent rows, uneven designs."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from scipy import optimize, stats
from synthetic import LINEAR_BIAS, Case, poisson

import jaxcal as jc


def right(simulator, x, scatter, parameters, truth, **options):
    """A case whose simulator is reality."""

    def reality(x):
        return np.asarray(simulator(x, truth))

    return Case(simulator, reality, lambda rng: x, scatter, parameters, truth, options)


def wrong(simulator, reality, x, scatter, parameters, start, nodes=None, **options):
    """A case whose θ* is found by SciPy, over `nodes` or else the range of x."""
    nodes = x.min() + np.ptp(x) * (np.arange(4000) + 0.5) / 4000 if nodes is None else nodes

    def gaps(values):
        return np.ravel(
            simulator(nodes, dict(zip(parameters, values, strict=True))) - reality(nodes)
        )

    best = optimize.least_squares(gaps, start, xtol=1e-13, ftol=1e-13, x_scale="jac").x
    truth = dict(zip(parameters, best, strict=True))
    return Case(simulator, reality, lambda rng: x, scatter, parameters, truth, options)


def normal(sd):
    return lambda rng, x, mean: rng.normal(mean, sd)


def lognormal(sd):
    return lambda rng, x, mean: mean * rng.lognormal(0, sd, mean.shape)


def negative_binomial(rng, x, mean, concentration=10):
    return rng.negative_binomial(concentration, concentration / (concentration + mean))


def autoregression(rng, gaps, rho):
    """Of variance 1, with correlation rho to the power of the gap."""
    errors = rng.standard_normal(len(gaps) + 1)
    for k, decay in enumerate(rho**gaps):
        errors[k + 1] = decay * errors[k] + np.sqrt(1 - decay**2) * errors[k + 1]
    return errors


def serial(sd, rho=0.7):
    return lambda rng, x, mean: mean + sd * autoregression(rng, np.ones(len(x) - 1), rho)


def with_serial_log_mean(scatter, sd=0.3):
    def draw(rng, x, mean):
        errors = sd * autoregression(rng, np.ones(len(x) - 1), 0.7)
        return scatter(rng, x, mean * np.exp(errors - sd**2 / 2))

    return draw


def with_outliers(rng, x, mean):
    """One value in twenty is 10 to 20 sds out."""
    y, rows = rng.normal(mean, 0.1), rng.choice(len(x), len(x) // 20, replace=False)
    y[rows] += rng.choice([-1, 1], len(rows)) * rng.uniform(1, 2, len(rows))
    return y


def by_subject(rng, x, mean):
    """Twelve subjects, each with a level and a rate of its own. Their average is `mean`."""
    levels, rates = np.repeat(rng.normal(0, [[0.15], [0.1]], (2, 12)), 11, axis=1)
    return rng.normal(mean * (1 + levels + rates * x), 0.1)


def totals(rng, x, mean):
    return np.cumsum(rng.poisson(np.diff(mean, prepend=0)))


def decay(x, p):
    return p["a"] * jnp.exp(-p["k"] * x)


def saturation(x, p):
    return p["top"] * x / (p["half"] + x)


def dose_response(x, p):
    return 100 / (1 + (x / p["ec50"]) ** p["h"])


def peak(x, p):
    return p["height"] * jnp.exp(-(((x - p["centre"]) / p["width"]) ** 2) / 2)


def power_law(x, p):
    return p["a"] * x ** p["b"]


def oscillation(x, p):
    return p["a"] * jnp.sin(p["frequency"] * x)


def logistic(x, p):
    return p["size"] / (1 + jnp.exp(-p["rate"] * (x - p["middle"])))


def even_bias(count):
    return replace(LINEAR_BIAS, sites=lambda rng: (np.arange(count) + 0.5) / count)


TIMES, RATES = np.linspace(0, 5, 100), {"a": (0.1, 10), "k": (0.01, 5)}
DECAY = right(decay, TIMES, normal(0.1), RATES, {"a": 3, "k": 0.7})
COUNTS = right(
    decay, TIMES, poisson, RATES | {"a": (1, 1000)}, {"a": 100, "k": 0.7}, noise="poisson"
)
OUTLIERS = replace(DECAY, scatter=with_outliers)
SUBJECTS = replace(DECAY, sites=lambda rng: np.tile(np.linspace(0, 5, 11), 12), scatter=by_subject)
TOTALS = right(
    logistic,
    np.arange(1.0, 61),
    totals,
    {"size": (100, 1e4), "rate": (0.01, 1), "middle": (1, 60)},
    {"size": 2000, "rate": 0.2, "middle": 30},
)
# The simulator is right and the rows are independent.
SOUND = {
    "decay": DECAY,
    "decay, six points": replace(
        DECAY, sites=lambda rng: np.linspace(0, 5, 6), scatter=normal(0.05)
    ),
    "Michaelis-Menten": right(
        saturation,
        np.repeat([0.02, 0.06, 0.11, 0.22, 0.56, 1.1], 2),
        normal(10),
        {"top": (10, 1000), "half": (0.001, 1)},
        {"top": 212, "half": 0.064},
    ),
    "dose-response": right(
        dose_response,
        np.repeat(np.logspace(-3, 3, 9), 3),
        normal(4),
        {"ec50": (1e-3, 100), "h": (0.2, 5)},
        {"ec50": 0.5, "h": 1},
    ),
    "narrow peak": right(
        peak,
        np.linspace(0, 1, 200),
        normal(0.1),
        {"height": (0.1, 10), "centre": (0, 1), "width": (0.002, 0.2)},
        {"height": 2, "centre": 0.4, "width": 0.02 / 2.355},
    ),
    "power law": right(
        power_law,
        np.logspace(-2, 3, 30),
        lognormal(0.1),
        {"a": (0.1, 20), "b": (0.1, 2)},
        {"a": 2, "b": 0.75},
        noise="lognormal",
    ),
    "Poisson counts": COUNTS,
    "outliers, `StudentT`": replace(OUTLIERS, options={"noise": jc.noise.StudentT()}),
    "totals, `Cumulative`": replace(TOTALS, options={"noise": jc.noise.Cumulative("poisson")}),
}
FAST = right(
    oscillation,
    np.linspace(0, 1, 10_000),
    normal(0.5),
    {"a": (0.1, 5), "frequency": (995, 1004)},
    {"a": 1, "frequency": 1000},
)
UNSOUND = {
    "decay, AR(1)": replace(DECAY, scatter=serial(0.1)),
    "linear-bias, even sites": even_bias(100),
    "linear-bias, Beta(1, 2)": replace(
        LINEAR_BIAS, sites=lambda rng: stats.beta.ppf((np.arange(100) + 0.5) / 100, 1, 2)
    ),
    "linear-bias, AR(1)": replace(even_bias(100), scatter=serial(0.2)),
    "linear-bias, eight sites": even_bias(8),
    "12 subjects, `groups`": replace(SUBJECTS, options={"groups": np.repeat(np.arange(12), 11)}),
    "Poisson, AR(1) log mean": replace(COUNTS, scatter=with_serial_log_mean(poisson)),
    "negative binomial, the same": replace(
        COUNTS,
        scatter=with_serial_log_mean(negative_binomial),
        options={"noise": "negative_binomial"},
    ),
}

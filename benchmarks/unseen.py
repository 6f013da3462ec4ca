"""Ten synthetic problems that played no part in choosing the smoother's priors."""

import jax.numpy as jnp
import numpy as np
from ordinary import autoregression, lognormal, normal, right, wrong
from scipy import special
from scipy.stats import qmc

import jaxcal as jc

FIXED = np.random.default_rng(20)
HOURS = np.array([0.25, 0.5, 1, 1.5, 2, 3, 4, 6, 8, 12, 18, 24])
VISITS = np.sort(FIXED.uniform(0, 36, 120))
PLATE = qmc.LatinHypercube(2, rng=FIXED).random(60) ** 1.5
PLATE_NODES = PLATE.min(axis=0) + np.ptp(PLATE, axis=0) * qmc.Sobol(2, rng=FIXED).random(2**14)
PLANTS = np.repeat(np.arange(8), [4, 9, 6, 12, 5, 10, 7, 11])
AGES = FIXED.uniform(1, 30, len(PLANTS))
WEEKS = np.arange(1.0, 41)


def oral_dose(x, p):
    return p["scale"] * (jnp.exp(-p["ke"] * x) - jnp.exp(-p["ka"] * x))


def season(x, p):
    return p["level"] + p["trend"] * x + p["swing"] * jnp.sin(2 * np.pi * x / 12)


def gompertz(x, p):
    return p["size"] * jnp.exp(-4 * jnp.exp(-p["rate"] * x))


def chain(x, p):
    first, second = jnp.exp(-p["k1"] * x), jnp.exp(-p["k2"] * x)
    return jnp.stack([first, p["k1"] / (p["k2"] - p["k1"]) * (first - second)], axis=1)


def by_plant(rng, x, mean):
    return mean * (1 + rng.normal(0, 0.2, 8)[PLANTS]) + rng.normal(0, 0.5, len(x))


def moving_average(rng, x, mean):
    return mean + np.convolve(rng.normal(0, 0.4, len(x) + 3), np.ones(4) / 2, "valid")


def both_serial(rng, x, mean):
    errors = np.array([autoregression(rng, np.ones(len(x) - 1), 0.6) for _ in range(2)])
    return mean + errors.T @ [[0.03, 0.005], [0, 0.01]]


def wave(x):
    return 400 * np.exp(-(((x - 18) / 7) ** 2) / 2) * (1 + 0.2 * np.tanh((x - 18) / 5)) + 5


CASES = {
    "an oral dose at 12 times, log-normal, censored": right(
        oral_dose,
        HOURS,
        lognormal(0.15),
        {"scale": (1, 100), "ka": (0.6, 10), "ke": (0.01, 0.5)},
        {"scale": 10, "ka": 1.5, "ke": 0.2},
        noise=jc.noise.Censored("lognormal", lower=0.3),
    ),
    "a season at 120 random times, correlated in time": right(
        season,
        VISITS,
        lambda rng, x, mean: mean + autoregression(rng, np.diff(x), 0.3),
        dict.fromkeys(["level", "trend", "swing"], (-20, 20)),
        {"level": 5, "trend": 0.1, "swing": 2},
    ),
    "a Gompertz curve for logistic growth, noise rising with it": wrong(
        gompertz,
        lambda x: 20 * special.expit(0.35 * (x - 12)),
        np.repeat(np.linspace(1, 30, 15), 4),
        lambda rng, x, mean: rng.normal(mean, 0.05 + 0.06 * mean),
        {"size": (5, 100), "rate": (0.01, 1)},
        [20, 0.15],
    ),
    "eight plants, seen at 4 to 12 ages each": right(
        gompertz,
        AGES,
        by_plant,
        {"size": (5, 100), "rate": (0.01, 1)},
        {"size": 20, "rate": 0.15},
        groups=PLANTS,
    ),
    "a logit for a skewed response, binomial, 12 dilutions": wrong(
        lambda x, p: 30 / (1 + (p["ld50"] / x) ** p["slope"]),
        lambda x: 30 * -np.expm1(-((x / 20) ** 0.8)),
        2.0 ** np.arange(-2, 10),
        lambda rng, x, mean: rng.binomial(30, mean / 30),
        {"ld50": (0.5, 200), "slope": (0.1, 5)},
        [10, 1],
        nodes=2 ** (11 * (np.arange(4000) + 0.5) / 4000 - 2),
        noise=jc.noise.Binomial(30),
    ),
    "a plane for a saddle, at 60 uneven sites": wrong(
        lambda x, p: p["a"] + p["b"] * x[:, 0] + p["c"] * x[:, 1],
        lambda x: np.exp(x[:, 0]) * np.cos(2 * x[:, 1]),
        PLATE,
        normal(0.1),
        dict.fromkeys("abc", (-10, 10)),
        [1, 1, 1],
        nodes=PLATE_NODES,
    ),
    "two species of a reaction, both with AR(1) noise": right(
        chain,
        np.linspace(0.1, 8, 80),
        both_serial,
        {"k1": (0.5, 5), "k2": (0.02, 0.45)},
        {"k1": 0.9, "k2": 0.25},
    ),
    "a bell for a skewed epidemic, negative binomial": wrong(
        lambda x, p: p["height"] * jnp.exp(-(((x - p["peak"]) / p["width"]) ** 2) / 2),
        wave,
        WEEKS,
        lambda rng, x, mean: rng.negative_binomial(40, 40 / (40 + mean)),
        {"height": (10, 2000), "peak": (1, 40), "width": (1, 20)},
        [400, 18, 7],
        noise="negative_binomial",
    ),
    "Newton's cooling, 300 points, moving-average noise": right(
        lambda x, p: p["room"] + p["excess"] * jnp.exp(-x / p["time"]),
        np.linspace(0, 60, 300),
        moving_average,
        {"room": (0, 40), "excess": (10, 100), "time": (1, 100)},
        {"room": 21, "excess": 60, "time": 18},
    ),
    "a line for a root, 50 points, Student's t on 3 df": wrong(
        lambda x, p: p["a"] + p["b"] * x,
        lambda x: 3 * np.sqrt(x + 0.2),
        4 * np.linspace(0, 1, 50) ** 2,
        lambda rng, x, mean: mean + 0.15 * rng.standard_t(3, len(x)),
        dict.fromkeys("ab", (-10, 10)),
        [1, 1],
        noise=jc.noise.StudentT(),
    ),
}

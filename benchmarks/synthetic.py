"""Synthetic test problems whose target θ* is known. The tests use them too."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from scipy import special
from scipy.stats import qmc

import jaxcal as jc


@dataclass(frozen=True)
class Case:
    simulator: Callable
    reality: Callable
    sites: Callable  # rng -> x
    scatter: Callable  # rng, x, mean -> y
    parameters: dict
    truth: dict
    options: dict = field(default_factory=dict)

    def generate(self, rng):
        x = self.sites(rng)
        return x, self.scatter(rng, x, self.reality(x))

    def problem(self, seed=0, **options):
        x, y = self.generate(np.random.default_rng(seed))
        return jc.Problem(self.simulator, x, y, self.parameters, **self.options | options)


def poisson(rng, x, mean):
    return rng.poisson(mean)


def gaussian(rng, x, mean):
    return rng.normal(mean, 0.2)


def hump(x):
    return jnp.exp(x / 2) * jnp.sin(x / 2) + 3


def wave(x, theta):
    return jnp.sqrt(theta**2 - theta + 1) * (jnp.sin(theta * x) + jnp.cos(theta * x))


def line(x, p):
    return p["theta"] * x


def quadratic(x, p):
    return p["theta1"] + p["theta2"] * x + p["theta3"] * x**2


# Sung and Hung (2020), section 4.
COUNTS_1 = Case(
    lambda x, p: hump(x) - wave(x, p["theta"]),
    lambda x: np.asarray(hump(x)),
    lambda rng: np.linspace(0, 2 * np.pi, 50),
    poisson,
    {"theta": (-0.8, 0.8)},
    {"theta": -0.178925},
    {"noise": "poisson", "domain": (0, 2 * np.pi)},
)
COUNTS_3 = Case(
    quadratic,
    lambda x: 3 * x + 3 * x * np.sin(5 * x) + 3,
    lambda rng: rng.uniform(0, 2, 50),
    poisson,
    {"theta1": (0, 5), "theta2": (0, 5), "theta3": (0, 5)},
    {"theta1": 3.57605, "theta2": 0.51596, "theta3": 1.78409},
    {"noise": "poisson", "domain": (0, 2)},
)
# Plumlee (2017).
LINEAR_BIAS = Case(
    line,
    lambda x: 4 * x + x * np.sin(5 * x),
    lambda rng: rng.uniform(0, 1, 100),
    gaussian,
    {"theta": (0, 10)},
    {"theta": 3.56528},
    {"domain": (0, 1)},
)
UNEVEN_SITES = replace(LINEAR_BIAS, sites=lambda rng: rng.beta(1, 2, 100))
# Ten times counts-3's mean, with a variance of ten times that.
OVERDISPERSED = replace(
    COUNTS_3,
    reality=lambda x: 10 * COUNTS_3.reality(x),
    scatter=lambda rng, x, mean: rng.negative_binomial(mean / 9, 0.1),
    parameters=dict.fromkeys(COUNTS_3.parameters, (-100, 100)),
    truth={name: 10 * value for name, value in COUNTS_3.truth.items()},
)
# The same overdispersion at counts-3's own small means, where many counts are zero.
SPARSE_OVERDISPERSED = replace(OVERDISPERSED, reality=COUNTS_3.reality, truth=COUNTS_3.truth)
# Right simulators, whose effects are barely above the noise.
WEAK_SLOPE = Case(
    lambda x, p: p["a"] + p["b"] * x,
    lambda x: 1 + x,
    lambda rng: np.linspace(0, 1, 20),
    lambda rng, x, mean: rng.normal(mean, 1),
    {"a": (-50, 50), "b": (-50, 50)},
    {"a": 1, "b": 1},
)
WEAK_WAVE = replace(
    WEAK_SLOPE,
    simulator=lambda x, p: p["a"] + p["b"] * jnp.cos(2 * np.pi * x),
    reality=lambda x: 1 + 0.5 * np.cos(2 * np.pi * x),
    truth={"a": 1, "b": 0.5},
)
RARE_COUNTS = replace(
    WEAK_SLOPE,
    simulator=lambda x, p: jnp.exp(p["a"] + p["b"] * x),
    reality=lambda x: np.exp(2 * x - 1.2),
    scatter=poisson,
    truth={"a": -1.2, "b": 2},
    options={"noise": "poisson"},
)
TWO_OUTPUT = Case(
    lambda x, p: jnp.stack([line(x, p), norm.cdf(p["theta"] * (x - 0.5))], axis=1),
    lambda x: np.column_stack([LINEAR_BIAS.reality(x), special.expit(6 * (x - 0.5))]),
    LINEAR_BIAS.sites,
    lambda rng, x, mean: (
        mean + rng.multivariate_normal([0, 0], [[0.04, 0.012], [0.012, 0.04]], 100)
    ),
    {"theta": (0, 10)},
    {"theta": 3.56534},
    {"domain": (0, 1)},
)


def sinusoid(x, p):
    level = 7 * jnp.sin(2 * np.pi * p["theta1"] - np.pi) ** 2
    return level + 2 * (2 * np.pi * p["theta2"] - np.pi) ** 2 * jnp.sin(2 * np.pi * x - np.pi)


def friedman(x, p):
    bent = p["theta1"] * np.pi * jnp.sin(x[:, 0] * x[:, 1]) + p["theta2"] * (x[:, 2] - 0.5) ** 2
    return bent + 10 * x[:, 3] + 5 * x[:, 4]


def right_simulator(simulator, sites, parameters, truth):
    def reality(x):
        return np.asarray(simulator(x, truth))

    return Case(simulator, reality, sites, gaussian, parameters, truth, {"domain": (0, 1)})


# Chakraborty, Walsh, Strigari, Mallick and Bhattacharya, section 5.
SINUSOID = right_simulator(
    sinusoid,
    LINEAR_BIAS.sites,
    {"theta1": (0, 0.25), "theta2": (0, 0.5)},
    {"theta1": 0.2, "theta2": 0.3},
)
FRIEDMAN = right_simulator(
    friedman,
    lambda rng: rng.uniform(size=(100, 5)),
    {"theta1": (-50, 50), "theta2": (-50, 50)},
    {"theta1": 10, "theta2": 20},
)


def hetero_1_sd(x):
    return 0.01 + 0.2 * (x - np.pi) ** 2


def hetero_3_sd(x):
    return 0.1 * np.exp(-5 * np.sin(np.pi * x[:, 0]) * np.cos(np.pi * x[:, 1]))


def swell(x):
    return jnp.exp(x / 10) * jnp.sin(x)


def plane(x, p):
    return p["theta1"] + p["theta2"] * x[:, 0] + p["theta3"] * x[:, 1]


# Sung, Barber and Walker (2022), section 4.
HETERO_1 = Case(
    lambda x, p: swell(x) - wave(x, p["theta"]),
    lambda x: np.exp(x / 10) * np.sin(x),
    lambda rng: np.repeat(np.linspace(0, 2 * np.pi, 8), 5),
    lambda rng, x, mean: rng.normal(mean, hetero_1_sd(x)),
    {"theta": (-0.3, 0.3)},
    {"theta": -0.178925},
    {"domain": (0, 2 * np.pi)},
)
CONSTANT_1 = replace(HETERO_1, scatter=lambda rng, x, mean: rng.normal(mean, 0.5))


def hetero_3(replicates):
    return Case(
        plane,
        lambda x: 4 * x[:, 0] + x[:, 0] * np.sin(5 * x[:, 1]),
        lambda rng: np.repeat(qmc.LatinHypercube(2, rng=rng).random(30), replicates, axis=0),
        lambda rng, x, mean: rng.normal(mean, hetero_3_sd(x)),
        dict.fromkeys(["theta1", "theta2", "theta3"], (-5, 5)),
        {"theta1": 0.50017, "theta2": 4.14327, "theta3": -1.00034},
        {"domain": (0, 1)},
    )


def galaxy(x, p):
    """Four smooth maps over [-1, 1]², in the shape of Schwarzschild's model but not its physics."""
    radius = jnp.sqrt(0.05 + x[:, 0] ** 2 + (x[:, 1] / p["flattening"]) ** 2)
    core = p["core"] / (1 + (3 * radius) ** 2)
    speed = jnp.sqrt(p["mass"] * radius / (0.3 + radius) + core) * x[:, 0] / radius
    spread = jnp.sqrt(p["mass"] * jnp.exp(-radius) + 2 * core)
    skew = -0.1 * jnp.tanh(speed / spread * p["flattening"])
    return jnp.stack([100 * speed, 100 * spread, skew, 0.05 * jnp.sin(3 * radius + core)], axis=1)


GALAXY_BOX = {"mass": (1, 4), "core": (0.2, 2), "flattening": (0.5, 1)}
GALAXY_SITES = np.stack(
    np.meshgrid(np.linspace(-1, 1, 15), np.linspace(-1, 1, 7)), axis=-1
).reshape(-1, 2)

"""The data that jaxcal's jobs and their peers' share. It imports no JAX."""

import numpy as np
from scipy.stats import qmc

# The boarding school of 763 boys (British Medical Journal, 4 March 1978).
IN_BED, BOYS = np.array([3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4.0]), 763
RATES = {"beta": (0.1, 5, 1.0), "gamma": (0.05, 2, 0.5)}  # low, high, start
ABC_BOX, STEPS_A_DAY = {"beta": (0.5, 4.0), "gamma": (0.1, 1.0)}, 4
LINEAR_BIAS_TARGET = 3.56528


def influenza(rows):
    """At other sizes than 14, synthetic counts between the real ones."""
    days = np.linspace(1, 14, rows)
    return days, np.interp(days, np.arange(1, 15), IN_BED).round()


def linear_bias(sites):
    rng = np.random.default_rng(0)
    x = rng.uniform(size=sites)
    return x, rng.normal(4 * x + x * np.sin(5 * x), 0.2)


def quadratic(points):
    """The simulator of counts-3, for rows of x and its three parameters."""
    x, a, b, c = points.T
    return a + b * x + c * x**2


def count_table(sites):
    """Inputs and Poisson counts, with 100 replicates; and new inputs to predict at."""
    rng, box = np.random.default_rng(0), np.array([2, 5, 5, 5])
    inputs = np.repeat(qmc.LatinHypercube(4, rng=rng).random(sites) * box, 100, axis=0)
    return inputs, rng.poisson(quadratic(inputs)) * 1.0, rng.random((2000, 4)) * box


SINUSOID_HIGH, SINUSOID_TARGET = np.array([0.25, 0.5]), np.array([0.2, 0.3])


def sinusoid_table(runs):
    """Sites, settings, the simulator's `(sites, runs)` values, and data with noise of sd 0.2."""
    rng, x = np.random.default_rng(0), np.linspace(0, 1, 100)
    settings = qmc.LatinHypercube(2, rng=rng).random(runs) * SINUSOID_HIGH
    a, b = 2 * np.pi * np.vstack([settings, SINUSOID_TARGET]).T - np.pi
    values = 7 * np.sin(a) ** 2 + 2 * b**2 * np.sin(2 * np.pi * x[:, None] - np.pi)
    return x, settings, values[:, :-1], rng.normal(values[:, -1], 0.2)


def seir(population):
    first = 5 if population <= 1000 else 100
    rates = {"beta": 0.5, "kappa": 0.2, "gamma": 0.2}
    return {**rates, "N": population, "E_init": first, "I_init": first}


def rmspe(predicted, points):
    return f"RMSPE {np.sqrt(np.mean((predicted - quadratic(points)) ** 2)):.3f}"


def posterior_error(draws, target):
    """Of the posterior mean, in the worst parameter."""
    return f"error {np.max(np.abs(np.mean(draws, axis=0) - target)):.2g}"


def mean_peak(paths):
    return f"mean peak {np.mean(np.max(paths, axis=1)):.0f}"

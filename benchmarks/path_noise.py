"""Calibration through `HetGP`, from few replicates of a synthetic path whose noise is shared."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from measuring import joined, size, some

import jaxcal as jc

X = np.linspace(0, 2, 20)
BOX = {"a": (1, 3), "b": (0.3, 1.5)}
NOISE = 0.02
METHODS = {"L2": jc.L2(), "likelihood": jc.MaximumLikelihood()}


def decay(p):
    return 2 + p["a"] * jnp.exp(-p["b"] * X)


def offset(key, p):
    shared, own = jax.random.split(key)
    noise = 0.5 * jax.random.normal(shared) + 0.1 * jax.random.normal(own, X.shape)
    return decay(p) + p["a"] / 2 * noise


def random_walk(key, p):
    return decay(p) * (1 + 0.03 * jnp.cumsum(jax.random.normal(key, X.shape)))


def fits(simulate, replicates, seed):
    """For a fresh design, emulator, truth and data set."""
    rng = np.random.default_rng(seed)
    truth = {"a": rng.uniform(1.4, 2.6), "b": rng.uniform(0.5, 1.3)}
    runs = jc.run_design(simulate, BOX, x=X, runs=30, replicates=replicates, seed=seed)
    with warnings.catch_warnings(action="ignore"):  # that so few runs make a rough emulator
        emulator = jc.emulate(runs, jc.emulators.HetGP())
    y = rng.normal(decay(truth), NOISE)
    problem = jc.Problem(emulator, X, y, BOX, noise=jc.noise.Gaussian(sd=NOISE))
    for label, method in METHODS.items():
        fit = jc.calibrate(problem, method)
        for name, true in truth.items():
            (low, high), share = fit.interval(name), fit.diagnostics["emulator_share"][name]
            square = (fit.estimate[name] - true) ** 2
            yield label, name, square, fit.stderr[name], share, low <= true <= high


def coverage(count=100):
    for simulate, replicates in some([(offset, 3), (random_walk, 3)]):
        rows = [row for seed in range(size(count, 1)) for row in fits(simulate, replicates, seed)]
        table = pd.DataFrame(rows, columns=["method", "name", "square", "sd", "share", "covered"])
        for label, own in table.groupby("method"):
            means = own.groupby("name").mean(numeric_only=True)
            yield {
                "a path's noise": simulate.__name__.replace("_", " "),
                "method": label,
                "emulator's share": joined(means["share"], ".2f"),
                "RMSE": joined(means["square"] ** 0.5),
                "standard error": joined(means["sd"]),
                "coverage": joined(means["covered"], ".2f"),
            }

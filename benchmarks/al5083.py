"""Emulators of the Al-5083 flyer plate (Walters et al. 2018): 11 parameters and 12 velocities."""

import functools
import os
import time
from pathlib import Path

import numpy as np
import pandas as pd
from measuring import duration, peak_gigabytes, size, timed

import jaxcal as jc

SHOTS, FEATURES = (104, 105, 106), ["V4", "V6", "V8", "V10"]
VELOCITIES = [f"{shot} {feature}" for shot in SHOTS for feature in FEATURES]
X = np.arange(12.0)


@functools.cache
def all_runs():
    """The 1,000 settings, and their velocities."""
    folder = Path(os.environ["JAXCAL_DATA"]) / "al5083"
    shots = [pd.read_csv(folder / f"features_cdf{shot}S.csv")[FEATURES] for shot in SHOTS]
    return pd.read_csv(folder / "Al.trial5.design.txt", sep=r"\s+"), 1e4 * np.hstack(shots)


def emulated(settings, velocities):
    return jc.emulate(jc.Runs.from_tables(settings, velocities, x=X))


def ours(settings, velocities, new):
    """What `Emulator.predict` gives at each of the `new` settings, in one batch."""
    emulator = emulated(settings, velocities)
    axes, units = emulator._parameter_axes, emulator._units
    mean, variance = emulator._response.columns(axes.to_unit(new[list(axes.names)].to_numpy()))
    return units.values(mean), units.sd * np.sqrt(variance)


def pcgp(settings, velocities, new):
    """surmise's defaults, with the parameters scaled to the unit cube."""
    import surmise

    surmise.set_RNG(np.random.default_rng(0))
    low, high = settings.min(), settings.max()
    known, new = (((one - low) / (high - low)).to_numpy() for one in (settings, new))
    emulator = surmise.emulator(x=X[:, None], theta=known, f=velocities.T, method="PCGP")
    found = emulator.predict(x=X[:, None], theta=new)
    return found.mean().T, np.sqrt(found.var()).T


def assessed(predict, seed):
    """From 100 random runs: each velocity's coverage of the rest, and its RMSE over a plane's."""
    settings, velocities = all_runs()
    order = np.random.default_rng(seed).permutation(1000)
    known, fresh = order[: size(100, 50)], order[100:]
    mean, sd = predict(settings.iloc[known], velocities[known], settings.iloc[fresh])
    design = np.column_stack([np.ones(1000), (settings - settings.mean()) / settings.std()])
    plane = design[fresh] @ np.linalg.lstsq(design[known], velocities[known])[0]
    errors, of_plane = mean - velocities[fresh], plane - velocities[fresh]
    ratio = np.linalg.norm(errors, axis=0) / np.linalg.norm(of_plane, axis=0)
    return np.mean(np.abs(errors) <= 1.96 * sd, axis=0), ratio


def five_samples():
    columns = {}
    for name, predict in {"jaxcal": ours, "surmise": pcgp}.items():
        found = np.array([assessed(predict, seed) for seed in range(size(5, 1))])
        columns[f"{name}: coverage"], columns[f"{name}: RMSE ratio"] = found.transpose(1, 2, 0)
    for k, velocity in enumerate(VELOCITIES):
        yield {"shot, velocity": velocity} | {
            name: f"{each[k].mean():.3f} ({each[k].min():.3f} to {each[k].max():.3f})"
            for name, each in columns.items()
        }


def further_samples():
    """How often one sample misses, on samples that played no part in the emulator's development."""
    seeds = range(100, 100 + size(20, 1))
    coverage, ratio = np.array([assessed(ours, seed) for seed in seeds]).transpose(1, 0, 2)
    yield {
        "samples × velocities": coverage.size,
        "mean coverage": f"{coverage.mean():.3f}",
        "below 0.90": int(np.sum(coverage < 0.9)),
        "above 0.99": int(np.sum(coverage > 0.99)),
        "lowest": f"{coverage.min():.3f}",
        "RMSE ratio above 1.05": int(np.sum(ratio > 1.05)),
        "highest": f"{ratio.max():.3f}",
    }


def cost():
    settings, velocities = (part[: size(1000, 50)] for part in all_runs())
    start = time.process_time()
    _, took = timed(lambda: emulated(settings, velocities))
    row = {"runs": f"{len(settings):,}", "first call": duration(took)}
    row |= {"CPU time": duration(time.process_time() - start), "GB": f"{peak_gigabytes():.2f}"}
    yield row

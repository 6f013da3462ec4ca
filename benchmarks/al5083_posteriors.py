"""Calibration through emulators of the Al-5083 flyer plate: to fresh runs, and to real shots."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
from al5083 import SHOTS, X, all_runs, emulated
from measuring import size

import jaxcal as jc

METHOD = size(jc.Bayes(None, 1000, chains=2), jc.Bayes(None, 50, chains=1, warmup=25))


def posterior(emulator, y, noise, seed=0, method=METHOD):
    bounds = {name: (column.min(), column.max()) for name, column in all_runs()[0].items()}
    return jc.calibrate(jc.Problem(emulator, X, y, bounds, noise=noise), method, seed=seed)


def fresh_runs():
    (settings, velocities), rows = all_runs(), []
    for sample in range(size(5, 1)):
        rng = np.random.default_rng(sample)
        known, fresh = np.split(rng.permutation(1000), [size(100, 30)])
        emulator = emulated(settings.iloc[known], velocities[known])
        for run in fresh[: size(20, 1)]:
            fit = posterior(emulator, rng.normal(velocities[run]), jc.noise.Gaussian(1.0), int(run))
            for name, true in settings.iloc[run].items():
                low, high = fit.interval(name)
                rows.append((name, low <= true <= high, fit.stderr[name] / settings[name].std()))
    table = pd.DataFrame(rows, columns=["name", "covered", "sd"])
    for name, own in [*table.groupby("name", sort=False), ("all", table)]:
        yield {
            "parameter": name,
            "coverage": f"{own['covered'].mean():.3f}",
            "sd over the prior's: mean": f"{own['sd'].mean():.2f}",
            "largest": f"{own['sd'].max():.2f}",
        }


def real_shots():
    (settings, velocities), count = all_runs(), size(1000, 30)
    files = (Path(os.environ["JAXCAL_DATA"]) / f"al5083/features_cdf_obs{n}S.csv" for n in SHOTS)
    measured = np.hstack([pd.read_csv(file).iloc[0, [3, 5, 7, 9]] for file in files])
    emulator = emulated(settings[:count], velocities[:count])
    fit = posterior(emulator, measured, "gaussian", method=size(jc.Bayes(None, 4000), METHOD))
    for name, mean in fit.estimate.items():
        share = f"{fit.stderr[name] / settings[name].std():.2f}" if name in settings else ""
        yield {
            "parameter": name,
            "posterior mean": f"{mean:.3g}",
            "95% interval": "{:.3g} to {:.3g}".format(*fit.interval(name)),
            "sd over the prior's": share,
            "R-hat": f"{fit.diagnostics['rhat'][name]:.2f}",
        }

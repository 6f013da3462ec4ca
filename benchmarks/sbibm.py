"""Two tasks of Lueckmann et al. (2021), with their reference posteriors. The tests use them too."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
from numpyro import distributions

import jaxcal as jc

DAYS = np.arange(0, 160, 17)
POSITIVES = jc.models.sir().ode(observe=lambda s, p: 1000 * s["I"] / p["N"])
SIR_PARAMETERS = {
    "beta": distributions.LogNormal(np.log(0.4), 0.5),
    "gamma": distributions.LogNormal(np.log(0.125), 0.2),
    "N": 1e6,
    "I_init": 1,
}


def read(task, number):
    """The observation, and draws from its posterior."""
    start = Path(os.environ["JAXCAL_DATA"]) / "sbibm" / f"{task}_{number}"
    observed, draws = (
        pd.read_csv(f"{start}_{end}") for end in ("observation.csv", "posterior.csv.bz2")
    )
    return observed.to_numpy()[0], draws.to_numpy()


def sir(number):
    observed, reference = read("sir", number)
    noise = jc.noise.Binomial(1000)
    return jc.Problem(POSITIVES, DAYS, observed, SIR_PARAMETERS, noise=noise), reference


def errors(fit, reference):
    """The worst error of a mean, in posterior sds, and the worst relative error of an sd."""
    draws = np.column_stack(list(fit.samples.values()))
    sds = reference.std(axis=0)
    shift = np.abs(draws.mean(axis=0) - reference.mean(axis=0)) / sds
    return shift.max(), np.abs(draws.std(axis=0) / sds - 1).max()

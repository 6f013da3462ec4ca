"""Two tasks of Lueckmann et al. (2021), with their reference posteriors. The tests use them too."""

import os
from pathlib import Path

import jax
import jax.numpy as jnp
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


def moons(key, p):
    first, second = jax.random.split(key)
    angle = jax.random.uniform(first, minval=-np.pi / 2, maxval=np.pi / 2)
    radius = 0.1 + 0.01 * jax.random.normal(second)
    return moon_centre(p) + radius * jnp.array([jnp.cos(angle), jnp.sin(angle)])


def moon_centre(p):
    a, b = p["theta1"], p["theta2"]
    return jnp.array([0.25 - jnp.abs(a + b) / np.sqrt(2), (b - a) / np.sqrt(2)])


def moon_log_likelihood(centre, observed):
    gap = observed - centre
    radius = jnp.linalg.norm(gap)
    return jnp.where(gap[0] > 0, -(((radius - 0.1) / 0.01) ** 2) / 2 - jnp.log(radius), -np.inf)


def _centre(key, p):
    return moon_centre(p)


def two_moons(number, with_likelihood=False):
    observed, reference = read("two_moons", number)
    box = {"theta1": (-1, 1), "theta2": (-1, 1)}
    if with_likelihood:
        return jc.StochasticProblem(
            _centre, observed, box, log_likelihood=moon_log_likelihood
        ), reference
    return jc.StochasticProblem(moons, observed, box), reference


def classifier_score(fit, reference):
    """The task's two-sample score: 0.5 if a network cannot tell the draws from the reference.

    Repeats of one particle stay in one fold, or the network could score by remembering them.
    """
    from sklearn.model_selection import GroupKFold, cross_val_score
    from sklearn.neural_network import MLPClassifier

    draws = np.column_stack(list(fit.samples.values()))
    x = (np.concatenate([draws, reference[: len(draws)]]) - reference.mean(0)) / reference.std(0)
    network = MLPClassifier((10 * x.shape[1],) * 2, max_iter=1000, random_state=0)
    folds = GroupKFold(5, shuffle=True, random_state=0)
    groups = np.unique(x, axis=0, return_inverse=True)[1]
    return cross_val_score(
        network, x, np.arange(len(x)) < len(draws), groups=groups, cv=folds
    ).mean()

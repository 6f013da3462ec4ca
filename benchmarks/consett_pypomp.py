"""The Consett model in pypomp, which must not import jaxcal or share its settings."""

import os
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pypomp as pp
from jax.scipy.stats import nbinom

PUBLISHED = {"beta": 3.62925, "eta": 0.612564, "rho": 0.055694}
POPULATION = 38_000


# pypomp tells these functions' arguments by their names.
def initial(theta_, key, covars, t0):
    return {"S": jnp.round(theta_["eta"] * POPULATION), "I": 1.0, "H": 0.0}


def day(X_, theta_, key, covars, t, dt):
    s, p = X_, theta_
    chances = [-jnp.expm1(-rate * dt) for rate in (p["beta"] * s["I"] / POPULATION, 2.0)]
    ill, well = pp.random.fast_binomial(key, jnp.array([s["S"], s["I"]]), jnp.array(chances))
    return {"S": s["S"] - ill, "I": s["I"] + ill - well, "H": s["H"] + well}


def density(Y_, X_, theta_, covars, t):
    return nbinom.logpmf(Y_["cases"], 10, 10 / (10 + theta_["rho"] * X_["H"] + 1e-5))


def model():
    table = pd.read_csv(Path(os.environ["JAXCAL_DATA"]) / "consett" / "measles_1948.csv")[:42]
    logit, expit = jax.scipy.special.logit, jax.nn.sigmoid
    scales = pp.ParTrans(
        lambda p: {"beta": jnp.log(p["beta"]), "eta": logit(p["eta"]), "rho": logit(p["rho"])},
        lambda p: {"beta": jnp.exp(p["beta"]), "eta": expit(p["eta"]), "rho": expit(p["rho"])},
    )
    functions = {"rinit": initial, "rproc": day, "dmeas": density, "par_trans": scales}
    ys, theta = table.astype(float).set_index("week"), pp.PompParameters(PUBLISHED)
    return pp.Pomp(ys, theta, ["S", "I", "H"], 0.0, nstep=7, accumvars=["H"], **functions)


def filtering(particles):
    pomp = model()

    def run():
        pomp.pfilter(particles, key=jax.random.key(0))
        return float(np.asarray(pomp.results_history[-1].logLiks).item())

    return run


def iterated(particles, starts, iterations):
    pomp = model()
    steps = pp.RWSigma(dict.fromkeys(PUBLISHED, 0.02), ["eta"]).geometric_cooling(0.5)

    def run():
        theta = pp.PompParameters([PUBLISHED] * starts)
        pomp.mif(particles, iterations, steps, key=jax.random.key(0), theta=theta)

    return run

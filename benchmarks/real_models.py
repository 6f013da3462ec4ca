"""Models with random effects, several data sets and a network: `python benchmarks/real_models.py`."""

import os
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd

import jaxcal as jc

NLME = {
    "log_ke": -2.455,
    "log_ka": 0.466,
    "log_cl": -3.227,
    "sd_ka": 0.644,
    "sd_cl": 0.167,
    "noise_sd": 0.709,
}


def concentration(x, p):
    time, dose, subject = x[:, 0], x[:, 1], x[:, 2].astype(int) - 1
    ke, ka, cl = jnp.exp(p["log_ke"]), jnp.exp(p["ka"][subject]), jnp.exp(p["cl"][subject])
    return dose * ke * ka / (cl * (ka - ke)) * (jnp.exp(-ke * time) - jnp.exp(-ka * time))


def theophylline():
    data = pd.read_csv(Path(os.environ["JAXCAL_DATA"]) / "theophylline" / "theoph.csv")
    parameters = {
        "log_ke": (-4, -1),
        "log_ka": (-1, 2),
        "log_cl": (-5, -2),
        "sd_ka": dist.HalfNormal(1),
        "sd_cl": dist.HalfNormal(1),
        "ka": lambda p: dist.Normal(p["log_ka"], p["sd_ka"]).expand([12]),
        "cl": lambda p: dist.Normal(p["log_cl"], p["sd_cl"]).expand([12]),
    }
    return jc.Problem(concentration, data[["Time", "Dose", "Subject"]], data["conc"], parameters)


def learnt_growth(width, seed=0):
    """A drug decays at the rate k, and a network learns how a culture grows. Synthetic data.

    With a width of 0 the network is one weight; otherwise it has 3 × width + 1.
    """

    def simulator(growth):
        def change(t, state, p):
            return jnp.array([-p["k"] * state[0], growth(state[1], p) - state[0] * state[1]])

        return jc.ODE(change, lambda p: jnp.array([1.0, 0.2]))

    key, x = jax.random.key(seed), np.linspace(0.1, 8, 120)
    net = eqx.nn.Linear(1, 1, use_bias=False, key=key)
    net = eqx.nn.MLP(1, 1, width, 1, jnp.tanh, key=key) if width else net
    truth = np.asarray(simulator(lambda size, p: size * (1 - size))(x, {"k": 0.7}))
    y = truth + np.random.default_rng(seed).normal(0, 0.01, truth.shape)
    parameters = {"k": (0.1, 2), "net": jc.Parameter(start=net)}
    return jc.Problem(simulator(lambda size, p: p["net"](size[None])[0]), x, y, parameters)


def seir_with_reporting(survey, seed=0):
    """Synthetic daily cases of which a third are reported, with or without a serosurvey.

    The cases end while the epidemic is young, so they show only the reported infections' growth.
    """
    days, model, rng = np.arange(1.0, 36), jc.models.seir(), np.random.default_rng(seed)
    incidence, compartments = model.ode(observe="E->I"), model.ode(observe="S")
    fixed = {"kappa": 0.25, "gamma": 0.2, "N": 1e6, "E_init": 0}
    truth = fixed | {"beta": 0.5, "I_init": 100, "reporting": 1 / 3}

    def cases(x, p):
        return p["reporting"] * incidence(x, p)

    def attack_rate(x, p):
        return 1 - compartments(x, p) / p["N"]

    counts = rng.negative_binomial(50, 50 / (50 + np.asarray(cases(days, truth))))
    positive = rng.binomial(20_000, np.asarray(attack_rate(days[-1:], truth)))
    datasets = {"cases": jc.Dataset(cases, days, counts, noise="negative_binomial")}
    if survey:
        datasets["survey"] = jc.Dataset(
            attack_rate, days[-1:], positive, noise=lambda share, p: dist.Binomial(20_000, share)
        )
    free = {"beta": (0.2, 1), "I_init": jc.Parameter(10, 1000, log=True), "reporting": (0.05, 1)}
    return jc.Problem.joint(datasets, fixed | free)

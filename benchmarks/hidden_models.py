"""Hidden processes with known answers, which the tests share."""

import os
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxcal as jc

CONSETT = {"beta": 3.62925, "eta": 0.612564, "rho": 0.055694}
CONSETT_BOUNDS = {"beta": (1, 80), "eta": (0.01, 1), "rho": (0.01, 1)}
OUTBREAK = {"beta": 0.5, "gamma": 0.2}


def autoregression(times):
    """An Ornstein-Uhlenbeck process, which is N(0, 1) at time 0."""

    def step(key, x, start, end, p):
        kept = p["phi"] ** (end - start)
        sd = p["sigma"] * jnp.sqrt((1 - kept**2) / (1 - p["phi"] ** 2))
        return kept * x + sd * jax.random.normal(key)

    return jc.Markov(lambda key, p: jax.random.normal(key), step, times)


def kalman(times, y, phi, sigma, noise_sd):
    """The log likelihood, and each time's filtered mean and variance. Parameters may be arrays."""
    mean, variance, total, moments = 0 * phi, 1.0, 0.0, []
    for gap, value in zip(np.diff(times, prepend=0), y, strict=True):
        kept = phi**gap
        mean, variance = kept * mean, kept**2 * variance + sigma**2 * (1 - kept**2) / (1 - phi**2)
        if not np.isnan(value):
            spread = variance + noise_sd**2
            total = total - (np.log(2 * np.pi * spread) + (value - mean) ** 2 / spread) / 2
            mean = mean + variance / spread * (value - mean)
            variance = variance * noise_sd**2 / spread
        moments.append((mean, variance))
    return total, *map(np.array, zip(*moments, strict=True))


def consett_cases():
    table = pd.read_csv(Path(os.environ["JAXCAL_DATA"]) / "consett" / "measles_1948.csv")
    return table["cases"][:42]


def consett():
    """King and Ionides's SIR model: seven binomial steps a week, and reports of recoveries."""

    def initial(key, p):
        return {"S": jnp.round(p["eta"] * p["N"]), "I": 1.0, "H": 0.0}

    def day(s, key, p):
        chances = [-jnp.expm1(-rate / 7) for rate in (p["beta"] * s["I"] / p["N"], p["gamma"])]
        ill, well = jc.random.binomial(key, jnp.array([s["S"], s["I"]]), jnp.array(chances))
        return {"S": s["S"] - ill, "I": s["I"] + ill - well, "H": s["H"] + well}, None

    def week(key, s, start, end, p):
        return jax.lax.scan(lambda s, k: day(s, k, p), s | {"H": 0.0}, jax.random.split(key, 7))[0]

    cases = consett_cases()
    process = jc.Markov(initial, week, np.arange(1, 43), lambda s, p: p["rho"] * s["H"])
    parameters = CONSETT_BOUNDS | {"gamma": 2, "N": 38_000}
    return jc.StochasticProblem(process, cases, parameters, noise=jc.noise.NegativeBinomial(10))


def outbreak_data(seed, days=60):
    """Poisson reports of each day's infections, in an exact SIR outbreak that took off."""
    rng = np.random.default_rng(seed)
    while True:
        susceptible, infected, t, times = 995, 5, 0.0, []
        while infected and t < days:
            rates = OUTBREAK["beta"] * susceptible * infected / 1000, OUTBREAK["gamma"] * infected
            t += rng.exponential(1 / sum(rates))
            is_new = int(rng.random() < rates[0] / sum(rates))
            susceptible, infected = susceptible - is_new, infected + 2 * is_new - 1
            times += [t] * is_new
        if len(times) > 100:
            return rng.poisson(np.histogram(times, np.arange(days + 1))[0])


def outbreak(cases, engine="binomial"):
    """As a random process; or, for the engine "ode", as its mean."""
    days, model = np.arange(1, len(cases) + 1), jc.models.sir()
    parameters = {"beta": (0.05, 3), "gamma": (0.02, 2), "N": 1000, "I_init": 5}
    options = {"noise": "poisson", "derived": {"R0": lambda p: p["beta"] / p["gamma"]}}
    if engine == "ode":
        return jc.Problem(model.ode(observe="S->I"), days, cases, parameters, **options)
    process = model.stochastic(days, observe="S->I", method=engine)
    return jc.StochasticProblem(process, cases, parameters, **options)

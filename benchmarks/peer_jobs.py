"""Other packages' jobs. Each takes a size, and returns what to time and how to score its result.

Imports stay inside them, so that a process pays for its own alone.
"""

import math
import random
import tempfile

import job_data
import numpy as np
from job_data import ABC_BOX, BOYS, IN_BED, STEPS_A_DAY


def lmfit(rows):
    import lmfit
    from scipy.integrate import odeint

    days, y = job_data.influenza(rows)

    def sir(state, t, beta, gamma):
        infections = beta * state[0] * state[1] / BOYS
        return -infections, infections - gamma * state[1]

    def residuals(p):
        rates = (p["beta"].value, p["gamma"].value)
        return odeint(sir, (BOYS - 1, 1), np.append(0.0, days), args=rates)[1:, 1] - y

    given = {n: {"min": a, "max": b, "value": c} for n, (a, b, c) in job_data.RATES.items()}
    start = lmfit.create_params(**given)
    return lambda: lmfit.minimize(
        residuals, start
    ), lambda fit: f"RMSE {(fit.chisqr / rows) ** 0.5:.4f}"


def plain_numpyro(sites):
    """The posterior of `jc.Bayes("orthogonal")`, written out with dense matrices."""
    import jax
    import jax.numpy as jnp
    import numpyro
    from numpyro import distributions as laws
    from numpyro.diagnostics import effective_sample_size
    from numpyro.infer import MCMC, NUTS, init_to_value

    numpyro.enable_x64()
    nodes, weights = np.polynomial.legendre.leggauss(32)
    nodes = (nodes + 1) / 2

    def model(x, y):
        theta = numpyro.sample("theta", laws.Uniform(0, 10))
        noise_sd = numpyro.sample("noise_sd", laws.HalfCauchy(y.std()))
        sd = numpyro.sample("discrepancy_sd", laws.HalfCauchy(y.std()))
        length = numpyro.sample("length_scale", laws.LogNormal(jnp.log(0.3 * jnp.ptp(x)), 1))

        def kernel(a, b):
            r = np.sqrt(5) * jnp.abs(a[:, None] - b) / length
            return sd**2 * (1 + r + r**2 / 3) * jnp.exp(-r)

        loadings = weights / 2 * jax.jacfwd(lambda theta: theta * nodes)(theta)
        h = kernel(x, nodes) @ loadings
        prior = kernel(x, x) - jnp.outer(h, h) / (loadings @ kernel(nodes, nodes) @ loadings)
        covariance = prior + noise_sd**2 * jnp.eye(len(x))
        numpyro.sample("y", laws.MultivariateNormal(theta * x, covariance), obs=y)

    sampler = NUTS(model, init_strategy=init_to_value(values={"theta": 3.5}))
    mcmc = MCMC(sampler, num_warmup=300, num_samples=2000, progress_bar=False, jit_model_args=True)

    def run():
        mcmc.run(jax.random.key(0), *job_data.linear_bias(sites))
        return np.asarray(mcmc.get_samples()["theta"])

    def score(draws):
        error = job_data.posterior_error(draws, job_data.LINEAR_BIAS_TARGET)
        return f"{error}, ESS {effective_sample_size(draws[None]):.0f}"

    return run, score


def chain(p):
    susceptible, infected, path = BOYS - 1, 1, []
    recovery = -np.expm1(-p["gamma"] / STEPS_A_DAY)
    for _ in range(STEPS_A_DAY * len(IN_BED)):
        risk = -np.expm1(-p["beta"] * infected / BOYS / STEPS_A_DAY)
        cases = np.random.binomial(susceptible, risk)
        infected += cases - np.random.binomial(infected, recovery)
        susceptible -= cases
        path.append(infected)
    return np.array(path[STEPS_A_DAY - 1 :: STEPS_A_DAY], float)


def gillespie(p):
    susceptible, infected, t, path = BOYS - 1, 1, 0.0, []
    beta, gamma = p["beta"] / BOYS, p["gamma"]
    while len(path) < len(IN_BED):
        rate = (beta * susceptible + gamma) * infected
        t += random.expovariate(rate) if infected else math.inf
        while len(path) < len(IN_BED) and t > len(path) + 1:
            path.append(infected)
        is_case = random.random() * (beta * susceptible + gamma) > gamma
        susceptible, infected = susceptible - is_case, infected + 2 * is_case - 1
    return np.array(path, float)


def pyabc(simulations, simulate=chain):
    """Its result is the runs that it made, and the tolerance that it reached."""
    import pyabc

    # jaxcal's distance: each day's count in units of its standard deviation under the prior.
    draws = [{n: np.random.uniform(*ends) for n, ends in ABC_BOX.items()} for _ in range(500)]
    scale = np.std([simulate(p) for p in draws], axis=0)
    priors = {name: pyabc.RV("uniform", low, high - low) for name, (low, high) in ABC_BOX.items()}

    def run():
        abc = pyabc.ABCSMC(
            lambda p: {"y": simulate(p)},
            pyabc.Distribution(**priors),
            lambda a, b: np.linalg.norm((a["y"] - b["y"]) / scale),
            population_size=simulations // 50,
            sampler=pyabc.MulticoreEvalParallelSampler(n_procs=2),
        )
        with tempfile.TemporaryDirectory() as folder:
            abc.new(f"sqlite:///{folder}/run.db", {"y": IN_BED})
            history = abc.run(max_total_nr_simulations=simulations)
            return history.total_nr_simulations, history.get_all_populations()["epsilon"].iloc[-1]

    return run, lambda result: f"tolerance {result[1]:.2f} in {result[0]:,} runs"


def hetgpy(sites):
    from hetgpy import hetGP

    inputs, counts, new = job_data.count_table(sites)

    def run():
        model = hetGP()
        model.mleHetGP(X=inputs, Z=counts.copy(), covtype="Matern5_2")
        return model

    return run, lambda model: job_data.rmspe(model.predict(new)["mean"], new)


def surmise(runs):
    import surmise

    (x, settings, values, y), rng = job_data.sinusoid_table(runs), np.random.default_rng(0)
    surmise.set_RNG(rng)

    class Prior:
        def lpdf(theta):
            inside = np.all((theta > 0) & (theta < job_data.SINUSOID_HIGH), axis=1, keepdims=True)
            return np.where(inside, 0.0, -np.inf)

        def rnd(count):
            return rng.random((count, 2)) * job_data.SINUSOID_HIGH

    # It does not tune its steps, so it is given good ones, and a good start.
    sampler = {"sampler": "metropolis_hastings", "nSamples": 2000, "nBurnSamples": 200}
    sampler |= {"theta0": job_data.SINUSOID_TARGET[None], "stepType": "normal", "verbose": False}
    sampler |= {"stepParam": np.array([0.001, 0.001])}

    def run():
        emulator = surmise.emulator(x=x[:, None], theta=settings, f=values, method="PCGP")
        fit = surmise.calibrator(x[:, None], y, np.full(len(y), 0.04), Prior, sampler, emulator)
        return fit.theta.rnd(2000)

    return run, lambda draws: job_data.posterior_error(draws, job_data.SINUSOID_TARGET)


def rebop(paths, population=1000):
    """Through its core, without the xarray wrapper, which would dominate a small epidemic."""
    import rebop

    p, model = job_data.seir(population), rebop.Gillespie()
    model.add_reaction(p["beta"] / p["N"], ["S", "I"], ["E", "I"])
    model.add_reaction(p["kappa"], ["E"], ["I"])
    model.add_reaction(p["gamma"], ["I"], ["R"])
    core, first = model.gillespie, p["I_init"]
    core.set_init({"S": p["N"] - 2 * first, "E": first, "I": first})

    def run():
        return [core.run(107, 107, {}, seed=k, var_names=["I"]) for k in range(paths)]

    return run, lambda results: job_data.mean_peak([counts["I"] for _, counts in results])

"""jaxcal's jobs: each method, at its defaults, on its paper's example.

Each takes a size, and returns what to time and how to score its result.
"""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import job_data
import numpy as np
import synthetic
from job_data import ABC_BOX, BOYS, IN_BED, STEPS_A_DAY

import jaxcal as jc


def calibration(problem, method, score):
    return partial(jc.calibrate, problem, method), score


def error_from(truth):
    def score(fit):
        error = f"error {max(abs(fit.estimate[name] - true) for name, true in truth.items()):.2g}"
        return error + (f", ESS {fit.diagnostics['ess']['theta']:.0f}" if fit.samples else "")

    return score


def influenza(rows, noise="gaussian"):
    free = {n: jc.Parameter(a, b, start=c) for n, (a, b, c) in job_data.RATES.items()}
    parameters = {**free, "N": BOYS, "I_init": 1}
    return jc.Problem(jc.models.sir().ode("I"), *job_data.influenza(rows), parameters, noise=noise)


def least_squares(rows):
    method = jc.LeastSquares(starts=1)
    return calibration(influenza(rows), method, lambda fit: f"RMSE {fit.diagnostics['rmse']:.4f}")


def maximum_likelihood(rows):
    return calibration(influenza(rows, "poisson"), jc.MaximumLikelihood(), lambda fit: "")


def on_a_grid(case, method, sites, replicates):
    case = replace(case, sites=lambda rng: np.repeat(np.linspace(0, 2 * np.pi, sites), replicates))
    return calibration(case.problem(), method, error_from(case.truth))


def l2(sites):
    return on_a_grid(synthetic.COUNTS_1, jc.L2(smoother="data"), sites, 1)


def discrepancy_gp(sites):
    return on_a_grid(synthetic.HETERO_1, jc.DiscrepancyGP(), sites, 5)


def on_linear_bias(method, sites):
    case = synthetic.LINEAR_BIAS
    problem = case.problem().with_data(*job_data.linear_bias(sites))
    return calibration(problem, method, error_from(case.truth))


def bayes(sites):
    return on_linear_bias(jc.Bayes(), sites)


def projection(sites, prior="GP"):
    return on_linear_bias(jc.PosteriorProjection(getattr(jc.priors, prior)()), sites)


def projected(sites):
    return on_linear_bias(jc.ProjectedCalibration(smoother="data"), sites)


def epidemic(key, p):
    def step(state, key):
        (susceptible, infected), (first, second) = state, jax.random.split(key)
        risk = -jnp.expm1(-p["beta"] * infected / BOYS / STEPS_A_DAY)
        cases = jc.random.binomial(first, susceptible, risk)
        recovery = -jnp.expm1(-p["gamma"] / STEPS_A_DAY)
        infected += cases - jc.random.binomial(second, infected, recovery)
        return (susceptible - cases, infected), infected

    keys = jax.random.split(key, STEPS_A_DAY * len(IN_BED))
    return jax.lax.scan(step, (BOYS - 1.0, 1.0), keys)[1][STEPS_A_DAY - 1 :: STEPS_A_DAY]


def log_likelihood(simulated, observed):
    """As if the counts were seen with an error of sd 20."""
    return -jnp.sum((simulated - observed) ** 2) / (2 * 20**2)


def particles(simulations, name):
    def score(fit):
        found = fit.diagnostics
        if not found["tolerances"]:
            return f"ESS {found['ess']['beta']:.0f} in {found['simulations']:,} runs"
        return f"tolerance {found['tolerances'][-1]:.2f} in {found['simulations']:,} runs"

    problem = jc.StochasticProblem(epidemic, IN_BED, ABC_BOX, log_likelihood=log_likelihood)
    return calibration(problem, getattr(jc, name)(simulations // 50, simulations), score)


def quasi_likelihood(simulations):
    from quasi_studies import NORMAL

    method = jc.QuasiLikelihood(simulations)
    return calibration(NORMAL, method, error_from({"mu": 2, "sigma": 1.095}))


def emulator(sites, kind):
    inputs, counts, new = job_data.count_table(sites)
    runs = jc.Runs(inputs[:, 0], dict(zip("abc", inputs[:, 1:].T, strict=True)), counts)

    def score(fitted):
        def at(row):
            return fitted(row[:1], dict(zip("abc", row[1:], strict=True)))[0]

        return job_data.rmspe(np.asarray(jax.lax.map(at, new, batch_size=100)), new)

    return partial(jc.emulate, runs, getattr(jc.emulators, kind)()), score


def through_an_emulator(count):
    x, settings, values, y = job_data.sinusoid_table(count)
    box, method, noise = synthetic.SINUSOID.parameters, jc.Bayes(None), jc.noise.Gaussian(0.2)
    columns = dict(zip(box, np.tile(settings, (len(x), 1)).T, strict=True))
    runs = jc.Runs(np.repeat(x, count), columns, values.ravel())

    def run():
        fit = jc.calibrate(jc.Problem(jc.emulate(runs), x, y, box, noise=noise), method)
        return np.column_stack(list(fit.samples.values()))

    return run, lambda draws: job_data.posterior_error(draws, job_data.SINUSOID_TARGET)


def epidemics(paths, population=1000, method="gillespie"):
    simulate = jc.models.seir().stochastic(np.arange(1.0, 108.0), observe="I", method=method)
    many, keys = jax.jit(jax.vmap(simulate, (0, None))), jax.random.split(jax.random.key(0), paths)
    return lambda: np.asarray(many(keys, job_data.seir(population))), job_data.mean_peak

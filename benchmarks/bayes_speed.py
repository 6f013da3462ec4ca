"""Effective draws a second on linear-bias, and NUTS beside a plain numpyro model."""

import resource
import time

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import synthetic
from numpyro import distributions
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS, init_to_value

import jaxcal as jc

PROBLEM = synthetic.LINEAR_BIAS.problem()


def plain_model(x, y):
    """The posterior of `jc.Bayes("orthogonal")`, written out with dense matrices."""
    theta = numpyro.sample("theta", distributions.Uniform(0, 10))
    noise_sd = numpyro.sample("noise_sd", distributions.HalfCauchy(y.std()))
    sd = numpyro.sample("discrepancy_sd", distributions.HalfCauchy(y.std()))
    length = numpyro.sample("length_scale", distributions.LogNormal(jnp.log(0.3 * jnp.ptp(x)), 1))

    def kernel(a, b):
        r = np.sqrt(5) * jnp.abs(a[:, None] - b) / length
        return sd**2 * (1 + r + r**2 / 3) * jnp.exp(-r)

    nodes, weights = np.polynomial.legendre.leggauss(32)
    nodes = (nodes + 1) / 2
    loadings = weights / 2 * jax.jacfwd(lambda theta: theta * nodes)(theta)
    h = kernel(x, nodes) @ loadings
    prior = kernel(x, x) - jnp.outer(h, h) / (loadings @ kernel(nodes, nodes) @ loadings)
    covariance = prior + noise_sd**2 * jnp.eye(len(x))
    numpyro.sample("y", distributions.MultivariateNormal(theta * x, covariance), obs=y)


def plain_sampler():
    kernel = NUTS(plain_model, init_strategy=init_to_value(values={"theta": 3.5}))
    options = {"num_warmup": 300, "num_samples": 2000, "progress_bar": False}
    mcmc = MCMC(kernel, jit_model_args=True, **options)

    def run(seed):
        mcmc.run(jax.random.key(seed), PROBLEM.x, PROBLEM.y)
        return effective_sample_size(np.asarray(mcmc.get_samples()["theta"])[None])

    return run


def own_sampler(method):
    return lambda seed: jc.calibrate(PROBLEM, method, seed=seed).diagnostics["ess"]["theta"]


def timed(run, seed):
    start = time.perf_counter()
    return run(seed), time.perf_counter() - start


if __name__ == "__main__":
    samplers = {
        "ProjectedCalibration": own_sampler(jc.ProjectedCalibration()),
        "PosteriorProjection": own_sampler(jc.PosteriorProjection()),
        "Bayes": own_sampler(jc.Bayes()),
        "plain numpyro": plain_sampler(),
    }
    for name, run in samplers.items():
        first = timed(run, 0)[1]
        ess, seconds = np.median([timed(run, seed) for seed in (1, 2, 3)], axis=0)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
        print(
            f"{name}: first call {first:.1f} s, warm {seconds:.2f} s, {ess / seconds:,.0f} "
            f"effective draws a second; peak so far {peak:.2f} GB",
            flush=True,
        )

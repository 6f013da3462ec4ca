"""Simulated quasi-likelihood on the three examples of its paper, and the level of its test."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import point_patterns
from measuring import joined, size, some

import jaxcal as jc


def queue(key, p):
    """The mean of 25 counts of the customers in an M/M/1 queue."""
    return jnp.mean(jnp.floor(jnp.log(jax.random.uniform(key, (25,))) / jnp.log(p["rho"])))


def median_and_deviation(key, p):
    sample = p["mu"] + p["sigma"] * jax.random.normal(key, (10,))
    return jnp.array(
        [jnp.median(sample), 1.4826 * jnp.median(jnp.abs(sample - jnp.median(sample)))]
    )


def normal_sample(key, p):
    return p["mu"] + p["sigma"] * jax.random.normal(key, (100,))


def quantiles(sample):
    return jnp.quantile(sample, np.array([0.05, 0.25, 0.5, 0.75, 0.95]))


BOX = {"mu": (0.5, 8), "sigma": (0.1, 5)}
QUEUE = jc.StochasticProblem(queue, 1.0, {"rho": (0.05, 0.95)})
NORMAL = jc.StochasticProblem(median_and_deviation, [2.0, 1.0], BOX)


def fits(problem, budget, seeds):
    method = jc.QuasiLikelihood(budget)
    each = [jc.calibrate(problem, method, seed=seed) for seed in range(size(seeds, 1))]
    return pd.DataFrame([fit.estimate for fit in each]), pd.DataFrame([fit.stderr for fit in each])


def exact_examples():
    for label, problem, budget, exact in some(
        [
            ("normal", NORMAL, 1100, {"mu": (2, 0.41), "sigma": (1.095, 0.40)}),
            ("M/M/1", QUEUE, 300, {"rho": (0.5, 0.0707)}),
        ]
    ):
        estimates, stderrs = fits(problem, budget, 100)
        for name, (value, stderr) in exact.items():
            yield {
                "example": f"{label}, {budget:,} runs",
                "parameter": name,
                "median error": f"{(estimates[name] - value).abs().median():.4f}",
                "RMSE": f"{np.sqrt(np.mean((estimates[name] - value) ** 2)):.4f}",
                "median stderr": f"{stderrs[name].median():.4f}",
                "exact stderr": stderr,
            }


def redwood():
    for name, values in fits(point_patterns.redwood(), size(750, 300), 20)[0].items():
        ends = f"{values.min():.3g} to {values.max():.3g}"
        yield {"quantity": name, "median": f"{values.median():.3g}", "range over 20 seeds": ends}


def rejections():
    """Five quantiles of 100 values, and two parameters."""
    for name, count, draw in some(
        [
            ("normal", 200, lambda rng: rng.normal(3, 1.5, 100)),
            ("skewed", 50, lambda rng: 1 + rng.lognormal(0, 1, 100)),
        ]
    ):
        rows = []
        for seed in range(size(count, 1)):
            observed = draw(np.random.default_rng(seed))
            problem = jc.StochasticProblem(normal_sample, observed, BOX, summary=quantiles)
            fit = jc.calibrate(problem, jc.QuasiLikelihood(600), seed=seed)
            (a, b), (c, d) = fit.interval("mu"), fit.interval("sigma")
            rows.append([fit.diagnostics["fit_p"] <= 0.05, a < 3 < b, c < 1.5 < d])
        rejected, *covered = np.mean(rows, axis=0)
        coverage = joined(covered, ".3f") * (name == "normal")
        yield {
            "data": name,
            "data sets": count,
            "rejected": f"{rejected:.3f}",
            "coverage": coverage,
        }

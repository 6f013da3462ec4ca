"""Simulated quasi-likelihood on the three examples of its paper, and the level of its test."""

import argparse
import resource

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import point_patterns
from timing import seconds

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
    each = [jc.calibrate(problem, jc.QuasiLikelihood(budget), seed=seed) for seed in range(seeds)]
    print(f"  {np.mean([bool(fit.warnings) for fit in each]):.0%} of {seeds} fits warn")
    return pd.DataFrame([fit.estimate for fit in each]), pd.DataFrame([fit.stderr for fit in each])


def examples(seeds):
    first, warm = (
        seconds(lambda: jc.calibrate(NORMAL, jc.QuasiLikelihood(1100))) for _ in range(2)
    )
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(f"normal: first call {first:.1f} s, warm {warm:.2f} s, {peak:.2f} GB")
    estimates, stderrs = fits(NORMAL, 1100, seeds)
    errors = (estimates - [2, 1.095]).abs()
    print(
        f"  median error {errors.median().round(3).tolist()}, stderr "
        f"{stderrs.median().round(3).tolist()}"
    )
    print("M/M/1:")
    estimates, stderrs = fits(QUEUE, 300, seeds)
    rmse = np.sqrt(np.mean((estimates["rho"] - 0.5) ** 2))
    print(f"  RMSE {rmse:.4f}, median stderr {stderrs['rho'].median():.4f}")
    print("redwood:")
    print(
        fits(point_patterns.redwood(), 750, seeds // 5)[0]
        .describe()
        .loc[["min", "50%", "max"]]
        .round(3)
    )


def test_level(seeds):
    """Five quantiles of 100 values, and two parameters."""
    laws = {
        "normal": lambda rng: rng.normal(3, 1.5, 100),
        "skewed": lambda rng: 1 + rng.lognormal(0, 1, 100),
    }
    for name, draw in laws.items():
        rows = []
        for seed in range(2 * seeds if name == "normal" else seeds // 2):
            problem = jc.StochasticProblem(
                normal_sample, draw(np.random.default_rng(seed)), BOX, summary=quantiles
            )
            fit = jc.calibrate(problem, jc.QuasiLikelihood(600), seed=seed)
            (a, b), (c, d) = fit.interval("mu"), fit.interval("sigma")
            rows.append([fit.diagnostics["fit_p"] <= 0.05, a < 3 < b, c < 1.5 < d])
        rejected, *covered = np.mean(rows, axis=0).round(3)
        print(
            f"{name} data: rejected {rejected} of {len(rows)}"
            + f"; coverage {covered}" * (name == "normal")
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=100)
    count = parser.parse_args().seeds
    examples(count)
    test_level(count)

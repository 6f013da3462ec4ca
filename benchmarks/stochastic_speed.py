"""Random epidemics beside rebop's compiled core, and count samplers beside NumPy's."""

from functools import partial

import jax
import numpy as np
import own_jobs
import peer_jobs
from measuring import side_by_side, size, some

import jaxcal as jc


def epidemics():
    exact = own_jobs.epidemics(size(400, 1), 10**6)[0]().mean(axis=0)
    for method, population, counts in some(
        [
            ("binomial", 10**6, size((4000, 8), (10, 1))),
            ("diffusion", 10**6, (4000, 8)),
            ("gillespie", 1000, (2000, 2000)),
        ]
    ):
        ours = own_jobs.epidemics(counts[0], population, method)[0]
        gap = np.max(np.abs(ours().mean(axis=0) - exact)) / exact.max()
        rates = np.array(counts) / side_by_side(
            [ours, peer_jobs.rebop(counts[1], population)[0]], 7
        )
        yield {
            "engine": method,
            "population": f"{population:,}",
            "paths a second": f"{rates[0]:,.0f}",
            "rebop's": f"{rates[1]:,.1f}",
            "ratio": f"{rates[0] / rates[1]:.3g}",
            "mean's error, over the peak": f"{gap:.2%}" if method != "gillespie" else "exact",
        }


def samplers():
    key, rng, count = jax.random.key(0), np.random.default_rng(0), size(10**6, 10)
    for mean in some([1e-3, 0.5, 5, 30, 1e4, 1e9]):
        trials, row = int(10 * mean) + 5, {"mean": f"{mean:g}"}
        for name, law in (("poisson", (mean,)), ("binomial", (trials, mean / trials))):
            columns = [np.full(count, part) for part in law]
            for label, given in (("one law", law), ("a law per draw", columns)):
                ours = partial(getattr(jc.random, name), key, *jax.device_put(given), count)
                pair = (
                    lambda f=ours: f().block_until_ready(),
                    partial(getattr(rng, name), *given, count),
                )
                ours()
                row[f"{name}, {label}"] = f"{np.divide(*side_by_side(pair, 9)):.2f}"
        yield row

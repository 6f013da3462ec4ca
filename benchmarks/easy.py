"""Small fits with one optimum: what they cost, alone and on a busy machine."""

import os
import subprocess
import time
from contextlib import contextmanager
from functools import partial

import jax.numpy as jnp
import numpy as np
from measuring import duration, program, side_by_side, size, some

import jaxcal as jc


def influenza():
    flu = jc.datasets.boarding_school()
    parameters = {"beta": (0.1, 5), "gamma": (0.05, 2), "N": 763, "I_init": 1}
    simulator, derived = jc.models.sir().ode(observe="I"), {"R0": lambda p: p["beta"] / p["gamma"]}
    stated = (simulator, flu["day"], flu["in_bed"], parameters)
    return jc.Problem(*stated, noise="poisson", derived=derived)


def decay(rows, noise="gaussian"):
    """Synthetic."""
    rng, x = np.random.default_rng(0), np.linspace(0, 5, rows)
    mean = 50 * np.exp(-0.7 * x) + 5
    y = rng.normal(mean, 1) if noise == "gaussian" else rng.poisson(rng.gamma(20, mean / 20))
    box = {"a": (1, 200), "k": (0.01, 5), "c": (0.1, 30)}
    return jc.Problem(lambda x, p: p["a"] * jnp.exp(-p["k"] * x) + p["c"], x, y, box, noise=noise)


FITS = {
    "influenza, `L2`": lambda: (influenza(), jc.L2(smoother="data")),
    "influenza, `LeastSquares`": lambda: (influenza(), jc.LeastSquares()),
    "a decay at 100 points, `L2`": lambda: (decay(100), jc.L2(smoother="data")),
    "the same, `LeastSquares`": lambda: (decay(100), jc.LeastSquares()),
    "as counts, `MaximumLikelihood`": lambda: (
        decay(100, "negative_binomial"),
        jc.MaximumLikelihood(),
    ),
    "at 10,000 points, `LeastSquares`": lambda: (decay(10_000), jc.LeastSquares()),
}


@contextmanager
def busy_cores():
    spinning = [
        subprocess.Popen(program("exec('while True: pass')")) for _ in range(os.cpu_count())
    ]
    try:
        time.sleep(0.2)
        yield
    finally:
        for process in spinning:
            process.kill()
            process.wait()


def busy():
    for name in some(FITS):
        fit = partial(jc.calibrate, *FITS[name]())
        fit()
        times = []
        for _ in range(size(5, 1)):
            times.append(side_by_side([fit], 5))
            with busy_cores():
                times[-1] += side_by_side([fit], 5)
        alone, crowded = np.median(times, axis=0)
        yield {
            "fit": name,
            "alone": duration(alone),
            "with a busy process on each core": duration(crowded),
            "ratio": f"{crowded / alone:.1f}",
        }

"""A frequency and a phase, whose loss has about a hundred local optima. The data are synthetic."""

import jax.numpy as jnp
import numpy as np
from measuring import duration, size, some, timed

import jaxcal as jc


def cosine(x, p):
    return p["height"] * jnp.cos(p["frequency"] * x + p["phase"]) + p["level"]


def cosine_problem(seed, frequency=4.4, size=1.0):
    x = np.linspace(8, 30, 150)
    y = np.random.default_rng(seed).normal(0.18 * np.cos(frequency * x + 1.33) + 0.02, 0.01)
    box = {
        "height": (0, size),
        "frequency": (0, 20),
        "phase": (-np.pi, np.pi),
        "level": (-size, size),
    }
    return jc.Problem(cosine, x, y, box)


def frequencies():
    for method in some([jc.LeastSquares(), jc.MaximumLikelihood(), jc.L2(smoother="data")]):
        runs = [
            timed(lambda s=s, m=method: jc.calibrate(cosine_problem(s), m, seed=s))
            for s in range(size(50, 1))
        ]
        fits, times = zip(*runs, strict=True)
        found = sum(abs(fit.estimate["frequency"] - 4.4) < 0.01 for fit in fits)
        yield {
            "method": f"`{type(method).__name__}`",
            "seeds that find ω = 4.4": f"{found} of {len(fits)}",
            "that warn": sum(bool(fit.warnings) for fit in fits),
            "starts": f"{np.median([fit.diagnostics['search']['starts'] for fit in fits]):.0f}",
            "warm": duration(np.median(times)),
        }

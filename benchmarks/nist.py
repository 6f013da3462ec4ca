"""Least squares against the NIST Statistical Reference Datasets, from both starts.

Reads the .dat files in $JAXCAL_DATA/nist, and counts how many digits are right.
"""

import os
import re
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
from measuring import some

import jaxcal as jc


def polynomial(x, coefficients):
    return sum(c * x**k for k, c in enumerate(coefficients))


def rational(degree):
    return lambda x, *b: polynomial(x, b[: degree + 1]) / polynomial(x, (1, *b[degree + 1 :]))


def saturation(x, a, rate):
    return a * (1 - jnp.exp(-rate * x))


def cycle(x, period, a, b):
    return a * jnp.cos(2 * np.pi * x / period) + b * jnp.sin(2 * np.pi * x / period)


def peak(x, height, centre, width):
    return height * jnp.exp(-(((x - centre) / width) ** 2))


MODELS = {
    "BoxBOD": saturation,
    "Chwirut2": lambda x, a, b, c: jnp.exp(-a * x) / (b + c * x),
    "DanWood": lambda x, a, b: a * x**b,
    "ENSO": lambda x, *b: b[0] + cycle(x, 12, *b[1:3]) + cycle(x, *b[3:6]) + cycle(x, *b[6:]),
    "Eckerle4": lambda x, a, b, c: a / b * jnp.exp(-0.5 * ((x - c) / b) ** 2),
    "Gauss1": lambda x, *b: b[0] * jnp.exp(-b[1] * x) + peak(x, *b[2:5]) + peak(x, *b[5:]),
    "Hahn1": rational(3),
    "Kirby2": rational(2),
    "Lanczos3": lambda x, *b: sum(b[k] * jnp.exp(-b[k + 1] * x) for k in (0, 2, 4)),
    "MGH09": lambda x, a, b, c, d: a * (x**2 + x * b) / (x**2 + x * c + d),
    "MGH17": lambda x, a, b, c, d, e: a + b * jnp.exp(-x * d) + c * jnp.exp(-x * e),
    "Misra1a": saturation,
    "Nelson": lambda x, a, b, c: a - b * x[:, 0] * jnp.exp(-c * x[:, 1]),
    "Rat42": lambda x, a, b, c: a / (1 + jnp.exp(b - c * x)),
    "Thurber": rational(3),
}


def digits(name):
    """For each start, the fewest correct digits among the estimates and the standard errors."""
    lines = (Path(os.environ["JAXCAL_DATA"]) / "nist" / f"{name}.dat").read_text().splitlines()
    rows = [line.split() for line in lines if re.match(r"\s*b\d+ =", line)]
    names, table = [row[0] for row in rows], np.array([row[2:] for row in rows], float)
    data = np.loadtxt(lines[60:])
    x, y = data[:, 1:].squeeze(), np.log(data[:, 0]) if name == "Nelson" else data[:, 0]

    def simulator(x, p):
        return MODELS[name](x, *(p[b] for b in names))

    results = []
    for start in table.T[:2]:
        parameters = {b: jc.Parameter(start=value) for b, value in zip(names, start, strict=True)}
        method = jc.LeastSquares(covariance="classical", starts=1)
        fit = jc.calibrate(jc.Problem(simulator, x, y, parameters), method)
        found = np.array([(fit.estimate[b], fit.stderr[b]) for b in names])
        estimate, stderr = -np.log10(np.max(np.abs(found / table[:, 2:] - 1), axis=0) + 1e-11)
        results.append({"estimate": estimate, "stderr": stderr, **fit.diagnostics})
    return pd.DataFrame(results, index=pd.Index([1, 2], name="start"))


def certified():
    table = pd.concat({name: digits(name) for name in some(MODELS)})
    yield {
        "fits": len(table),
        "fewest digits of an estimate": f"{table['estimate'].min():.1f}",
        "of a standard error": f"{table['stderr'].min():.1f}",
    }

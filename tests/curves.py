"""Small simulators and data that the tests share, so that they also share compiled programs."""

import diffrax
import jax.numpy as jnp
import numpy as np

import jaxcal as jc

X = np.linspace(0.1, 2, 30)
BOX = {"a": (-10, 10), "b": (-10, 10)}


def line(x, p):
    return p["a"] + p["b"] * x


def growth(x, p):
    return jnp.exp(p["a"] + p["b"] * x)


def two_lines(x, p):
    return jnp.stack([p["a"] + p["b"] * x, p["b"] - p["a"] * x], axis=1)


def noisy(mean, sd=0.2, seed=0):
    return np.random.default_rng(seed).normal(mean, sd)


def line_problem(parameters=BOX, **options):
    return jc.Problem(line, X, noisy(1 + 2 * X), parameters, **options)


def vector(by_name, names="ab"):
    return np.array([by_name[name] for name in names])


def warned(fit, *phrases):
    return any(all(phrase in warning for phrase in phrases) for warning in fit.warnings)


def decay(x, p):
    return p["a"] * jnp.exp(-p["b"] * x)


def own_solve(**options):
    """`decay`, as a user of diffrax would write it: from the first x, and raising its errors."""

    def simulator(x, p):
        return diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, y, rate: -rate * y),
            diffrax.Tsit5(),
            t0=x[0],
            t1=x[-1],
            dt0=0.1,
            y0=p["a"],
            args=p["b"],
            saveat=diffrax.SaveAt(ts=x),
            stepsize_controller=diffrax.PIDController(rtol=1e-8, atol=1e-8),
            **options,
        ).ys

    return simulator

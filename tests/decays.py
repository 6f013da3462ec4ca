"""A synthetic decay curve, exact and with noise, for the tests of emulators."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxcal as jc

X = np.linspace(0, 2, 12)
BOX = {"a": (1, 3), "b": jc.Parameter(0.1, 2, log=True), "c": 2}
P = {"a": 2.2, "b": 0.7, "c": 2}


def decay(x, p):
    return p["c"] + p["a"] * jnp.exp(-p["b"] * x)


def wandering(key, p):
    """Most of the noise is shared along a path."""
    shared, own = jax.random.split(key)
    return decay(X, p) + 0.5 * jax.random.normal(shared) + 0.1 * jax.random.normal(own, X.shape)

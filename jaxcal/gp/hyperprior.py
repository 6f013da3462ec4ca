"""Priors on a process's length scales and amplitude.

With little signal in the data, the likelihood alone would let them run off to a flat function.
"""

from typing import NamedTuple

import jax.numpy as jnp

from jaxcal.numerics.arrays import Array


class Hyperprior(NamedTuple):
    """Normal in the logarithms, centred on `length` ranges of x and one spread of the data."""

    length: float
    sd: float

    def loss(self, hyper: Array) -> Array:
        """Along its last axis, `hyper` is [log length scales, log amplitude, log noise]."""
        lengths, amplitude = hyper[..., :-2] - jnp.log(self.length), hyper[..., -2]
        return (jnp.sum(lengths**2) + jnp.sum(amplitude**2)) / (2 * self.sd**2)


WEAK = Hyperprior(length=1.0, sd=2.0)
FLEXIBLE = Hyperprior(length=0.3, sd=1.0)

"""The law of a sample variance, by which noise that varies with x is smoothed."""

from typing import ClassVar

import jax.numpy as jnp

from jaxcal.numerics.arrays import Array
from jaxcal.observations.family import Family


class ChiSquareFamily(Family):
    """A sample variance on `size` degrees of freedom."""

    counts: ClassVar[bool] = False

    def guess(self, y: Array, size: Array) -> Array:
        return jnp.log(y)

    def loss(self, y: Array, eta: Array, size: Array, scale: Array) -> Array:
        gap = jnp.log(y) - eta
        return size / 2 * (jnp.expm1(gap) - gap)

    def information(self, eta: Array, size: Array, scale: Array) -> Array:
        return size / 2 * jnp.ones_like(eta)

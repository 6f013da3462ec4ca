"""Logarithms for the count samplers, in plain arithmetic.

In float64 on a CPU, XLA's own call the C library for one number at a time, and so keep the whole
loop around them from using vector instructions. These are for finite, normal numbers, and give NaN
for any that is not positive.
"""

import jax
import jax.numpy as jnp
import numpy as np

from jaxcal.numerics.arrays import Array
from jaxcal.numerics.settings import platform


def log(x: Array) -> Array:
    return _log(x, x - 1) if _is_slow(x) else jnp.log(x)


def log1p(x: Array) -> Array:
    return _log(1 + x, x) if _is_slow(x) else jnp.log1p(x)


def _is_slow(x: Array) -> bool:
    return platform() == "cpu" and jnp.result_type(x) == np.float64


def _log(x: Array, excess: Array) -> Array:
    """With x = 2ᵉ (1 + f) and 1 + f within √2 of 1, log(1 + f) = 2 artanh(f / (2 + f))."""
    cast = jax.lax.bitcast_convert_type
    exponent = (cast(x * np.sqrt(2), np.int64) >> 52) - 1023
    f = jnp.where(exponent == 0, excess, cast(cast(x, np.int64) - (exponent << 52), np.float64) - 1)
    ratio, series = f / (2 + f), jnp.zeros_like(f)
    for odd in range(19, 0, -2):
        series = series * ratio**2 + 2 / odd
    return jnp.where(x > 0, ratio * series + exponent.astype(np.int32) * np.log(2), np.nan)

"""Poisson and binomial draws for writing random simulators, right for counts up to 1e10.

JAX's own Poisson sampler works in float32, and its variance is far too high at large rates. Counts
here are floats, so that an impossible argument can give NaN. Both work under `jit` and `vmap`.
"""

from collections.abc import Sequence as _Sequence
from typing import Any as _Any

import jax as _jax

from jaxcal.numerics import counts as _counts

__all__ = ["binomial", "poisson"]


def poisson(key: _jax.Array, rate: _Any, shape: int | _Sequence[int] | None = None) -> _jax.Array:
    """Poisson counts, by default one per rate."""
    return _counts.sample(_counts.PoissonLaw, key, (rate,), shape)


def binomial(
    key: _jax.Array, trials: _Any, probability: _Any, shape: int | _Sequence[int] | None = None
) -> _jax.Array:
    """Successes in a whole number of trials. The two arguments broadcast against each other."""
    return _counts.sample(_counts.BinomialLaw, key, (trials, probability), shape)

"""The methods' objectives, as jitted pure functions for your own optimisers and samplers.

Each returns a scalar to minimise, and is differentiable in its first argument. NaN in the data is a
missing value.
"""

from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxcal.methods.frequentist.misfit import SumOfSquares
from jaxcal.numerics.arrays import Array, as_floats, floats
from jaxcal.numerics.families import Poisson

__all__ = ["kernel_poisson", "l2", "least_squares"]


def least_squares(
    p: Mapping[str, Any], simulator: Callable[..., Any], x: Any, y: Any, weights: Any = 1.0
) -> jax.Array:
    """Σ weights · (y − simulator(x, p))². Give one weight, one per row, or one per value."""
    return _squares(as_floats(p), simulator, floats(x), floats(y), floats(weights))


def l2(
    p: Mapping[str, Any], simulator: Callable[..., Any], nodes: Any, smooth: Any, weights: Any
) -> jax.Array:
    """Σ weights · (smooth − simulator(nodes, p))², for a quadrature rule `nodes`, `weights`.

    `smooth` is the smoothed data at the nodes, such as `fit.predict(nodes).mean` of an L2 fit.
    """
    return least_squares(p, simulator, nodes, smooth, weights)


@jax.jit
def kernel_poisson(
    coefficients: Array, intercept: Array, gram: Array, y: Array, penalty: Array
) -> jax.Array:
    """Kernel Poisson regression: the mean half-deviance of y, plus penalty · aᵀ K a.

    The log mean is `intercept + K a`, with a the `coefficients` and K the kernel matrix `gram`. Up
    to a constant in y, this is equation 3 of Sung and Hung (2020).
    """
    y, process = jnp.asarray(y, dtype=float), gram @ coefficients
    if y.shape != process.shape:
        raise ValueError(f"gram @ coefficients has shape {process.shape}, but y has {y.shape}.")
    seen = ~jnp.isnan(y)
    losses = Poisson().loss(jnp.where(seen, y, 1.0), intercept + process, 1.0, 1.0)
    return jnp.mean(losses, where=seen) + penalty * coefficients @ process


@eqx.filter_jit
def _squares(p: dict, simulator: Callable[..., Any], x: Array, y: Array, weights: Array) -> Array:
    values = simulator(x, p)
    if values.size != y.size or values.shape[:1] != y.shape[:1]:
        raise ValueError(
            f"The simulator returned shape {values.shape}, but the data have {y.shape}."
        )
    values, y = values.reshape(len(y), -1), y.reshape(len(y), -1)
    weights = weights[:, None] if weights.ndim == 1 else weights
    misfit = SumOfSquares(jnp.nan_to_num(y), jnp.where(jnp.isnan(y), 0.0, weights))
    return misfit.terms(values, jnp.zeros((*y.shape, 0))).loss

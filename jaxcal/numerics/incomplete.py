"""The incomplete gamma and beta functions, with derivatives in their shapes to any order.

They are the cdfs of the gamma, beta and Student laws. JAX has one derivative in the first one's
shape, and none in the second's.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy import stats

from jaxcal.numerics.arrays import Array, epsilon

Function = Callable[..., Array]


def _differentiable(cdf: Function, density: Function) -> Function:
    """`cdf(*shapes, x)`, whose derivatives in the shapes are central differences."""
    wrapped = eqx.filter_custom_jvp(cdf)

    @wrapped.def_jvp
    def _(primals: tuple[Array, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
        def derivative(k: int) -> Array:
            if k == len(primals) - 1:
                return density(primals[-1], *primals[:-1])
            at = primals[k]
            step = jax.lax.stop_gradient(epsilon() ** (1 / 4) * jnp.minimum(at, jnp.sqrt(at)))
            moved = jax.vmap(lambda shape: wrapped(*primals[:k], shape, *primals[k + 1 :]))
            above, below = moved(jnp.stack([at + step, at - step]))
            return (above - below) / (2 * step)

        changes = (derivative(k) * one for k, one in enumerate(tangents) if one is not None)
        return (value := wrapped(*primals)), sum(changes, jnp.zeros_like(value))

    return wrapped


BY_PRIMITIVE = {
    "igamma": _differentiable(jax.lax.igamma, stats.gamma.pdf),
    "igammac": _differentiable(jax.lax.igammac, lambda x, a: -stats.gamma.pdf(x, a)),
    "regularized_incomplete_beta": _differentiable(jax.lax.betainc, stats.beta.pdf),
}

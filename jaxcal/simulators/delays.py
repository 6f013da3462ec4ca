"""Reporting delays: what is seen at t is Σ weight[d] · state(t − d), for d = 0, 1, 2, ..."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxcal.numerics.arrays import Array, floats, is_traced, namespace
from jaxcal.numerics.autodiff import is_perturbed

Delay = tuple[float, ...] | Callable[..., Any] | None
Paths = Callable[[Float[Array, " times"]], dict[str, Array]]


def read_delay(delay: Any) -> Delay:
    return delay if delay is None or callable(delay) else tuple(_checked(delay).tolist())


def weights_of(delay: Delay, p: dict[str, Any]) -> Float[Array, " lags"]:
    return _checked(delay(p), is_fitted=True) if callable(delay) else np.array(delay)


def _checked(given: Any, is_fitted: bool = False) -> Array:
    """Weights that are estimated may be impossible at some points, which then fail."""
    is_numeric = is_traced(given) or np.asarray(given).dtype.kind in "iuf"
    weights = floats(given) if is_numeric else np.zeros(0)
    if weights.ndim == 1 and weights.size:
        is_possible = (weights >= 0) & (weights < np.inf)
        if is_fitted:
            return namespace(weights).where(is_possible, weights, np.nan)
        if not is_traced(weights) and np.all(is_possible) and np.any(weights):
            return weights
    raise ValueError(
        "delay must be a list of weights, none negative, for delays of 0, 1, 2, ... units of time; "
        f"or a function of p that gives one. For a delay of exactly 2, give [0, 0, 1]. Got "
        f"{given!r:.80}."
    )


class _Lags(NamedTuple):
    """All the times t − d, laid end to end. Times that are whole units apart share their lags.

    Attributes:
        times: The t, with those of one fraction together and ascending.
        ends: The place of each of those in the whole list.
        places: The place of t − d, with the t in the order given.
    """

    times: Float[Array, " n"]
    ends: Int[Array, " n"]
    places: Int[Array, "n lags"]

    @classmethod
    def of(cls, times: Array, lags: int) -> "_Lags":
        xp = namespace(times)
        order = xp.lexsort((times, times % 1))
        times = times[order]
        # Times that move with a parameter may each move at a rate of their own.
        shares = (xp.diff(times % 1) == 0) & (is_perturbed(times) == 0)
        gaps = xp.where(shares, xp.minimum(xp.diff(times), lags), lags)
        ends = xp.cumsum(xp.append(lags, xp.round(gaps)).astype(int)) - 1
        return cls(times, ends, ends[xp.argsort(order)][:, None] - np.arange(lags))

    def at(self, places: Array) -> Array:
        """Before time 0, the state is the initial one."""
        xp = namespace(self, places)
        places = xp.minimum(places, self.ends[-1])
        rows = xp.searchsorted(self.ends, places)
        return xp.maximum(self.times[rows] - (self.ends[rows] - places), 0.0)


def delayed(paths: Paths, times: Array, weights: Array, in_one_call: bool) -> dict[str, Array]:
    """The weighted sums of `paths` before these times.

    Traced times could have no lag in common, but daily data have nearly all. So `paths` is called
    on blocks of lags, and those blocks that turn out to be empty are skipped.
    """
    lags = _Lags.of(times, len(weights))

    def of_block(first: Array, size: int) -> dict[str, Array]:
        places, xp = lags.places - first, namespace(lags)
        own = xp.asarray((places >= 0) & (places < size)) * weights
        found = paths(lags.at(first + np.arange(size)))
        rows = xp.clip(places, 0, size - 1)
        return jax.tree.map(lambda path: jnp.einsum("nd,nd...->n...", own, path[rows]), found)

    if not is_traced(times):
        return of_block(0, int(lags.ends[-1]) + 1)
    size = lags.places.size if in_one_call else len(times) + len(weights)
    block = jax.jit(lambda first: of_block(first, size))  # traced once for its two uses
    zeros = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), jax.eval_shape(block, np.array(0)))

    def add(total: Any, first: Array) -> tuple[Any, None]:
        part = jax.lax.cond(first <= lags.ends[-1], block, lambda _: zeros, first)
        return jax.tree.map(jnp.add, total, part), None

    total = jax.lax.scan(add, zeros, np.arange(0, lags.places.size, size))[0]
    return jax.tree.map(lambda a: jnp.where(times >= 0, a.T, np.nan).T, total)

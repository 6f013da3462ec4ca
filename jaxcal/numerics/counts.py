"""Poisson and binomial draws that stay exact at large counts.

Means below 10 are drawn by inversion, and the rest by Hörmann's (1993) transformed rejection. A law
is set up for whole arrays at once, and drawn from one number at a time.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from jaxcal.numerics.arrays import Array, floats
from jaxcal.numerics.autodiff import frozen
from jaxcal.numerics.settings import platform
from jaxcal.numerics.streams import Stream, one_by_one, read_key

_SMALL_MEAN = 10.0
# Where Stirling's series is poor: log Γ(z) less Stirling's formula, at z = 1 and 2.
_REMAINDERS = [
    float(special.gammaln(z) - (z - 0.5) * np.log(z) + z - np.log(2 * np.pi) / 2) for z in (1, 2)
]
Draw = tuple[Stream, Array]


class PoissonLaw(NamedTuple):
    mean: Array  # NaN if the rate is negative or not finite
    at_zero: Array

    @classmethod
    def of(cls, rate: Array) -> "PoissonLaw":
        mean = jnp.where((rate >= 0) & (rate < np.inf), rate, np.nan)
        return cls(mean, jnp.exp(-mean))

    def draw(self, stream: Stream) -> Draw:
        return jax.lax.cond(self.mean >= _SMALL_MEAN, self._large, self._small, stream)

    def _small(self, stream: Stream) -> Draw:
        return _invert(stream, self.mean, self.at_zero, self.mean, 0.0)

    def _large(self, stream: Stream) -> Draw:
        mean, b = self.mean, 0.931 + 2.53 * jnp.sqrt(self.mean)

        def under(k: Array, height: Array) -> Array:
            return jnp.log(height * (1.1239 + 1.1328 / (b - 3.4))) <= _log_mass(k, mean)

        hat = _Hat(0.02483 * b - 0.059, b, mean + 0.43, 0.9277 - 3.6224 / (b - 2), under)
        return _reject(stream, mean, hat)


class BinomialLaw(NamedTuple):
    trials: Array
    probability: Array
    at_zero: Array  # of the rarer outcome; NaN for fractional trials or an impossible probability

    @classmethod
    def of(cls, trials: Array, probability: Array) -> "BinomialLaw":
        p = jnp.minimum(probability, 1 - probability)
        valid = (trials >= 0) & (trials < np.inf) & (trials == jnp.floor(trials)) & (p >= 0)
        return cls(trials, probability, jnp.where(valid, jnp.exp(trials * jnp.log1p(-p)), np.nan))

    def draw(self, stream: Stream) -> Draw:
        p = jnp.minimum(self.probability, 1 - self.probability)
        mean = self.trials * p + 0 * self.at_zero
        stream, count = jax.lax.cond(mean >= _SMALL_MEAN, self._large, self._small, stream, p, mean)
        return stream, jnp.where(self.probability > 0.5, self.trials - count, count)

    def _small(self, stream: Stream, p: Array, mean: Array) -> Draw:
        odds = p / (1 - p)
        return _invert(stream, mean, self.at_zero, self.trials * odds, odds)

    def _large(self, stream: Stream, p: Array, mean: Array) -> Draw:
        n, sd = self.trials, jnp.sqrt(mean * (1 - p))
        b = 1.15 + 2.53 * sd

        def under(k: Array, height: Array) -> Array:
            ratio = _log_mass_ratio(k, jnp.floor(mean + p), n, p / (1 - p))
            return (k <= n) & (jnp.log(height * (2.83 + 5.1 / b) * sd) <= ratio)

        hat = _Hat(0.0248 * b + 0.01 * p - 0.0873, b, mean + 0.5, 0.92 - 4.2 / b, under)
        return _reject(stream, mean, hat)


def _invert(stream: Stream, mean: Array, at_zero: Array, rise: Array, fall: Array) -> Draw:
    """Draw by inversion, summing masses from zero: P(k + 1) = P(k) (rise − fall · k) / (k + 1)."""
    stream, u = stream.uniform()

    def walk(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        k, mass, left = carry
        return k + 1, mass * ((rise - fall * k) / (k + 1)), left - mass

    def unfinished(carry: tuple[Array, ...]) -> Array:
        k, mass, left = carry
        # Rounding may leave a little of u unspent, which must not carry the walk past the end.
        return (left > mass) & (mass > 1e-6 * left) & (rise > fall * (k + 0.5))

    # Side by side, every draw takes both routes: the wrong one must end at once.
    start = (0 * mean, at_zero, jnp.where(mean < _SMALL_MEAN, u, 0.0))
    return stream, jax.lax.while_loop(unfinished, walk, start)[0]


class _Hat(NamedTuple):
    """Proposals are floor((2a / (½ − |u|) + b) u + centre), for u uniform on (−½, ½)."""

    a: Array
    b: Array
    centre: Array
    squeeze: Array  # central proposals below this share of the hat need no test
    under: Callable[[Array, Array], Array]  # whether a count and a height lie under the mass


def _reject(stream: Stream, mean: Array, hat: _Hat) -> Draw:
    """Draw by transformed rejection: propose from the hat until a proposal lies under the mass."""

    def attempt(carry: Draw) -> Draw:
        stream, u = carry[0].uniform()
        stream, v = stream.uniform()
        edge = 0.5 - jnp.abs(u - 0.5)
        k = jnp.floor((2 * hat.a / edge + hat.b) * (u - 0.5) + hat.centre)

        def tested() -> Array:
            return jnp.where(hat.under(k, v / (hat.a / edge**2 + hat.b)), k, -1.0)

        return stream, jax.lax.cond((edge >= 0.07) & (v <= hat.squeeze), lambda: k, tested)

    pending = jnp.where(mean >= _SMALL_MEAN, -1, 0).astype(mean.dtype)
    return jax.lax.while_loop(lambda carry: carry[1] < 0, attempt, (stream, pending))


def _log_mass(k: Array, mean: Array) -> Array:
    """The Poisson log mass of k, by Stirling's series: k log(mean) and log k! would cancel."""
    excess = k - mean + 1
    deviance = k * jnp.log1p(excess / mean) - excess
    return -deviance - jnp.log(2 * np.pi * (k + 1)) / 2 - _remainder(k)


def _log_mass_ratio(k: Array, mode: Array, n: Array, odds: Array) -> Array:
    """The log of the binomial probability of k over that of the mode."""
    gap = k - mode
    leading = (
        gap * jnp.log(odds * (n - k + 1) / (k + 1))
        - (mode + 0.5) * jnp.log1p(gap / (mode + 1))
        + (n - mode + 0.5) * jnp.log1p(gap / (n - k + 1))
    )
    return leading + _remainder(mode) + _remainder(n - mode) - _remainder(k) - _remainder(n - k)


def _remainder(k: Array) -> Array:
    """The error of Stirling's formula for log Γ(k + 1)."""
    inverse = 1 / (k + 1)
    series = inverse * (1 / 12 - inverse**2 * (1 / 360 - inverse**2 / 1260))
    return jnp.where(k == 0, _REMAINDERS[0], jnp.where(k == 1, _REMAINDERS[1], series))


def sample(kind: Any, key: Array, arguments: tuple[Any, ...], shape: Any) -> Array:
    """An array of independent draws from one kind of law."""
    arguments = tuple(a if isinstance(a, jax.Array) else floats(a) for a in arguments)
    own = np.broadcast_shapes(*map(np.shape, arguments))
    shape = own if shape is None else tuple(map(int, np.atleast_1d(shape)))
    if np.broadcast_shapes(own, shape) != shape:
        raise ValueError(f"The arguments have shape {own}, which does not broadcast to {shape}.")
    return _sample(kind, read_key(key), arguments, shape)


@eqx.filter_jit
def _sample(kind: Any, key: Array, arguments: tuple[Array, ...], shape: tuple[int, ...]) -> Array:
    law, size = kind.of(*(jnp.asarray(a, float) for a in frozen(arguments))), math.prod(shape)

    def draw_all(stream: Stream, law: Any) -> Array:
        rows = [jnp.broadcast_to(part, shape).ravel() if part.size != 1 else None for part in law]

        def draw(stream: Stream, row: list[Array]) -> Draw:
            parts = (
                part.reshape(()) if one is None else one for part, one in zip(law, row, strict=True)
            )
            return kind(*parts).draw(stream)

        if not on_cpu:
            return jax.vmap(draw)(stream, rows)[1]
        return (
            draw(stream, rows)[1] if size == 1 else jax.lax.scan(draw, stream, rows, length=size)[1]
        )

    on_cpu = platform() == "cpu"
    return one_by_one(draw_all)(Stream.of(key, () if on_cpu else (size,)), law).reshape(shape)

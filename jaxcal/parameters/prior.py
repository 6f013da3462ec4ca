"""Priors on the parameters, as samplers use them."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxcal.numerics.arrays import Array, epsilon
from jaxcal.parameters.parameter import Parameter


class Marginal(eqx.Module):
    """One number's prior: a distribution cut to the bounds, or else flat on the search scale."""

    distribution: Any
    low: Array
    high: Array
    log: bool
    finite: tuple[bool, bool]  # which ends are, on the search scale

    @classmethod
    def of(cls, parameter: Parameter) -> "Marginal":
        ends = parameter._to_search_scale(np.array([parameter.low, parameter.high]))
        # As arrays, a prior's numbers are traced, so that new values compile nothing.
        distribution = jax.tree.map(
            lambda leaf: np.asarray(leaf) if isinstance(leaf, float) else leaf, parameter.prior
        )
        low, high = np.asarray(parameter.low), np.asarray(parameter.high)
        finite = (math.isfinite(ends[0]), math.isfinite(ends[1]))
        return cls(distribution, low, high, bool(parameter.log), finite)

    def log_density(self, value: Array) -> Array:
        """Up to a constant."""
        inside = (value >= self.low) & (value <= self.high)
        value = jnp.where(inside, value, jnp.clip(1.0, self.low, self.high))
        if self.distribution is not None:
            support = self.distribution.support
            value = jnp.round(value).astype(int) if support.is_discrete else value
            return jnp.where(inside & support(value), self.distribution.log_prob(value), -np.inf)
        return jnp.where(inside, -jnp.log(value) if self.log else 0.0, -np.inf)

    def constrain(self, free: Array) -> tuple[Array, Array]:
        """The value for any real number, and the logarithm of that map's slope."""
        low, high = self._ends()
        if all(self.finite):
            log_slope = jnp.log(high - low) - jax.nn.softplus(free) - jax.nn.softplus(-free)
            scaled = low + (high - low) * jax.nn.sigmoid(free)
        elif any(self.finite):
            scaled = low + jnp.exp(free) if self.finite[0] else high - jnp.exp(free)
            log_slope = free
        else:
            scaled, log_slope = free, 0 * free
        value = jnp.clip(jnp.exp(scaled) if self.log else scaled, self.low, self.high)
        return value, log_slope + (scaled if self.log else 0.0)

    def unconstrain(self, scaled: np.ndarray, margin: float) -> tuple[np.ndarray, np.ndarray]:
        """The inverse, and its slope, for a value on the search scale, `margin` from the ends."""
        with np.errstate(divide="ignore"):
            low, high = np.log([self.low, self.high]) if self.log else (self.low, self.high)
        margin = min(margin, (high - low) / 4) + epsilon() * np.abs(scaled)
        scaled = np.clip(scaled, low + margin, high - margin)
        if all(self.finite):
            return np.log((scaled - low) / (high - scaled)), 1 / (scaled - low) + 1 / (
                high - scaled
            )
        if any(self.finite):
            gap = scaled - low if self.finite[0] else scaled - high
            return np.log(np.abs(gap)), 1 / gap
        return scaled, np.ones_like(scaled)

    def _ends(self) -> tuple[Array, Array]:
        return (jnp.log(self.low), jnp.log(self.high)) if self.log else (self.low, self.high)

"""Losses of the simulator's values. Each is a sum of squares, reweighted for a likelihood."""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxcal.numerics.arrays import Array, epsilon, float_type, namespace
from jaxcal.numerics.compiling import compiled
from jaxcal.numerics.optimise.descent import Box, Expansion
from jaxcal.numerics.optimise.driver import Plan, minimise
from jaxcal.numerics.optimise.optax_descents import LBFGS
from jaxcal.observations.family import Family, NegativeBinomial, Normal, Observations

_ROUGH_SCALES = np.array([0.02, 0.3, 4.0])[:, None, None]


class Terms(NamedTuple):
    """A loss, and its `(n, q)` derivatives in the values whose Jacobian is `jacobian`."""

    loss: Array
    size: Array
    slope: Array
    weight: Array  # the expected second derivative
    bend: Array  # the observed one
    jacobian: Array

    def gradient(self) -> Array:
        return (self.slope[..., None] * self.jacobian).sum(axis=(0, 1))

    def rows(self) -> Array:
        """The Jacobian's rows, weighted so that rowsᵀ rows is the expected curvature."""
        return (self.weight[..., None] ** 0.5 * self.jacobian).reshape(-1, self.jacobian.shape[-1])

    def gram(self, weight: Array) -> Array:
        """Jᵀ diag(weight) J."""
        rows = self.jacobian.reshape(-1, self.jacobian.shape[-1])
        return rows.T @ (weight.reshape(-1, 1) * rows)


class Misfit(eqx.Module):
    def terms(self, values: Array, jacobian: Array) -> Terms:
        raise NotImplementedError

    def rough_loss(self, values: Array) -> Array:
        """For screening: the loss, or a cheaper stand-in."""
        return self.terms(values, jnp.zeros((*values.shape, 1))).loss


class SumOfSquares(Misfit):
    """Σ weight · (value − target)². An entry of weight zero may hold anything."""

    target: Array
    weights: Array

    def terms(self, values: Array, jacobian: Array) -> Terms:
        xp = namespace(self, values)
        used = self.weights > 0
        gap = xp.where(used, values - self.target, 0.0)
        loss, weight = xp.sum(self.weights * gap**2), 2 * self.weights
        return Terms(
            loss, loss, weight * gap, weight, weight, xp.where(used[..., None], jacobian, 0)
        )


class CorrelatedSquares(Misfit):
    """Minus the log likelihood of outputs with a known covariance, some of them missing."""

    data: Observations
    covariance: Array

    def terms(self, values: Array, jacobian: Array) -> Terms:
        xp, seen = namespace(self, values), self.data.observed
        # Each row's covariance, with a missing output made independent of the others.
        rows = xp.where(seen[:, :, None] & seen[:, None, :], self.covariance, xp.eye(seen.shape[1]))
        whiten = xp.linalg.inv(xp.linalg.cholesky(rows))
        gap = whiten @ xp.where(seen, values - self.data.y, 0.0)[..., None]
        jacobian = whiten @ xp.where(seen[..., None], jacobian, 0.0)
        return SumOfSquares(0.0, seen / 2).terms(gap[..., 0], jacobian)


class Likelihood(Misfit):
    """Minus the log likelihood, with an unknown sd or concentration at its best value."""

    family: Family
    data: Observations
    estimated: bool

    @compiled
    def scale(self, values: Array) -> Array:
        """The noise scale that `terms` uses for each output. A dispersion stays at 1."""
        data, eta = self.data, self._latent(values)
        if self.estimated and isinstance(self.family, Normal):
            count = jnp.sum(data.observed, axis=0)
            # No fit is better than rounding error, and the logarithm of zero is no use.
            rounding = (epsilon() * self.family.link(data.y, data.size)) ** 2 * data.observed
            floor = jnp.mean(rounding, axis=0) + np.finfo(float_type()).tiny ** 0.5
            return self.family.moment_scale(data, eta, count) + floor
        if self.estimated and isinstance(self.family, NegativeBinomial):
            return _Concentration(self.family, data, eta).best_scale()
        return jnp.ones(values.shape[1])

    @compiled
    def terms(self, values: Array, jacobian: Array) -> Terms:
        family, data, scale = self.family, self.data, self.scale(values)

        def total(values: Array) -> Array:
            return jnp.sum(
                data.observed * family.loss(data.y, self._latent(values), data.size, scale)
            )

        ones = jnp.ones_like(values)
        (loss, slope), (_, bend) = jax.jvp(jax.value_and_grad(total), (values,), (ones,))
        eta, stretch = jax.jvp(self._latent, (values,), (ones,))  # zero where floored or missing
        weight = family.information(eta, data.size, scale) * stretch**2
        size = jnp.sum(data.observed) + jnp.abs(loss)
        return Terms(
            loss, size, slope, weight, bend, jnp.where(data.observed[..., None], jacobian, 0)
        )

    def rough_loss(self, values: Array) -> Array:
        """A concentration is the best of a few, since finding it takes a search of its own."""
        is_searched = self.estimated and isinstance(self.family, NegativeBinomial)
        scales = _ROUGH_SCALES if is_searched else self.scale(values)[None, None]
        rows = self.family.loss(self.data.y, self._latent(values), self.data.size, scales)
        return jnp.sum(jnp.min(jnp.sum(self.data.observed * rows, axis=1), axis=0))

    def _latent(self, values: Array) -> Array:
        return self.family.link(jnp.where(self.data.observed, values, self.data.y), self.data.size)


class _Concentration(eqx.Module):
    """The negative binomial likelihood in log(1 / concentration), for given means."""

    has_curvature: ClassVar[bool] = False
    family: NegativeBinomial
    data: Observations
    eta: Array

    def expand(self, point: Array) -> Expansion:
        def total(point: Array) -> Array:
            rows = self.family.loss(self.data.y, self.eta, self.data.size, jnp.exp(point))
            return jnp.sum(self.data.observed * rows)

        return Expansion(*jax.value_and_grad(total)(point), None, jnp.asarray(self.eta.size, float))

    def best_scale(self) -> Array:
        start = np.zeros((1, self.eta.shape[1]))
        box = Box(*(np.full(start.shape[1], np.log(end)) for end in self.family.scale_range()))
        return jnp.exp(minimise(self, Plan(box, start, 0, 1, True, 100), LBFGS()).point)

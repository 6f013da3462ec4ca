"""The mode of a latent Gaussian process, and Laplace's approximation around it.

The latent function is `offset + features @ coefficients`, with standard normal coefficients. The
features are a square root of the kernel matrix K, so Newton's matrix I + Φᵀ W Φ has the spectrum of
I + W^½ K W^½, and the same code serves a low-rank K. Compare Rasmussen and Williams (2006,
section 3.4).
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Float, Int

from jaxcal.gp import low_rank
from jaxcal.numerics import linalg
from jaxcal.numerics.arrays import Array, epsilon
from jaxcal.numerics.autodiff import frozen, implicit
from jaxcal.observations.family import Family, Observations

_MAX_NEWTON_STEPS = 100


class LatentModel(eqx.Module):
    """One output's observations, whose linked mean is the latent function at their sites.

    Attributes:
        data: The observations, with one entry per row.
        site: The index of each row's site.
        scale: The noise model's scale, such as the variance of normal noise.
        offset: The prior mean of the latent function.
        features: Φ, at the sites.
    """

    family: Family
    data: Observations
    site: Int[Array, " n"]
    scale: Float[Array, ""]
    offset: Float[Array, ""]
    features: Float[Array, "sites rank"]

    def latent(self, coefficients: Float[Array, " rank"]) -> Float[Array, " sites"]:
        return self.offset + self.features @ coefficients

    def loss(self, latent: Float[Array, " sites"]) -> Array:
        """Minus the log likelihood, given the latent value at each site."""
        rows = self.family.loss(self.data.y, latent[self.site], self.data.size, self.scale)
        return jnp.sum(self.data.observed * rows)

    def penalised_loss(self, coefficients: Array) -> Array:
        """Minus the log posterior density of the coefficients, up to a constant."""
        return self.loss(self.latent(coefficients)) + coefficients @ coefficients / 2

    def derivatives(self, latent: Float[Array, " sites"]) -> tuple[Array, Array]:
        """The loss's first and second derivatives at each site."""
        return jax.jvp(jax.grad(self.loss), (latent,), (jnp.ones_like(latent),))

    def factor(self, coefficients: Array) -> Array:
        """The lower Cholesky factor of the penalised loss's Hessian at these coefficients."""
        weights = self.derivatives(self.latent(coefficients))[1]
        return low_rank.precision_root(self.features, weights)

    def newton(self, latent: Array) -> tuple[Array, Array]:
        """One step of Newton's method, or iteratively reweighted least squares, from `latent`.

        It returns the coefficients that minimise the quadratic approximation there, and the
        Cholesky factor of its Hessian.
        """
        gradient, weights = self.derivatives(latent)
        factor = low_rank.precision_root(self.features, weights)
        right_side = self.features.T @ (weights * (latent - self.offset) - gradient)
        return linalg.solve(factor, right_side), factor


class Laplace(eqx.Module):
    """The approximate posterior of the coefficients: normal, with precision factor @ factor.T."""

    model: LatentModel
    coefficients: Float[Array, " rank"]
    factor: Float[Array, "rank rank"]

    def __init__(self, model: LatentModel) -> None:
        self.model = model
        if model.family.is_gaussian:  # the loss is quadratic, so one step is exact
            flat = jnp.full(len(model.features), model.offset)
            self.coefficients, self.factor = model.newton(flat)
        else:
            mode = _find_mode(frozen(model))
            self.coefficients = implicit(_gradient, model, mode, _solve_hessian)
            self.factor = model.factor(self.coefficients)

    def marginal_loss(self) -> Array:
        """Minus the log marginal likelihood: the mode's penalised loss + ½ log |I + Φᵀ W Φ|."""
        loss = self.model.penalised_loss(self.coefficients)
        return loss + linalg.half_log_determinant(self.factor)

    def held_out_loss(self) -> Array:
        """Minus the log predictive density of each site given the others, summed.

        Each site is removed from the normal approximation, without refitting, which is exact for
        normal noise. Its leverage is its weight times its posterior variance.
        """
        latent = self.model.latent(self.coefficients)
        gradient, weights = self.model.derivatives(latent)
        variance = low_rank.variance(self.factor, self.model.features)
        kept = jnp.maximum(1 - weights * variance, epsilon())
        return self.model.loss(latent) + jnp.sum(variance * gradient**2 / kept - jnp.log(kept)) / 2


def _gradient(model: LatentModel, coefficients: Array) -> Array:
    return jax.grad(model.penalised_loss)(coefficients)


def _solve_hessian(model: LatentModel, coefficients: Array, right: Array) -> Array:
    return linalg.solve(model.factor(coefficients), right)


@eqx.filter_jit  # so that tuning and the final fit share its trace
def _find_mode(model: LatentModel) -> Array:
    """Newton's method with step halving, first linearised about the data themselves."""
    data, sites = model.data, len(model.features)
    guesses = data.observed * (model.family.guess(data.y, data.size) - model.offset)
    totals = jax.ops.segment_sum(jnp.stack([guesses, data.observed], axis=1), model.site, sites)
    guess = model.offset + totals[:, 0] / jnp.maximum(totals[:, 1], 1)

    def step(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        coefficients, latent, loss, _, count = carry
        target, factor = model.newton(latent)
        direction = target - coefficients
        coefficients, loss = _halve_until_lower(model, coefficients, direction, loss)
        decrement = jnp.sum((factor.T @ direction) ** 2)
        return coefficients, model.latent(coefficients), loss, decrement, count + 1

    def unfinished(carry: tuple[Array, ...]) -> Array:
        *_, decrement, count = carry
        tolerance = epsilon() ** 0.5 * len(data.y) / 10
        return (count < 2) | ((decrement > tolerance) & (count < _MAX_NEWTON_STEPS))

    zeros = jnp.zeros(model.features.shape[1])
    start = (zeros, guess, model.penalised_loss(zeros), jnp.inf, 0)
    return jax.lax.while_loop(unfinished, step, start)[0]


def _halve_until_lower(
    model: LatentModel, start: Array, direction: Array, loss: Array
) -> tuple[Array, Array]:
    """The first of the steps 1, ½, ¼, … along `direction` that does not raise the loss."""
    # The slack, far below statistical relevance, keeps rounding from blocking the last steps.
    ceiling = loss + 1e-3 + 1e3 * epsilon() * jnp.abs(loss)

    def halve(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        share = carry[0] / 2
        return share, model.penalised_loss(start + share * direction)

    share, lowered = jax.lax.while_loop(
        lambda carry: ~(carry[1] <= ceiling) & (carry[0] > 1e-9), halve, (2.0, jnp.inf)
    )
    return start + share * direction, lowered

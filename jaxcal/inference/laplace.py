"""Laplace's approximation to the likelihood with the random effects integrated out.

Let f(θ, z) be minus the joint log density of the data and the m standardised effects, ẑ its
minimum over z, and H its exact Hessian in z there. As in TMB (Kristensen et al. 2016), the loss is

    f(θ, ẑ) + ½ log det H − (m / 2) log 2π,

which is exact for a linear mixed model. The gradient of log det H would take the simulator's third
derivatives. It is found by central differences along the path of ẑ instead.
"""

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxcal.inference.misfit import Derivatives
from jaxcal.inference.objective import QuadraticPenalty, prior_derivatives
from jaxcal.numerics import linalg
from jaxcal.numerics.arrays import Array, epsilon, select
from jaxcal.numerics.autodiff import already_computed, frozen, implicit, value_and_jacobian
from jaxcal.numerics.compiling import compiled
from jaxcal.numerics.optimise.descent import Box, Expansion
from jaxcal.parameters.prior import Prior
from jaxcal.problem.likelihood import Likelihood

Outer = Float[Array, " k"]  # θ: a point of the space without the effects
Effects = Float[Array, " m"]
_MOST_STEPS, _MARGIN = 100, 1e-3
_DIFFERENCE = 0.01  # in standard errors


class Quadratic(NamedTuple):
    """f near one [θ, z]."""

    value: Array
    gradient: Float[Array, " k+m"]
    hessian: Float[Array, "k+m k+m"]


class JointLoss(eqx.Module):
    """f, as a function of θ and z laid end to end.

    Attributes:
        margins: By element of the whole space, how far to keep from its lower and upper bound.
    """

    likelihood: Likelihood
    prior: Prior
    margins: Float[Array, "2 p"]

    @property
    def effects(self) -> int:
        return int(np.sum(self.prior.space.is_effect))

    def whole(self, both: Array) -> tuple[Array, Array, Array]:
        """The point of the whole space, its values, and the log density of z."""
        space = self.prior.space
        mixed = both[np.argsort(np.argsort(space.is_effect, stable=True))]
        gaps = jnp.stack([mixed - space.box.low, space.box.high - mixed])
        up, down = jnp.where(self.margins > 0, jnp.maximum(self.margins - gaps / 2, 0.0), 0.0)
        values, log_density = self.prior.from_mixed(space.values(mixed + up - down))
        return jnp.where(space.is_effect, values, mixed), values, log_density

    def __call__(self, both: Array) -> Array:
        point, values, of_effects = self.whole(both)
        return -self.likelihood(point, values) - of_effects

    @compiled
    def near(self, outer: Outer, z: Effects) -> Quadratic:
        both = jnp.concatenate([outer, z])
        (value, gradient), (_, hessian) = value_and_jacobian(jax.value_and_grad(self), both)
        return Quadratic(value, gradient, hessian)

    def mode(self, outer: Outer) -> tuple[Effects, Array]:
        """ẑ, and the whole Hessian there. Both are differentiable in θ and the data."""
        k, (z, hessian) = len(outer), _newton(*frozen((self, outer)))
        z = implicit(lambda both, z: both[0].near(both[1], z).gradient[k:], (self, outer), z)
        return z, already_computed(lambda a: a[0].near(*a[1:]).hessian, (self, outer, z), hessian)


@compiled
def singular_margins(prior: Prior) -> Float[Array, "2 p"]:
    """For bounds on which the effects' covariance has no Cholesky factor; zero for the rest.

    At a correlation of 1 that factor is infinitely steep, and the margin is 0.1% of the bound. Near
    a scale of zero it is linear, and any margin will do.
    """
    space, (outer,) = prior.space, np.nonzero(~prior.space.is_effect)
    bounds, middle = jnp.stack(space.box), space.table[:, space.table.shape[1] // 2]

    def fails(k: Array, bound: Array) -> Array:
        values, log_density = prior.from_mixed(space.values(middle.at[k].set(bound)))
        return jnp.isfinite(bound) & ~jnp.isfinite(jnp.sum(values) + log_density)

    found = jax.vmap(jax.vmap(fails), (None, 0))(outer, bounds[:, outer])
    found &= ~fails(outer[0], middle[outer[0]])
    margins = jnp.clip(_MARGIN * jnp.abs(bounds), 0.1 * epsilon() ** 0.5, _MARGIN)
    return jnp.zeros_like(bounds).at[:, outer].set(found) * margins


def _newton(loss: JointLoss, outer: Outer) -> tuple[Effects, Array]:
    """Newton's method from z = 0, with Marquardt's damping. The result is NaN if it fails."""
    k, m = len(outer), loss.effects

    def step(carry: tuple) -> tuple:
        z, at, trial, damping, _, count = carry
        found = loss.near(outer, trial)
        # The slack keeps rounding and a solver's error from blocking the last steps.
        is_lower = found.value <= at.value + epsilon() ** 0.5 * (1 + jnp.abs(at.value))
        is_lower &= jnp.isfinite(found.value + jnp.sum(found.hessian))
        z, at = select(is_lower, (trial, found), (z, at))
        damping = jnp.where(
            is_lower, damping / 10 * (damping > 1e-3), jnp.maximum(10 * damping, 0.1)
        )
        root, damping = _damped_root(at.hessian[k:, k:], damping)
        move = linalg.solve(root, at.gradient[k:])
        is_done = (move @ at.gradient[k:] < epsilon() ** 0.5 * m) & (damping == 0)
        return z, at, z - move, damping, is_done, count + 1

    def unfinished(carry: tuple) -> Array:
        _, at, _, _, is_done, count = carry
        return (count == 0) | (~is_done & (count < _MOST_STEPS) & jnp.isfinite(at.value))

    zero = jnp.zeros(m)
    blank = Quadratic(jnp.array(np.inf), jnp.zeros(k + m), jnp.eye(k + m))
    start = (zero, blank, zero, jnp.zeros(()), jnp.array(False), 0)
    _, at, last, _, is_done, _ = jax.lax.while_loop(unfinished, step, start)
    return jnp.where(is_done, last, np.nan), at.hessian


def _damped_root(hessian: Array, damping: Array) -> tuple[Array, Array]:
    """The Cholesky factor with at least this damping, and enough to be positive definite."""

    def attempt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        used = carry[2]
        root = linalg.cholesky(hessian + jnp.diag(used * (jnp.abs(jnp.diag(hessian)) + 1)))
        return root, used, jnp.maximum(4 * used, 0.01)

    def fails(carry: tuple[Array, Array, Array]) -> Array:
        return jnp.isnan(jnp.sum(carry[0])) & (carry[2] < 1e12)

    return jax.lax.while_loop(fails, attempt, (hessian * np.nan, damping, damping))[:2]


def path_of_mode(hessian: Array, k: int) -> Float[Array, "m k"]:
    """∂ẑ / ∂θ."""
    return -linalg.solve(linalg.cholesky(hessian[k:, k:]), hessian[k:, :k])


class MarginalLoss(eqx.Module):
    """Minus the log marginal likelihood of θ; less its log prior, if there is a `prior`."""

    has_curvature: ClassVar[bool] = True
    joint: JointLoss
    box: Box
    prior: Prior | None
    penalty: QuadraticPenalty

    def expand(self, point: Outer) -> Expansion:
        return self.local(point)[0]

    def rough_loss(self, point: Outer) -> Array:
        """With every effect at the centre of its prior."""
        loss = self.joint(jnp.concatenate([point, jnp.zeros(self.joint.effects)]))
        return loss if self.prior is None else loss + self.prior.penalty(point)

    @compiled
    def local(self, point: Outer) -> tuple[Expansion, Array, Effects, Array]:
        """The expansion; the loss without the prior; ẑ; and the whole Hessian of f."""
        z, hessian = self.joint.mode(point)
        own = self._derivatives(point, z, hessian)
        parts = [own] if self.prior is None else [own, prior_derivatives(self.prior, point)]
        return self.penalty.added_to(parts, point), own.loss, z, hessian

    def _derivatives(self, point: Outer, z: Effects, hessian: Array) -> Derivatives:
        k, path = len(point), path_of_mode(hessian, len(point))
        profiled = hessian[:k, :k] + hessian[:k, k:] @ path  # the curvature of f(θ, ẑ(θ))
        scale = jnp.abs(jnp.diag(profiled)) + 0.01 * jnp.abs(jnp.diag(hessian)[:k]) + 1
        step = max(_DIFFERENCE, 3 * epsilon() ** (1 / 4)) * scale**-0.5
        gaps = jnp.stack([point - self.box.low, self.box.high - point])
        # Towards a correlation of 1 the path bends ever more sharply.
        margins = self.joint.margins[:, ~self.joint.prior.space.is_effect]
        is_steep = (margins > 0) & (jnp.stack(self.box) != 0)
        step = frozen(jnp.minimum(step, jnp.where(is_steep, (gaps + margins) / 50, np.inf).min(0)))
        down, up = jnp.minimum(step, gaps)

        def at(move: Outer) -> tuple[Array, Array, Array]:
            found = self.joint.near(point + move, z + path @ move)
            volume = linalg.half_log_determinant(linalg.cholesky(found.hessian[k:, k:]))
            return found.value, volume, found.gradient[:k] + found.gradient[k:] @ path

        moves = jnp.concatenate([jnp.diag(up), -jnp.diag(down), jnp.zeros((1, k))])
        values, volumes, gradients = jax.lax.map(at, moves)
        of_f, of_volume = ((one[:k] - one[k:-1]) / (up + down) for one in (values, volumes))
        # At a scale of zero the gradient vanishes by symmetry; a difference shows the way off.
        is_central = (up == step) & (down == step)
        gradient = jnp.where(is_central, gradients[-1], of_f) + of_volume
        second = is_central * (volumes[:k] - 2 * volumes[-1] + volumes[k:-1]) / step**2
        loss = values[-1] + volumes[-1] - len(z) * np.log(2 * np.pi) / 2
        size = sum(
            jnp.sum(one.noise.data.observed) for one in self.joint.likelihood.parts
        ) + jnp.abs(loss)
        return Derivatives.of_quadratic(loss, size, gradient, profiled + jnp.diag(second))


@compiled
def whole_point(joint: JointLoss, outer: Outer, z: Effects) -> Any:
    """The point of the whole space, its Jacobian in [θ, z], and the log density of z."""
    both = jnp.concatenate([outer, z])
    (point, log_density), (jacobian, _) = value_and_jacobian(lambda at: joint.whole(at)[::2], both)
    return point, jacobian, log_density

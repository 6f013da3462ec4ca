"""The likelihood of the parameters and the discrepancy's hyperparameters together."""

import jax
import jax.numpy as jnp
from jaxtyping import Float

from jaxcal.gp.discrepancy import DiscrepancyPosterior, DiscrepancyPrior
from jaxcal.gp.hyperprior import WEAK
from jaxcal.gp.kernels import Kernel
from jaxcal.gp.regression import Replicates
from jaxcal.inference.objective import QuadraticPenalty
from jaxcal.numerics.arrays import Array, epsilon, namespace
from jaxcal.numerics.autodiff import frozen
from jaxcal.numerics.optimise.descent import GradientObjective
from jaxcal.problem.model import Model


class DiscrepancyLoss(GradientObjective):
    """Minus the log likelihood at a joint point, plus the hyperpriors' penalties.

    A joint point is the simulator's point divided by `point_unit`; then for each output [log length
    scales, log amplitude, log noise factor].

    Attributes:
        x: The sites, followed by any quadrature nodes.
        node_weights: The quadrature weights; None for a prior that is not orthogonal.
        width: The range of each input, which is the unit of its length scale.
        sd_unit: Each output's root mean square residual, which is the unit of its amplitude.
        noise: The noise variances at a noise factor of 1.
        point_unit: The unit of each parameter, chosen to even out the curvature.
    """

    model: Model
    x: Array
    node_weights: Float[Array, "nodes q"] | None
    replicates: Replicates
    kernel: Kernel
    width: Float[Array, " d"]
    sd_unit: Float[Array, " q"]
    noise: Float[Array, "sites q"]
    point_unit: Float[Array, " p"]
    penalty: QuadraticPenalty

    @property
    def sites(self) -> Array:
        return self.x[: len(self.noise)]

    @property
    def size(self) -> int:
        """The number of coordinates of a joint point."""
        return len(self.point_unit) + len(self.sd_unit) * (len(self.width) + 2)

    def split(self, joint: Array) -> tuple[Array, Array]:
        """The simulator's point, and the hyperparameters with a row per output."""
        count = len(self.point_unit)
        return joint[:count] * self.point_unit, joint[count:].reshape(len(self.sd_unit), -1)

    def parts(self, joint: Array) -> tuple[Array, DiscrepancyPrior, Array]:
        """The simulator's values at the sites, the discrepancy's prior, and the noise variances."""
        (point, hyper), count = self.split(joint), len(self.noise)
        kernels = [type(self.kernel)(self.width * jnp.exp(row[:-2])) for row in hyper]
        sds, noise = self.sd_unit * jnp.exp(hyper[:, -2]), self.noise * jnp.exp(hyper[:, -1])
        values, jacobian = self.model.linearise(self.x, point)
        if self.node_weights is None:
            return values, DiscrepancyPrior(kernels, sds), noise
        weighted = self.node_weights[..., None] * jacobian[count:]
        return values[:count], DiscrepancyPrior(kernels, sds, self.x[count:], weighted), noise

    def loss(self, joint: Array) -> Array:
        values, prior, noise = self.parts(joint)
        point, hyper = self.split(joint)
        fit = self.replicates.loss(values, prior(self.sites), noise)
        return fit + self.hyperprior_loss(hyper) + self.penalty.energy(point)

    def hyperprior_loss(self, hyper: Array) -> Array:
        # Without replicates, zero noise fits about as well as some, but is a false claim.
        unreplicated = self.replicates.within_dof.sum(axis=0) < 3
        return (unreplicated * (hyper[:, -1] / 2 / WEAK.sd) ** 2).sum() / 2 + WEAK.loss(hyper)

    def is_beaten(self, joint: Array, others: Array) -> Array:
        """Whether the simulator comes closer to the corrected mean at or towards other points.

        Orthogonality holds wherever the distance to reality is stationary, at a maximum too, and
        the likelihood hardly tells these apart. Only the minimum is θ*.
        """
        posterior = DiscrepancyPosterior.of(self.sites, self.replicates, *self.parts(joint))
        discrepancy = posterior.moments(self.x[len(self.sites) :])[0]
        point, count = self.split(joint)[0], len(self.noise)
        trials = jnp.concatenate([point[None], point + (others - point) / 4, others])
        at_nodes = jax.lax.map(lambda at: self.model.linearise(self.x, at)[0][count:], trials)
        gaps = at_nodes[0] + discrepancy - at_nodes
        distances = jnp.sum(self.node_weights * gaps**2, axis=(1, 2))
        near, far = jnp.split(distances[1:] / distances[0], 2)
        # A far minimum of nearly the same distance stays, to be reported as a competing optimum.
        return jnp.any(near < 0.999) | jnp.any(far < 0.5)

    def count(self) -> Array:
        return jnp.sum(self.replicates.count)


def natural_units(
    replicates: Replicates, values: Array, jacobian: Array, estimates_noise: bool
) -> tuple[Array, Array]:
    """The `sd_unit` and `point_unit`, from a pilot fit's values and Jacobian at the sites."""
    xp, seen = namespace(values, replicates), replicates.count > 0

    def average(of_sites: Array) -> Array:
        return xp.sum(xp.where(seen, of_sites, 0.0), axis=0) / xp.sum(seen, axis=0)

    residuals, level = xp.where(seen, replicates.mean - values, 0.0), average(replicates.mean**2)
    within = (replicates.squares if estimates_noise else 1.0) / replicates.weight
    rounding = epsilon() ** 0.75 * xp.where(level > 0, level, 1.0)
    sd_unit = xp.sqrt(average(residuals**2 + within) + rounding)
    # How far each coordinate moves to change the simulator by one `sd_unit`, as a power of two.
    scaled = frozen(xp.where(seen[..., None], jacobian, 0.0) / sd_unit[:, None])
    curvature = xp.maximum(xp.mean(scaled**2, axis=(0, 1)), 1.0)
    return sd_unit, 2.0 ** -xp.round(xp.log2(curvature) / 2)

"""The orthogonal kernel of a simulator."""

from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxcal.gp.discrepancy import DiscrepancyPrior
from jaxcal.gp.kernels import Kernel, read_kernel
from jaxcal.numerics.arrays import Array, as_floats
from jaxcal.numerics.checks import whole_number
from jaxcal.numerics.compiling import compiled
from jaxcal.numerics.mistakes import explained
from jaxcal.numerics.optimise.descent import Box
from jaxcal.numerics.settings import in_full_precision
from jaxcal.numerics.tracing import Traced, trace
from jaxcal.problem.domain import box_quadrature, read_ranges


class Orthogonal(eqx.Module):
    """`kernel`, conditioned on being orthogonal to the simulator's gradient (Plumlee 2017).

    Every draw b satisfies Σ weights · b(nodes) · ∂simulator/∂θ = 0, for each parameter θ in `p`.
    A gradient that is zero, or repeats another, adds no constraint. With q outputs, a matrix runs
    over all points of the first output, then the second's, and the sum above runs over outputs too.

    Args:
        kernel: The kernel to start from.
        simulator: `simulator(x, p)`.
        p: The parameters to be orthogonal to, at their values, which may be traced.
        domain: `(low, high)` for an x of shape `(n,)`, or one pair per input for `(n, d)`.
        fixed: Further parameters for the simulator.
        nodes: The least number of quadrature nodes.

    Attributes:
        nodes, weights: The quadrature rule.
    """

    nodes: Array
    weights: Array
    _prior: DiscrepancyPrior

    def __init__(
        self,
        kernel: Kernel,
        simulator: Callable[..., Any],
        p: Mapping[str, Any],
        domain: Any,
        *,
        fixed: Mapping[str, Any] | None = None,
        nodes: int = 256,
    ) -> None:
        ends = read_ranges(domain)
        free, fixed = as_floats(p), as_floats(fixed or {})
        if not free or free.keys() & fixed.keys():
            raise ValueError("p needs at least one parameter, and none that is also in fixed.")
        points, self.weights = box_quadrature(
            Box(*ends.reshape(-1, 2).T), whole_number("nodes", nodes)
        )
        self.nodes = points[:, 0] if ends.ndim == 1 else points
        with explained("The simulator's gradient", free | fixed):
            traced = trace(lambda x, a, b: simulator(x, b | a), self.nodes, fixed, free)
        self._prior = _conditioned(
            read_kernel(kernel), traced, self.nodes, self.weights, fixed, free
        )

    @in_full_precision
    def __call__(self, x1: Array, x2: Array | None = None) -> Array:
        """The covariances between two sets of points."""
        return self._prior(x1, x2)


@compiled
def _conditioned(
    kernel: Kernel, simulator: Traced, nodes: Array, weights: Array, fixed: dict, free: dict
) -> DiscrepancyPrior:
    jacobians = jax.jacfwd(lambda free: simulator.safely(nodes, fixed, free))(free)
    gradient = jnp.concatenate(
        [
            d.reshape(len(nodes), -1, a.size)
            for d, a in zip(*map(jax.tree.leaves, (jacobians, free)), strict=True)
        ],
        axis=-1,
    )
    outputs = gradient.shape[1]
    weighted = weights[:, None, None] * gradient
    return DiscrepancyPrior([kernel] * outputs, np.ones(outputs), nodes, weighted)

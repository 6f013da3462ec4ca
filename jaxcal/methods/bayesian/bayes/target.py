"""The posterior that `Bayes` samples."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxcal.gp.kernels import Kernel
from jaxcal.methods.bayesian.bayes.gp_likelihood import GPLikelihood
from jaxcal.numerics.arrays import Array
from jaxcal.numerics.checks import one_of
from jaxcal.numerics.settings import in_full_precision
from jaxcal.parameters.prior import Prior
from jaxcal.problem.likelihood import Likelihood
from jaxcal.problem.spec import ProblemSpec


class Target(eqx.Module):
    prior: Prior
    likelihood: Likelihood | GPLikelihood

    @in_full_precision
    def log_likelihood(self, values: Float[Array, " p"]) -> Array:
        """It is −∞ where the simulator fails."""
        total = self.likelihood(self.prior.space.point(values), values)
        return jnp.where(jnp.isnan(total), -np.inf, total)


def read_discrepancy(discrepancy: Any, *others: str) -> str | None:
    if discrepancy is None:
        return None
    return one_of("discrepancy", discrepancy, ["orthogonal", "gp", "scaled", *others])


def posterior_of(
    problem: ProblemSpec, discrepancy: str | None, kernel: Kernel, discrepancy_sd: Any = None
) -> tuple[ProblemSpec, Target]:
    """The problem with everything that is sampled among its unknowns; and their density."""
    if problem.is_external:
        raise ValueError(
            "NUTS needs exact derivatives at tens of thousands of points, which an external "
            "simulator cannot give. Emulate it, with jc.run_design and jc.emulate; or use "
            "jc.PosteriorProjection()."
        )
    if discrepancy is None:
        sampled = problem.with_noise_settings(sampled=True)
        return sampled, Target(sampled.prior(), sampled.likelihood(for_gradients=True))
    sampled, likelihood = GPLikelihood.of(problem, discrepancy, kernel, discrepancy_sd)
    return sampled, Target(sampled.prior(), likelihood)

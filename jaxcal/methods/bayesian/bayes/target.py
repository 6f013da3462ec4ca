"""The posterior that `Bayes` samples, as a density of named numbers."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxcal.gp.kernels import Kernel
from jaxcal.inference.sampling.noise_likelihood import NoiseLikelihood, noise_unknowns
from jaxcal.methods.bayesian.bayes.gp_likelihood import GPLikelihood
from jaxcal.numerics.arrays import Array
from jaxcal.numerics.checks import listed, one_of
from jaxcal.numerics.settings import in_full_precision
from jaxcal.parameters.parameter import Parameter
from jaxcal.parameters.prior import Marginal
from jaxcal.problem.model import HostSimulator
from jaxcal.problem.problem import Problem


class Target(eqx.Module):
    names: tuple[str, ...] = eqx.field(static=True)  # the free parameters come first
    marginals: tuple[Marginal, ...]
    likelihood: NoiseLikelihood | GPLikelihood

    @in_full_precision
    def log_likelihood(self, values: Array) -> Array:
        """Up to a constant; −∞ where the simulator fails. `values` are in the order of `names`."""
        space = self.likelihood.model.space
        count = len(space.names)
        total = self.likelihood(space.point(values[:count]), values[count:])
        return jnp.where(jnp.isnan(total), -np.inf, total)

    def log_prior(self, values: Array) -> Array:
        return sum(one.log_density(v) for one, v in zip(self.marginals, values, strict=True))

    def constrain(self, free: Array) -> tuple[Array, Array]:
        pairs = [one.constrain(z) for one, z in zip(self.marginals, free, strict=True)]
        return jnp.stack([value for value, _ in pairs]), sum(slope for _, slope in pairs)


def read_discrepancy(discrepancy: Any) -> str | None:
    if discrepancy is None:
        return None
    return one_of("discrepancy", discrepancy, ["orthogonal", "gp", "scaled"])


def unknowns_and_target(
    problem: Problem, discrepancy: str | None, kernel: Kernel, discrepancy_sd: Any = None
) -> tuple[Mapping[str, Parameter], Target]:
    """Everything that is sampled, each with its prior and a rough start; and the density."""
    if isinstance(problem.simulator, HostSimulator):
        raise ValueError(
            "NUTS needs exact derivatives at tens of thousands of points, which an external "
            "simulator cannot give. Emulate it, with jc.run_design and jc.emulate; or use "
            "jc.PosteriorProjection()."
        )
    likelihood: NoiseLikelihood | GPLikelihood
    if discrepancy is None:
        model = problem._model_at(problem.x).for_gradients(problem.x)
        extra, likelihood = noise_unknowns(problem), NoiseLikelihood.of(problem, model)
    else:
        extra, likelihood = GPLikelihood.of(problem, discrepancy, kernel, discrepancy_sd)
    if taken := [name for name in extra if name in problem._parameters or name in problem._derived]:
        raise ValueError(f"The sampler has its own {listed(taken)}. Give yours another name.")
    unknowns = problem._free | extra
    return unknowns, Target(tuple(unknowns), tuple(map(Marginal.of, unknowns.values())), likelihood)

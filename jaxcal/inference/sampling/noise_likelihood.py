"""The likelihood of a simulator that is taken to be right, and priors on its noise."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from numpyro import distributions

from jaxcal.inference.misfit import CorrelatedSquares
from jaxcal.numerics.arrays import Array, namespace
from jaxcal.observations import family as families
from jaxcal.parameters.parameter import Parameter, is_distribution
from jaxcal.problem.model import Model
from jaxcal.problem.problem import Problem

# Closer to Poisson than this, the negative binomial's gamma functions cancel to rounding error.
_LEAST_EXCESS = 1e-4


class NoiseLikelihood(eqx.Module):
    model: Model
    x: Array
    family: families.Family
    data: families.Observations
    covariance: Array | None

    @classmethod
    def of(cls, problem: Problem, model: Model) -> "NoiseLikelihood":
        family, _, _, covariance = problem._scatter
        return cls(model, problem.x, family, problem._observations, covariance)

    def __call__(self, point: Array, unknown: Array) -> Array:
        return self.of_values(self.model(self.x, point), unknown)

    def of_values(self, values: Array, unknown: Array) -> Array:
        """`unknown` holds an sd, dispersion or concentration per output, or nothing."""
        (y, observed, size), family = self.data, self.family
        if self.covariance is not None:
            no_jacobian = jnp.zeros((*values.shape, 1))
            return -CorrelatedSquares(self.data, self.covariance).terms(values, no_jacobian).loss
        eta = family.link(jnp.where(observed, values, y), size)
        if len(unknown) and isinstance(family, families.Poisson):
            # The negative binomial whose variance is that dispersion times its mean.
            concentration = jnp.exp(eta) / jnp.maximum(unknown - 1, _LEAST_EXCESS)
            rows = families.NegativeBinomial().loss(y, eta, concentration, 1.0)
        else:
            rows = family.loss(y, eta, size, self.scale(unknown))
        return -jnp.sum(observed * rows)

    def scale(self, unknown: Array) -> Array:
        """In the terms of `numerics.families`."""
        if not unknown.shape[-1]:
            return np.ones((*unknown.shape[:-1], self.data.y.shape[1]))
        if isinstance(self.family, families.NegativeBinomial):
            return namespace(unknown).maximum(1 / unknown, self.family.scale_range()[0])
        return unknown**2 if isinstance(self.family, families.Normal) else unknown


def noise_unknowns(problem: Problem) -> dict[str, Parameter]:
    """Each output's noise level, unless it is known. Binomial counts have none."""
    noise, (family, _, estimated, _) = problem.noise, problem._scatter
    if is_distribution(getattr(noise, "cov", None)):
        raise ValueError(
            "A sampler takes a known cov, or a prior on sd, but no prior on cov. To estimate "
            "correlated noise, use jc.PosteriorProjection()."
        )
    if not estimated or isinstance(family, families.Binomial):
        return {}
    spreads = data_spreads(problem)
    if isinstance(family, families.Normal):
        name, least, given = "noise_sd", 0.0, getattr(noise, "sd", None)
        defaults = [distributions.HalfCauchy(spread) for spread in spreads]
    elif isinstance(family, families.Poisson):
        name, least, given = "dispersion", 1.0, getattr(noise, "dispersion", None)
        defaults = [_half_cauchy_power(2.0, 1.0)] * len(spreads)
    else:
        name, least, given = "concentration", 0.0, getattr(noise, "concentration", None)
        defaults = [_half_cauchy_power(-2.0, 0.0)] * len(spreads)
    priors = defaults if given is None else _one_per_output(name, given, len(spreads))
    return {
        numbered(name, k, len(priors)): Parameter(least, prior=prior)
        for k, prior in enumerate(priors)
    }


def data_spreads(problem: Problem) -> np.ndarray:
    """Each output's standard deviation, on the scale where its noise is added."""
    (y, observed, size), family = problem._observations, problem._scatter.family
    linked = np.ma.masked_array(family.link(y, size), ~observed)
    spread, level = linked.std(axis=0).data, np.abs(linked.mean(axis=0).data)
    return np.where(spread > 1e-12 * level, spread, np.where(level > 0, level, 1.0))


def numbered(name: str, k: int, count: int) -> str:
    return name if count == 1 else f"{name}[{k}]"


def _half_cauchy_power(power: float, shift: float) -> Any:
    transforms = distributions.transforms
    positive = distributions.constraints.positive
    steps = [transforms.PowerTransform(power), transforms.AffineTransform(shift, 1.0, positive)]
    return distributions.TransformedDistribution(distributions.HalfCauchy(1.0), steps)


def _one_per_output(name: str, prior: Any, outputs: int) -> list[Any]:
    if prior.shape() == ():
        return [prior] * outputs
    if prior.batch_shape != (outputs,) or prior.event_shape:
        raise ValueError(
            f"The prior of {name} has shape {prior.shape()}, but y has {outputs} output(s). Give a "
            "distribution of one number, or of one per output."
        )
    return [_Member(prior, k) for k in range(outputs)]


class _Member(distributions.Distribution):
    """One of a batch of independent distributions."""

    pytree_data_fields = ("batch",)
    pytree_aux_fields = ("index",)

    def __init__(self, batch: Any, index: int) -> None:
        self.batch, self.index = batch, index
        super().__init__(validate_args=False)

    @property
    def support(self) -> Any:  # type: ignore[override]
        def own(bound: Array) -> Array:
            return bound if np.ndim(bound) == 0 else bound[self.index % len(bound)]

        return jax.tree.map(own, self.batch.support)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        return self.batch.sample(key, sample_shape)[..., self.index]

    def log_prob(self, value: Array, intermediates: Any = None) -> Array:
        return self.batch.log_prob(jnp.expand_dims(value, -1))[..., self.index]

"""A problem's posterior, for samplers outside jaxcal."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
import numpyro
from numpyro import distributions

from jaxcal.calibration import check_problem
from jaxcal.gp.kernels import Matern52
from jaxcal.methods.bayesian.bayes.target import Target, read_discrepancy, unknowns_and_target
from jaxcal.numerics.checks import listed
from jaxcal.parameters.parameter import Parameter
from jaxcal.problem.problem import Problem


def numpyro_model(problem: Problem, discrepancy: str | None = None) -> Callable[[], None]:
    """The posterior of `Bayes(discrepancy)`, as a numpyro model that takes no arguments.

    Its sites are the free parameters, the noise's and the error's unknowns, and the derived
    quantities. The likelihood is the factor `log_likelihood`. It may have several modes, so start
    a sampler near the one that a fit finds.
    """
    unknowns, target = _read(problem, discrepancy)
    # Chosen here: inside the model, even a constant bound of a prior would be traced.
    priors = {name: _distribution(parameter) for name, parameter in unknowns.items()}

    def model() -> None:
        values = {name: numpyro.sample(name, prior) for name, prior in priors.items()}
        for name, marginal in zip(priors, target.marginals, strict=True):
            if isinstance(priors[name], _Unsampled):
                numpyro.factor(f"{name}_prior", marginal.log_density(values[name]))
        free = {name: values[name] for name in problem._free}
        for name, value in problem._derive(problem._fixed | free).items():
            numpyro.deterministic(name, value)
        numpyro.factor(
            "log_likelihood", target.log_likelihood(jnp.array([*values.values()], float))
        )

    return model


def log_density(
    problem: Problem, discrepancy: str | None = None
) -> Callable[[Mapping[str, Any]], jax.Array]:
    """The posterior of `Bayes(discrepancy)`, as a function that `jit`, `vmap` and `grad` accept.

    It takes a dict of the same unknowns as `numpyro_model`, in their own units, and gives their log
    density up to a constant: −∞ outside the bounds, or where the simulator fails.
    """
    unknowns, target = _read(problem, discrepancy)

    def density(values: Mapping[str, Any]) -> jax.Array:
        if not isinstance(values, Mapping) or values.keys() != unknowns.keys():
            given = listed(values) if isinstance(values, Mapping) else type(values).__name__
            raise ValueError(f"The density takes a dict of {listed(unknowns)}; got {given}.")
        return _density(target, jnp.array([values[name] for name in unknowns], float))

    return density


@eqx.filter_jit
def _density(target: Target, values: jax.Array) -> jax.Array:
    prior = target.log_prior(values)
    inside = jnp.stack(
        [jnp.clip(v, m.low, m.high) for v, m in zip(values, target.marginals, strict=True)]
    )
    return prior + target.log_likelihood(inside)


def _read(problem: Problem, discrepancy: Any) -> tuple[Mapping[str, Parameter], Target]:
    check_problem(problem)
    return unknowns_and_target(problem, read_discrepancy(discrepancy), Matern52())


def _distribution(parameter: Parameter) -> Any:
    """The parameter's prior; or only its support, if numpyro has no distribution for it."""
    low, high, prior = parameter.low, parameter.high, parameter.prior
    if prior is not None and (low, high) == Parameter(prior=prior)._bounds:
        return prior
    if prior is None and math.isfinite(low + high) and (low > 0 or not parameter.log):
        kind = distributions.LogUniform if parameter.log else distributions.Uniform
        return kind(low, high)
    constraints = distributions.constraints
    support = {
        (True, True): constraints.interval(low, high),
        (True, False): constraints.greater_than(low),
        (False, True): constraints.less_than(high),
        (False, False): constraints.real,
    }[math.isfinite(low), math.isfinite(high)]
    return _Unsampled(support, (), ())


class _Unsampled(distributions.ImproperUniform):
    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> NoReturn:
        raise NotImplementedError(
            "numpyro cannot draw from a prior that is flat without bounds, or is cut by bounds. "
            "For prior predictions, give a distribution alone, such as TruncatedNormal."
        )

"""A problem's posterior, for samplers outside jaxcal."""

from collections.abc import Callable, Mapping
from typing import Any, NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import distributions

from jaxcal.gp.kernels import Matern52
from jaxcal.methods.bayesian.bayes.target import Target, posterior_of, read_discrepancy
from jaxcal.numerics.checks import listed
from jaxcal.numerics.tracing import Traced, trace
from jaxcal.parameters.effects import Hierarchy, expanded, in_order
from jaxcal.parameters.parameter import Parameter, support_of
from jaxcal.parameters.shapes import Shape
from jaxcal.problem.derived import derive
from jaxcal.problem.problem import Problem
from jaxcal.problem.spec import ProblemSpec, spec_of


def numpyro_model(problem: Problem, discrepancy: str | None = None) -> Callable[[], None]:
    """The posterior of `Bayes(discrepancy)`, as a numpyro model that takes no arguments.

    Its sites are the free parameters, the noise's and the error's unknowns, and the derived
    quantities. A pytree's site is one vector. The likelihood is the factor `log_likelihood`.
    It may have several modes, so start a sampler near the one that a fit finds.
    """
    sampled, target = _read(problem, discrepancy)
    shapes, unknowns = sampled.space.shapes, sampled.free | sampled.extra
    effects = {name: unknowns.pop(name) for name in sampled.space.effects}
    # Chosen here: inside the model, even a constant bound of a prior would be traced.
    priors = {name: _distribution(name, one, shapes[name].shape) for name, one in unknowns.items()}

    def draw(name: str, prior: Any) -> Any:
        value = numpyro.sample(name, expanded(prior, shapes[name].shape))
        if isinstance(prior, _Unsampled):
            given, log = unknowns[name].prior, unknowns[name].log
            flat = -jnp.log(value) if log else 0.0
            numpyro.factor(
                f"{name}_prior", jnp.sum(flat if given is None else given.log_prob(value))
            )
        return shapes[name].build(jnp.ravel(value))

    def model() -> None:
        values = {name: draw(name, prior) for name, prior in priors.items()}
        values = in_order(effects, sampled.fixed | values, draw)
        p = {name: values[name] for name in sampled.parameters}
        for name, function in sampled.derived.items():
            numpyro.deterministic(name, derive(name, function, p))
        numpyro.factor("log_likelihood", target.log_likelihood(jnp.asarray(shapes.join(values))))

    return model


def log_density(
    problem: Problem, discrepancy: str | None = None
) -> Callable[[Mapping[str, Any]], jax.Array]:
    """The posterior of `Bayes(discrepancy)`, as a function that `jit`, `vmap` and `grad` accept.

    It takes a dict of the same unknowns as `numpyro_model`, in their own units, and gives their log
    density up to a constant: −∞ outside the bounds, or where the simulator fails.
    """
    sampled, target = _read(problem, discrepancy)
    space, names = sampled.space, sampled.space.shapes.slices.keys()
    hierarchy = Hierarchy({name: sampled.free[name] for name in space.effects}, space.shapes)
    of_effects = (
        trace(hierarchy.log_density, target.prior.fixed, space.unit) if space.effects else None
    )

    def density(values: Mapping[str, Any]) -> jax.Array:
        if not isinstance(values, Mapping) or values.keys() != names:
            given = listed(values) if isinstance(values, Mapping) else type(values).__name__
            raise ValueError(f"The density takes a dict of {listed(names)}; got {given}.")
        return _density(target, of_effects, space.shapes.join(values))

    return density


@eqx.filter_jit
def _density(target: Target, of_effects: Traced | None, values: jax.Array) -> jax.Array:
    prior, (low, high) = target.prior, target.prior.space.bounds
    inside = jnp.where(values < low, low, jnp.where(values > high, high, values))
    total = prior.log_density(values) + target.log_likelihood(inside)
    total += 0.0 if of_effects is None else of_effects(prior.fixed, values)
    return jnp.where(jnp.isnan(total), -jnp.inf, total)


def _read(problem: Problem, discrepancy: Any) -> tuple[ProblemSpec, Target]:
    return posterior_of(
        spec_of(problem, either_kind=False), read_discrepancy(discrepancy), Matern52()
    )


def _distribution(name: str, parameter: Parameter, shape: Shape) -> Any:
    """The parameter's prior; or only its support, if numpyro has no distribution for it."""
    low, high, prior = parameter.low, parameter.high, parameter.prior
    if prior is not None and np.all((low == support_of(prior)[0]) & (high == support_of(prior)[1])):
        return prior
    has_low, has_high = np.isfinite(low), np.isfinite(high)
    if np.ptp(1 * has_low) or np.ptp(1 * has_high):
        raise ValueError(
            f"numpyro gives all the elements of {name!r} one kind of support. Make their bounds "
            "all finite or all infinite, or use jc.log_density."
        )
    if prior is None and np.all(has_low & has_high & ((low > 0) | (not parameter.log))):
        kind = distributions.LogUniform if parameter.log else distributions.Uniform
        return kind(low, high)
    constraints = distributions.constraints
    support = {
        (True, True): constraints.interval(low, high),
        (True, False): constraints.greater_than(low),
        (False, True): constraints.less_than(high),
        (False, False): constraints.real,
    }[bool(np.all(has_low)), bool(np.all(has_high))]
    return _Unsampled(support, shape, ())


class _Unsampled(distributions.ImproperUniform):
    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> NoReturn:
        raise NotImplementedError(
            "numpyro cannot draw from a prior that is flat without bounds, or is cut by bounds. "
            "For prior predictions, give a distribution alone, such as TruncatedNormal."
        )

"""Random effects: parameters whose prior is a function of the other parameters.

Methods move in *standardised* effects z. Where the prior has a location and a scale, the effect is
location + scale · z and the law of z does not depend on them. That is the non-centred form of
Papaspiliopoulos, Roberts and Sköld (2007), which has no funnel and allows a scale of zero. Under
any other prior, z is the effect mapped onto the whole real line.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxcal.numerics import linalg
from jaxcal.numerics.arrays import Array, is_traced
from jaxcal.numerics.autodiff import value_and_jacobian
from jaxcal.numerics.checks import listed, suggestion
from jaxcal.parameters.parameter import Parameter, support_of
from jaxcal.parameters.shapes import Shape, Shapes

_LOCATION_SCALE = ("Normal", "Cauchy", "Logistic", "Gumbel", "StudentT")


class _Known(dict[str, Any]):
    """The values so far. Asking for an effect that is still to come raises `KeyError`."""

    pending: Mapping[str, Any] = {}

    def get(self, name: str, default: Any = None) -> Any:
        return self[name] if name in self.pending else super().get(name, default)


def in_order(
    effects: Mapping[str, Parameter], p: Mapping[str, Any], value: Callable[[str, Any], Any]
) -> dict[str, Any]:
    """`p` with each effect's `value(name, prior)` added, once all that its prior reads is known."""
    known = _Known({name: one for name, one in p.items() if name not in effects})
    known.pending = pending = dict(effects)
    while count := len(pending):
        for name, parameter in list(pending.items()):
            try:
                prior = parameter.prior(known)
            except KeyError as error:
                if (wanted := next(iter(error.args), None)) in pending:
                    continue
                raise ValueError(
                    f"The prior of {name!r} asks for {wanted!r}, which is not in parameters. "
                    + suggestion(wanted, [*known, *pending])
                ) from error
            known[name] = value(name, prior)
            del pending[name]
        if len(pending) == count:
            raise ValueError(f"The priors of {listed(pending)} depend on each other in a circle.")
    return dict(known)


def resolved(
    effects: Mapping[str, Parameter], others: Shapes, fixed: Mapping[str, Any]
) -> dict[str, Parameter]:
    """The effects with their shapes and bounds, found by tracing their priors."""
    found = {}

    def look_at(name: str, prior: Any) -> Array:
        try:
            found[name] = _with_support(effects[name], prior)
        except ValueError as error:
            raise ValueError(f"Parameter {name!r}: {error}") from None
        return jnp.zeros(found[name].shape)

    def look(flat: Array) -> None:
        in_order(effects, {**fixed, **others.split(flat)}, look_at)

    try:
        jax.eval_shape(look, np.zeros(len(others.names)))
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError):
        raise TypeError(
            f"The prior of {next(name for name in effects if name not in found)!r} uses NumPy, "
            "math or a Python `if` on a parameter, which JAX cannot trace: use jax.numpy."
        ) from None
    return found


def _with_support(parameter: Parameter, prior: Any) -> Parameter:
    # An end that moves with other parameters is no bound.
    ends = zip(support_of(prior), (-math.inf, math.inf), strict=True)
    low, high = (far if is_traced(end) else np.asarray(end, float) for end, far in ends)
    if prior.support.is_discrete:
        raise ValueError("a random effect must be continuous. Give it a continuous prior.")
    is_cut = np.any(parameter.low > low) or np.any(parameter.high < high)
    if is_cut or parameter.log or parameter.start is not None:
        raise ValueError(
            "a random effect takes no bounds, start or log of its own. For bounds, give a prior "
            "that has them, such as TruncatedNormal."
        )
    shape = prior.shape() if parameter.shape is None else parameter.shape
    if prior.shape() not in ((), shape, shape[-len(prior.shape()) :]):
        raise ValueError(f"its prior has shape {prior.shape()}, but it has shape {shape}.")
    return replace(parameter, low=low, high=high, shape=shape)


class DataInformation(NamedTuple):
    """What the data say of the effects, as a normal likelihood. It is zero for other elements."""

    precision: Float[Array, "p p"]
    weighted_mean: Float[Array, " p"]  # that precision times the mean


class Recentred(NamedTuple):
    mixed: Float[Array, " p"]
    log_jacobian: Array
    location: Float[Array, " p"]  # of the effects' priors
    scale: Float[Array, "p p"]


@dataclass(frozen=True, eq=False)
class Hierarchy:
    """The random effects among all the free parameters. Its methods are traced, and then run."""

    effects: Mapping[str, Parameter]
    shapes: Shapes

    def from_standard(self, fixed: Any, mixed: Float[Array, " p"]) -> tuple[Array, Array]:
        """The values, from a vector that has z in place of each effect; and z's log density."""
        given, terms = self.shapes.split(mixed), []

        def value(name: str, prior: Any) -> Array:
            law, constrain, shift = _standardised(prior, self.effects[name].shape)
            inner = constrain(given[name])
            volume = constrain.log_abs_det_jacobian(given[name], inner)
            terms.append(jnp.sum(law.log_prob(inner)) + jnp.sum(volume))
            return shift(inner)

        return self.shapes.join(in_order(self.effects, fixed | given, value)), sum(terms)

    def recentre(self, fixed: Any, data: DataInformation, mixed: Float[Array, " p"]) -> Recentred:
        """From effects that are standardised given the data too, to z.

        If the data measure effects with precision D, then given their prior's location and scale
        S, z is about normal with precision I + Sᵀ D S. Taking that law out as well leaves a sampler
        no funnel, whether the data say much or little.
        """
        given, places = self.shapes.split(mixed), self.shapes.slices
        found = Recentred(
            mixed, jnp.zeros(()), jnp.zeros_like(mixed), jnp.zeros_like(data.precision)
        )

        def value(name: str, prior: Any) -> Array:
            nonlocal found
            own, shape = places[name], self.effects[name].shape
            location, scale = _location_and_scale(prior, shape)
            gap = data.weighted_mean[own] - data.precision[own, own] @ location
            z, log_jacobian = _given_data(mixed[own], scale, data.precision[own, own], gap)
            found = Recentred(
                found.mixed.at[own].set(z),
                found.log_jacobian + log_jacobian,
                found.location.at[own].set(location),
                found.scale.at[own, own].set(scale if scale.ndim == 2 else jnp.diag(scale)),
            )
            _, constrain, shift = _standardised(prior, shape)
            return shift(constrain(z.reshape(shape)))

        in_order(self.effects, fixed | given, value)
        return found

    def draw_standard(self, key: Array, fixed: Any, values: Float[Array, " p"]) -> Array:
        """`values`, with a draw of z in place of each effect."""
        mixed = self.shapes.split(values)
        keys = dict(zip(self.effects, jax.random.split(key, len(self.effects)), strict=True))

        def value(name: str, prior: Any) -> Array:
            law, constrain, shift = _standardised(prior, self.effects[name].shape)
            mixed[name] = constrain.inv(inner := law.sample(keys[name]))
            return shift(inner)

        in_order(self.effects, fixed | mixed, value)
        return self.shapes.join(mixed)

    def log_density(self, fixed: Any, values: Float[Array, " p"]) -> Array:
        """Of the effects themselves, given the other parameters."""
        p = fixed | self.shapes.split(values)
        priors = {name: one.prior(p) for name, one in self.effects.items()}
        return sum(jnp.sum(prior.log_prob(p[name])) for name, prior in priors.items())


def expanded(prior: Any, shape: Shape) -> Any:
    """`prior`, repeated so that one draw has this shape."""
    return prior.expand(shape[: len(shape) - prior.event_dim])


def _given_data(white: Array, scale: Array, precision: Array, gap: Array) -> tuple[Array, Array]:
    """z from white noise, and the log determinant. `scale` is a vector if it is diagonal."""
    if scale.ndim == 1:
        variance = 1 / (1 + scale**2 * jnp.diag(precision))
        return variance * scale * gap + jnp.sqrt(variance) * white, jnp.sum(jnp.log(variance)) / 2
    root = linalg.cholesky(jnp.eye(len(scale)) + scale.T @ precision @ scale)
    z = linalg.whiten(root, linalg.whiten(root, gap @ scale) + white, transpose=True)
    return z, -linalg.half_log_determinant(root)


def _location_and_scale(prior: Any, shape: Shape) -> tuple[Array, Array]:
    """Flattened, and before any transform such as exp; zeros for a prior that has none."""
    kind, zero = type(prior).__name__, jnp.zeros(math.prod(shape))
    if hasattr(prior, "transforms") or kind in ("ExpandedDistribution", "Independent"):
        return _location_and_scale(prior.base_dist, shape)
    if kind in _LOCATION_SCALE:
        return jnp.broadcast_to(prior.loc, shape).ravel(), jnp.broadcast_to(
            prior.scale, shape
        ).ravel()
    if kind in ("GaussianRandomWalk", "MultivariateNormal"):
        shift = _standardised(prior, shape)[2]
        return value_and_jacobian(lambda z: shift(z.reshape(shape)).ravel(), zero)
    return zero, zero


def _standardised(prior: Any, shape: Shape) -> tuple[Any, Any, Callable[[Array], Array]]:
    """`law`, `constrain` and `shift`: the effect is shift(constrain(z)), and constrain(z) ~ law."""
    from numpyro import distributions as dist

    normal, same = dist.Normal().expand(shape), dist.transforms.IdentityTransform()
    if isinstance(prior, dist.ExpandedDistribution | dist.Independent):
        return _standardised(prior.base_dist, shape)
    if isinstance(prior, dist.TransformedDistribution):
        law, constrain, shift = _standardised(prior.base_dist, shape)
        return (
            law,
            constrain,
            lambda z: dist.transforms.ComposeTransform(prior.transforms)(shift(z)),
        )
    if isinstance(prior, dist.GaussianRandomWalk):
        return normal, same, lambda z: jnp.cumsum(z, -1) * jnp.expand_dims(prior.scale, -1)
    if isinstance(prior, dist.MultivariateNormal):
        return normal, same, lambda z: prior.loc + (prior.scale_tril @ z[..., None])[..., 0]
    if type(prior).__name__ in _LOCATION_SCALE:
        law = type(prior)(*[prior.df] if hasattr(prior, "df") else [])
        return law.expand(shape), same, lambda z: prior.loc + prior.scale * z
    return expanded(prior, shape), dist.biject_to(prior.support), lambda value: value

"""Any built-in noise as normal noise on its link's scale, near a given mean.

This is the working response of iteratively reweighted least squares (McCullagh and Nelder 1989),
and one step of Laplace's approximation.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxcal.numerics.arrays import Array, epsilon, float_type, is_traced, namespace, to_host
from jaxcal.numerics.compiling import Plain, compiled
from jaxcal.observations.family import Family, Observations
from jaxcal.observations.model import ObservationModel, Table

_FLOOR = 0.05  # of a count
_NEWTON_STEPS = 12
FEW = 2  # values, which cannot show their own noise


class Link(Plain):
    """The family's link, of a count plus `floor`, so that a simulator may give a mean of zero."""

    family: Family
    floor: Float[Array, " q"]

    @classmethod
    def of(cls, model: ObservationModel) -> "Link":
        (y, observed, _), xp = model.data, namespace(model.data)
        average = (xp.sum(observed * y, axis=0) + 1) / xp.maximum(observed.sum(axis=0), 1)
        return cls(model.family, model.family.counts * _FLOOR * average / (1 + average))

    def __call__(self, mean: Table, size: Table) -> Table:
        return self.family.link(self.possible(mean, size) + self.floor, self.widened(size))

    def linearise(self, means: Table, jacobian: Array, size: Table) -> tuple[Table, Array]:
        """Simulated values and their Jacobian, on the link's scale."""
        eta, ispossible = self(means, size), self.possible(means, size) == means
        return eta, (ispossible / self.mean_derivative(eta, size))[..., None] * jacobian

    def mean(self, eta: Table, size: Table) -> Table:
        return self.family.mean(eta, self.widened(size)) - self.floor

    def mean_derivative(self, eta: Table, size: Table) -> Table:
        return self.family.mean_derivative(eta, self.widened(size))

    def variance(self, eta: Table, size: Table, scale: Array) -> Table:
        """Of the working response."""
        return 1 / self.family.information(eta, self.widened(size), scale)

    def widened(self, size: Table) -> Table:
        return size + 2 * self.floor * self.family.has_trials

    def possible(self, mean: Table, size: Table) -> Table:
        most = size if self.family.has_trials else np.inf
        return namespace(mean, size).clip(mean, self.family.least_mean, most)


class Working(NamedTuple):
    """The data as normal observations of the linked mean.

    Attributes:
        precision: Zero for a missing value.
        dof: What each row adds to the degrees of freedom. It is below 1 for a count whose mean is
            near zero, and for a censored value.
    """

    response: Table
    precision: Table
    dof: Table


def working_data(model: ObservationModel, link: Link, eta: Table, scale: Array) -> Working:
    (y, observed, size), xp = model.data, namespace(model.data, eta, scale)
    if not model.has_link:
        return _on_host(_from_density(model, link, eta, scale))
    dof = observed * 1.0
    if model.family.counts:
        mean = link.mean(eta, size)
        response = eta + (y - mean) / link.mean_derivative(eta, size)
        for count in [mean, size - mean][: 1 + model.family.has_trials]:
            dof = dof * xp.maximum(count, 0.0) / (xp.maximum(count, 0.0) + link.floor)
    else:
        response = link(y, size)
    precision = observed / link.variance(eta, size, scale)
    return Working(xp.where(observed, response, 0.0), precision, dof)


def first_latent(data: Observations, link: Link, means: Table) -> Table:
    """The linked means, kept near any counts, since Newton's method overshoots from afar."""
    (y, observed, size), xp = data, namespace(data, means)
    means = xp.where(observed, means, y)
    if link.family.counts:
        most = size - 0.3 * (size - y) if link.family.has_trials else 3 * y + 2
        means = xp.clip(means, 0.3 * y, most)
    return link(means, size)


def least_scale(model: ObservationModel, link: Link, guesses: bool) -> Float[Array, " q"]:
    """That of exactly Poisson or binomial counts; or else of rounding error.

    Beside other data, an output of one or two values would be fitted exactly and then trusted
    without limit. If this `guesses`, their sd is at least a tenth of their size.
    """
    (y, observed, size), family, xp = model.data, model.family, namespace(model.data)
    if family.counts:
        return np.full(y.shape[1], (family.scale_range() or (1.0,))[0])
    eta, count = link(y, size), observed.sum(axis=0)
    rounding = xp.mean((10 * epsilon() * eta) ** 2 * observed, axis=0)
    tenth = xp.max(observed * (y / link.mean_derivative(eta, size) / 10) ** 2, axis=0)
    return rounding + guesses * (count <= FEW) * tenth + np.finfo(float_type()).tiny ** 0.5


def first_scale(model: ObservationModel, link: Link, eta: Table, least: Array) -> Array:
    """From the residuals about a pilot fit, which may be far from the truth."""
    (y, _, size), family, xp = model.data, model.family, namespace(model.data, eta)
    if not model.estimated:
        return np.ones(y.shape[1])
    if family.has_link:
        shifted = Observations(y + link.floor, is_exact(model), link.widened(size))
        scale = family.moment_scale(shifted, eta, xp.maximum(shifted.observed.sum(axis=0), 1))
    else:  # heavy tails
        scale = 2 * median(family.residual(y, eta, size) ** 2 * size, is_exact(model))
    return xp.maximum(scale, least)


def is_exact(model: ObservationModel) -> Array:
    """Which values are neither missing nor censored."""
    return model.data.observed & (model.censored is None or model.censored == 0)


def median(values: Table, used: Array) -> Float[Array, " q"]:
    """Of the used entries in each column, the upper one of two; zero if there are none."""
    xp, count = namespace(values, used), used.sum(axis=0)
    ordered = xp.sort(xp.where(used, values, np.inf), axis=0)
    return xp.where(count > 0, xp.take_along_axis(ordered, count[None] // 2, axis=0)[0], 0.0)


def likeliest_scale(
    model: ObservationModel, link: Link, eta: Table, scale: Array, spent: Array, least: Array
) -> Float[Array, " q"]:
    """For noise with no variance function: given the means, which took `spent` dof to fit."""
    return _on_host(_likeliest_scale(model, link, eta, scale, spent, least))


def _on_host(tree: Array) -> Array:
    return tree if is_traced(tree) else jax.tree.map(lambda a: a.astype(float), to_host(tree))


def _log_density(model: ObservationModel, link: Link, eta: Table, scale: Array) -> Table:
    setting = scale ** (1 / model.family.power) if model.estimated else None
    means = link.mean(eta, model.data.size) + link.floor / 1e3
    return model.log_density(jnp.maximum(means, 0.0) if link.family.counts else means, setting, {})


@compiled
def _from_density(model: ObservationModel, link: Link, eta: Table, scale: Array) -> Working:
    """As Huber's (1981) pseudo-observations, with the rows' average curvature for their own."""
    observed, size = model.data.observed, model.data.size
    gradient = jax.grad(lambda eta: _log_density(model, link, eta, scale).sum())
    score, second = jax.jvp(gradient, (eta,), (jnp.ones_like(eta),))
    expected = observed / link.variance(eta, size, scale)
    exact = is_exact(model)
    curvature = jnp.where(observed, -second / jnp.where(observed, expected, 1.0), 0.0)
    average = jnp.sum(exact * curvature, axis=0) / jnp.maximum(exact.sum(axis=0), 1)
    average = jnp.maximum(average, 0.3)
    # A censored value's curvature is what it says of the mean, and may be next to nothing.
    share = jnp.where(exact, average, jnp.maximum(curvature, 0.0) + jnp.abs(curvature) / 10)
    precision = expected * (share + 1e-6)
    response = eta + score / jnp.where(observed, precision, 1.0)
    return Working(jnp.where(observed, response, 0.0), precision, observed * share / average)


@compiled
def _likeliest_scale(
    model: ObservationModel, link: Link, eta: Table, scale: Array, spent: Array, least: Array
) -> Array:
    def log_likelihood(logs: Array) -> Array:
        return _log_density(model, link, eta, jnp.exp(logs)).sum() + spent @ logs / 2

    def newton(logs: Array, _: None) -> tuple[Array, None]:
        first, second = jax.jvp(jax.grad(log_likelihood), (logs,), (jnp.ones_like(logs),))
        step = first / jnp.maximum(-second, jnp.abs(first) / 2 + 1e-9)
        return jnp.maximum(logs + step, jnp.log(least)), None

    return jnp.exp(jax.lax.scan(newton, jnp.log(scale), length=_NEWTON_STEPS)[0])

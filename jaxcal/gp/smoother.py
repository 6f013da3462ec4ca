"""The latent-GP smoother: a nonparametric estimate of the mean, tuned automatically.

link(mean) = intercept + a Gaussian process. With Poisson counts its mode is kernel Poisson
regression. Hyperparameters are the vector [log length scales, log amplitude, log noise scale], in
units where the sites span the unit cube and the linked data have standard deviation 1.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxcal.gp import low_rank
from jaxcal.gp.hyperprior import FLEXIBLE, WEAK
from jaxcal.gp.kernels import Kernel
from jaxcal.gp.laplace import Laplace, LatentModel
from jaxcal.numerics import designs, linalg
from jaxcal.numerics.arrays import Array, epsilon, select
from jaxcal.numerics.compiling import compiled
from jaxcal.numerics.optimise.descent import Box, GradientObjective
from jaxcal.numerics.optimise.driver import Plan, minimise
from jaxcal.numerics.optimise.optax_descents import LBFGS
from jaxcal.observations.family import Family, Observations

_INTERCEPT_SD, _TREND_SD = 30.0, 3.0  # in standard deviations of the data: as good as flat
_LEAST_AMPLITUDE = 0.75
_LONGEST = 100.0
_SCREENED, _STARTS, _MAX_STEPS = 16, 2, 200
_PEARSON_ROUNDS = 3


class Layout(eqx.Module):
    """What the smoother needs of x. It does not depend on y, so it is built once, in NumPy.

    Attributes:
        kernel: The kind of kernel, without a length scale.
        corner, width: The sites' bounding box, which `to_unit` maps to the unit cube.
        sites: The distinct x, in the unit cube.
        site: The index of each row's site.
        knots: The inducing points: the sites, or an evenly spread subset of them.
        lengths: Bounds on the log length scales.
    """

    kernel: Kernel
    corner: Float[Array, " d"]
    width: Float[Array, " d"]
    sites: Float[Array, "sites d"]
    site: Int[Array, " n"]
    knots: Float[Array, "knots d"]
    lengths: Box

    def __init__(self, kernel: Kernel, sites: np.ndarray, site: np.ndarray, rank: int) -> None:
        sites = sites.reshape(len(sites), -1)
        self.corner, self.width = designs.bounding_box(sites)
        self.sites, self.site = self.to_unit(sites), site
        self.knots = designs.spread_subset(self.sites, rank)
        self.kernel = type(kernel)()
        if kernel.length_scale is None:
            # Any shorter, and the process could pass for noise and say nothing between sites.
            shortest = np.clip(2 * designs.typical_spacing(self.knots), 1e-3, 0.1)
            low, high = np.full_like(self.width, shortest), np.full_like(self.width, _LONGEST)
        else:
            low = high = kernel._lengths(len(self.width)) / self.width
        self.lengths = Box(np.log(low), np.log(high))

    def to_unit(self, x: Float[Array, "n ..."]) -> Float[Array, "n d"]:
        return (x.reshape(len(x), -1) - self.corner) / self.width


class Basis(eqx.Module):
    """Nyström features of the prior (Williams and Seeger 2001), followed by a linear trend.

    The process's features are φ(x) = amplitude · L⁻¹ k(knots, x). Their inner products equal the
    prior covariance at the knots, and approximate it between them.

    Attributes:
        root: L, the Cholesky factor of the knots' correlations.
        amplitude: The process's standard deviation.
        trend_sds: The prior standard deviations of the intercept, then of each input's slope.
    """

    kernel: Kernel
    knots: Float[Array, "knots d"]
    root: Float[Array, "knots knots"]
    amplitude: Float[Array, ""]
    trend_sds: Float[Array, " 1+d"]

    def __init__(self, layout: Layout, hyper: Array, data_sd: Array, trend: Array) -> None:
        self.kernel = type(layout.kernel)(jnp.exp(hyper[:-2]))
        self.knots = layout.knots
        count = len(self.knots)
        jitter = max(1e-10, count * epsilon()) * jnp.eye(count)
        self.root = linalg.cholesky(self.kernel(self.knots) + jitter)
        self.amplitude = data_sd * jnp.exp(hyper[-2])
        slope_sds = [_TREND_SD * trend] * len(hyper[:-2])
        self.trend_sds = data_sd * jnp.array([_INTERCEPT_SD, *slope_sds])

    def __call__(self, unit: Float[Array, "n d"]) -> Float[Array, "n rank"]:
        process = linalg.whiten(self.root, self.kernel(self.knots, unit)).T
        trend = jnp.column_stack([jnp.ones(len(unit)), unit - 0.5]) * self.trend_sds
        return jnp.column_stack([self.amplitude * process, trend])

    def residual_variance(self, features: Float[Array, "n rank"]) -> Float[Array, " n"]:
        """The prior variance that these rows of features leave out. It is zero at the knots."""
        return self.amplitude**2 - jnp.sum(features[:, : len(self.knots)] ** 2, axis=1)


class Smooth(eqx.Module):
    """One smoothed output: the posterior of the latent function. Points are in the unit cube.

    Attributes:
        offset: The prior mean of the latent function.
        coefficients: The posterior mode of the basis's coefficients.
        factor: The lower Cholesky factor of their posterior precision.
        scale: The noise model's scale.
        dof: The residual degrees of freedom: observations less the trace of the hat matrix.
        at_sites: The latent function at the sites.
        converged: Whether the search for hyperparameters converged.
    """

    basis: Basis
    offset: Float[Array, ""]
    coefficients: Float[Array, " rank"]
    factor: Float[Array, "rank rank"]
    scale: Float[Array, ""]
    dof: Float[Array, ""]
    at_sites: Float[Array, " sites"]
    converged: Bool[Array, ""]

    def latent(self, unit: Float[Array, "n d"]) -> Float[Array, " n"]:
        return self.offset + self.basis(unit) @ self.coefficients

    def moments(self, unit: Float[Array, "n d"]) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
        """The latent function's mean and variance, point by point."""
        features = self.basis(unit)
        residual = jnp.maximum(self.basis.residual_variance(features), 0.0)
        variance = low_rank.variance(self.factor, features) + residual
        return self.offset + features @ self.coefficients, variance

    def functionals(
        self, unit: Array, loadings: Float[Array, "n K"], sites: Array
    ) -> tuple[Array, Array]:
        """The posterior covariances of K linear functionals, `loadings.T @ latent(unit)`.

        It returns their `(K, K)` covariance, with the prior variance that the features leave out,
        and their `(sites, K)` covariance with the latent function at `sites`.
        """
        projected = self.basis(unit).T @ loadings
        whitened = linalg.whiten(self.factor, projected)
        # Row by row: the nodes' full correlation matrix may not fit in memory.
        correlated = jax.lax.map(
            lambda point: self.basis.kernel(point[None], unit)[0] @ loadings, unit, batch_size=256
        )
        of_knots = projected[: len(self.basis.knots)]
        residual = self.basis.amplitude**2 * loadings.T @ correlated - of_knots.T @ of_knots
        # That difference cannot be negative, except by rounding.
        eigenvalues, vectors = jnp.linalg.eigh(residual)
        residual = vectors * jnp.maximum(eigenvalues, 0.0) @ vectors.T
        back = linalg.whiten(self.factor, whitened, transpose=True)
        return whitened.T @ whitened + residual, self.basis(sites) @ back


@compiled
def stacked_moments(smooths: Smooth, unit: Array) -> tuple[Array, Array]:
    """The latent mean and variance, each `(n, q)`, of smooths that are stacked by output."""
    mean, variance = jax.lax.map(lambda smooth: smooth.moments(unit), smooths)
    return mean.T, variance.T


class Smoother(eqx.Module):
    """The smoother's settings; call it on one output's observations."""

    layout: Layout
    family: Family
    estimates_scale: Any
    cross_validate: bool = False
    # Whether weak structure may be flattened away. That suits prediction, but a calibration would
    # then be sure of a flatness that the data cannot show. Otherwise there is a linear trend, and
    # the amplitude cannot fall far below the standard deviation of the data.
    shrinks: Any = False

    def __post_init__(self) -> None:
        # Flags that are arrays are traced, so that a method which smooths twice compiles once.
        self.shrinks = np.asarray(self.shrinks)
        if self.family.is_gaussian:
            self.estimates_scale = np.asarray(self.estimates_scale)

    @compiled
    def each(self, data: Observations) -> Smooth:
        """The smooths of the columns of `(n, q)` data, stacked."""
        return jax.lax.map(self.__call__, jax.tree.map(jnp.transpose, data))

    def __call__(self, data: Observations) -> Smooth:
        tuning = _Tuning(self, data, _units(self.family, data, self.estimates_scale))
        plan = tuning.plan()
        # The first round takes the noise scale from the marginal likelihood. For quasi-likelihoods
        # that is biased at small counts, so later rounds tune again at Pearson's estimate.
        rounds = 1 + _PEARSON_ROUNDS * (self.family.is_quasi and self.estimates_scale)

        def tune(plan: Plan, _: None) -> tuple[Plan, Smooth]:
            search = minimise(tuning, plan, LBFGS())
            fit = tuning.smooth(search.point, search.ends.converged[search.best])
            if rounds == 1:
                return plan, fit
            eta = fit.at_sites[self.layout.site]
            pearson = self.family.moment_scale(data, eta, jnp.maximum(fit.dof, 1.0))
            box = Box(*(bound.at[-1].set(jnp.log(pearson)) for bound in plan.box))
            candidates = plan.candidates.at[0].set(search.point)
            return plan._replace(box=box, candidates=candidates, screened=0, starts=1), fit

        fits = jax.lax.scan(tune, plan, length=rounds)[1]
        return jax.tree.map(lambda part: part[-1], fits)


class _Units(NamedTuple):
    centre: Array
    sd: Array
    scale: Array  # the unit of the noise scale
    scales: Box  # bounds on its logarithm, in that unit


def _units(family: Family, data: Observations, estimates_scale: Any) -> _Units:
    """The linked data's mean and standard deviation, so that their units cannot change the fit."""
    count = jnp.sum(data.observed)
    share = data.observed / count
    guess = family.guess(data.y, data.size)
    centre = share @ guess
    variance = share @ (guess - centre) ** 2
    of_mean = 1 / jnp.sum(data.observed * family.information(guess, data.size, 1.0))
    variance += jnp.where(family.is_gaussian & estimates_scale, 0.0, of_mean)
    variance = jnp.where(variance > 0, variance, jnp.where(centre == 0, 1.0, epsilon() * centre**2))

    scale, low, high = 1.0, 1.0, 1.0
    if family.is_gaussian:
        estimated = (variance * (share @ data.size), 1e-2 * epsilon() ** 0.5, 4.0)
        scale, low, high = select(estimates_scale, estimated, (scale, low, high))
    elif estimates_scale and (scales := family.scale_range()):
        low, high = scales
    elif estimates_scale:
        high = 4 * family.moment_scale(data, jnp.full_like(guess, centre), count)
    return _Units(centre, jnp.sqrt(variance), scale, Box(jnp.log(low), jnp.log(high)))


class _Tuning(GradientObjective):
    """Minus the log posterior of the hyperparameters, by marginal likelihood or leave-one-out."""

    smoother: Smoother
    data: Observations
    units: _Units

    def posterior(self, hyper: Array) -> tuple[Basis, Laplace]:
        layout, units = self.smoother.layout, self.units
        basis = Basis(layout, hyper, units.sd, ~self.smoother.shrinks)
        scale = units.scale * jnp.exp(hyper[-1])
        features = basis(layout.sites)
        model = LatentModel(
            self.smoother.family, self.data, layout.site, scale, units.centre, features
        )
        return basis, Laplace(model)

    def loss(self, hyper: Array) -> Array:
        laplace = self.posterior(hyper)[1]
        loss = laplace.held_out_loss() if self.smoother.cross_validate else laplace.marginal_loss()
        return loss + select(self.smoother.shrinks, WEAK, FLEXIBLE).loss(hyper)

    def count(self) -> Array:
        return jnp.sum(self.data.observed)

    def plan(self) -> Plan:
        """The bounds on the hyperparameters, and a Sobol design of them to screen for starts."""
        lengths, scales = self.smoother.layout.lengths, self.units.scales

        def corner(length: Array, amplitude: Array, scale: Array) -> Array:
            return jnp.concatenate([length, jnp.array([jnp.log(amplitude), scale])])

        least = jnp.where(self.smoother.shrinks, 1e-2, _LEAST_AMPLITUDE)
        box = Box(*map(corner, lengths, (least, 1e3), scales))
        # Screen the likely part of the box, with one length scale for all inputs.
        near = corner(
            lengths.low, jnp.maximum(least, 0.3), jnp.maximum(scales.low, scales.high - 12)
        )
        far = corner(jnp.minimum(lengths.high, 0.5), 5.0, jnp.maximum(scales.low, scales.high - 2))
        unit = designs.sobol(_SCREENED, 3)[:, [0] * len(lengths.low) + [1, 2]]
        return Plan(box, near + unit * (far - near), _SCREENED, _STARTS, False, _MAX_STEPS)

    def smooth(self, hyper: Array, converged: Array) -> Smooth:
        basis, laplace = self.posterior(hyper)
        model, coefficients = laplace.model, laplace.coefficients
        return Smooth(
            basis=basis,
            offset=model.offset,
            coefficients=coefficients,
            factor=laplace.factor,
            scale=model.scale,
            dof=self.count() - low_rank.effective_dof(laplace.factor),
            at_sites=model.latent(coefficients),
            converged=converged,
        )

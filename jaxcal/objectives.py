"""The methods' objectives, as jitted pure functions for your own optimisers and samplers.

Each returns a scalar to minimise, and is differentiable in its first argument. NaN in the data is a
missing value.
"""

from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from jaxcal.gp.kernels import Kernel
from jaxcal.gp.regression import Replicates
from jaxcal.inference.misfit import SumOfSquares
from jaxcal.methods.likelihood_free.quasi.scoring import Score
from jaxcal.numerics.arrays import Array, as_floats, floats
from jaxcal.numerics.autodiff import value_and_jacobian
from jaxcal.numerics.checks import refuse_complex
from jaxcal.numerics.settings import in_full_precision
from jaxcal.numerics.tracing import Traced, trace
from jaxcal.observations.model import observations, per_observation
from jaxcal.observations.poisson import PoissonFamily
from jaxcal.problem.columns import Inputs, read_outputs
from jaxcal.problem.orthogonal import Orthogonal

__all__ = ["gp", "kernel_poisson", "l2", "least_squares", "orthogonal_gp", "quasi_deviance"]


def least_squares(
    p: Mapping[str, Any], simulator: Callable[..., Any], x: Any, y: Any, weights: Any = 1.0
) -> jax.Array:
    """Σ weights · (y − simulator(x, p))². Give one weight, one per row, or one per value."""
    p, x = as_floats(p), floats(x)
    return _squares(p, trace(simulator, x, p), x, floats(y), floats(weights))


def quasi_deviance(
    p: Mapping[str, Any], mean: Callable[..., Any], observed: Any, covariance: Any
) -> jax.Array:
    """Qᵀ I⁻¹ Q, with Q = Z′ᵀ V⁻¹ (observed − Z) and I = Z′ᵀ V⁻¹ Z′, which is zero at a root of Q.

    Z is `mean(p)`, the statistics' expected values, and Z′ its Jacobian in all of `p`. V is their
    `covariance`.
    """
    p = as_floats(p)
    return _quasi_deviance(p, trace(mean, p), floats(observed), floats(covariance))


@eqx.filter_jit
@in_full_precision
def _quasi_deviance(p: Any, mean: Traced, observed: Array, covariance: Array) -> Array:
    flat, unravel = ravel_pytree(p)
    values, jacobian = value_and_jacobian(lambda at: jnp.ravel(mean.safely(unravel(at))), flat)
    missing = jnp.isnan(observed.ravel())
    covariance = jnp.where(
        missing[:, None] | missing, jnp.eye(len(missing)), jnp.atleast_2d(covariance)
    )
    gaps = jnp.where(missing, 0.0, observed.ravel() - values)
    return Score.of(gaps, jacobian * ~missing[:, None], covariance).deviance()


def l2(
    p: Mapping[str, Any], simulator: Callable[..., Any], nodes: Any, smooth: Any, weights: Any
) -> jax.Array:
    """Σ weights · (smooth − simulator(nodes, p))², for a quadrature rule `nodes`, `weights`.

    `smooth` is the smoothed data at the nodes, such as `fit.predict(nodes).mean` of an L2 fit.
    """
    return least_squares(p, simulator, nodes, smooth, weights)


@jax.jit
@in_full_precision
def kernel_poisson(
    coefficients: Array, intercept: Array, gram: Array, y: Array, penalty: Array
) -> jax.Array:
    """Kernel Poisson regression: the mean half-deviance of y, plus penalty · aᵀ K a.

    The log mean is `intercept + K a`, with a the `coefficients` and K the kernel matrix `gram`. Up
    to a constant in y, this is equation 3 of Sung and Hung (2020).
    """
    y, process = jnp.asarray(y, dtype=float), gram @ coefficients
    if y.shape != process.shape:
        raise ValueError(f"gram @ coefficients has shape {process.shape}, but y has {y.shape}.")
    seen = ~jnp.isnan(y)
    losses = PoissonFamily().loss(jnp.where(seen, y, 1.0), intercept + process, 1.0, 1.0)
    return jnp.mean(losses, where=seen) + penalty * coefficients @ process


def gp(
    p: Mapping[str, Any],
    simulator: Callable[..., Any],
    x: Any,
    y: Any,
    kernel: Kernel,
    discrepancy_sd: Any,
    noise_sd: Any,
) -> jax.Array:
    """Minus the log density of y = simulator(x, p) + a Gaussian process + noise.

    The process has covariance discrepancy_sd² · kernel, independently for each output. `noise_sd`
    is a number, one per output, or a function of x. `x` must be concrete: replicates are found in
    it, so that the cost depends on the distinct sites alone.
    """
    return _gp(as_floats(p), simulator, x, y, discrepancy_sd, noise_sd, kernel)


def orthogonal_gp(
    p: Mapping[str, Any],
    simulator: Callable[..., Any],
    x: Any,
    y: Any,
    kernel: Kernel,
    discrepancy_sd: Any,
    noise_sd: Any,
    domain: Any,
    *,
    fixed: Mapping[str, Any] | None = None,
) -> jax.Array:
    """As `gp`, with `jc.kernels.Orthogonal(kernel, simulator, p, domain, fixed=fixed)`."""
    free, held = as_floats(p), as_floats(fixed or {})
    orthogonal = Orthogonal(kernel, simulator, free, domain, fixed=held)
    return _gp(free | held, simulator, x, y, discrepancy_sd, noise_sd, orthogonal)


def _gp(
    p: dict, simulator: Callable[..., Any], x: Any, y: Any, sd: Any, noise_sd: Any, kernel: Any
) -> jax.Array:
    inputs = Inputs.read(x, None)
    y = read_outputs(y, len(inputs.x))[0]
    data = observations(y, np.ones(y.shape))
    replicates = Replicates.of(data, inputs.site, len(inputs.sites))
    if np.ndim(sd) or not (callable(noise_sd) or np.shape(noise_sd) in ((), y.shape[1:])):
        raise ValueError(
            "discrepancy_sd must be one number, and noise_sd one number, one per output, or a "
            "function of x."
        )
    noise_sd = (
        noise_sd(inputs.sites)
        if callable(noise_sd)
        else floats(noise_sd) * np.ones(replicates.mean.shape)
    )
    noise = per_observation("noise_sd", noise_sd, replicates.mean.shape) ** 2
    traced = trace(simulator, inputs.sites, p)
    return _gp_loss(p, traced, inputs.sites, replicates, kernel, floats(sd), noise)


@eqx.filter_jit
@in_full_precision
def _gp_loss(
    p: dict,
    simulator: Traced,
    sites: Array,
    replicates: Replicates,
    kernel: Kernel | Orthogonal,
    sd: Array,
    noise: Array,
) -> Array:
    values, prior = (
        _shaped_like(simulator.for_gradient(sites, p), replicates.mean),
        sd**2 * kernel(sites),
    )
    if isinstance(kernel, Kernel):
        prior = jnp.kron(jnp.eye(values.shape[1]), prior)
    return replicates.loss(values, prior, noise)


def _shaped_like(values: Array, data: Array) -> Array:
    refuse_complex("The simulator's result", values)
    if values.size != data.size or values.shape[:1] != data.shape[:1]:
        raise ValueError(
            f"The simulator returned shape {values.shape}, but the data have {data.shape}."
        )
    return values.reshape(len(data), -1)


@eqx.filter_jit
@in_full_precision
def _squares(p: dict, simulator: Traced, x: Array, y: Array, weights: Array) -> Array:
    values, y = _shaped_like(simulator.for_gradient(x, p), y), y.reshape(len(y), -1)
    weights = weights[:, None] if weights.ndim == 1 else weights
    misfit = SumOfSquares(jnp.nan_to_num(y), jnp.where(jnp.isnan(y), 0.0, weights))
    return misfit.rough_loss(values, None)

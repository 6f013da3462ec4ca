"""Maximising the likelihood, in turn with fitting the noise field."""

from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxcal.gp.discrepancy import DiscrepancyPosterior, by_output
from jaxcal.gp.noise_field import expected_squares, fit_noise_field, sample_variances
from jaxcal.gp.smoother import Smooth, Smoother
from jaxcal.methods.frequentist.discrepancy_gp.likelihood import DiscrepancyLoss
from jaxcal.numerics import designs
from jaxcal.numerics.arrays import Array, epsilon, namespace, select
from jaxcal.numerics.autodiff import frozen
from jaxcal.numerics.compiling import compiled
from jaxcal.numerics.optimise.descent import Box, Descent
from jaxcal.numerics.optimise.driver import Plan, Search, choose, minimise
from jaxcal.numerics.parallel import compile_ahead, in_turn
from jaxcal.observations.family import Observations

_SCREENED, _MOST_STARTS = 32, 4
_CONSTANT = (True, False, False, False)  # whether each round has constant noise


class Fitter(eqx.Module):
    """Everything that the search for the maximum likelihood needs.

    Attributes:
        lengths: Bounds on the log length scales.
        seeds: The bounds on the simulator's point, and the points to start from.
        smoother: The smoother of the noise variances, if they vary with x.
    """

    objective: DiscrepancyLoss
    lengths: Box
    seeds: Plan
    smoother: Smoother | None
    estimates_noise: bool
    descent: Descent


class Round(NamedTuple):
    """The result of maximising the likelihood once, given the noise field.

    Attributes:
        beaten: Whether no descent ended at a minimum of the distance to the corrected mean.
        field: The smooths of the log noise variance, if it varies with x.
        root: The Cholesky factor of the site means' covariance.
        lone_squares: The expected squared noise, given the leave-one-out residuals. It stands in
            for the sample variance at a site with one observation.
    """

    objective: DiscrepancyLoss
    plan: Plan
    found: Search
    beaten: Array
    field: Smooth | None
    root: Float[Array, "q*sites q*sites"]
    lone_squares: Float[Array, "sites q"]


def start_compiling(fitter: Fitter) -> None:
    """Start compiling, in the background, the programs that `fit` will run."""
    compile_ahead(_maximise, replace(fitter, smoother=None), np.array(True))
    if fitter.smoother is not None:
        variances = _variances(fitter.objective, fitter.objective.noise)
        compile_ahead(fit_noise_field, fitter.smoother, variances)


def fit(fitter: Fitter) -> tuple[Round, Round | None]:
    """The last round; and one with constant noise, if there was one.

    With replicates everywhere, they alone give the noise field. A site with one observation adds
    its leave-one-out residual, which takes earlier rounds to find.
    """
    squares, constant = fitter.objective.noise, None
    if fitter.smoother is None:
        last = in_turn(_maximise, fitter, np.array(True))
        return last, last
    if np.any(fitter.objective.replicates.count == 1):
        # Early rounds only supply residuals. With many sites, one descent finds those well enough.
        hasty = replace(fitter, seeds=fitter.seeds._replace(starts=np.array(1)))
        for flag in _CONSTANT[:-1]:
            early = _round(hasty if len(squares) > 200 else fitter, squares, np.array(flag))
            squares, constant = early.lone_squares, early if flag else constant
    return _round(fitter, squares, np.array(_CONSTANT[-1])), constant


@compiled
def traced_fit(fitter: Fitter) -> Array:
    """The joint point that `fit` finds with a noise field, when the missing values are traced."""
    objective = fitter.objective

    def run(carry: tuple[Array, Array], flag: Array) -> tuple[Array, Array]:
        latest = _round(fitter, carry[0], flag)
        return latest.lone_squares, latest.found.point

    def step(carry: tuple[Array, Array], flags: tuple[Array, Array]) -> tuple[Any, None]:
        return jax.lax.cond(flags[0], run, lambda carry, _: carry, carry, flags[1]), None

    is_last = np.arange(len(_CONSTANT)) == len(_CONSTANT) - 1
    needed = is_last | jnp.any(objective.replicates.count == 1)
    start = (objective.noise, jnp.zeros(objective.size))
    (_, joint), _ = jax.lax.scan(step, start, (needed, np.array(_CONSTANT)))
    return joint


def negligible_variance(objective: DiscrepancyLoss) -> Array:
    return 1e-4 * epsilon() ** 0.5 * objective.sd_unit**2


def _variances(objective: DiscrepancyLoss, lone_squares: Array) -> Observations:
    return sample_variances(objective.replicates, lone_squares, negligible_variance(objective))


def _round(fitter: Fitter, lone_squares: Array, constant: Array) -> Round:
    """Fit the noise field, and then the rest given it. They are two programs, to compile sooner."""
    assert fitter.smoother is not None
    objective = fitter.objective
    field, noise = fit_noise_field(fitter.smoother, _variances(objective, lone_squares))
    noise = namespace(noise).where(constant, objective.noise, noise)
    given = replace(fitter, objective=replace(objective, noise=noise), smoother=None)
    return _maximise(given, constant)._replace(field=field)


@compiled
def _maximise(fitter: Fitter, constant: Array) -> Round:
    objective, replicates = fitter.objective, fitter.objective.replicates
    plan = _plan(fitter, constant & fitter.estimates_noise)
    found, beaten = minimise(objective, plan, fitter.descent), jnp.array(False)
    if objective.node_weights is not None:
        found, beaten = _among_minima(objective, plan, found, fitter.seeds.candidates[:1])

    values, prior, noise = objective.parts(found.point)
    fit = DiscrepancyPosterior.of(objective.sites, replicates, values, prior, noise).regression
    residuals, precision = (by_output(part, len(noise)) for part in fit.leave_one_out())
    share = jnp.where(constant, 1.0, precision * noise / replicates.weight)
    lone_squares = expected_squares(residuals, precision, noise, share)
    return Round(objective, plan, found, beaten, None, fit.root, lone_squares)


def _among_minima(
    objective: DiscrepancyLoss, plan: Plan, found: Search, seed: Array
) -> tuple[Search, Array]:
    """Choose again without the ends that cannot be θ*, unless that is all of them."""
    joints, losses = found.ends.point[:_MOST_STARTS], found.ends.loss[:_MOST_STARTS]
    fixed, finished = frozen(objective), jnp.isfinite(losses)
    others = frozen(jnp.concatenate([seed, joints[:, : seed.size] * fixed.point_unit]))
    beaten = jax.lax.map(lambda joint: fixed.is_beaten(joint, others), joints)
    all_beaten = jnp.all(beaten | ~finished)
    losses = jnp.where(beaten & ~all_beaten, jnp.inf, losses)
    ends = found.ends._replace(loss=found.ends.loss.at[:_MOST_STARTS].set(losses))
    return choose(objective, plan.box, ends), all_beaten


def _plan(fitter: Fitter, free_noise: Array) -> Plan:
    """The bounds on a joint point, and starts that pair each seed with Sobol hyperparameters."""
    objective, seeds, (shortest, longest) = fitter.objective, fitter.seeds, fitter.lengths
    outputs = len(objective.sd_unit)

    def hyper(length: Array, amplitude: float, noise: float) -> Array:
        noise = select(free_noise, np.log(noise), 0.0)
        return jnp.tile(jnp.concatenate([length, jnp.array([np.log(amplitude), noise])]), outputs)

    low, high = hyper(shortest, 1e-3, epsilon() ** 0.6), hyper(longest, 1e3, 1e2)
    sides = zip(seeds.box, (low, high), strict=True)
    box = Box(*(jnp.concatenate([side / objective.point_unit, rest]) for side, rest in sides))
    near = hyper(jnp.maximum(shortest, -2.5), 0.5, 1e-2)
    far = hyper(jnp.minimum(longest, 0.0), 3, 1)
    unit = designs.sobol(_SCREENED, 3)[:, ([0] * len(shortest) + [1, 2]) * outputs]
    points = seeds.candidates[np.arange(_SCREENED) % len(seeds.candidates)]
    candidates = jnp.column_stack([points / objective.point_unit, near + unit * (far - near)])
    starts = jnp.minimum(seeds.starts, _MOST_STARTS)
    return Plan(
        box, frozen(candidates), jnp.array(_SCREENED), starts, jnp.array(False), seeds.max_steps
    )

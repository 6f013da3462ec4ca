"""The fits that the residual smoother alternates with. All use the search's compiled descent."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxcal.inference.misfit import Derivatives, Jacobian, SumOfSquares
from jaxcal.inference.objective import SimulatorLoss
from jaxcal.inference.smoothing.smoother import MOST_ROUNDS, ResidualSmoother, Round, State, smooth
from jaxcal.numerics.arrays import Array, float_type, group_sums, is_traced, namespace
from jaxcal.numerics.compiling import compiled
from jaxcal.numerics.optimise.descent import Descent
from jaxcal.numerics.optimise.driver import choose
from jaxcal.numerics.optimise.exploration import descend_each, rough_losses
from jaxcal.numerics.optimise.territory import Territory
from jaxcal.numerics.parallel import in_turn
from jaxcal.observations.model import Table
from jaxcal.observations.working import Link, Working

_FAR = 200.0  # a rise in chi-square


class SwitchedSquares(SumOfSquares):
    """Squares on the link's scale if `on_link`. With `tails`, a gap counts as in Cauchy's law."""

    link: Link
    sizes: Table
    on_link: Bool[Array, ""]
    tails: Float[Array, " q"]  # one over the square of a typical gap, or else zero

    def derivatives(self, means: Table, jacobian: Jacobian, point: Array) -> Derivatives:
        xp = namespace(self, means)
        if xp is np and not (self.on_link or np.any(self.tails)):
            return super().derivatives(means, jacobian, point)
        linked = self.link.linearise(means, jacobian, self.sizes)
        means, jacobian = (
            xp.where(self.on_link, *pair) for pair in zip(linked, (means, jacobian), strict=True)
        )
        found = super().derivatives(means, jacobian, point)
        if self.link.family.has_link:
            return found
        squares = xp.where(self.weights > 0, means - self.target, 0.0) ** 2
        tails = xp.where(self.tails > 0, self.tails, 1.0)
        loss = xp.sum(
            self.weights * xp.where(self.tails > 0, xp.log1p(tails * squares) / tails, squares)
        )
        first, weight = (part / (1 + self.tails * squares) for part in (found.first, found.weight))
        return Derivatives(loss, loss, first, weight, weight, found.jacobian)


def squares(
    smoother: ResidualSmoother, target: Array, weights: Array, on_link: bool = False, tails: Any = 0
) -> SumOfSquares:
    """Of one type for a data set, whatever the arguments."""
    noise, xp = smoother.noise, namespace(target, weights)
    target, weights = (xp.asarray(part, float_type()) for part in (target, weights))
    totals = noise if noise.is_cumulative else None
    if noise.family.is_additive:
        return SumOfSquares(target, weights, totals=totals)
    switches = (np.array(on_link), tails * np.ones(target.shape[1]))
    return SwitchedSquares(target, weights, smoother.link, smoother.sizes, *switches, totals=totals)


def pooled(smoother: ResidualSmoother, values: Table, weights: Table) -> tuple[Array, Array]:
    """The rows' weighted mean at each of the smoother's points, and its weight.

    Every point keeps a trace of weight, so that no pilot fit lies where the simulator fails at one.
    """
    count, xp = len(smoother.sizes), namespace(values, weights)
    sums, totals = (group_sums(a, smoother.row, count) for a in (weights * values, weights))
    means = sums / xp.where(totals > 0, totals, 1.0)
    means = xp.where(totals > 0, means, sums.sum(axis=0) / (totals.sum(axis=0) + 1e-30))
    return means, totals + 1e-24 * totals.mean(axis=0)


def alternate(
    smoothers: Sequence[ResidualSmoother],
    objective: SimulatorLoss,
    territory: Territory,
    descent: Descent,
    starts: Array,
    count: Array,
) -> tuple[Array, list[State], Round | None]:
    """The last pilot fit and states; and on the host, the whole of the last round.

    The first pilot fit is the best from `count` starts, the first of which gives the first states.
    """
    if is_traced(smoothers, objective, territory, starts):
        point, states = in_turn(_traced, smoothers, objective, territory, descent, starts, count)
        return point, states, None
    each = zip(
        smoothers,
        *map(objective.model.at, _plausible(objective, territory, starts, count)),
        strict=True,
    )
    states = [smoother.first_state([values for values, _ in own]) for smoother, *own in each]
    for done in range(1, MOST_ROUNDS + 1):
        point, last, is_settled = _round(
            smoothers, objective, territory, descent, starts, count, states
        )
        starts, count, states = np.tile(point, (len(starts), 1)), np.array(1), last.states
        if is_settled and done >= max(one.rounds for one in smoothers):
            break
    return point, states, last


def _probes(territory: Territory, starts: Array, count: Array) -> Array:
    """The search's optima, and in place of any that it did not find, points across the box."""
    xp = namespace(territory, starts)
    spread = territory.spread(xp, np.array(2))[: len(starts)]
    return xp.where((np.arange(len(starts)) < count)[:, None], starts, spread).astype(starts.dtype)


def _plausible(
    objective: SimulatorLoss, territory: Territory, starts: Array, count: Array
) -> Array:
    """The probes, less those that the data rule out so plainly that they need no Jacobian."""
    points = _probes(territory, starts, count)
    if len(points) == 1:
        return points
    losses = rough_losses(objective, territory, points)
    misfits: Any = objective.misfits
    sites = sum(np.sum(one.weights > 1e-20 * one.weights.max()) for one in misfits)
    is_near = (losses - losses[0]) * max(sites - points.shape[1], 0) <= _FAR * losses[0]
    return points[(np.arange(len(points)) < count) | is_near]


@compiled
def _traced(
    smoothers: Sequence[ResidualSmoother],
    objective: SimulatorLoss,
    territory: Territory,
    descent: Descent,
    starts: Array,
    count: Array,
) -> tuple[Array, list[State]]:
    def advance(carry: tuple, is_enough: Array) -> tuple:
        point, last, is_settled = _round(smoothers, objective, territory, descent, *carry[1:])
        starts = jnp.tile(point, (len(carry[1]), 1))
        return is_settled & is_enough, starts, jnp.ones_like(count), last.states

    def unless_done(carry: tuple, is_enough: Array) -> tuple[tuple, None]:
        return jax.lax.cond(carry[0], lambda *both: both[0], advance, carry, is_enough), None

    each = zip(
        smoothers, jax.lax.map(objective.model, _probes(territory, starts, count)), strict=True
    )
    states = [smoother.first_state(list(values)) for smoother, values in each]
    first, least = (jnp.array(False), starts, count, states), max(one.rounds for one in smoothers)
    most = least if all(one.is_linear for one in smoothers) else MOST_ROUNDS
    _, starts, _, states = jax.lax.scan(unless_done, first, np.arange(1, most + 1) >= least)[0]
    return starts[0], states


def _round(
    smoothers: Sequence[ResidualSmoother],
    objective: SimulatorLoss,
    territory: Territory,
    descent: Descent,
    starts: Array,
    count: Array,
    states: Sequence[State],
) -> tuple[Array, Round, Array]:
    """The pilot fit is that of least squares on the working data: a step towards the likeliest."""
    data = [one.working_data(state) for one, state in zip(smoothers, states, strict=True)]
    objective = replace(objective, misfits=tuple(map(_working_squares, smoothers, states, data)))
    ends = descend_each(objective, territory, descent, starts, count)
    point, xp = choose(objective, territory.box, ends).point, namespace(ends)
    point = xp.where(xp.isnan(point), starts[0], point)
    linear = objective.model.at(point) if xp is np else objective.model.linearise(point)
    last = smooth(smoothers, states, data, linear, territory.box)
    settled = map(ResidualSmoother.is_settled, smoothers, states, data, last.states)
    return point, last, xp.all(xp.array(list(settled)))


def _working_squares(smoother: ResidualSmoother, state: State, data: Working) -> SumOfSquares:
    return squares(smoother, *pooled(smoother, data.response, data.precision / state.level), True)

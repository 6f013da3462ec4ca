"""Descents whose directions come from optax, projected onto the box."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp

from jaxcal.numerics.arrays import Array, epsilon, select
from jaxcal.numerics.optimise.descent import (
    Box,
    Expansion,
    Objective,
    Progress,
    decrease,
    is_worthwhile,
)

_FIRST_STEP, _LONGEST_STEP = 0.1, 2.0


def _directions() -> Any:
    import optax  # most fits never need it

    return optax.scale_by_lbfgs(memory_size=10)


class _LBFGSMemory(NamedTuple):
    history: Any
    held: Array  # coordinates on their bounds when the history was started


class LBFGS(eqx.Module):
    """Optax's L-BFGS directions with a projected backtracking search.

    `optax.lbfgs` itself knows no bounds, and its line search traces the objective again.
    Coordinates should be of order 1.
    """

    tolerance: float = 0.0  # stop once a full step promises to gain less than this

    def remember(self, start: Array) -> _LBFGSMemory:
        nothing_held = jnp.zeros(start.shape, bool)
        return _LBFGSMemory(_directions().init(start), nothing_held)

    def advance(
        self, state: Progress, found: Expansion, objective: Objective, box: Box
    ) -> Progress:
        step = state.trial - state.point
        gain, promised = decrease(state, found), -state.at.gradient @ step
        accepted = gain > 1e-4 * promised
        # The minimum of the parabola through the two losses and the first directional derivative.
        shrink = jnp.clip(promised / (2 * (promised - gain)), 0.1, 0.5)
        done = ~jnp.isfinite(state.at.loss) | ~is_worthwhile(shrink * promised, state.at)
        done |= shrink * promised < self.tolerance / 100
        retreat = state._replace(trial=state.point + shrink * step, done=done)
        return select(accepted, self._move_on(state, found, box), retreat)

    def _move_on(self, state: Progress, at: Expansion, box: Box) -> Progress:
        """Accept the trial point, and choose the next direction from it."""
        point, memory = state.trial, state.memory
        held = box.blocks(point, -at.gradient)
        gradient, last = jnp.where(held, 0.0, at.gradient), point - state.point
        ahead, history = _directions().update(gradient, memory.history, point)
        ahead *= jnp.minimum(1.0, _LONGEST_STEP / jnp.linalg.norm(ahead))
        convex = last @ (at.gradient - state.at.gradient) > 0

        # Where the history misleads, forget it and step straight downhill, further each time.
        stride = jnp.clip(2 * jnp.linalg.norm(last), _FIRST_STEP, _LONGEST_STEP)
        steepest = stride * gradient / (jnp.linalg.norm(gradient) + 1e-30)
        fresh = _directions().update(gradient, _directions().init(point), point)[1]
        usable = convex & jnp.all(held == memory.held)
        ahead, history = select(usable, (ahead, history), (steepest, fresh))

        step = jnp.where(held | box.blocks(point, -ahead), 0.0, -ahead)
        done = ~is_worthwhile(-gradient @ step, at) | (-gradient @ step < self.tolerance)
        return Progress(point, at, box.walk(point, step)[0], done, _LBFGSMemory(history, held))


class _OptaxMemory(NamedTuple):
    state: Any
    unit: Array  # the size of the first loss


class OptaxDescent(eqx.Module):
    """Any optax optimiser. It sees the loss relative to its start, whatever the data's units."""

    optimizer: Any

    def remember(self, start: Array) -> _OptaxMemory:
        return _OptaxMemory(self.optimizer.init(start), jnp.zeros((), start.dtype))

    def advance(
        self, state: Progress, found: Expansion, objective: Objective, box: Box
    ) -> Progress:
        import optax

        point, at = select(
            decrease(state, found) > 0, (state.trial, found), (state.point, state.at)
        )
        unit = jnp.where(state.memory.unit > 0, state.memory.unit, found.size + 1e-30)
        gradient = box.free_gradient(state.trial, found.gradient) / unit
        update, inner = optax.with_extra_args_support(self.optimizer).update(
            gradient,
            state.memory.state,
            state.trial,
            value=found.loss / unit,
            grad=gradient,
            value_fn=lambda trial: objective.expand(box.clip(trial)).loss / unit,
        )
        flat = jnp.max(jnp.abs(gradient)) * unit <= epsilon() ** 0.5 * found.size
        trial = box.clip(state.trial + update)
        # After a failed evaluation, back off towards the best point with the state untouched.
        retreat = ((state.trial + point) / 2, state.memory.state)
        trial, inner = select(found.is_finite(), (trial, inner), retreat)
        done = ~jnp.isfinite(at.loss) | (flat & found.is_finite())
        return Progress(point, at, trial, done, _OptaxMemory(inner, unit))

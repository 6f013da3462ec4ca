"""A lean loop around diffrax's Runge-Kutta tableaus, controllers and interpolants.

It takes the steps that `diffrax.diffeqsolve` would, but for how it solves an implicit stage. It has
forward mode alone, and leaves out all else, so it compiles and runs in a fraction of the time.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optimistix
from equinox.internal import unvmap_any
from jaxtyping import Float

from jaxcal.numerics.arrays import Array, epsilon
from jaxcal.numerics.autodiff import frozen
from jaxcal.simulators import newton

Rate = Callable[[Array, Array], Array]  # of a time and a flat state
# diffrax's own root finder keeps one Jacobian for a whole step, and its errors get steps rejected.
_NEWTON = diffrax.with_stepsize_controller_tols(optimistix.Newton)(cauchy_termination=False)
STIFF = diffrax.Kvaerno5(root_finder=_NEWTON)
_FIRST_STEP = 0.01  # as in `diffeqsolve`; the controller soon corrects it
_EXPLICIT = (diffrax.Tsit5, diffrax.Dopri5, diffrax.Dopri8, diffrax.Bosh3)


class _Carry(NamedTuple):
    """A solve so far, which will next try the step from `t0` to `t1`."""

    t0: Array
    t1: Array
    state: Float[Array, " d"]
    slope: Float[Array, " d"]  # the last stage of a step is the first of the next
    is_stale: Array  # whether it is not, after a jump; None if there are no jumps
    controller: Any
    steps: Array
    is_sound: Array
    saved: Array  # how many rows of the path are filled in
    path: Float[Array, "n kept"]


def restored(solver: Any) -> Any:
    """diffrax knows its mark for "the controller's tolerance" by identity, which a pickle loses."""
    mark = _NEWTON.rtol
    return jax.tree.map(lambda leaf: mark if type(leaf) is type(mark) else leaf, solver)


def is_supported(solver: Any) -> bool:
    """The last stage of their steps is the first of the next. A user's root finder is respected."""
    return type(solver) in _EXPLICIT or eqx.tree_equal(solver, STIFF) is True


def integrate(
    solver: Any,
    controller: Any,
    rate: Rate,
    jumps: Array,
    first: Array,
    start: Float[Array, " d"],
    times: Float[Array, " n"],
    kept: Callable[[Array], Array],
    max_steps: int,
) -> tuple[Float[Array, "n kept"], Array, Array]:
    """`kept(state)` at the ascending times; whether it is solved; and whether steps ran out.

    `kept` picks entries along the last axis, and only those are interpolated.
    """
    term = diffrax.ODETerm(lambda t, state, _: rate(t, state))
    first, last, order = jnp.asarray(first, start.dtype), times[-1], solver.error_order(term)
    controller = controller.wrap(1)
    t1, memory = controller.init(term, first, last, start, _FIRST_STEP, None, solver.func, order)

    def is_running(carry: _Carry) -> Array:
        return (carry.t0 < last) & carry.is_sound & (carry.steps < max_steps)

    def advance(carry: _Carry) -> _Carry:
        # Under `vmap`, a solve that has ended is carried along, so that its path is never copied.
        runs, span = is_running(carry), carry.t1 - carry.t0
        allowed = controller.atol + controller.rtol * jnp.abs(carry.state)
        tolerance = max(0.01, 10 * epsilon() / controller.rtol) * allowed  # of an implicit stage
        state, slopes = _stages(solver.tableau, rate, jumps, carry, tolerance)
        error = frozen(span) * _combined(solver.tableau.b_error, frozen(slopes))
        states, error = frozen((carry.state, state)), jnp.where(jnp.isnan(error), np.inf, error)
        is_kept, t0, t1, jumped, memory, result = controller.adapt_step_size(
            carry.t0, carry.t1, *states, None, error, order, carry.controller
        )
        is_kept, t0 = is_kept & runs, jnp.minimum(t0, last)
        ends = {"y0": kept(carry.state), "y1": kept(state), "k": span * kept(slopes)}
        curve = solver.interpolation_cls(t0=carry.t0, t1=carry.t1, **ends)
        return _Carry(
            jnp.where(runs, t0, carry.t0),
            _clipped(t0, t1, last, is_kept),
            jnp.where(is_kept, state, carry.state),
            jnp.where(is_kept, slopes[-1], slopes[0]),
            None if carry.is_stale is None else is_kept & jumped,
            memory,
            carry.steps + runs,
            carry.is_sound & (~runs | (result == diffrax.RESULTS.successful)),
            *_filled(carry, curve, times, is_kept),
        )

    yes, zero, path = np.array(True), np.int32(0), jnp.tile(kept(start), (len(times), 1))
    slope, is_stale = (start, yes) if len(jumps) else (rate(first, start), None)
    t1 = jnp.minimum(t1, last)
    carry = _Carry(first, t1, start, slope, is_stale, memory, zero, yes, zero, path)
    carry = jax.lax.while_loop(lambda carry: unvmap_any(is_running(carry)), advance, carry)
    is_short = carry.t0 < last
    return carry.path, carry.is_sound & (carry.t0 >= last), carry.is_sound & is_short


def _stages(
    tableau: Any, rate: Rate, jumps: Array, carry: _Carry, tolerance: Array
) -> tuple[Array, Float[Array, "stages d"]]:
    """The step's end and its slopes. They are found in a loop, so that `rate` compiles once."""
    count, dtype, span = tableau.num_stages, carry.state.dtype, carry.t1 - carry.t0
    weights, shares = _lower(tableau.a_lower, dtype), np.append(0, tableau.c).astype(dtype)

    def stage(i: Array, found: tuple[Array, ...]) -> tuple[Array, ...]:
        (_, slopes, inverse), share = found, _row(shares, i)
        state = carry.state + span * _combined(_row(weights, i), slopes[:-1])
        t = jnp.where(share == 1, carry.t1, carry.t0 + share * span)
        at = partial(rate, short_of_jumps(t, carry.t1, jumps) if overshoots(tableau) else t)
        if not tableau.implicit:
            return state, _with_row(slopes, i, at(state)), inverse
        own = span * _row(tableau.a_diagonal.astype(dtype), i)
        guess = _combined(_row(_lower(tableau.a_predictor, dtype), i), slopes[:-1])
        slope, inverse = newton.solve(
            lambda slope: slope - at(state + own * slope), guess, tolerance / own, inverse, i <= 1
        )
        return state + own * slope, _with_row(slopes, i, slope), inverse

    slope = carry.slope
    begin: Array = np.int32(1)
    if carry.is_stale is not None:
        slope, begin = jnp.where(carry.is_stale, 0.0, slope), begin - unvmap_any(carry.is_stale)
    inverse = jnp.eye(len(slope), dtype=dtype) if tableau.implicit else None
    found = (carry.state, jnp.tile(slope, (count, 1)), inverse)
    return jax.lax.fori_loop(begin, np.int32(count), stage, found)[:2]


def overshoots(tableau: Any) -> bool:
    """Whether a stage lies beyond the end of its step, as one of Kvaerno5's does."""
    return bool(np.max(getattr(tableau, "c", 0)) > 1)


def short_of_jumps(t: Array, end: Array, jumps: Array) -> Array:
    """A stage's time; or the step's `end`, if a jump lies between them.

    Shorter steps would mend the value there, but never its derivative in the jump's time.
    """
    return jnp.where(jnp.any((end < jumps) & (jumps <= t)), end, t)


def _lower(rows: Sequence[np.ndarray], dtype: Any) -> np.ndarray:
    """Each stage's weights of the earlier ones, filled out with zeros."""
    return np.array([np.pad(row, (0, len(rows) - len(row))) for row in (rows[0][:0], *rows)], dtype)


def _combined(weights: Array, slopes: Array) -> Array:
    """Written out, since XLA would make a product or a reduction a slower loop."""
    weights = jnp.asarray(weights, slopes.dtype)
    return sum(weights[j] * slopes[j] for j in range(len(slopes)))


def _clipped(t0: Array, t1: Array, last: Array, is_kept: Array) -> Array:
    """A step that all but reaches the end goes there, or half-way if that has just failed."""
    is_last = t1 > last - 100 * epsilon() * jnp.abs(last)
    return jnp.where(is_last, jnp.where(is_kept, last, t0 + (last - t0) / 2), t1)


def _filled(carry: _Carry, curve: Any, times: Array, is_kept: Array) -> tuple[Array, Array]:
    """The carry's `saved` and `path`, with the times that this step has passed."""

    def is_due(saved: Array) -> Array:
        return is_kept & (saved < len(times)) & (_row(times, saved) <= carry.t1)

    def fill(found: tuple[Array, Array]) -> tuple[Array, Array]:
        saved, path = found
        row = jnp.where(is_due(saved), curve.evaluate(_row(times, saved)), _row(path, saved))
        return saved + is_due(saved), _with_row(path, saved, row)

    found = (carry.saved, carry.path)
    return jax.lax.while_loop(lambda found: unvmap_any(is_due(found[0])), fill, found)


def _row(table: Array, index: Array) -> Array:
    return jax.lax.dynamic_index_in_dim(table, index, keepdims=False, allow_negative_indices=False)


def _with_row(table: Array, index: Array, row: Array) -> Array:
    return jax.lax.dynamic_update_index_in_dim(table, row, index, 0, allow_negative_indices=False)

"""Solving a traced vector field with diffrax."""

from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from jaxcal.numerics import autodiff
from jaxcal.numerics.arrays import Array, epsilon
from jaxcal.numerics.compiling import compiled
from jaxcal.numerics.settings import in_full_precision
from jaxcal.numerics.tracing import Traced

SOLVED, OUT_OF_STEPS, BROKE_DOWN = 0.0, 1.0, 2.0


class Settings(NamedTuple):
    t0: float
    solver: Any
    rtol: float | None
    atol: float | None
    max_steps: int


@compiled
def _sealed_solve(
    settings: Settings, field: Traced, times: Array, start: Any, jumps: Array, p: dict[str, Array]
) -> tuple[Any, Array]:
    """The state at each time, in the order given, or NaN; and how the solve ended.

    `field(t, (state, p))` is the rate of change. The solver is traced once for equal fields.
    """
    flat, unravel = ravel_pytree(start)

    # One function for the value and its derivatives, so that diffrax traces its solver once.
    def term(t: Array, state: Array, args: tuple) -> Array:
        field, p = args
        call = field.safely if field.code.has_reverse_mode_only else field
        change = call(jnp.asarray(t, state.dtype), (unravel(state), p))
        return ravel_pytree(change)[0].astype(state.dtype)

    @in_full_precision
    def run(arguments: tuple) -> tuple[Array, Array]:
        # Derivative rules run with the mesh stated, and traces are looked up by that too.
        with jax.sharding.use_abstract_mesh(jax.sharding.get_abstract_mesh()):
            return _integrate(settings, term, *arguments)

    order = jnp.argsort(times)
    arguments = (jnp.maximum(times[order], settings.t0), flat, jumps, (field, p))
    path, status = autodiff.in_both_modes(run)(arguments)
    path = jnp.empty_like(path).at[order].set(path, unique_indices=True)
    return jax.vmap(unravel)(jnp.where(times[:, None] >= settings.t0, path, jnp.nan)), status


solve = _sealed_solve  # its own name tells the readers of traces not to look inside; see `SEALED`


def _integrate(
    settings: Settings,
    term: Callable[..., Array],
    times: Array,
    start: Array,
    jumps: Array,
    args: tuple,
) -> tuple[Array, Array]:
    t0, rtol = settings.t0, settings.rtol or max(1e-7, 80 * epsilon())
    atol = settings.atol or rtol * autodiff.frozen(
        _small_size(start, (times[-1] - t0) * term(t0, start, args))
    )
    is_stiff = isinstance(settings.solver, diffrax.AbstractImplicitSolver)
    # Without smoothing, an implicit solver has every other step rejected.
    smoothing: dict[str, Any] = {"pcoeff": 0.3, "icoeff": 0.5} if is_stiff else {}
    controller: Any = _Controller(rtol=rtol, atol=atol, **smoothing)
    if len(jumps):
        controller = diffrax.ClipStepSizeController(controller, jump_ts=jumps)
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(term),
        settings.solver,
        t0=t0,
        t1=times[-1],
        dt0=None,
        y0=start,
        args=args,
        saveat=diffrax.SaveAt(ts=times),
        stepsize_controller=controller,
        adjoint=diffrax.ForwardMode(),
        max_steps=settings.max_steps,
        throw=False,
    )
    is_solved = solution.result == diffrax.RESULTS.successful
    is_slow = solution.result == diffrax.RESULTS.max_steps_reached
    status = jnp.where(is_solved, SOLVED, jnp.where(is_slow, OUT_OF_STEPS, BROKE_DOWN))
    return jnp.where(is_solved, solution.ys, jnp.nan), status


class _Controller(diffrax.PIDController):
    """It gives up once its steps are too short to move the clock, and are not growing.

    That is where a solution blows up or turns NaN, and diffrax would spend all its steps there.
    """

    def adapt_step_size(self, t0: Any, t1: Any, *rest: Any) -> Any:  # type: ignore[override]
        kept, start, end, *others, result = super().adapt_step_size(t0, t1, *rest)
        is_short = ~(t1 - t0 > max(4 * epsilon(), 1e-14) * jnp.abs(t0))
        is_stuck = is_short & ~(kept & (end - start > 2 * (t1 - t0)))
        result = diffrax.RESULTS.where(is_stuck, diffrax.RESULTS.dt_min_reached, result)
        return kept, start, end, *others, result


def _small_size(start: Array, drift: Array) -> Array:
    """A size that is small in the state's own units: one infective must count among millions."""
    sizes = jnp.abs(jnp.where(jnp.any(start != 0), start, drift))
    smallest = jnp.min(jnp.where(sizes > 0, sizes, jnp.inf))
    return jnp.where(jnp.isfinite(smallest), smallest, 1e-3) / 10

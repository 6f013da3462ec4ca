"""Ordinary differential equations as simulators."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from jaxcal.numerics.arrays import Array, as_floats, epsilon
from jaxcal.numerics.autodiff import frozen, in_both_modes
from jaxcal.numerics.checks import one_of, whole_number
from jaxcal.numerics.fingerprint import Fingerprint
from jaxcal.simulators.times import as_outputs, read_jumps, read_times

_SOLVERS = {"nonstiff": diffrax.Tsit5, "stiff": diffrax.Kvaerno5}


class ODE(eqx.Module):
    """A simulator `simulator(x, p)` that solves an ODE and observes it at the times `x`.

    It works under `jit`, `vmap`, `grad`, `jacfwd` and `hessian`. Where the solver fails, it
    returns NaN.

    Args:
        vector_field: `vector_field(t, state, p)`, the state's rate of change.
        initial: `initial(p)`, the state at `t0`: a number, an array, a tuple or a dict.
        observe: `observe(state, p)`, a number or one per output. The default is the whole state.
        t0: The initial time.
        jumps: Times at which the vector field jumps: numbers, or names of parameters.
        solver: `"nonstiff"` (Tsit5), `"stiff"` (Kvaerno5), or an adaptive diffrax solver.
        rtol: The relative tolerance. The default is 1e-7, or 1e-5 in float32.
        atol: The absolute tolerance. The default follows the units of the initial state.
        max_steps: The solver fails after this many steps.
    """

    vector_field: Callable[..., Any]
    initial: Callable[..., Any]
    observe: Callable[..., Any] | None
    t0: float
    jumps: tuple[float | str, ...]
    solver: Any
    rtol: float | None
    atol: float | None
    max_steps: int

    def __init__(
        self,
        vector_field: Callable[..., Any],
        initial: Callable[..., Any],
        *,
        observe: Callable[..., Any] | None = None,
        t0: float = 0.0,
        jumps: Sequence[float | str] = (),
        solver: str | diffrax.AbstractSolver = "nonstiff",
        rtol: float | None = None,
        atol: float | None = None,
        max_steps: int = 20_000,
    ) -> None:
        if not (callable(vector_field) and callable(initial) and callable(observe or initial)):
            raise TypeError(
                "ODE needs functions: vector_field(t, state, p), initial(p) and observe(state, p)."
            )
        if not isinstance(solver, diffrax.AbstractAdaptiveSolver):
            solver = _SOLVERS[one_of("solver", solver, _SOLVERS)]()
        for name, tolerance in (("rtol", rtol), ("atol", atol)):
            if tolerance is not None and not tolerance > 0:
                raise ValueError(f"{name} must be positive; got {tolerance!r}.")
        self.vector_field, self.initial, self.observe = vector_field, initial, observe
        self.t0, self.jumps, self.solver = float(t0), read_jumps(jumps), solver
        self.rtol, self.atol, self.max_steps = rtol, atol, whole_number("max_steps", max_steps)

    def __call__(self, x: Any, p: Mapping[str, Any]) -> Array:
        return self._observed(read_times(x, self.t0), as_floats(p), Fingerprint(self))

    @eqx.filter_jit
    def _observed(self, times: Array, p: dict[str, Array], _: Fingerprint) -> Array:
        def at_one_time(state: Any) -> Array:
            if self.observe is not None:
                return as_outputs(self.observe(state, p))
            # JAX sorts a dict's keys; the outputs keep the order that the user wrote.
            written = self.initial(p)
            return as_outputs([state[k] for k in written] if isinstance(state, dict) else state)

        return jax.vmap(at_one_time)(self._states(times, p))

    def _states(self, times: Array, p: dict[str, Array]) -> Any:
        """The state at each time, in the order given."""
        start = jax.tree.map(lambda part: jnp.asarray(part, dtype=float), self.initial(p))
        flat, unravel = ravel_pytree(start)

        def flat_field(t: Array, state: Array, p: dict[str, Array]) -> Array:
            change = self.vector_field(t, unravel(state), p)
            same_keys = not isinstance(start, dict) or (
                isinstance(change, dict) and change.keys() == start.keys()
            )
            if not same_keys or ravel_pytree(change)[0].shape != state.shape:
                raise ValueError(
                    f"vector_field returned shapes {jax.tree.map(jnp.shape, change)}, but the "
                    f"initial state has {jax.tree.map(jnp.shape, start)}. They must match."
                )
            return ravel_pytree(change)[0].astype(state.dtype)

        # Values that the user's function closes over become arguments, to be differentiable too.
        field, closed_over = jax.closure_convert(flat_field, jnp.zeros(()), flat, p)

        # One function for the value and its derivatives, so that diffrax traces its solver once.
        def term(t: Array, state: Array, args: tuple) -> Array:
            return field(jnp.asarray(t, state.dtype), state, *args)

        jumps = jnp.array([p[at] if isinstance(at, str) else at for at in self.jumps], dtype=float)
        order = jnp.argsort(times)
        arguments = (jnp.maximum(times[order], self.t0), flat, jumps, (p, *closed_over))

        def solve(arguments: tuple) -> Array:
            # Derivative rules run with the mesh stated, and traces are looked up by that too.
            with jax.sharding.use_abstract_mesh(jax.sharding.get_abstract_mesh()):
                return self._solve(term, *arguments)

        path = in_both_modes(solve)(arguments)
        path = jnp.empty_like(path).at[order].set(path, unique_indices=True)
        return jax.vmap(unravel)(jnp.where(times[:, None] >= self.t0, path, jnp.nan))

    def _solve(
        self, term: Callable[..., Array], times: Array, start: Array, jumps: Array, args: tuple
    ) -> Array:
        rtol = self.rtol or max(1e-7, 80 * epsilon())
        span = times[-1] - self.t0
        atol = self.atol or rtol * frozen(_small_size(start, span * term(self.t0, start, args)))
        controller: Any = diffrax.PIDController(rtol=rtol, atol=atol)
        if self.jumps:
            controller = diffrax.ClipStepSizeController(controller, jump_ts=jumps)
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(term),
            self.solver,
            t0=self.t0,
            t1=times[-1],
            dt0=None,
            y0=start,
            args=args,
            saveat=diffrax.SaveAt(ts=times),
            stepsize_controller=controller,
            adjoint=diffrax.ForwardMode(),
            max_steps=self.max_steps,
            throw=False,
        )
        return jnp.where(solution.result == diffrax.RESULTS.successful, solution.ys, jnp.nan)


def _small_size(start: Array, drift: Array) -> Array:
    """A size that is small in the state's own units: one infective must count among millions."""
    sizes = jnp.abs(jnp.where(jnp.any(start != 0), start, drift))
    smallest = jnp.min(jnp.where(sizes > 0, sizes, jnp.inf))
    return jnp.where(jnp.isfinite(smallest), smallest, 1e-3) / 10

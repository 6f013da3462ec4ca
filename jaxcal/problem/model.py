"""The simulator as compiled programs see it: a function of x and a point in search space."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxcal.numerics import autodiff
from jaxcal.numerics.arrays import Array, float_type, in_blocks, to_host
from jaxcal.numerics.compiling import Callee, compiled, is_inside_trace
from jaxcal.numerics.tracing import Code, Traced, trace
from jaxcal.parameters.space import Space
from jaxcal.problem.calls import Call, explained, is_failure, shaped
from jaxcal.problem.ordering import Ordering


class HostSimulator(eqx.Module):
    """A simulator that runs in Python, outside any trace."""

    def each(self, calls: Sequence[tuple[np.ndarray, Mapping[str, Any]]]) -> list[Any]:
        """For each `(x, p)`, the values or the error that it raised."""
        raise NotImplementedError

    def stop(self, error: BaseException) -> None:
        """End the supervised work with this error."""
        raise NotImplementedError

    def supervise(
        self, work: Callable[[], Any], settings: Mapping[str, Any], progress: bool | None
    ) -> tuple[Any, list[str]]:
        """Run `work`, which calls this simulator many times: its result, and any warnings."""
        raise NotImplementedError


class Model(eqx.Module):
    """Fixed parameters are traced like the data, so that new values compile nothing.

    Compiled programs take a model only once `traced` has replaced the user's function.
    """

    simulator: Callable[..., Any]
    space: Space
    fixed: dict[str, Array]
    outputs: int = eqx.field(static=True)
    ordering: Ordering | None = None  # of the data, if they are sorted
    arranges: bool = eqx.field(static=True, default=False)  # whether x must be put in that order
    is_direct: bool = eqx.field(static=True, default=False)  # whether plain autodiff is safe

    def traced(self, x: np.ndarray, data: np.ndarray) -> "Model":
        """What the user's code computes now, to be run at `x`. `data` is the data's own x."""
        ordering = Ordering.of(data)
        return self._traced(x, ordering, ordering is not None and not np.array_equal(x, data))

    def _traced(self, x: np.ndarray, ordering: Ordering | None, arranges: bool) -> "Model":
        simulator = self.user_simulator
        if isinstance(simulator, Callee):  # an emulator: a pytree of ours, which takes any x
            return self
        if not isinstance(simulator, HostSimulator):
            rows = np.concatenate([x[:1], x]) if arranges else x
            call = Call(simulator, self.space.names, self.outputs)
            simulator = trace(call, rows, self.fixed, (np.zeros(()),) * len(self.space.names))
        return replace(self, simulator=simulator, ordering=ordering, arranges=arranges)

    def for_gradients(self, x: np.ndarray) -> "Model":
        """A traced model that gives a gradient without forming the Jacobian, if that is safe."""
        if self.code is None or self.code.can_fail or is_inside_trace((self,)):
            return self
        points = self.space.candidates(16, np.zeros(len(self.space.names)))
        return replace(self, is_direct=bool(_has_finite_gradients(self, x, points)))

    @property
    def code(self) -> Code | None:
        return self.simulator.code if isinstance(self.simulator, Traced) else None

    @property
    def user_simulator(self) -> Callable[..., Any]:
        function: Any = self.code and self.code.function
        return function.simulator if function else self.simulator

    def __call__(self, x: Array, point: Array) -> Array:
        """The `(n, q)` values. At rows other than its own, the model must be `for_any_x`."""
        if isinstance(self.simulator, HostSimulator):
            return autodiff.by_differences(_call_back, (self, x), point, self.space.box)
        if self.code is None or self.is_direct:
            return self._simulate(x, point)
        simulate = autodiff.in_both_modes(lambda all_: Model._simulate(*all_), *self.code.modes)
        return simulate((self, x, point))

    def for_any_x(self) -> "Model":
        return replace(self, arranges=self.ordering is not None)

    @compiled
    def linearise(self, x: Array, point: Array) -> tuple[Array, Array]:
        """The `(n, q)` values and their `(n, q, p)` Jacobian. Every method shares this trace."""
        if self.code is None:
            return autodiff.value_and_jacobian(lambda at: self(x, at), point)
        first, higher = self.code.modes

        def both(inputs: tuple[Model, Array, Array]) -> tuple[Array, Array]:
            return first(functools.partial(inputs[0]._simulate, inputs[1]), inputs[2])

        return autodiff.in_both_modes(both, higher, higher)((self, x, point))

    def _simulate(self, x: Array, point: Array) -> Array:
        if self.code is None:
            return self.run(x, self.fixed | self.space.parameters(point))
        free, rows = tuple(self.space.parameters(point).values()), self.code.arguments[0].shape[0]

        def simulate(x: Array) -> Array:
            return self.simulator(x, self.fixed, free)

        if self.arranges and self.ordering is not None:
            return self.ordering.run(simulate, x, rows)
        return in_blocks(simulate, jnp.asarray(x), rows)

    def run(self, x: Array, p: dict[str, Array]) -> Array:
        """The user's own function, which can object to concrete arguments as a trace cannot."""
        return Call(self.user_simulator, self.space.names, self.outputs).run(x, p)

    def at(self, x: np.ndarray, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`linearise` for the host, at the rows that the model was traced for."""
        parts = self.supervised(lambda: to_host(self.linearise(x, point)))
        return parts[0].astype(float), parts[1].astype(float)

    def evaluate(self, x: np.ndarray, point: np.ndarray, traced_rows: int) -> tuple[Array, Array]:
        """As `at`, for any rows. They go through in blocks of the size that is compiled already."""
        if isinstance(self.simulator, HostSimulator):
            return self.for_any_x().at(x, point)
        if self.code is not None and self.code.checks_arguments:  # it may object to padding
            return self._traced(x, self.ordering, self.ordering is not None).at(x, point)
        if len(x) > 200 * traced_rows:
            return in_blocks(lambda rows: self.for_any_x().at(rows, point), x, 4096)
        if self.arranges or self.ordering is None:
            return in_blocks(lambda rows: self.at(rows, point), x, traced_rows)
        return self.ordering.run(lambda rows: self.at(rows, point), x, traced_rows)

    def supervised(self, work: Callable[[], Any]) -> Any:
        """`work()`, which runs compiled code, with an external simulator's errors kept readable."""
        if not isinstance(self.simulator, HostSimulator):
            return work()
        with explained("The simulator", [*self.fixed, *self.space.names]):
            return self.simulator.supervise(lambda: jax.block_until_ready(work()), {}, False)[0]


@compiled
def _has_finite_gradients(model: Model, x: Array, points: Array) -> Array:
    def is_sound(point: Array) -> Array:
        values, pull_back = jax.vjp(lambda at: model._simulate(x, at), point)
        return jnp.isfinite(jnp.sum(pull_back(jnp.ones_like(values))[0])) | jnp.isnan(values).any()

    return jnp.all(jax.lax.map(is_sound, points))


def _call_back(inputs: tuple[Model, Array], point: Array) -> Array:
    model, x = inputs
    # The callback outlives this trace, so it must not hold the model's tracers.
    simulator: Any = model.simulator
    shape = (len(x), model.outputs)

    def on_host(x: Array, p: dict[str, Array]) -> np.ndarray:
        x, p = np.asarray(x), {name: np.asarray(value) for name, value in p.items()}
        batch = next(iter(p.values())).shape
        rows = [at for at in np.ndindex(batch) if not any(np.isnan(v[at]) for v in p.values())]
        outcomes = simulator.each([(x[at], {name: p[name][at] for name in p}) for at in rows])
        values = np.full((*batch, *shape), np.nan, float_type())
        try:
            for at, outcome in zip(rows, outcomes, strict=True):
                if not isinstance(outcome, Exception) and not is_failure(outcome):
                    values[at] = shaped(outcome, x[at], shape[1])
        except ValueError as error:
            simulator.stop(error)
        return values

    p = {name: jnp.asarray(v) for name, v in (model.fixed | model.space.reported(point)).items()}
    result = jax.ShapeDtypeStruct(shape, float_type())

    def simulate(x: Array) -> Array:
        return jax.pure_callback(on_host, result, x, p, vmap_method="broadcast_all")

    if model.arranges and model.ordering is not None:
        return model.ordering.in_order(simulate, x)
    return simulate(x)

"""The simulator as compiled programs see it: a function of x and a point in search space."""

import re
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxcal.numerics.arrays import Array, float_type, in_blocks
from jaxcal.numerics.autodiff import by_differences, value_and_jacobian
from jaxcal.numerics.checks import suggestion
from jaxcal.numerics.compiling import compiled
from jaxcal.numerics.fingerprint import Fingerprint
from jaxcal.problem.space import Space

_UNTRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)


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
    """Fixed parameters are traced like the data, so that new values compile nothing."""

    simulator: Callable[..., Any]
    space: Space
    fixed: dict[str, Array]
    outputs: int = eqx.field(static=True)
    fingerprint: Fingerprint = eqx.field(static=True)

    def __call__(self, x: Array, point: Array) -> Array:
        """The `(n, q)` values."""
        if isinstance(self.simulator, HostSimulator):
            return by_differences(_call_back, (self, x), point, self.space.box)
        return self.simulate(x, point)

    def simulate(self, x: Array, point: Array) -> Array:
        return self.run(x, self.fixed | self.space.parameters(point))

    def run(self, x: Array, p: dict[str, Array]) -> Array:
        with explained("The simulator", p):
            return self.checked(x, self._call(x, p))

    def _call(self, x: Array, p: dict[str, Array]) -> Any:
        try:
            return self.simulator(x, p)
        except (AttributeError, KeyError, TypeError) as error:
            # As from a function written for SciPy's curve_fit.
            if re.search(r"'dict'|positional argument|^\d+$", str(error)):
                error.add_note(f"A simulator takes (x, p), and reads p[{self.space.names[0]!r}].")
            raise

    def checked(self, x: Array, values: Any) -> Array:
        if not isinstance(values, np.ndarray | jax.Array):
            raise TypeError(
                f"The simulator returned {type(values).__name__}, not an array. "
                "Return one row per x; join several outputs with jnp.stack(outputs, axis=1)."
            )
        wanted = (len(x), self.outputs)
        if values.shape != wanted and not (self.outputs == 1 and values.shape == wanted[:1]):
            raise ValueError(
                f"For x of shape {x.shape} the simulator returned shape {values.shape}, but y "
                f"needs {wanted if self.outputs > 1 else wanted[:1]}: a row per x and a column per "
                "output. It must accept any x, and an ODE's outputs are chosen with observe=."
            )
        return values.reshape(wanted).astype(float_type())

    @compiled
    def linearise(self, x: Array, point: Array) -> tuple[Array, Array]:
        """The `(n, q)` values and their `(n, q, p)` Jacobian. Every method shares this trace."""
        try:
            return value_and_jacobian(lambda at: self(x, at), point)
        except TypeError as error:
            if "forward-mode" not in str(error):
                raise
        # A custom_vjp, such as diffrax's default adjoint, allows reverse mode alone.
        return jax.jacrev(lambda at: (self(x, at),) * 2, has_aux=True)(point)[::-1]

    def evaluate(self, x: np.ndarray, point: np.ndarray, traced_rows: int) -> tuple[Array, Array]:
        """`linearise` for the host, in blocks of a size that has been traced already."""
        size = traced_rows if len(x) <= 200 * traced_rows else 4096
        parts = self.supervised(
            lambda: in_blocks(lambda rows: self.linearise(rows, point), x, size)
        )
        return parts[0].astype(float), parts[1].astype(float)

    def supervised(self, work: Callable[[], Any]) -> Any:
        """`work()`, which runs compiled code, with an external simulator's errors kept readable."""
        if not isinstance(self.simulator, HostSimulator):
            return work()
        with explained("The simulator", [*self.fixed, *self.space.names]):
            return self.simulator.supervise(lambda: jax.block_until_ready(work()), {}, False)[0]


def _call_back(inputs: tuple[Model, Array], point: Array) -> Array:
    model, x = inputs
    simulator: Any = model.simulator
    shape = (len(x), model.outputs)
    # The callback outlives this trace, so it must not hold the model's tracers.
    check = eqx.filter(model, eqx.is_array, inverse=True).checked

    def on_host(x: Array, p: dict[str, Array]) -> np.ndarray:
        x, p = np.asarray(x), {name: np.asarray(value) for name, value in p.items()}
        batch = next(iter(p.values())).shape
        rows = [at for at in np.ndindex(batch) if not any(np.isnan(v[at]) for v in p.values())]
        outcomes = simulator.each([(x[at], {name: p[name][at] for name in p}) for at in rows])
        values = np.full((*batch, *shape), np.nan, float_type())
        try:
            for at, outcome in zip(rows, outcomes, strict=True):
                if not isinstance(outcome, Exception) and not is_failure(outcome):
                    values[at] = check(x[at], outcome)
        except ValueError as error:
            simulator.stop(error)
        return values

    p = {name: jnp.asarray(v) for name, v in (model.fixed | model.space.reported(point)).items()}
    result = jax.ShapeDtypeStruct(shape, float_type())
    return jax.pure_callback(on_host, result, x, p, vmap_method="broadcast_all")


def is_failure(values: np.ndarray) -> bool:
    """One NaN may stand for a whole result."""
    return values.size == 1 and bool(np.isnan(values))


@contextmanager
def explained(who: str, p: Collection[str]) -> Iterator[None]:
    """Turn the two commonest failures of a user's function of `p` into a sentence."""
    try:
        yield
    except KeyError as error:
        if not (error.args and isinstance(error.args[0], str)) or error.args[0] in p:
            raise
        name = error.args[0]
        raise ValueError(
            f"{who} asks for {name!r}, which is not in parameters. {suggestion(name, p)}"
        ) from error
    except _UNTRACEABLE:
        other_way = ", or wrap it as jc.external(simulator)" if who == "The simulator" else ""
        raise TypeError(
            f"{who} uses NumPy, math, float() or a Python `if` on x or a parameter, which JAX "
            f"cannot trace: write it with jax.numpy and jnp.where{other_way}."
        ) from None

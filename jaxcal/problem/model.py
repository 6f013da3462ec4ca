"""The simulator as compiled programs see it: a function of x and a point in search space."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import equinox as eqx
import jax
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

    function: Callable[..., Any] = eqx.field(static=True)

    def __call__(self, x: Any, p: dict[str, Any]) -> np.ndarray:
        values = self.function(np.array(x), {name: float(value) for name, value in p.items()})
        return np.asarray(values, dtype=float_type())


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
            values = self.simulator(x, p)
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
        parts = in_blocks(lambda block: self.linearise(block, point), x, size)
        return parts[0].astype(float), parts[1].astype(float)


def _call_back(inputs: tuple[Model, Array], point: Array) -> Array:
    model, x = inputs
    arrays, rest = eqx.partition((model, x, point), eqx.is_array)

    def on_host(arrays: Any) -> np.ndarray:
        return Model.simulate(*eqx.combine(jax.tree.map(np.asarray, arrays), rest))

    shape = jax.ShapeDtypeStruct((len(x), model.outputs), float_type())
    return jax.pure_callback(on_host, shape, arrays, vmap_method="sequential")


@contextmanager
def explained(who: str, p: dict[str, Array]) -> Iterator[None]:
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

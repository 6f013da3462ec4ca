"""The commonest mistakes in a user's function of the parameters."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager

import jax

from jaxcal.numerics.checks import suggestion

_UNTRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)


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

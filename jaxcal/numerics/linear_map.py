"""A linear map whose transpose is a program of its own.

JAX finds reverse mode by transposing forward mode, which it cannot do to a solver's loop. With this
primitive, one function can have a forward sensitivity and an adjoint. JAX's own `linear_call` would
do, but cannot be batched.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxcal.numerics.arrays import Array

Product = Callable[..., Array]  # of a vector, and then the constants


@dataclass(frozen=True, eq=False)
class LinearMap:
    """A v and Aᵀ w, where A depends on some constant arrays. Each is traced only if it is needed.

    Both products must have derivatives in both modes, and must not close over tracers.
    """

    product: Product
    transposed: Product
    shape: tuple[int, ...]  # of A v

    def __call__(self, vector: Array, *constants: Array) -> Array:
        return _primitive.bind(vector, *constants, linear=self)


def _apply(vector: Array, *constants: Array, linear: LinearMap) -> Array:
    return linear.product(vector, *constants)


def _result(vector: Any, *constants: Any, linear: LinearMap) -> Any:
    return jax.core.ShapedArray(linear.shape, vector.dtype)


def _transpose(cotangent: Any, vector: Any, *constants: Array, linear: LinearMap) -> list[Any]:
    pulled = None if isinstance(cotangent, ad.Zero) else linear.transposed(cotangent, *constants)
    return [pulled, *[None] * len(constants)]


def _jvp(primals: Any, tangents: Any, *, linear: LinearMap) -> tuple[Array, Array]:
    moving = {k: one for k, one in enumerate(tangents) if not isinstance(one, ad.Zero)}

    def product(moved: dict[int, Array]) -> Array:
        return linear.product(*(moved.get(k, one) for k, one in enumerate(primals)))

    return linear(*primals), jax.jvp(product, ({k: primals[k] for k in moving},), (moving,))[1]


def _batch(arguments: Any, axes: Any, *, linear: LinearMap) -> tuple[Array, int]:
    size = next(a.shape[axis] for a, axis in zip(arguments, axes, strict=True) if axis is not None)
    vectors, each = batching.bdim_at_front(arguments[0], axes[0], size), (0, *axes[1:])
    product, transposed = (jax.vmap(one, each) for one in (linear.product, linear.transposed))
    return LinearMap(product, transposed, (size, *linear.shape))(vectors, *arguments[1:]), 0


_primitive = Primitive("linear_map")
_primitive.def_impl(_apply)
_primitive.def_abstract_eval(_result)
mlir.register_lowering(_primitive, mlir.lower_fun(_apply, multiple_results=False))
ad.primitive_transposes[_primitive] = _transpose
ad.primitive_jvps[_primitive] = _jvp
batching.primitive_batchers[_primitive] = _batch

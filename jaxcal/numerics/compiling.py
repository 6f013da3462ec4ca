"""Compilation of jaxcal's own programs, where users mostly wait for the compiler."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import equinox as eqx
import jax

from jaxcal.numerics.arrays import is_traced

_Function = TypeVar("_Function", bound=Callable[..., Any])
_QUICK = {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 1}


def compiled(function: _Function) -> _Function:
    """`equinox.filter_jit`, with options that compile quickly on a CPU when called directly.

    Inside a user's own jit, the options are the user's to choose.
    """
    nested = eqx.filter_jit(function)

    @functools.cache
    def direct() -> Callable[..., Any]:
        jit: Any = eqx.filter_jit  # its signature omits the options that it hands to jax.jit
        return jit(nested, compiler_options=_quick_options())

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        # Under jit even a constant becomes a tracer.
        inside_trace = is_traced(args) or is_traced(jax.device_put(0))
        return (nested if inside_trace else direct())(*args)

    return cast(_Function, call)


@functools.cache
def _quick_options() -> dict[str, Any] | None:
    if jax.default_backend() != "cpu":
        return None
    try:
        jax.jit(lambda: 0, compiler_options=_QUICK).lower().compile()
    except jax.errors.JaxRuntimeError:  # a version of XLA that does not know them
        return None
    return _QUICK

"""Compilation of jaxcal's own programs, where users mostly wait for the compiler."""

import functools
import os
from collections.abc import Callable
from typing import Any, TypeVar, cast

import equinox as eqx
import jax

from jaxcal.numerics.arrays import is_traced

_Function = TypeVar("_Function", bound=Callable[..., Any])
_QUICK = {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 1}


class Callee(eqx.Module):
    """A function that holds arrays. `jax.jit` looks functions up by hash, which arrays lack."""

    def __hash__(self) -> int:
        return id(self)

    def __eq__(self, other: object) -> bool:
        return self is other


def hashable(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compiled programs are looked up by hash; a partial hashes by identity."""
    try:
        hash(tuple(leaf for leaf in jax.tree.leaves(function) if not eqx.is_array(leaf)))
    except TypeError:
        return functools.partial(function)
    return function


def compiled(function: _Function) -> _Function:
    """`equinox.filter_jit`, with options that compile quickly on a CPU when called directly.

    Inside a user's own jit, the options are the user's to choose.
    """
    nested = eqx.filter_jit(function)

    @functools.cache
    def direct() -> Any:
        jit: Any = eqx.filter_jit  # its signature omits the options that it hands to jax.jit
        return jit(nested, compiler_options=_quick_options())

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        return (nested if is_inside_trace(args) else direct())(*args)

    vars(call)["lower"] = lambda *args: direct().lower(*args)  # for `compile_ahead`
    return cast(_Function, call)


def is_inside_trace(args: tuple) -> bool:
    return is_traced(args) or is_traced(jax.device_put(0))  # under jit, constants are traced too


@functools.cache
def _quick_options() -> dict[str, Any] | None:
    if jax.default_backend() != "cpu":
        return None
    flags = os.environ.get("XLA_FLAGS", "")  # what is set there wins
    options = {name: value for name, value in _QUICK.items() if name not in flags}
    try:
        jax.jit(lambda: 0, compiler_options=options).lower().compile()
    except jax.errors.JaxRuntimeError:  # a version of XLA that does not know them
        return None
    return options

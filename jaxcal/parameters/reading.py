"""Reading the dict of parameters that a user gives."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxcal.numerics.arrays import is_traced
from jaxcal.numerics.checks import listed
from jaxcal.parameters.effects import resolved
from jaxcal.parameters.parameter import (
    Fixed,
    Parameter,
    is_distribution,
    is_random_effect,
)
from jaxcal.parameters.space import Space


def read_parameters(given: Any) -> dict[str, Any]:
    """Each as a `Parameter`, a fixed number, or a `Fixed`."""
    if not isinstance(given, Mapping) or not all(isinstance(name, str) for name in given):
        raise TypeError("parameters must be a dict by name, such as {'beta': (0.1, 5), 'N': 763}.")
    parameters = {name: _read_parameter(name, one) for name, one in given.items()}
    free = free_of(parameters)
    if not free:
        raise ValueError("No parameter is left to estimate. Give at least one bounds (low, high).")
    effects = {name: one for name, one in free.items() if is_random_effect(one)}
    if len(effects) == len(free):
        raise ValueError(
            f"A prior given as a function makes a random effect, so beside {listed(effects)} no "
            "parameter is left to estimate. Give one bounds, or its distribution itself."
        )
    if effects:
        others = Space({name: one for name, one in free.items() if name not in effects})
        parameters |= resolved(effects, others.shapes, fixed_of(parameters))
    return parameters


def free_of(parameters: Mapping[str, Any]) -> dict[str, Parameter]:
    return {name: one for name, one in parameters.items() if isinstance(one, Parameter)}


def fixed_of(parameters: Mapping[str, Any]) -> dict[str, Any]:
    """The values that a simulator is given."""
    fixed = {name: one for name, one in parameters.items() if not isinstance(one, Parameter)}
    return {name: one.value if isinstance(one, Fixed) else one for name, one in fixed.items()}


def _read_parameter(name: str, given: Any) -> Any:
    try:
        if isinstance(given, Fixed):
            return given.value if getattr(given.value, "shape", None) == () else given
        if isinstance(given, Parameter):
            return given
        if is_distribution(given) or (callable(given) and not isinstance(given, eqx.Module)):
            return Parameter(prior=given)
        if is_traced(given) and getattr(given, "shape", None) == ():
            return given * 1.0
        is_sequence = isinstance(given, tuple | list | np.ndarray | jax.Array)
        if is_sequence and not is_traced(given) and np.shape(given) == (2,):
            return Parameter(*given)
        is_number = isinstance(given, Real) or getattr(given, "shape", None) == ()
        if is_number and math.isfinite(given):
            return np.asarray(given, float)
    except ValueError as error:
        raise ValueError(f"Parameter {name!r}: {error}") from None
    is_scipys = hasattr(given, "rvs")
    if not (is_number or is_scipys or isinstance(given, str | None)):
        raise ValueError(
            f"Parameter {name!r} is an array or a pytree, and no pair of bounds. To fix it, write "
            "jc.Fixed(value). To estimate it, write jc.Parameter(low, high, shape=...) or "
            "jc.Parameter(start=value)."
        )
    raise ValueError(
        f"Parameter {name!r} is {given!r}. Give bounds (low, high), a finite number to fix it, "
        "a numpyro distribution, or a jc.Parameter."
    )


def describe(parameters: Mapping[str, Any]) -> dict[str, Any]:
    """As plain data, for a store to compare: fixed values, and each range that is searched."""

    def numbers(tree: Any) -> list[Any]:
        leaves = jax.tree.leaves(eqx.filter(tree, eqx.is_array_like))
        return [np.asarray(leaf).tolist() for leaf in leaves]

    def of_free(one: Parameter) -> list[Any]:
        ends = [*numbers([one.low, one.high]), *["log"] * bool(one.log), *(one.shape or ())]
        return ends if one.prior is None else [*ends, type(one.prior).__name__, numbers(one.prior)]

    def of_fixed(one: Any) -> Any:
        return numbers(one.value) if isinstance(one, Fixed) else float(one)

    return {
        n: (of_free if isinstance(v, Parameter) else of_fixed)(v) for n, v in parameters.items()
    }

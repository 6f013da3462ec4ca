"""What both kinds of problem state: parameters, and quantities derived from them."""

import copy
from collections.abc import Callable, Mapping
from functools import cached_property
from types import MappingProxyType
from typing import Any, Self

import numpy as np

from jaxcal.numerics.arrays import Array
from jaxcal.numerics.checks import refuse_complex
from jaxcal.parameters.parameter import Parameter, read_parameters
from jaxcal.parameters.space import Space
from jaxcal.numerics.mistakes import explained


class Statement:
    def __init__(
        self, parameters: Mapping[str, Any], derived: Mapping[str, Callable[..., Any]] | None
    ) -> None:
        self._parameters = read_parameters(parameters)
        self._derived = _read_derived(derived, self._parameters)

    @property
    def parameters(self) -> Mapping[str, Any]:
        """Each parameter, as a `Parameter` or its fixed value."""
        return MappingProxyType(self._parameters)

    @cached_property
    def _free(self) -> dict[str, Parameter]:
        return {name: one for name, one in self._parameters.items() if isinstance(one, Parameter)}

    @cached_property
    def _fixed(self) -> dict[str, Array]:
        return {name: one for name, one in self._parameters.items() if name not in self._free}

    @cached_property
    def _space(self) -> Space:
        return Space(self._free)

    def _searching(self, changed: dict[str, Parameter]) -> Self:
        """A copy with these free parameters in place of its own."""
        other = copy.copy(self)
        other._parameters, other._free = self._parameters | changed, self._free | changed
        other._space = Space(other._free)
        return other

    def _quantities(self, point: Array) -> dict[str, Array]:
        """The free parameters at a point in search space, and the derived quantities."""
        free = self._space.reported(point)
        return {**free, **self._derive({**self._fixed, **free})}

    def _quantities_of_each(self, points: np.ndarray) -> dict[str, np.ndarray]:
        """As `_quantities`, for points along the last axis of an array."""
        space = self._space
        scaled = np.moveaxis(points * space.unit, -1, 0)
        values = [np.exp(v) if log else v for v, log in zip(scaled, space.log, strict=True)]
        free = {
            n: np.clip(v, o.low, o.high)
            for (n, o), v in zip(self._free.items(), values, strict=True)
        }
        return free | self._derive_each(free)

    def _derive_each(self, free: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        shape = next(iter(free.values())).shape
        each = [
            self._derive(self._fixed | {name: values[at] for name, values in free.items()})
            for at in (np.ndindex(shape) if self._derived else ())
        ]
        return {n: np.array([one[n] for one in each], float).reshape(shape) for n in self._derived}

    def _derive(self, p: dict[str, Array]) -> dict[str, Array]:
        return {name: self._derive_one(name, p) for name in self._derived}

    def _derive_one(self, name: str, p: dict[str, Array]) -> Array:
        with explained(f"The derived quantity {name!r}", p), np.errstate(all="ignore"):
            value = self._derived[name]({key: value[()] for key, value in p.items()})
        if value is None or np.shape(value) != ():
            raise ValueError(f"The derived quantity {name!r} must return one number.")
        refuse_complex(f"The derived quantity {name!r}", value)
        return value


def _read_derived(given: Any, parameters: Mapping[str, Any]) -> dict[str, Callable[..., Any]]:
    given = {} if given is None else given
    if not isinstance(given, Mapping) or not all(
        isinstance(name, str) and callable(function) for name, function in given.items()
    ):
        raise TypeError("derived must be a dict of functions, such as {'R0': lambda p: ...}.")
    for name in [*parameters, *given]:
        if name.partition("[")[0] == "noise_sd":
            raise ValueError(f"{name!r} is how a fit reports the noise. Choose another name.")
        if name in parameters and name in given:
            raise ValueError(f"{name!r} is both a parameter and derived. Rename one of them.")
    return dict(given)

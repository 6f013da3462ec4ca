"""A digest of all that a fit depends on, which stays the same from one process to the next.

It errs on the safe side. A change that does not matter costs a refit, but one that went unseen
would give a stale answer. So an object whose contents cannot be read is an error.
"""

import dataclasses
import dis
import hashlib
import importlib.util
import sys
from collections.abc import Iterator
from types import FunctionType, MappingProxyType, ModuleType
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxcal.numerics.arrays import is_key
from jaxcal.simulators.external import identity
from jaxcal.simulators.external.libraries import is_installed
from jaxcal.simulators.external.runner import Runner

_PLAIN = (str, bytes, int, float, complex, bool, type(None), type(Ellipsis))


def fingerprint(value: Any) -> str:
    """Of its numbers, text and arrays, and of the user's code with whatever that reads."""
    return _digest(value, {})[:16]


def _digest(value: Any, known: dict[int, tuple[Any, str]]) -> str:
    """`known` keeps each object alive beside its digest, so that none is read twice."""
    if type(value) in _PLAIN:
        return repr(value)
    if id(value) not in known:
        known[id(value)] = (value, "itself")  # for a cycle
        parts = [type(value).__name__, *(_digest(part, known) for part in _parts(value))]
        known[id(value)] = (value, hashlib.sha256("\n".join(parts).encode()).hexdigest())
    return known[id(value)][1]


def _parts(value: Any) -> list[Any]:
    if type(value) in (list, tuple):
        return list(value)
    if type(value) in (dict, MappingProxyType):
        return list(value.items())
    if type(value) in (set, frozenset):
        return sorted(map(fingerprint, value))
    if type(value) is np.ndarray or isinstance(value, np.generic | jax.Array):
        return _of_array(value)
    if isinstance(value, pd.DataFrame | pd.Series | pd.Index):
        table = pd.DataFrame(value)
        return [str([*table.dtypes.items()]), pd.util.hash_pandas_object(table).to_numpy()]
    if isinstance(value, FunctionType):
        return _of_function(value)
    if isinstance(value, type | ModuleType):
        return _of_namespace(value)
    if isinstance(value, classmethod | staticmethod | property):
        return [getattr(value, "fget", None) or value.__func__]  # type: ignore[union-attr]
    if isinstance(value, Runner):
        return [value.version or value.function]
    return [type(value), *_contents(value)]


def _of_array(value: Any) -> list[Any]:
    array = np.asarray(jax.random.key_data(value) if is_key(value) else value)
    content = array.tolist() if array.dtype.hasobject else hashlib.sha256(array.tobytes()).digest()
    return [str(array.dtype), array.shape, content]


def _package(value: Any) -> str:
    home = value.__name__ if isinstance(value, ModuleType) else value.__module__
    return str(home).partition(".")[0]


def _is_users(value: Any) -> bool:
    return _package(value) != "jaxcal" and identity.is_own(value)


def _in_its_library(value: Any) -> list[Any]:
    version = getattr(sys.modules.get(_package(value)), "__version__", None)
    return [_package(value), str(version), getattr(value, "__qualname__", value.__name__)]


def _of_function(function: FunctionType) -> list[Any]:
    """A library's may hold settings too, as an optimiser's holds its learning rate."""
    code = list(identity.describe_code(function.__code__, function.__doc__))
    own = [code, function.__defaults__, function.__kwdefaults__]
    if not _is_users(function):
        return [*own, *_in_its_library(function), *identity.closed_over(function)]
    return [*own, vars(function), *identity.outside_values(function), *_imported(function)]


def _imported(function: FunctionType) -> Iterator[ModuleType]:
    """The user's own modules that it imports as it runs."""
    for step in dis.get_instructions(function):
        if step.opname == "IMPORT_NAME" and (package := step.argval.partition(".")[0]) != "jaxcal":
            spec = importlib.util.find_spec(package)
            if spec is not None and spec.has_location and not is_installed(str(spec.origin)):
                yield importlib.import_module(step.argval)


def _of_namespace(owner: Any) -> list[Any]:
    """What a class or a module of the user's defines, but for Python's own bookkeeping."""
    if not _is_users(owner):
        return _in_its_library(owner)
    defined = [
        (name, one)
        for name, one in vars(owner).items()
        if name == "__call__" or type(one) is FunctionType or not name.startswith(("__", "_abc"))
    ]
    return [owner.__name__, getattr(owner, "__bases__", ()), defined]


def _contents(value: Any) -> list[Any]:
    """What a pickle would hold, without what the object has worked out and cached."""
    kind, held = type(value), getattr(value, "__dict__", {})
    if callable(value) and hasattr(value, "__wrapped__") and not _is_users(kind):  # as by `jax.jit`
        return [value.__wrapped__, *(one for one in held.values() if isinstance(one, FunctionType))]
    if dataclasses.is_dataclass(value):
        fields = {one.name: getattr(value, one.name, None) for one in dataclasses.fields(value)}
        return [fields | _uncached(kind, held)]
    if isinstance(reduced := value.__reduce_ex__(4), str):
        return [reduced]
    parts = [list(part) if isinstance(part, Iterator) else part for part in reduced[1:]]
    return [_uncached(kind, part) if type(part) is dict else part for part in parts]


def _uncached(kind: type, attributes: dict[Any, Any]) -> dict[Any, Any]:
    def is_cached(name: Any) -> bool:
        maker = getattr(kind, str(name), None)
        return hasattr(maker, "__get__") and not hasattr(maker, "__set__") and not callable(maker)

    return {name: one for name, one in attributes.items() if not is_cached(name)}

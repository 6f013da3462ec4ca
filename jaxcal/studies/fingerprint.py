"""A digest of all that a fit depends on, which stays the same from one process to the next.

It errs on the safe side. A change that does not matter costs a refit, but one that went unseen
would give a stale answer.
"""

import dataclasses
import functools
import hashlib
from collections.abc import Iterator, Mapping
from types import FunctionType, MethodType, ModuleType
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxcal.simulators.external import identity

_CODE = (type, FunctionType, ModuleType)
_PLAIN = (str, bytes, int, float, complex, type(None), np.dtype, pd.Timestamp, pd.Timedelta)


def fingerprint(value: Any) -> str:
    """Of its numbers, text and arrays, and of the user's code with whatever that reads."""
    return hashlib.sha256("\n".join(_words(value, {})).encode(errors="replace")).hexdigest()[:16]


def _words(value: Any, seen: dict[int, Any]) -> Iterator[str]:
    """`seen` holds what is being described further up, and all the code that has been."""
    if isinstance(value, _PLAIN):
        yield repr(value)
    elif isinstance(value, pd.DataFrame | pd.Series):
        yield value.to_csv()
    elif isinstance(value, np.ndarray | np.generic | jax.Array | pd.Index):
        yield from _of_array(value, seen)
    elif id(value) not in seen:
        seen[id(value)] = value
        yield f"{(value if isinstance(value, _CODE) else type(value)).__name__}("
        for part in _parts(value):
            yield from _words(part, seen)
        yield ")"
        if not isinstance(value, _CODE):
            del seen[id(value)]
    else:
        yield f"again {list(seen).index(id(value))}"


def _of_array(value: Any, seen: dict[int, Any]) -> Iterator[str]:
    is_key = isinstance(value, jax.Array) and jax.dtypes.issubdtype(
        value.dtype, jax.dtypes.prng_key
    )
    array = np.asarray(jax.random.key_data(value) if is_key else value)
    if array.dtype.hasobject:
        yield from _words(array.tolist(), seen)
    else:
        yield f"{array.dtype} {array.shape} {hashlib.sha256(array.tobytes()).hexdigest()}"


def _parts(value: Any) -> list[Any]:
    if isinstance(value, Mapping):
        return list(value.items())
    if isinstance(value, list | tuple | range):
        return list(value)
    if isinstance(value, set | frozenset):
        return sorted(map(fingerprint, value))
    if isinstance(value, MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, FunctionType):
        return _of_function(value)
    if isinstance(value, type | ModuleType):
        return _of_namespace(value)
    return [type(value), getattr(value, "__name__", None), _state(value)]


def _is_users(value: Any) -> bool:
    home = value.__name__ if isinstance(value, ModuleType) else value.__module__
    return str(home).partition(".")[0] != "jaxcal" and identity.is_own(value)


def _of_function(function: FunctionType) -> list[Any]:
    """A library's may hold settings too, as an optimiser's holds its learning rate."""
    defaults = [function.__defaults__, function.__kwdefaults__]
    if not _is_users(function):
        return [defaults, list(identity.closed_over(function))]
    code = list(identity.describe_code(function.__code__, function.__doc__))
    return [defaults, code, list(identity.outside_values(function))]


def _of_namespace(owner: Any) -> list[Any]:
    """What a class or a module of the user's defines."""
    if not _is_users(owner):
        return []
    named = {name: getattr(one, "fget", one) for name, one in vars(owner).items()}
    own = {n: one for n, one in named.items() if n in ("__call__", "__init__") or n[:2] != "__"}
    return [getattr(owner, "__bases__", ()), own]


def _state(value: Any) -> Any:
    """An object's contents, without what it has worked out from them and cached."""
    kind: Any = type(value)
    if dataclasses.is_dataclass(value):
        return {field.name: getattr(value, field.name, None) for field in dataclasses.fields(value)}
    if callable(value) and hasattr(value, "__wrapped__"):  # by a decorator, such as `jax.jit`
        return value.__wrapped__
    if isinstance(kind.__reduce__, FunctionType):
        return value.__reduce__()[1:]
    held = getattr(value, "__dict__", {}).items()
    return {name: one for name, one in held if not hasattr(getattr(kind, name, None), "__get__")}

"""A name for what a function computes, which stays the same from one process to the next."""

import dis
import functools
import hashlib
from collections.abc import Callable, Iterator
from numbers import Number
from types import CodeType, FunctionType, MethodType
from typing import Any

import numpy as np

from jaxcal.numerics.fingerprint import outside_values
from jaxcal.simulators.outside.tasks import digest


def identify(function: Callable[..., Any]) -> str:
    """A digest of its code, and of the numbers, arrays and functions that it reads from outside.

    Text is left out, since it is mostly the names of scratch files. Stores keep this digest.
    """
    return hashlib.sha256("\n".join(_describe(function, set())).encode()).hexdigest()[:12]


def _describe(value: Any, seen: set[int]) -> Iterator[str]:
    if isinstance(value, Number):
        yield str(value)
    elif isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        yield digest(value)
    elif isinstance(value, tuple):
        for part in value:
            yield from _describe(part, seen)
    elif callable(value) and id(value) not in seen:
        yield from _describe_callable(value, seen | {id(value)})


def _describe_callable(function: Any, seen: set[int]) -> Iterator[str]:
    if isinstance(function, functools.partial):
        keywords = tuple(value for _, value in sorted(function.keywords.items()))
        yield from _describe((function.func, function.args, keywords), seen)
    elif isinstance(function, MethodType) and isinstance(function.__func__, FunctionType):
        # An attribute that the method itself sets, such as a count of its calls, is no setting.
        steps = dis.get_instructions(function.__func__)
        own = {step.argval for step in steps if step.opname == "STORE_ATTR"}
        fields = sorted(getattr(function.__self__, "__dict__", {}).items())
        settings = tuple(value for name, value in fields if name not in own)
        yield from _describe((function.__func__, settings), seen)
    elif isinstance(function, FunctionType) and not _is_installed(function):
        yield from _describe_code(function.__code__, function.__doc__)
        defaults = (function.__defaults__, tuple((function.__kwdefaults__ or {}).values()))
        yield from _describe((*outside_values(function), *defaults), seen)
    elif isinstance(call := type(function).__call__, FunctionType) and not _is_installed(call):
        yield from _describe_callable(MethodType(call, function), seen)
    else:
        yield getattr(function, "__qualname__", type(function).__qualname__)


def _is_installed(function: FunctionType) -> bool:
    return "site-packages" in function.__code__.co_filename


def _describe_code(code: CodeType, docstring: str | None) -> Iterator[str]:
    yield f"{code.co_code.hex()} {code.co_names}"
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _describe_code(constant, None)
        elif constant is not None and constant is not docstring:
            yield repr(sorted(map(repr, constant)) if isinstance(constant, frozenset) else constant)

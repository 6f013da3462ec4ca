"""Noticing when a user's function would compute something new.

JAX finds a compiled program by the function's identity, so after `population = 2e6` a function that
reads that variable would silently keep using the old value.
"""

import dis
import functools
from collections.abc import Iterator
from numbers import Number
from types import CodeType, FunctionType
from typing import Any

import jax
import numpy as np


class Fingerprint:
    """The numbers, arrays and functions that the functions in `tree` read from outside.

    Pass it as a static argument beside them. A container changed in place goes unnoticed.
    """

    def __init__(self, tree: Any) -> None:
        self._values = list(_reachable(tree, set()))  # kept, so that no identity is reused
        self._key = tuple(repr(v) if isinstance(v, Number | str) else id(v) for v in self._values)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Fingerprint) and self._key == other._key


def _reachable(tree: Any, seen: set[int]) -> Iterator[Any]:
    for leaf in filter(callable, jax.tree.leaves(tree)):
        function = leaf.func if isinstance(leaf, functools.partial) else leaf
        if not isinstance(function, FunctionType) or id(function) in seen:
            continue
        seen.add(id(function))
        if "site-packages" in function.__code__.co_filename:
            continue
        for value in outside_values(function):
            if isinstance(value, Number | str | np.ndarray | jax.Array | FunctionType):
                yield value
            if callable(value):
                yield from _reachable(value, seen)


def outside_values(function: FunctionType) -> Iterator[Any]:
    loaded, stored = _names(function.__code__)
    yield from (function.__globals__.get(name) for name in sorted(loaded - stored))
    # A counter that the function itself keeps is not an input.
    yield from (value for name, value in closed_over(function) if name not in stored)


def closed_over(function: FunctionType) -> Iterator[tuple[str, Any]]:
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        try:
            yield name, cell.cell_contents
        except ValueError:  # not assigned yet
            continue


@functools.lru_cache(maxsize=256)
def _names(code: CodeType) -> tuple[frozenset[str], frozenset[str]]:
    """The globals that the code loads, and the outside names that it assigns to."""
    steps = list(dis.get_instructions(code))
    loaded = {step.argval for step in steps if step.opname == "LOAD_GLOBAL"}
    stored = {step.argval for step in steps if step.opname in ("STORE_GLOBAL", "STORE_DEREF")}
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            loaded, stored = loaded | _names(inner)[0], stored | _names(inner)[1]
    return frozenset(loaded), frozenset(stored)

"""The terms in which the schema is stated: records, and the types that their fields may have.

A type is one of the classes below; or the name of a record; or a list of types, any of which may
be given.
"""

import importlib
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Self

import jax
import numpy as np

Type = Any
Test = Callable[[Any], bool]


class Plain(NamedTuple):
    """A value that JSON has itself. `cast` turns NumPy's version of it into Python's."""

    name: str
    holds: Test
    cast: Callable[[Any], Any]


class Array(NamedTuple):
    """An array whose dtype is of one of NumPy's `kinds`, with one of these numbers of axes."""

    name: str
    kinds: str
    axes: tuple[int, ...] = ()

    def __call__(self, *axes: int) -> "Array":
        return Array(f"{self.name} with {' or '.join(map(str, axes))} axes", self.kinds, axes)

    def holds(self, value: Any) -> bool:
        if type(value) is not np.ndarray and not isinstance(value, jax.Array):
            return False
        return _kind(value) in self.kinds and (not self.axes or value.ndim in self.axes)


class Each(NamedTuple):
    """A list in the file, and this kind of `collection` in memory."""

    item: Type
    collection: Callable[[Any], Any] = tuple


class Keyed(NamedTuple):
    """A dict. The file has a JSON object if the keys are `TEXT`, and else a list of pairs."""

    key: Type
    value: Type


class Record:
    """Named fields in the file, and one of our objects in memory.

    Args:
        held: The object's class; or several, of which the first is the one to build; or its dotted
            path, if it is slow to import; or a function that recognises the object.
        fields: For each word in the file, `(source, type)`. The source is the name of an attribute,
            a place in a tuple, or a function of the object. A type alone means that the attribute
            is named as the field is.
    """

    def __init__(self, held: Any, /, **fields: Any) -> None:
        self.held = held if isinstance(held, tuple) else (held,)
        self.fields = {w: one if type(one) is tuple else (w, one) for w, one in fields.items()}
        self.unsaved: dict[Any, Any] = {}
        self.maker: Callable[..., Any] | None = None

    def without(self, *names: Any, **values: Any) -> Self:
        """Name the attributes that are not saved. Once loaded, they are None or these values."""
        self.unsaved = dict.fromkeys(names) | values
        return self

    def made_by(self, maker: Callable[..., Any]) -> Self:
        """Build the object by calling this with the fields, in order."""
        self.maker = maker
        return self

    @property
    def built(self) -> Any:
        """The class that reading gives."""
        if not isinstance(first := self.held[0], str):
            return first
        module, _, name = first.rpartition(".")
        return getattr(importlib.import_module(module), name)

    def holds(self, value: Any) -> bool:
        """A subclass is not held, since it may behave in a way that a file cannot tell."""
        kind, first = type(value), self.held[0]
        if isinstance(first, str):
            return first == f"{kind.__module__}.{kind.__qualname__}"
        return kind in self.held if isinstance(first, type) else first(value)

    def part(self, value: Any, word: str) -> Any:
        source = self.fields[word][0]
        if callable(source):
            return source(value)
        return value[source] if isinstance(source, int) else getattr(value, source)

    def make(self, parts: list[Any]) -> Any:
        """The object as it was saved, without a constructor that would work it out again."""
        if self.maker is not None:
            return self.maker(*parts)
        sources = (source for source, _ in self.fields.values())
        kind, state = self.built, dict(zip(sources, parts, strict=True)) | self.unsaved
        if issubclass(kind, tuple):
            return tuple(state[k] for k in sorted(state)) if kind is tuple else kind(**state)
        instance = object.__new__(kind)
        vars(instance).update(state)
        return instance


Schema = Mapping[str, Record | list[Type]]


def _kind(value: Any) -> str:
    return getattr(value.dtype, "kind", "?")  # a random key's dtype has none


def _single(types: tuple[type, ...], kinds: str) -> Test:
    """A test for one value of these Python types, or of these NumPy kinds."""

    def holds(value: Any) -> bool:
        if isinstance(value, np.generic | np.ndarray | jax.Array):
            return value.ndim == 0 and _kind(value) in kinds
        return type(value) in types

    return holds


def words(*allowed: str) -> Plain:
    return Plain(" or ".join(map(repr, allowed)), lambda v: TEXT.holds(v) and v in allowed, str)


is_real = _single((int, float), "iuf")
NONE = Plain("null", lambda value: value is None, lambda value: None)
FLAG = Plain("true or false", _single((bool,), "b"), bool)
INTEGER = Plain("an integer", _single((int,), "iu"), int)
COUNT = Plain("a count", lambda value: INTEGER.holds(value) and value >= 0, int)
TEXT = Plain("text", _single((str,), "U"), str)
NUMBER = [Plain("a number", lambda v: is_real(v) and math.isfinite(v), float), "nonfinite"]
ARRAY = Array("an array", "biufcmMSU")
NUMBERS = Array("an array of numbers", "biuf")
INTEGERS = Array("an array of integers", "iu")

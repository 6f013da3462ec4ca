"""Objects as plain records and back again, as a schema directs.

The records are JSON. The contents of their arrays lie end to end in one block of bytes.
"""

import hashlib
import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxcal.storage.fields import ARRAY, TEXT, Array, Each, Keyed, Plain, Record, Schema, Type

_DEEPEST = 100


class StoredArray(NamedTuple):
    type: str
    shape: tuple[int, ...]
    offset: int


class UnsaveableError(Exception):
    """The schema has no place for `value`, which these fields and keys lead to."""

    def __init__(self, value: Any, path: tuple[Any, ...]) -> None:
        self.value, self.path = value, path


class RecordError(Exception):
    """A record departs from the schema."""


def _options(schema: Schema, type_: Type) -> Iterator[Type]:
    """The single types that a type allows."""
    named = schema[type_] if isinstance(type_, str) else type_
    if isinstance(named, list):
        for one in named:
            yield from _options(schema, one)
    else:
        yield type_


class Writer:
    """Turns objects into records, and gathers their arrays in `block`, each distinct one once."""

    def __init__(self, schema: Schema) -> None:
        self.schema, self.block, self._offsets = schema, bytearray(), dict[bytes, int]()

    def write(self, type_: Type, value: Any, path: tuple[Any, ...] = ()) -> Any:
        if len(path) > _DEEPEST:  # as in a list that holds itself
            raise UnsaveableError(value, path)
        match self._choose(type_, value):
            case Plain(cast=cast):
                return cast(value)
            case Array():
                return self.write("array", self._store(np.asarray(value)), path)
            case Each(item):
                return [self.write(item, one, (*path, k)) for k, one in enumerate(value)]
            case Keyed(key, part):
                pairs = [
                    [self.write(key, k, (*path, k)), self.write(part, v, (*path, k))]
                    for k, v in value.items()
                ]
                return dict(pairs) if key is TEXT else pairs
            case str(name):
                record: Any = self.schema[name]
                return {"record": name} | {
                    word: self.write(own, record.part(value, word), (*path, word))
                    for word, (_, own) in record.fields.items()
                }
        raise UnsaveableError(value, path)

    def _choose(self, type_: Type, value: Any) -> Type | None:
        return next((one for one in _options(self.schema, type_) if self._holds(one, value)), None)

    def _holds(self, type_: Type, value: Any) -> bool:
        if isinstance(type_, Each | Keyed):
            is_list = type(value) in (list, tuple, set)
            return is_list if isinstance(type_, Each) else isinstance(value, Mapping)
        one: Any = self.schema[type_] if isinstance(type_, str) else type_
        if isinstance(one, Record) and one.holds(value) and type(value) is tuple and not one.maker:
            # Bare tuples are told apart by what is in them.
            return len(value) == len(one.fields) + len(one.unsaved) and all(
                self._choose(own, value[k]) for k, own in one.fields.values()
            )
        return one.holds(value)

    def _store(self, array: np.ndarray) -> StoredArray:
        kind = array.dtype.newbyteorder("<")
        content = array.astype(kind).tobytes()
        if (key := hashlib.sha256(content).digest()) not in self._offsets:
            self._offsets[key] = len(self.block)
            self.block += content
        return StoredArray(kind.str, array.shape, self._offsets[key])


class Reader:
    """Builds objects from records. It can build nothing but what the schema lists."""

    def __init__(self, schema: Schema, block: bytes) -> None:
        self.schema, self.block = schema, block

    def read(self, type_: Type, node: Any, where: str = "the file") -> Any:
        options = list(_options(self.schema, type_))
        match next((one for one in options if _matches(one, node)), None):
            case Plain(cast=cast):
                return cast(node)
            case Array(holds=holds) if holds(array := self._array(node, where)):
                return array
            case Each(item, collection):
                return collection(self.read(item, one, where) for one in node)
            case Keyed(key, part):
                pairs = node.items() if key is TEXT else node
                return {self.read(key, k, where): self.read(part, v, where) for k, v in pairs}
            case str(name):
                return self._record(name, node)
        wanted = " or ".join(map(_described, options)) if len(options) < 9 else "a known value"
        raise RecordError(f"{where} must hold {wanted}, not {node!r:.80}")

    def _record(self, name: str, node: dict[str, Any]) -> Any:
        record: Any = self.schema[name]
        if missing := [word for word in record.fields if word not in node]:
            raise RecordError(f"the record {name!r} lacks the field {missing[0]!r}")
        if unknown := [word for word in node if word not in (*record.fields, "record")]:
            raise RecordError(f"the record {name!r} has the unknown field {unknown[0]!r}")
        try:
            return record.make(
                [
                    self.read(own, node[word], f"the field {word!r} of the record {name!r}")
                    for word, (_, own) in record.fields.items()
                ]
            )
        except (ArithmeticError, LookupError, TypeError, ValueError) as error:
            raise RecordError(f"the fields of the record {name!r} do not fit: {error}") from error

    def _array(self, node: dict[str, Any], where: str) -> np.ndarray:
        kind, shape, offset = self._record("array", node)
        try:
            if kind[:1] in "<|" and kind[1:2] in ARRAY.kinds and np.dtype(kind).str == kind:
                flat = np.frombuffer(self.block, kind, math.prod(shape), offset)
                return flat.reshape(shape).copy()
        except (OverflowError, TypeError, ValueError):
            pass
        raise RecordError(f"{where} has an array of an unknown type, or past the end of the file")


def _matches(type_: Type, node: Any) -> bool:
    """Whether a piece of JSON has the outward form of a type."""
    match type_:
        case Plain(holds=holds):
            return holds(node)
        case Keyed(key) if key is not TEXT:
            return type(node) is list and all(type(one) is list and len(one) == 2 for one in node)
        case Each() | Keyed():
            return type(node) is (list if isinstance(type_, Each) else dict)
    name = "array" if isinstance(type_, Array) else type_
    return type(node) is dict and node.get("record") == name


def _described(type_: Type) -> str:
    if isinstance(type_, Each | Keyed):
        return "a list" if isinstance(type_, Each) else "a map"
    return f"a record {type_!r}" if isinstance(type_, str) else type_.name

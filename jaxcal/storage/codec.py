"""Objects as a JSON tree, with their arrays in one block of little-endian bytes."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxcal.storage import kinds

_COLLECTIONS: dict[str, type] = {"list": list, "tuple": tuple, "set": set}


class Missing:
    """Stands where the user's own code was, and says so if it is needed."""

    def __init__(self, message: str) -> None:
        self._message = message

    def __call__(self, *arguments: Any) -> Any:
        raise ValueError(self._message)

    evaluate = __call__


class Encoder:
    """Anything but a number, text or None becomes a pair `[kind, content]`."""

    def __init__(self) -> None:
        self.bytes = bytearray()

    def __call__(self, value: Any) -> Any:
        if isinstance(value, np.generic):
            value = value.item()
        if value is None or isinstance(value, bool | int | float | str):
            return value
        if isinstance(value, np.ndarray | jax.Array):
            return ["array", self._array(np.asarray(value))]
        if tag := kinds.tag_of(value):
            return [tag, {name: self(getattr(value, name)) for name in _fields(tag, value)}]
        if isinstance(value, pd.DataFrame):
            index = None if isinstance(value.index, pd.RangeIndex) else list(value.index)
            return [
                "table",
                self((value.to_numpy(float), index, value.index.name, list(value.columns))),
            ]
        if isinstance(value, pd.Timestamp):
            return ["date", value.isoformat()]
        if isinstance(value, Mapping):
            return ["dict", [[self(key), self(part)] for key, part in value.items()]]
        if type(value) in _COLLECTIONS.values():
            return [type(value).__name__, [self(part) for part in value]]
        return ["missing", type(value).__name__]

    def _array(self, array: np.ndarray) -> list[Any]:
        kind, start = array.dtype.newbyteorder("<"), len(self.bytes)
        self.bytes += array.astype(kind).tobytes()
        return [kind.str, list(array.shape), start]


def _fields(tag: str, value: Any) -> tuple[str, ...]:
    if tag in kinds.ONLY:
        return kinds.ONLY[tag]
    if dataclasses.is_dataclass(value):
        return tuple(field.name for field in dataclasses.fields(value))
    return getattr(value, "_fields", None) or tuple(vars(value))


def decode(tree: Any, block: bytes, simulator: Callable[..., Any]) -> Any:
    def build(node: Any) -> Any:
        if not isinstance(node, list):
            return node
        kind, content = node
        if kind == "array":
            return _array(block, *content)
        if kind in _COLLECTIONS:
            return _COLLECTIONS[kind](map(build, content))
        if kind == "dict":
            return {build(key): build(part) for key, part in content}
        if kind == "date":
            return pd.Timestamp(content)
        if kind == "table":
            values, index, name, columns = build(content)
            return pd.DataFrame(values, index, columns).rename_axis(name)
        if kind == "missing":
            return Missing(
                f"This fit predicts through your own {content}, which a file cannot hold. "
                "Calibrate again to predict."
            )
        fields = {name: build(part) for name, part in content.items()}
        if kind == "Model":
            return kinds.class_of(kind)(simulator, **fields)
        return _instance(kinds.class_of(kind), fields)

    return build(tree)


def _array(block: bytes, kind: str, shape: list[int], start: int) -> np.ndarray:
    if np.dtype(kind).kind not in "biuf":
        raise ValueError(f"an array of type {kind}")
    return np.frombuffer(block, kind, math.prod(shape), start).reshape(shape).copy()


def _instance(kind: Any, fields: dict[str, Any]) -> Any:
    """As it was saved, without running a constructor that would work it out again."""
    if issubclass(kind, tuple):
        return kind(**fields)
    instance = object.__new__(kind)
    vars(instance).update(fields)
    return instance

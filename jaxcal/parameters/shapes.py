"""Named numbers, arrays and pytrees, laid end to end in one vector.

Methods work with that vector, whose *elements* have names such as `beta[2]`. Users see the whole
values.
"""

import itertools
import math
from collections.abc import Iterable, Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxcal.numerics.arrays import Array, namespace
from jaxcal.numerics.compiling import Plain

Shape = tuple[int, ...]
Labels = tuple[tuple[str, ...], ...]


def read_labels(name: str, labels: Any) -> Labels | None:
    """From a list of names, or one such list for each axis."""
    if labels is None:
        return None
    if isinstance(labels, str) or not hasattr(labels, "__len__") or not len(labels):
        raise ValueError(f"{name} must be a list of names, or one for each axis; got {labels!r}.")
    axes = labels if np.ndim(next(iter(labels))) else [labels]
    read = tuple(tuple(map(str, axis)) for axis in axes)
    if any(len(set(axis)) < len(axis) for axis in read):
        raise ValueError(f"The labels along an axis must differ; got {labels!r}.")
    return read


class Block(Plain):
    """The elements of one named number, array or pytree.

    Attributes:
        labels: For each axis of an array, the names of its entries.
        leaves: For a pytree, the path and the shape of each float array in it.
        template: That pytree, with a `ShapeDtypeStruct` in place of each of those arrays. Without
            it, as in a loaded fit, the value is a dict by path.
    """

    name: str = eqx.field(static=True)
    shape: Shape = eqx.field(static=True, default=())
    labels: Labels | None = eqx.field(static=True, default=None)
    leaves: tuple[tuple[str, Shape], ...] = eqx.field(static=True, default=())
    template: Any = None

    @classmethod
    def of_tree(cls, name: str, tree: Any) -> "Block":
        def blank(leaf: Any) -> Any:
            return jax.ShapeDtypeStruct(leaf.shape, float) if eqx.is_inexact_array(leaf) else leaf

        paths = jax.tree.leaves_with_path(eqx.filter(tree, eqx.is_inexact_array))
        leaves = tuple((jax.tree_util.keystr(path), leaf.shape) for path, leaf in paths)
        size = sum(math.prod(shape) for _, shape in leaves)
        return cls(name, (size,), None, leaves, jax.tree.map(blank, tree))

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def elements(self, labelled: bool = True) -> list[str]:
        if not self.leaves:
            return _elements(self.name, self.shape, self.labels if labelled else None)
        return [one for path, shape in self.leaves for one in _elements(self.name + path, shape)]

    def build(self, flat: Float[Array, "*batch size"]) -> Any:
        """The whole value. The leading axes of `flat` lead in each of its arrays."""
        if not self.leaves:
            return flat.reshape(flat.shape[:-1] + self.shape)[()]
        arrays, first = {}, 0
        for path, shape in self.leaves:
            last = first + math.prod(shape)
            arrays[path], first = flat[..., first:last].reshape(flat.shape[:-1] + shape), last
        if self.template is None:
            return arrays
        parts = iter(arrays.values())
        return jax.tree.map(
            lambda leaf: next(parts) if isinstance(leaf, jax.ShapeDtypeStruct) else leaf,
            self.template,
        )

    def flatten(self, value: Any) -> Float[Array, "*batch size"]:
        """The inverse of `build`."""
        parts = jax.tree.leaves(eqx.filter(value, eqx.is_inexact_array)) if self.leaves else [value]
        shapes, xp, flat = [shape for _, shape in self.leaves] or [self.shape], namespace(parts), []
        for part, shape in itertools.zip_longest(parts, shapes):
            array = xp.asarray(part, dtype=float)
            axes = array.ndim - len(shape or ())
            if part is None or array.shape[max(axes, 0) :] != shape:
                raise ValueError(f"{self.name} must have shape {shape}; got {array.shape}.")
            flat.append(array.reshape(*array.shape[:axes], math.prod(shape)))
        return flat[0] if len(flat) == 1 else xp.concatenate(flat, axis=-1)


def _elements(name: str, shape: Shape, labels: Labels | None = None) -> list[str]:
    axes = labels or [map(str, range(length)) for length in shape]
    return [f"{name}[{','.join(index)}]" for index in itertools.product(*axes)] if shape else [name]


class Shapes(Plain):
    """Blocks in order. `names` are those of their elements."""

    blocks: tuple[Block, ...]
    names: tuple[str, ...] = eqx.field(static=True)

    def __init__(self, blocks: Iterable[Block]) -> None:
        self.blocks = tuple(blocks)
        self.names = tuple(name for block in self.blocks for name in block.elements())

    def __getitem__(self, name: str) -> Block:
        return next(block for block in self.blocks if block.name == name)

    @property
    def slices(self) -> dict[str, slice]:
        ends = itertools.accumulate(block.size for block in self.blocks)
        return {b.name: slice(end - b.size, end) for b, end in zip(self.blocks, ends, strict=True)}

    def mask(self, names: Iterable[str]) -> Bool[np.ndarray, " p"]:
        """Which elements belong to the blocks of these names."""
        wanted = set(names)
        return np.repeat([b.name in wanted for b in self.blocks], [b.size for b in self.blocks])

    def split(self, flat: Float[Array, "*batch p"]) -> dict[str, Any]:
        """The whole values, by name."""
        places = self.slices
        return {block.name: block.build(flat[..., places[block.name]]) for block in self.blocks}

    def join(self, values: Mapping[str, Any]) -> Float[Array, "*batch p"]:
        """The inverse of `split`."""
        parts = [block.flatten(values[block.name]) for block in self.blocks]
        return namespace(parts).concatenate(parts, axis=-1)

    def by_element(self, flat: Float[np.ndarray, "*batch p"]) -> dict[str, np.ndarray]:
        return dict(zip(self.names, np.moveaxis(flat, -1, 0), strict=True))

    def flattened(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """With its elements in place of each array or pytree. All else is kept as it is."""
        found = dict[str, Any]()
        for name, value in values.items():
            if name in self.slices and self[name].shape:
                found |= zip(self[name].elements(), self[name].flatten(value).tolist(), strict=True)
            else:
                found[name] = value
        return found

    def grouped(self, names: Iterable[str]) -> list[str]:
        """For messages: these elements, with a block's own name where there are over three."""
        wanted, words = dict.fromkeys(names), []
        for name, place in self.slices.items():
            own = [one for one in self.names[place] if one in wanted]
            whole = name if len(own) == len(self.names[place]) else f"{len(own)} elements of {name}"
            words += own if len(own) <= 3 else [whole]
        return words + [name for name in wanted if name not in self.names]

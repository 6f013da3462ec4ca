"""What stands in for the user's own code and classes, which a file cannot hold."""

from dataclasses import dataclass
from typing import Any, ClassVar, NoReturn

import equinox as eqx
import jax


@dataclass(frozen=True)
class Absent:
    """An object of which only the name of its class was saved."""

    name: str

    def __call__(self, *arguments: Any) -> NoReturn:
        raise ValueError(
            f"This needs your own {self.name}, which a file cannot hold. Calibrate again to "
            "predict with it."
        )


@dataclass(frozen=True, eq=False)
class TreeNumbers:
    """The numbers in a pytree, by path, without the classes and functions around them."""

    lacks_classes: ClassVar[bool] = True
    numbers: dict[str, Any]

    def into(self, tree: Any) -> Any:
        """A pytree like `tree`, with these numbers in place of its own."""
        return jax.tree.map_with_path(
            lambda path, leaf: self.numbers.get(jax.tree_util.keystr(path), leaf), tree
        )


def numbers_in(tree: Any) -> dict[str, Any]:
    if isinstance(tree, TreeNumbers):
        return tree.numbers
    pairs = jax.tree.leaves_with_path(tree)
    return {jax.tree_util.keystr(path): leaf for path, leaf in pairs if _is_numeric(leaf)}


def needs_code(tree: Any) -> bool:
    """Whether a pytree has more in it than plain dicts, lists and tuples of numbers and text."""
    if type(tree) in (dict, list, tuple):
        return any(map(needs_code, tree.items() if type(tree) is dict else tree))
    return not (tree is None or type(tree) is str or _is_numeric(tree))


def _is_numeric(leaf: Any) -> bool:
    if eqx.is_array(leaf):
        return getattr(leaf.dtype, "kind", "?") in "biufc"  # a random key's dtype has no kind
    return type(leaf) in (bool, int, float, complex, jax.ShapeDtypeStruct)

"""Derivative rules for loops and callbacks that JAX cannot differentiate by itself."""

from collections.abc import Callable
from typing import Any, NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from jaxcal.numerics.arrays import Array, epsilon, is_traced


def value_and_jacobian(function: Callable[[Array], Any], at: Array) -> tuple[Any, Any]:
    """A function of a vector and its forward-mode Jacobian (last axis), from one trace."""
    return jax.vmap(lambda step: jax.jvp(function, (at,), (step,)), out_axes=(None, -1))(
        jnp.eye(at.size, dtype=at.dtype)
    )


def in_both_modes(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """Give a forward-mode-only function of one pytree reverse mode too, to any order.

    The tangent is the Jacobian, for the perturbed leaves alone, times their tangents. That product
    is linear and loop-free, so JAX can transpose it. The cost grows with the number of perturbed
    inputs, which suits a simulator's few parameters. `function` must not close over tracers.
    """
    wrapped = eqx.filter_custom_jvp(function)

    @wrapped.def_jvp
    def _(primals: tuple[Any], tangents: tuple[Any]) -> tuple[Any, Any]:
        (inputs,), (direction,) = primals, tangents
        is_moving = jax.tree.map(lambda t: t is not None, direction, is_leaf=lambda t: t is None)

        def linearise(parts: tuple[Any, Any]) -> tuple[Any, Any]:
            flat, unravel = ravel_pytree(parts[0])
            return value_and_jacobian(lambda v: function(eqx.combine(unravel(v), parts[1])), flat)

        value, jacobian = in_both_modes(linearise)(eqx.partition(inputs, is_moving))
        step = ravel_pytree(direction)[0]
        return value, jax.tree.map(lambda block: block @ step, jacobian)

    return wrapped


def implicit(
    condition: Callable[[Any, Array], Array],
    inputs: Any,
    root: Array,
    solve: Callable[[Any, Array, Array], Array] | None = None,
) -> Array:
    """Return `root`, a zero of `condition(inputs, ·)`, as a differentiable function of `inputs`.

    This is the implicit function theorem; nothing is traced unless a derivative is asked for.
    `solve(inputs, root, b)` applies the inverse of ∂condition/∂root, by default found by autodiff.
    Find `root` from `frozen(inputs)`, and pass every traced value through `inputs`.
    """

    def solve_densely(inputs: Any, root: Array, right: Array) -> Array:
        matrix = jax.jacfwd(lambda point: condition(inputs, point))(root)
        # A coordinate that affects nothing stays put, instead of making every derivative NaN.
        return jnp.linalg.solve(matrix + jnp.diag(jnp.all(matrix == 0, axis=1)), right)

    @eqx.filter_custom_jvp
    def follow(inputs: Any, root: Array) -> Array:
        return root

    @follow.def_jvp
    def _(primals: tuple[Any, Array], tangents: tuple[Any, Any]) -> tuple[Array, Array]:
        inputs, root = primals[0], follow(*primals)
        _, change = eqx.filter_jvp(lambda moved: condition(moved, root), (inputs,), tangents[:1])
        if change is None:
            return root, jnp.zeros_like(root)
        return root, -(solve or solve_densely)(inputs, root, change)

    return follow(inputs, root)


def without_derivative(function: Callable[[Any], Any], reason: str) -> Callable[[Any], Any]:
    """`function`, which refuses to be differentiated instead of giving a misleading zero."""
    wrapped = eqx.filter_custom_jvp(function)

    @wrapped.def_jvp
    def _(primals: Any, tangents: Any) -> NoReturn:
        raise TypeError(reason)

    return wrapped


def frozen(tree: Any) -> Any:
    """`tree` with no derivative flowing through its arrays."""
    return jax.tree.map(lambda a: jax.lax.stop_gradient(a) if is_traced(a) else a, tree)


def by_differences(
    function: Callable[[Any, Array], Array], inputs: Any, point: Array, box: tuple[Array, Array]
) -> Array:
    """`function(inputs, point)`, differentiable in `point` by central differences inside a box."""

    @eqx.filter_custom_jvp
    def call(point: Array, inputs: Any, box: tuple[Array, Array]) -> Array:
        return function(inputs, point)

    @call.def_jvp
    def _(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
        point, inputs, box = primals
        if jax.tree.leaves(tangents[1]):
            raise TypeError(
                "An external simulator has no derivative in x or a fixed parameter. Emulate it, "
                "with jc.run_design and jc.emulate."
            )
        steps = jnp.diag(
            frozen(max(1e-4, epsilon() ** (1 / 3)) * jnp.maximum(jnp.abs(point), 1e-2))
        )
        above, below = (jnp.clip(point + side * steps, *box) for side in (1, -1))
        # One batch, so that an executor can run all the points at once.
        points = jnp.concatenate([above, below, point[None]])
        values = jax.vmap(lambda at: call(at, inputs, box), out_axes=-1)(points)
        at_above, at_below = jnp.split(values[..., :-1], 2, axis=-1)
        return values[..., -1], (at_above - at_below) / jnp.diag(above - below) @ tangents[0]

    return call(point, inputs, box)

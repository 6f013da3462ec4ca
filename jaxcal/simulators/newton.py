"""The equation of an implicit Runge-Kutta stage, by the simplified Newton method.

One Jacobian serves a whole step, unless the iterations are slow (Hairer and Wanner 1996, IV.8).
Derivatives come from the implicit function theorem, with the Jacobian at the root.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxcal.numerics.arrays import Array
from jaxcal.numerics.autodiff import frozen
from jaxcal.numerics.settings import platform

Vector = Float[Array, " d"]
Matrix = Float[Array, "d d"]
_WITH_ONE_JACOBIAN, _MOST_ITERATIONS = 3, 10
_SMALL = 24  # states, up to which a call to LAPACK costs more than the elimination


class _Iterate(NamedTuple):
    root: Vector
    inverse: Matrix
    count: Array
    change: Array  # the last one, in units of the tolerance


def solve(
    residual: Callable[[Vector], Vector],
    guess: Vector,
    tolerance: Vector,
    inverse: Matrix,
    is_stale: Array,
) -> tuple[Vector, Matrix]:
    """A root, or NaN; and the inverse Jacobian last used, to hand to the next stage."""

    def find(residual: Callable[[Vector], Vector], guess: Vector) -> tuple[Vector, Matrix]:
        def improve(last: _Iterate) -> _Iterate:
            is_due = (is_stale & (last.count == 0)) | (last.count >= _WITH_ONE_JACOBIAN)
            inverse = jax.lax.cond(
                is_due, lambda: _inverse(jax.jacfwd(residual)(last.root)), lambda: last.inverse
            )
            step = _product(inverse, residual(last.root))
            change = jnp.sqrt(jnp.mean((step / tolerance) ** 2))
            return _Iterate(last.root - step, inverse, last.count + 1, change)

        def unfinished(last: _Iterate) -> Array:
            return (last.change > 1) & (last.count < _MOST_ITERATIONS)

        first = _Iterate(guess, inverse, np.int32(0), jnp.array(np.inf, guess.dtype))
        last = jax.lax.while_loop(unfinished, improve, first)
        return jnp.where(last.change <= 1, last.root, np.nan), last.inverse

    def solve_linear(linear: Callable[[Vector], Vector], right: Vector) -> Vector:
        return _product(_inverse(jax.jacfwd(linear)(np.zeros(right.shape, right.dtype))), right)

    tolerance, inverse = frozen((tolerance, inverse))
    root, inverse = jax.lax.custom_root(residual, frozen(guess), find, solve_linear, has_aux=True)
    return root, frozen(inverse)


def _product(matrix: Matrix, vector: Vector) -> Vector:
    return jnp.sum(matrix * vector, axis=1) if len(vector) <= _SMALL else matrix @ vector


def _inverse(matrix: Matrix) -> Matrix:
    """Gauss-Jordan elimination with partial pivoting, so that the solver stays one CPU kernel."""
    size = len(matrix)
    if size > _SMALL or platform() != "cpu":
        return jnp.linalg.inv(matrix)
    rows = np.arange(size, dtype=np.int32)

    def eliminate(k: Array, table: Array) -> Array:
        def entry(table: Array, index: Array, axis: int) -> Array:
            return jax.lax.dynamic_index_in_dim(table, index, axis, allow_negative_indices=False)

        column = entry(table, k, 1)
        best = jax.lax.argmax(jnp.where(rows >= k, jnp.abs(column[:, 0]), -1.0), 0, np.int32)
        pivot = entry(table, best, 0) / entry(column, best, 0)
        displaced = entry(table, k, 0) - entry(column, k, 0) * pivot
        others = jnp.where((rows == best)[:, None], displaced, table - column * pivot)
        return jnp.where((rows == k)[:, None], pivot, others)

    table = jnp.hstack([matrix, np.eye(size, dtype=matrix.dtype)])
    return jax.lax.fori_loop(np.int32(0), np.int32(size), eliminate, table)[:, size:]

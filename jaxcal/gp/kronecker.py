"""The normal distribution of a table whose covariance is Σ = rows ⊗ columns + I.

The eigenvectors of a Kronecker product are the products of its factors' eigenvectors, so Σ is never
formed, and the cost is that of diagonalising the two factors (Saatçi 2011).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float

from jaxcal.gp import regression
from jaxcal.numerics import linalg
from jaxcal.numerics.arrays import Array


class Precision(NamedTuple):
    """Σ⁻¹, held as (left ⊗ right)ᵀ diag(weights) (left ⊗ right)."""

    left: Float[Array, "rows rows"]
    right: Float[Array, "columns columns"]
    weights: Float[Array, "rows columns"]

    @classmethod
    def of(cls, rows: Array, columns: Array) -> "Precision":
        if len(columns) == 1:  # Cholesky's factor is several times cheaper than eigenvectors
            left = linalg.inverse_root(linalg.cholesky(rows * columns + jnp.eye(len(rows))))
            return cls(left, jnp.ones((1, 1)), jnp.ones((len(rows), 1)))
        return _diagonalise(rows, columns)[0]

    def times(self, table: Float[Array, "rows columns"]) -> Float[Array, "rows columns"]:
        """Σ⁻¹ y, where both y and the result are laid out as tables."""
        return self.left.T @ (self.weights * (self.left @ table @ self.right.T)) @ self.right

    def diagonal(self) -> Array:
        """The diagonal, as a table. Precisions may be stacked along a first axis."""
        return self.left.mT**2 @ self.weights @ self.right**2


def normal_loss(rows: Array, columns: Array, table: Float[Array, "rows columns"]) -> Array:
    """Minus the log density of `table`, up to a constant."""
    if len(columns) == 1:
        return regression.normal_loss(rows * columns + jnp.eye(len(rows)), table[:, 0])
    return _loss(rows, columns, table)


def _diagonalise(rows: Array, columns: Array) -> tuple[Precision, Array, Array]:
    """Σ⁻¹, and the eigenvalues of each factor."""
    (row_values, left), (column_values, right) = jnp.linalg.eigh(rows), jnp.linalg.eigh(columns)
    row_values, column_values = jnp.maximum(row_values, 0.0), jnp.maximum(column_values, 0.0)
    weights = 1 / (1 + jnp.outer(row_values, column_values))
    return Precision(left.T, right.T, weights), row_values, column_values


def _loss_given(precision: Precision, table: Array) -> tuple[Array, Array]:
    """Minus the log density of the table y, and Σ⁻¹ y."""
    solved = precision.times(table)
    return jnp.sum(table * solved - jnp.log(precision.weights)) / 2, solved


@jax.custom_jvp
def _loss(rows: Array, columns: Array, table: Array) -> Array:
    return _loss_given(Precision.of(rows, columns), table)[0]


@_loss.defjvp
def _(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    # Eigenvectors have no derivative where eigenvalues meet, as a kernel's small ones do.
    rows, columns, table = primals
    precision, row_values, column_values = _diagonalise(rows, columns)
    (left, right, weights), (loss, solved) = precision, _loss_given(precision, table)
    gradients = (
        (left.T * (weights @ column_values) @ left - solved @ columns @ solved.T) / 2,
        (right.T * (row_values @ weights) @ right - solved.T @ rows @ solved) / 2,
        solved,
    )
    return loss, sum(jnp.sum(a * b) for a, b in zip(gradients, tangents, strict=True))

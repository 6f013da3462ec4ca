"""The normal law of a table whose covariance is rows ⊗ columns + I, without forming that matrix."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxcal.gp import regression
from jaxcal.numerics import linalg
from jaxcal.numerics.arrays import Array


class Precision(NamedTuple):
    """The covariance's inverse, as (left ⊗ right)ᵀ diag(weights) (left ⊗ right)."""

    left: Array
    right: Array
    weights: Array

    @classmethod
    def of(cls, rows: Array, columns: Array) -> "Precision":
        if len(columns) == 1:  # Cholesky's factor is several times cheaper than eigenvectors
            left = linalg.inverse_root(linalg.cholesky(rows * columns + jnp.eye(len(rows))))
            return cls(left, jnp.ones((1, 1)), jnp.ones((len(rows), 1)))
        return _diagonalise(rows, columns)[0]

    def times(self, table: Array) -> Array:
        return self.left.T @ (self.weights * (self.left @ table @ self.right.T)) @ self.right

    def diagonal(self) -> Array:
        """The diagonal, as a table. Precisions may be stacked along a first axis."""
        return self.left.mT**2 @ self.weights @ self.right**2


def normal_loss(rows: Array, columns: Array, table: Array) -> Array:
    """Minus the log density of `table`, up to a constant."""
    if len(columns) == 1:
        return regression.normal_loss(rows * columns + jnp.eye(len(rows)), table[:, 0])
    return _loss(rows, columns, table)


def _diagonalise(rows: Array, columns: Array) -> tuple[Precision, Array, Array]:
    (of_rows, left), (of_columns, right) = jnp.linalg.eigh(rows), jnp.linalg.eigh(columns)
    of_rows, of_columns = jnp.maximum(of_rows, 0.0), jnp.maximum(of_columns, 0.0)
    return Precision(left.T, right.T, 1 / (1 + jnp.outer(of_rows, of_columns))), of_rows, of_columns


def _loss_given(precision: Precision, table: Array) -> tuple[Array, Array]:
    pull = precision.times(table)
    return jnp.sum(table * pull - jnp.log(precision.weights)) / 2, pull


@jax.custom_jvp
def _loss(rows: Array, columns: Array, table: Array) -> Array:
    return _loss_given(Precision.of(rows, columns), table)[0]


@_loss.defjvp
def _(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    # Eigenvectors have no derivative where eigenvalues meet, as a kernel's small ones do.
    rows, columns, table = primals
    precision, of_rows, of_columns = _diagonalise(rows, columns)
    (left, right, weights), (loss, pull) = precision, _loss_given(precision, table)
    slopes = (
        (left.T * (weights @ of_columns) @ left - pull @ columns @ pull.T) / 2,
        (right.T * (of_rows @ weights) @ right - pull.T @ rows @ pull) / 2,
        pull,
    )
    return loss, sum(
        jnp.sum(slope * change) for slope, change in zip(slopes, tangents, strict=True)
    )

"""The sampling covariance of a point that minimises a loss."""

import numpy as np

from jaxcal.numerics.arrays import epsilon


class Curvature:
    """A positive semi-definite matrix, split into principal axes whatever its units.

    Attributes:
        eigenvalues: Eigenvalues of the matrix scaled to a unit diagonal, weakest first.
        axes: The eigenvectors, as columns.
        unit: The scaling: `unit * axis` is a direction in search space.
        flat: Which axes have no curvature, to within rounding.
    """

    def __init__(self, matrix: np.ndarray) -> None:
        diagonal = np.diag(matrix)
        self.matrix = matrix
        self.unit = 1 / np.sqrt(np.where(diagonal > 1e-200, diagonal, 1.0))
        self.eigenvalues, self.axes = np.linalg.eigh(self.unit[:, None] * matrix * self.unit)
        self.flat = self.eigenvalues < _least_eigenvalue()

    @classmethod
    def of_rows(cls, rows: np.ndarray) -> "Curvature":
        """Of rowsᵀ rows. Its weak axes keep the digits that forming the product would lose."""
        curvature, count = cls(rows.T @ rows), rows.shape[1]
        if curvature.eigenvalues[0] < 1e-6:
            padded = np.concatenate([rows * curvature.unit, np.zeros((count, count))])
            _, sizes, axes = np.linalg.svd(padded, full_matrices=False)
            curvature.eigenvalues, curvature.axes = sizes[::-1] ** 2, axes[::-1].T
            curvature.flat = curvature.eigenvalues < _least_eigenvalue()
        return curvature

    def whitening(self) -> np.ndarray:
        """The axes as steps in search space, each of curvature 1 unless it is flat."""
        return self.unit[:, None] * self.axes / self._lengths()

    def in_whitened_steps(self, steps: np.ndarray) -> np.ndarray:
        """Steps in search space, along the last axis, as multiples of those of `whitening`."""
        return steps / self.unit @ self.axes * self._lengths()

    def along(self, step: np.ndarray) -> float:
        """stepᵀ matrix step."""
        return float((step / self.unit @ self.axes) ** 2 @ np.maximum(self.eigenvalues, 0.0))

    def inverse(self) -> np.ndarray:
        """The inverse on the axes that are not flat."""
        directions = self.whitening()[:, ~self.flat]
        return directions @ directions.T

    def _lengths(self) -> np.ndarray:
        return np.sqrt(np.where(self.flat, 1.0, self.eigenvalues))

    def leans_on_flat(self, gradients: np.ndarray) -> np.ndarray:
        scaled = gradients * self.unit
        along = np.linalg.norm(scaled @ self.axes[:, self.flat], axis=-1)
        return along > max(1e-5, epsilon() ** 0.5) * np.linalg.norm(scaled, axis=-1)


def _least_eigenvalue() -> float:
    return max(1e-13, 1e3 * epsilon() ** 2)


class Covariance:
    """H⁻¹ B H⁻¹, for a loss with Hessian H whose gradient has variance B.

    Args:
        hessian: H.
        score_variance: B; for the gradient along the whitened axes of `basis`, if that is given.
    """

    def __init__(
        self, hessian: Curvature, score_variance: np.ndarray, basis: Curvature | None = None
    ) -> None:
        axes = hessian.whitening()
        change = axes if basis is None else basis.in_whitened_steps(axes.T).T
        # B is kept along H's own whitened axes, and `inverse` takes it from there to the point.
        self.hessian, self.inverse = hessian, axes * ~hessian.flat
        self.score_variance = (
            score_variance if basis is hessian else change.T @ score_variance @ change
        )

    def response(self, gradient: np.ndarray) -> np.ndarray:
        """H⁻¹ gradient: the direction in which the point moves to change a quantity."""
        return self.inverse @ (gradient @ self.inverse)

    def sd(self, gradients: np.ndarray) -> np.ndarray:
        """The delta method, along the last axis. Infinite for what the data do not determine."""
        response = gradients @ self.inverse
        variance = np.sum(response @ self.score_variance * response, axis=-1)
        # A negative variance has been lost to rounding, and must not pass for a small one.
        unknown = self.hessian.leans_on_flat(gradients) | (variance < 0)
        return np.where(
            unknown | np.isnan(self.score_variance).any(), np.inf, np.abs(variance) ** 0.5
        )

    def between(self, gradients: np.ndarray) -> np.ndarray:
        """The covariance matrix of quantities with these gradients, a row each."""
        response = gradients @ self.inverse
        return response @ self.score_variance @ response.T

    def root(self) -> np.ndarray:
        """L with L Lᵀ the point's covariance, on the axes that are not flat. NaN if unknown."""
        if not np.all(np.isfinite(self.score_variance)):
            return np.full_like(self.inverse, np.nan)
        sizes, axes = np.linalg.eigh(self.score_variance)
        # The symmetric root: where sizes are equal, rounding alone would choose the axes.
        return self.inverse @ (axes * np.sqrt(np.maximum(sizes, 0.0))) @ axes.T

    def loss_unit(self, direction: np.ndarray) -> float:
        """Twice the rise in the loss at one standard error along `direction`.

        Dividing twice a rise by this gives a chi-square statistic, even if the simulator is wrong.
        """
        steps = self.hessian.in_whitened_steps(direction)
        curved = steps * ~self.hessian.flat
        if curved @ curved > 1e-13 * (steps @ steps):
            return float(curved @ self.score_variance @ curved / (curved @ curved))
        variances = np.diag(self.score_variance)[~self.hessian.flat]
        return float(np.sum(variances) / max(len(variances), 1))

"""The sampling covariance of a point that minimises a loss."""

import numpy as np

from jaxcal.numerics.arrays import epsilon


class Curvature:
    """A positive semi-definite matrix, split into principal axes whatever its units.

    Attributes:
        strengths: Eigenvalues of the matrix scaled to a unit diagonal, weakest first.
        axes: The eigenvectors, as columns.
        unit: The scaling: `unit * axis` is a direction in search space.
        flat: Which axes have no curvature, to within rounding.
    """

    def __init__(self, matrix: np.ndarray) -> None:
        diagonal = np.diag(matrix)
        self.matrix = matrix
        self.unit = 1 / np.sqrt(np.where(diagonal > 1e-200, diagonal, 1.0))
        self.strengths, self.axes = np.linalg.eigh(self.unit[:, None] * matrix * self.unit)
        self.flat = self.strengths < max(1e-13, 1e3 * epsilon() ** 2)

    def inverse(self) -> np.ndarray:
        """The inverse on the axes that are not flat."""
        directions = self.unit[:, None] * self.axes[:, ~self.flat]
        return directions / self.strengths[~self.flat] @ directions.T

    def leans_on_flat(self, gradients: np.ndarray) -> np.ndarray:
        scaled = gradients * self.unit
        along = np.linalg.norm(scaled @ self.axes[:, self.flat], axis=-1)
        return along > max(1e-5, epsilon() ** 0.5) * np.linalg.norm(scaled, axis=-1)


class Covariance:
    """H⁻¹ B H⁻¹, for a loss with Hessian H whose gradient has variance B."""

    def __init__(self, hessian: Curvature, score_variance: np.ndarray) -> None:
        self.hessian, self.score_variance = hessian, score_variance
        self.inverse = hessian.inverse()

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

    def loss_unit(self, direction: np.ndarray) -> float:
        """Twice the rise in the loss at one standard error along `direction`.

        Dividing twice a rise by this gives a chi-square statistic, even if the simulator is wrong.
        """
        curvature = direction @ self.hessian.matrix @ direction
        if curvature > 1e-13 * np.sum(direction**2 * np.diag(self.hessian.matrix)):
            return float(direction @ self.score_variance @ direction / curvature)
        rank = max(np.sum(~self.hessian.flat), 1)
        return float(np.trace(self.inverse @ self.score_variance) / rank)

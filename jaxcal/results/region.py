"""Joint confidence regions."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxcal.parameters.shapes import Shapes


@dataclass(frozen=True, eq=False)
class Region:
    """The ellipsoid (v − centre)ᵀ covariance⁻¹ (v − centre) ≤ radius².

    Attributes:
        names: The quantities, in the order of the arrays.
        centre: Their estimates.
        covariance: The estimates' covariance matrix.
        radius: In standard errors.
    """

    names: tuple[str, ...]
    centre: np.ndarray
    covariance: np.ndarray
    radius: float
    _shapes = Shapes([])  # of the fit's quantities

    def contains(self, values: Mapping[str, Any]) -> bool:
        """Whether the region holds these values, given by name: whole arrays, or their elements."""
        values = self._shapes.flattened(values)
        if missing := [name for name in self.names if name not in values]:
            raise ValueError(
                f"contains needs a value for each of {self.names}; {missing} is missing."
            )
        gap = np.array([values[name] for name in self.names]) - self.centre
        whitened = np.linalg.solve(np.linalg.cholesky(self.covariance), gap)
        return bool(np.linalg.norm(whitened) <= self.radius)

    def boundary(self) -> np.ndarray:
        """For two quantities, `(200, 2)` points around the ellipse, ready to plot."""
        if len(self.names) != 2:
            raise ValueError(
                "Only a region of two quantities has an outline: use fit.region([a, b])."
            )
        angles = np.linspace(0, 2 * np.pi, 200)
        circle = self.radius * np.column_stack([np.cos(angles), np.sin(angles)])
        return self.centre + circle @ np.linalg.cholesky(self.covariance).T

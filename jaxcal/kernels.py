"""Kernels: `kernel(x1, x2)` gives the matrix between two sets of points."""

from jaxcal.gp.kernels import Gaussian, Matern12, Matern32, Matern52
from jaxcal.problem.orthogonal import Orthogonal

__all__ = ["Gaussian", "Matern12", "Matern32", "Matern52", "Orthogonal"]

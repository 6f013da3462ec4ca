"""What samplers take from their pilot, the frequentist fit that they start from."""

import numpy as np

from jaxcal.inference.analysis import Analysis
from jaxcal.numerics.optimise.descent import Box
from jaxcal.parameters.parameter import TABLE_GRID


def range_precision(pilot: Analysis) -> np.ndarray:
    """Each coordinate's range, as a weak prior. Without bounds, its own size stands for that."""
    (low, high), point = pilot.optimum.space.box, pilot.optimum.point
    return 12 / np.where(np.isfinite(high - low), 1.0, np.maximum(point**2, 1.0))


def rough_precision(pilot: Analysis) -> np.ndarray:
    """Of the point, near the pilot."""
    curvature, count = pilot.optimum.gauss_newton.matrix, len(pilot.optimum.point)
    unit = pilot.doubts.loss_unit(np.zeros(count))
    return (curvature / unit if unit > 0 else 0.0) + np.diag(range_precision(pilot))


def prior_precision(pilot: Analysis) -> np.ndarray:
    """Of each coordinate, from its prior's quartiles; zero where the user gave no prior."""
    problem, quartiles = pilot.optimum.problem, np.searchsorted(TABLE_GRID, [0.25, 0.75])
    tables = [one._prior_quantiles() for one in problem._free.values()]
    spans = [np.inf if table is None else np.ptp(table[quartiles]) for table in tables]
    return (1.349 * problem._space.unit / np.array(spans)) ** 2


def point_covariance(pilot: Analysis) -> np.ndarray:
    return np.nan_to_num(pilot.covariance.between(np.eye(len(pilot.optimum.point))))


def emulator_covariance(pilot: Analysis) -> np.ndarray:
    """The part of `point_covariance` that is due to the emulator."""
    return pilot.emulator_covariance().between(np.eye(len(pilot.optimum.point)))


def with_emulator_error(
    pilot: Analysis, points: np.ndarray, rng: np.random.Generator, uses_prior: bool = True
) -> np.ndarray:
    """Move each draw as one draw of the emulator's error would move the posterior's mode."""
    identity = np.eye(points.shape[-1])
    whole, added = point_covariance(pilot), emulator_covariance(pilot)
    # A prior holds the mode back. This is by how much a normal posterior's variance then grows.
    held = np.diag(prior_precision(pilot) * uses_prior)
    added = np.linalg.solve(identity + whole @ held, added) @ np.linalg.pinv(
        identity + held @ (whole - added)
    )
    return scattered(points, added, pilot.optimum.space.box, rng)


def scattered(
    points: np.ndarray, covariance: np.ndarray, box: Box, rng: np.random.Generator
) -> np.ndarray:
    """With normal errors added."""
    sizes, axes = np.linalg.eigh((covariance + covariance.T) / 2)
    moves = rng.standard_normal(points.shape) * np.sqrt(np.maximum(sizes, 0.0)) @ axes.T
    return reflected(points + moves, box)


def reflected(points: np.ndarray, box: Box) -> np.ndarray:
    """Into the box. An infinite bound acts as if it were far away."""
    far = 1e3 * (1 + np.max(np.abs(points)))
    low, high = np.clip(box, -far, far)
    folded = high - np.abs((points - low) % (2 * (high - low)) - (high - low))
    return np.where((points < low) | (points > high), folded, points)

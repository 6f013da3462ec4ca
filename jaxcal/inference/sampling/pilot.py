"""What samplers take from their pilot, the frequentist fit that they start from."""

import numpy as np
import scipy

from jaxcal.inference.analysis import Analysis
from jaxcal.numerics.optimise.descent import Box
from jaxcal.parameters.screening import prior_draws
from jaxcal.problem.spec import ProblemSpec
from jaxcal.results.covariance import Covariance


def range_precision(pilot: Analysis) -> np.ndarray:
    """Each coordinate's range, as a weak prior. Without bounds, its own size stands for that."""
    (low, high), point = pilot.optimum.space.box, pilot.optimum.point
    return 12 / np.where(np.isfinite(high - low), 1.0, np.maximum(point**2, 1.0))


def rough_precision(pilot: Analysis) -> np.ndarray:
    """The inverse covariance of the point, as far as the pilot fit's curvature shows it."""
    curvature, count = pilot.optimum.gauss_newton.matrix, len(pilot.optimum.point)
    unit = pilot.diagnostics.loss_unit(np.zeros(count))
    return (curvature / unit if unit > 0 else 0.0) + np.diag(range_precision(pilot))


def prior_precision(problem: ProblemSpec) -> np.ndarray:
    """Of each coordinate, from its prior's quartiles; zero where the user gave no prior."""
    space = problem.coordinates
    draws = np.full((2000, len(space.names)), np.nan)
    for name, place in space.shapes.slices.items():
        if (own := prior_draws(problem.free[name])) is not None:
            draws[:, place] = own
    inside = (draws > space.bounds.low) & (draws < space.bounds.high)
    pairs = zip(space.point(draws).T, inside.T, strict=True)
    spans = [scipy.stats.iqr(points[kept]) if kept.sum() > 20 else np.inf for points, kept in pairs]
    return (1.349 / np.array(spans)) ** 2


def of_parameters(pilot: Analysis, covariance: Covariance) -> np.ndarray:
    """As a matrix, and without the pilot fit's extra unknowns."""
    count = len(pilot.criterion.problem.coordinates.names)
    return np.nan_to_num(covariance.first(count).between(np.eye(count)))


def with_extras(pilot: Analysis, points: np.ndarray) -> np.ndarray:
    """Draws of the user's parameters, as points of the pilot fit, which gives what they lack."""
    kept = points[:, ~pilot.criterion.problem.space.is_effect[: points.shape[1]]]
    return np.hstack([kept, np.tile(pilot.optimum.point[kept.shape[1] :], (len(points), 1))])


def with_error(
    pilot: Analysis,
    points: np.ndarray,
    part: Covariance,
    rng: np.random.Generator,
    uses_prior: bool = True,
) -> np.ndarray:
    """Add to the draws a `part` of the pilot fit's covariance that their sampler has not seen."""
    problem, identity = pilot.criterion.problem, np.eye(points.shape[-1])
    whole, added = (of_parameters(pilot, one) for one in (pilot.covariance, part))
    # A prior holds the mode back. This is by how much a normal posterior's variance then grows.
    held = np.diag(prior_precision(problem) * (uses_prior and not pilot.criterion.uses_priors))
    added = np.linalg.solve(identity + whole @ held, added) @ np.linalg.pinv(
        identity + held @ (whole - added)
    )
    return _scattered(points, added, problem.coordinates.box, rng)


def _scattered(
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

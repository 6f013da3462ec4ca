"""Finding the quasi-score's roots, and choosing among them."""

from typing import NamedTuple

import jax
import numpy as np

from jaxcal.methods.likelihood_free.quasi.scoring import Reading, Surrogate
from jaxcal.numerics import designs

_STARTS, _COMPETING, _APART = 16, 3.84, 9.0
_CLOUD, _ROUNDS = 256, 12


class Root(NamedTuple):
    """A point where the quasi-score is zero, if `converged`, and the surrogate's values there."""

    point: np.ndarray
    reading: Reading
    converged: bool

    @property
    def error_ratio(self) -> float:
        """The largest generalised eigenvalue of the score's kriging error against its variance."""
        ratios = np.linalg.eigvals(np.linalg.solve(self.precision, self.reading.score_error))
        return float(np.max(ratios.real))

    @property
    def precision(self) -> np.ndarray:
        """The information, with the cube itself as a weak prior."""
        return self.reading.information + np.eye(len(self.point))

    def distance_to(self, point: np.ndarray) -> float:
        """The squared distance to another point, in standard errors."""
        return float((point - self.point) @ self.precision @ (point - self.point))


def find_roots(
    surrogate: Surrogate, observed: np.ndarray, last: np.ndarray | None, rng: np.random.Generator
) -> list[Root]:
    """The distinct roots that fit about as well as the best one, which comes first."""
    dimension = surrogate.models.points.shape[-1]
    starts = (designs.sobol(_STARTS, dimension) + rng.random(dimension)) % 1
    starts[0] = starts[0] if last is None else last
    points, converged = surrogate.solve(starts, observed)
    readings = surrogate.read(points, observed)
    # Where the kriging is vague, anything fits: its variance must count against a root.
    costs = np.nan_to_num(readings.mahalanobis + readings.log_determinant, nan=np.inf)
    if np.min(costs, where=converged, initial=np.inf) > np.min(costs) + _COMPETING:
        return [_without_derivatives(surrogate, observed, points[np.argmin(costs)], rng)]
    roots: list[Root] = []
    for row in np.flatnonzero(converged)[np.argsort(costs[converged])]:
        root = Root(points[row].astype(float), _row(readings, row), True)
        is_close = not roots or root.reading.mahalanobis < roots[0].reading.mahalanobis + _COMPETING
        if is_close and all(other.distance_to(root.point) > _APART for other in roots):
            roots.append(root)
    return roots


def inconsistency(surrogate: Surrogate, observed: np.ndarray, root: Root) -> dict[str, float]:
    """Three measures of how far M = −I⁻¹ Q′ is from the identity (Heyde 1997)."""
    matrix = surrogate.consistency(root.point, observed)
    return {
        "det": float(abs(1 - np.linalg.det(matrix))),
        "max": float(np.max(np.abs(1 - np.diag(matrix)))),
        "trace": float(abs(1 - np.trace(matrix) / len(matrix))),
    }


def most_consistent_first(
    surrogate: Surrogate, observed: np.ndarray, roots: list[Root]
) -> list[Root]:
    """Sort the roots by `inconsistency`.

    Only a root that the simulations have pinned down as well as the first can displace it.
    """

    def rank(root: Root) -> tuple[bool, float]:
        is_vague = root.error_ratio > max(2 * roots[0].error_ratio, 0.02)
        return is_vague, round(inconsistency(surrogate, observed, root)["max"], 1)

    return sorted(roots, key=rank)


def _without_derivatives(
    surrogate: Surrogate, observed: np.ndarray, start: np.ndarray, rng: np.random.Generator
) -> Root:
    """When quasi-scoring fails: minimise the criterion by a shrinking cloud of points."""
    best = start.astype(float)
    for reach in 0.1 * 0.5 ** np.arange(_ROUNDS):
        cloud = np.clip(best + reach * rng.standard_normal((_CLOUD, len(best))), 0.0, 1.0)
        cloud[0] = best
        readings = surrogate.read(cloud, observed)
        row = np.nanargmin(criterion(surrogate, readings))
        best = cloud[row]
    reading = _row(readings, row)
    return Root(best, reading, bool(reading.deviance < 1e-3))


def criterion(surrogate: Surrogate, readings: Reading) -> np.ndarray:
    return readings.mahalanobis if surrogate.criterion == "mahalanobis" else readings.deviance


def _row(readings: Reading, row: int | np.integer) -> Reading:
    return jax.tree.map(lambda part: part[row].astype(float), readings)

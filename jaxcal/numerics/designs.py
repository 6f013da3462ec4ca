"""Space-filling point sets and quadrature rules on the unit cube."""

from functools import lru_cache
from typing import Any

import numpy as np
import scipy
from jaxtyping import Float, Int
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist
from scipy.special import roots_legendre

from jaxcal.numerics.program_cache import cache


@lru_cache(maxsize=32)
def sobol(count: int, dimension: int) -> Float[np.ndarray, "count dimension"]:
    """The first `count` points of one fixed scrambled Sobol sequence."""
    power = (count - 1).bit_length()

    def make() -> np.ndarray:  # importing scipy.stats takes a tenth of a cached script's time
        return scipy.stats.qmc.Sobol(dimension, rng=0).random_base2(power)

    points = cache.array(f"sobol-{scipy.__version__}-{dimension}-{power}", make)[:count]
    points.setflags(write=False)
    return points


def maximin_latin_hypercube(count: int, dimension: int, rng: np.random.Generator) -> np.ndarray:
    """One point in the middle of each slice of every axis, with no two points close together.

    Coordinates are swapped while that lowers Σ distance⁻²⁰ (Morris and Mitchell 1995).
    """
    points = (np.argsort(rng.random((count, dimension)), axis=0) + 0.5) / count

    def closeness(rows: Any) -> np.ndarray:
        squared = cdist(points[rows], points, "sqeuclidean") * count ** (2 / dimension)
        return np.where(squared > 0, squared, np.inf) ** -10.0

    crowding = np.array([closeness([row]).sum() for row in range(count)])
    for _ in range(min(50 * count, 10_000) * (dimension > 1)):
        crowded = rng.integers(count, size=min(count, 50))
        pair = np.array([crowded[np.argmax(crowding[crowded])], rng.integers(count)])
        axis, before = rng.integers(dimension), closeness(pair)
        points[pair, axis] = points[pair[::-1], axis]
        after = closeness(pair)
        if after.sum() < before.sum():
            crowding += np.sum(after - before, axis=0)
            crowding[pair] = after.sum(axis=1)
        else:
            points[pair, axis] = points[pair[::-1], axis]
    return points


def quadrature(count: int, dimension: int) -> tuple[np.ndarray, np.ndarray]:
    """At least `count` nodes, with weights that sum to 1: Gauss-Legendre, or Sobol above 2-D."""
    if dimension > 2:
        count = 1 << (count - 1).bit_length()
        return sobol(count, dimension), np.full(count, 1 / count)
    nodes, weights = roots_legendre(int(np.ceil(count ** (1 / dimension))))
    grid = np.meshgrid(*[(nodes + 1) / 2] * dimension, indexing="ij")
    weights = np.prod(np.meshgrid(*[weights / 2] * dimension, indexing="ij"), axis=0)
    return np.stack(grid, axis=-1).reshape(-1, dimension), weights.ravel()


def panels(count: int, sites: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """At least `count` nodes in [0, 1], and their weights: four of Gauss and Legendre to a panel.

    Half of the panels are spread evenly, and half as the sites are.
    """
    knots = np.unique(np.clip(np.append(sites, [0, 1]), 0, 1))
    shares = (knots + np.linspace(0, 1, len(knots))) / 2
    edges = np.interp(np.linspace(0, 1, -(-count // 4) + 1), shares, knots)
    (unit, weights), widths = quadrature(4, 1), np.diff(edges)[:, None]
    return (edges[:-1, None] + widths * unit.T).ravel(), (widths * weights).ravel()


def bounding_box(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The lowest corner, and the width along each input; 1 for an input that does not vary."""
    width = np.ptp(points, axis=0)
    return points.min(axis=0), np.where(width > 0, width, 1.0)


def spread_subset(points: Float[np.ndarray, "n d"], count: int) -> Float[np.ndarray, "count d"]:
    """Up to `count` of the points, each as far as possible from those taken before it."""
    if len(points) <= count:
        return points
    taken, distance = [0], np.full(len(points), np.inf)
    while len(taken) < count:
        distance = np.minimum(distance, np.sum((points - points[taken[-1]]) ** 2, axis=1))
        taken.append(int(np.argmax(distance)))
    return points[taken]


def typical_spacing(points: Float[np.ndarray, "n d"]) -> float:
    """The median distance from a point to its nearest neighbour; infinite for a single point."""
    return float(np.median(KDTree(points).query(points, k=2)[0][:, 1]))


def nearest(points: np.ndarray, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each target, the distance to the nearest of `points`, and that point's index."""
    return KDTree(points).query(targets)


def neighbouring_pairs(points: Float[np.ndarray, "n d"]) -> Int[np.ndarray, "pairs 2"]:
    """Index pairs that join each point to its two nearest, with every input scaled to its range."""
    unit = points / bounding_box(points)[1]
    near = KDTree(unit).query(unit, k=3)[1]
    return np.unique(np.sort(np.concatenate([near[:, [0, 1]], near[:, [0, 2]]])), axis=0)

"""The Matérn cluster process in NumPy, and Ripley's K, on the unit square."""

import numpy as np

import jaxcal as jc

RADII = np.array([0.05, 0.1, 0.15, 0.2, 0.25, 0.3])


def ripley(points):
    """The intensity, and K with Ripley's isotropic correction."""
    first, second = np.nonzero(~np.eye(len(points), dtype=bool))
    distance = np.linalg.norm(points[first] - points[second], axis=1)
    near = (distance <= RADII[-1] + 1e-9) & (distance > 0)
    centres, distance = points[first[near]], distance[near]
    # The half angles that the nearest two edges cut off the circle, which overlap at a corner.
    halves = np.arccos(np.minimum(np.minimum(centres, 1 - centres) / distance[:, None], 1)).sum(
        axis=1
    )
    weights = 2 * np.pi / (2 * np.pi - 2 * halves + np.maximum(halves - np.pi / 2, 0))
    totals = weights @ (distance[:, None] <= RADII + 1e-9)
    return {"intensity": len(points), "K": totals / max(len(points) * (len(points) - 1), 1)}


def clusters(rng, p):
    """Parents fall also just outside the square, since their offspring may land in it."""
    side = 1 + 2 * p["R"]
    parents = rng.uniform(-p["R"], 1 + p["R"], (rng.poisson(p["kappa"] * side**2), 2))
    centres = np.repeat(parents, rng.poisson(p["mu"], len(parents)), axis=0)
    offsets = (
        p["R"] * np.sqrt(rng.random(len(centres))) * np.exp(2j * np.pi * rng.random(len(centres)))
    )
    points = centres + np.column_stack([offsets.real, offsets.imag])
    return points[np.all((points >= 0) & (points <= 1), axis=1)]


def redwood():
    seedlings = jc.datasets.redwood().to_numpy() + np.array([0, 1])
    return jc.StochasticProblem(
        jc.external(clusters),
        seedlings,
        {"kappa": (20, 30), "R": (0.01, 0.25), "mu": (1, 5)},
        summary=ripley,
        derived={"intensity": lambda p: p["kappa"] * p["mu"]},
    )

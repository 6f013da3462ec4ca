"""How many runs each wave has, and where they go."""

import numpy as np
from scipy.spatial.distance import cdist

from jaxcal.inference.particles.sampling_prior import Points
from jaxcal.methods.history_matching.regression import Inputs
from jaxcal.numerics.designs import maximin_latin_hypercube


def wave_size(parameters: int, done: int, budget: int) -> int:
    """Ten runs per parameter, then five, and later a quarter of all so far.

    The budget decides only the last wave, unless it is small. So a larger budget finds the earlier
    waves in the store.
    """
    first = min(max(10 * parameters, 20), max(budget // 3, 10))
    size = max(first // 2, done // 4) if done else first
    return size if budget - done >= 1.5 * size else budget - done


def first_design(draws: Points, count: int, rng: np.random.Generator) -> Points:
    """A Latin hypercube in the quantiles of these prior draws."""
    levels = maximin_latin_hypercube(count, draws.shape[1], rng)
    return np.take_along_axis(np.sort(draws, axis=0), (levels * len(draws)).astype(int), axis=0)


def spread_among(candidates: Inputs, earlier: Inputs, count: int) -> np.ndarray:
    """The rows of the candidates to run: each in turn is the furthest from all runs before it."""
    sizes, axes = np.linalg.eigh(np.atleast_2d(np.cov(candidates.T)))
    white = axes / np.sqrt(np.maximum(sizes, 1e-12 * sizes[-1] + 1e-200))
    candidates, taken = candidates @ white, list[int]()
    gaps = cdist(candidates, earlier @ white).min(axis=1)
    while len(taken) < count:
        taken.append(int(np.argmax(gaps)))
        gaps = np.minimum(gaps, np.linalg.norm(candidates - candidates[taken[-1]], axis=1))
        gaps[taken[-1]] = -1.0
    return np.array(taken, int)

"""The Gaussian processes that the residual smoother averages over, each as a few features.

They depend on x alone, so they are built in NumPy. The features are Nyström's (Williams and Seeger
2001), on knots that are spread over the whole domain.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxcal.gp.kernels import Kernel
from jaxcal.numerics import designs, linalg
from jaxcal.numerics.spacing import Warp

_LENGTHS = (0.025, 0.05, 0.1, 0.2, 0.4, 0.8)  # of one input, as shares of its range
_FINEST_SITES = 400  # with fewer, the shortest is left out
_FEWEST_KNOTS = 96  # in several inputs
_MEDIAN_LENGTH, _LOG_LENGTH_SD = 0.3, 0.7
_BLOCK = 2048


class Process(NamedTuple):
    """A process of variance 1, whose features are `kernel(x, knots) @ projection`."""

    kernel: Kernel
    knots: Float[np.ndarray, "rank d"]
    projection: Float[np.ndarray, "rank rank"]

    def __call__(self, unit: Float[np.ndarray, "n d"]) -> Float[np.ndarray, "n rank"]:
        blocks = (unit[at : at + _BLOCK] for at in range(0, len(unit), _BLOCK))
        return (
            np.concatenate([self.kernel._on_host(a, self.knots) for a in blocks]) @ self.projection
        )


class Cube(NamedTuple):
    """The map from x to the unit cube, in which the processes live."""

    warp: Warp
    corner: Float[np.ndarray, " d"]
    width: Float[np.ndarray, " d"]

    @classmethod
    def around(cls, sites: np.ndarray, nodes: np.ndarray, warp: Warp) -> "Cube":
        """It holds the sites, and the nodes as far as their own width beyond them."""
        low, high = warp(sites).min(axis=0), warp(sites).max(axis=0)
        near = np.clip(warp(np.concatenate([sites, nodes])), 2 * low - high, 2 * high - low)
        return cls(warp, *designs.bounding_box(near))

    def __call__(self, x: np.ndarray) -> Float[np.ndarray, "n d"]:
        return (self.warp(x) - self.corner) / self.width


def candidates(
    kernel: Kernel, cube: Cube, sites: np.ndarray, count: int, rank: int
) -> tuple[tuple[Process, ...], np.ndarray]:
    """The processes, and their log prior probabilities, for data at `count` of these sites.

    A kernel's own length scale is kept.
    """
    inputs = len(cube.width)
    varies = tuple(np.ptp(cube(sites), axis=0) > 0)
    if kernel.length_scale is not None:
        lengths, logs = kernel._lengths(inputs)[None] / cube.width, np.zeros(1)
    elif sum(varies) > 1:
        lengths, logs = _of_several_inputs(np.array(varies))
    else:
        shortest = 0.0 if count >= _FINEST_SITES else np.clip(1.4 / count, 0.05, 0.2)
        kept = np.array([length for length in _LENGTHS if length >= shortest])
        lengths = np.outer(kept, np.ones(inputs))
        logs = -((np.log(kept / _MEDIAN_LENGTH) / _LOG_LENGTH_SD) ** 2) / 2

    def knots(length: np.ndarray) -> int:
        enough = 8 + 2.4 / np.min(length[[*varies]], initial=1.0)
        return int(min(enough if sum(varies) < 2 else max(_FEWEST_KNOTS, 1.5 * count), rank))

    each = (_process(type(kernel), tuple(one), knots(one), varies) for one in lengths)
    return tuple(each), logs - np.logaddexp.reduce(logs)


def _of_several_inputs(varies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Half of the prior is on one length scale for all, and half on a short one for one alone."""
    count = varies.sum()
    shared = np.outer([0.15, 0.35, 0.8], np.full(len(varies), count**0.5))
    single = np.where(np.eye(len(varies))[varies], 0.25, count**0.5 * 1.2)
    return np.vstack([shared, single]), -np.log([3] * 3 + [count] * count)


@lru_cache(maxsize=64)
def _process(kind: type[Kernel], lengths: tuple, count: int, varies: tuple) -> Process:
    kernel, knots = kind(np.array(lengths)), np.zeros((count, len(varies)))
    if sum(varies) > 1:
        knots[:, [*varies]] = designs.sobol(count, int(sum(varies)))
    else:
        knots[:, np.argmax(varies)] = np.linspace(0, 1, count)
    root = linalg.cholesky(kernel._on_host(knots, knots) + 1e-10 * np.eye(count))
    return Process(kernel, knots, linalg.inverse_root(root).T)

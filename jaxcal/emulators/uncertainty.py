"""An emulator's error at the x of a data set, in a form that a likelihood can differentiate.

The exact variance dips at every run, which would give a posterior a bump at each. Here the
correlation is the design's average, and each log standard deviation a quadratic in the parameters.
"""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float
from scipy.spatial import KDTree

from jaxcal.emulators.response import Response
from jaxcal.gp.kernels import Matern52
from jaxcal.numerics.arrays import Array, in_blocks, namespace
from jaxcal.numerics.linalg import symmetric_root
from jaxcal.observations.model import Table
from jaxcal.problem.emulator_error import Error

if TYPE_CHECKING:
    from jaxcal.emulators.emulator import Emulator

_MOST_RANK, _MOST_LANDMARKS, _MOST_SCATTERED, _BLOCK = 32, 300, 40, 256
_MOST_PAIRED = 12  # parameters, beyond which the quadratic has no cross terms
_AVERAGED = 8  # settings
_ROUGH, _ROUGH_LENGTH = 0.5, 0.1  # a share of the variance; and of the range of x
_MILD = 0.5  # a standard deviation, over the design, of the error's log standard deviation
_BEYOND = 0.25  # of the design's width, past which the error is taken to grow no more


class Uncertainty(Error):
    """The correlation of the n × q errors is root rootᵀ + diag(rest).

    Attributes:
        rows: The x, in the unit cube.
        coefficients: Of the log standard deviations, in standard units.
        highest: The most that those may be.
    """

    emulator: "Emulator"
    rows: Float[Array, "n d"]
    root: Float[Array, "n*q rank"]
    rest: Float[Array, " n*q"]
    coefficients: Float[Array, "terms n*q"]
    highest: Float[Array, " n*q"]

    @classmethod
    def of(cls, emulator: "Emulator", x: np.ndarray, copies: int = 1) -> "Uncertainty":
        rows = emulator._x_axes.to_unit(np.reshape(x, (len(x), -1)))
        settings = _settings_near(emulator._design, 32 + 2 * len(_terms(emulator._design[0])))
        distinct = np.unique(rows, axis=0)
        if emulator._response.sites is None:  # each x costs a prediction, and neighbours agree
            distinct = distinct[:: -(-len(distinct) // _MOST_SCATTERED)]
        nearest = KDTree(distinct).query(rows)[1]

        def variances(block: np.ndarray) -> np.ndarray:
            return np.stack([emulator._response.variance(block, one) for one in settings], axis=1)

        each = in_blocks(variances, distinct, min(len(distinct), _BLOCK))
        each = each[nearest].transpose(1, 0, 2)
        # With x among its inputs, a regression learns the correlation along x from the outputs.
        # What it misses of exact runs is rougher than they are, so weights must not count on it.
        is_exact = not isinstance(emulator._noise, tuple) and not np.any(emulator._noise)
        rough = _ROUGH * (emulator._response.sites is None and is_exact)
        logs = np.log(each.reshape(len(settings), -1) * copies * (1 + rough) + 1e-60) / 2
        root, rest = _correlation(emulator._response, rows, settings[:_AVERAGED], rough)
        return cls(emulator, rows, root, rest, _quadratics(settings, logs), logs.max(axis=0) + 1.0)

    def at(self, p: Mapping[str, Any], outputs: Table | None = None) -> tuple[Array, Array]:
        sds = self.sds(p, outputs)
        return sds[:, None] * self.root, sds**2 * self.rest

    def sds(self, p: Mapping[str, Any], outputs: Table | None = None) -> Float[Array, " n*q"]:
        emulator, units = self.emulator, self.emulator._units
        setting = emulator._parameter_axes.to_unit(emulator._setting(p))[0]
        xp = namespace(self, setting, outputs)
        logs = _terms(xp.clip(setting, -_BEYOND, 1 + _BEYOND)) @ self.coefficients
        scale = xp.tile(units.sd, (len(self.rows), 1))
        if units.offset is not None:
            outputs = emulator._mean(self.rows, setting) if outputs is None else outputs
            scale = scale * (outputs + units.offset)
        return xp.exp(xp.minimum(logs, self.highest)) * scale.reshape(-1)


def _settings_near(design: Float[np.ndarray, "runs p"], count: int) -> Float[np.ndarray, "count p"]:
    """New settings, spread as the design is: a kernel estimate that keeps its covariance."""
    rng, centre = np.random.default_rng(0), design.mean(axis=0)
    width = min(2 * len(design) ** (-1 / design.shape[1]), 0.7)
    spread = symmetric_root(np.atleast_2d(np.cov(design.T, bias=True)))
    kept = np.sqrt(1 - width**2) * (design[np.arange(count) % len(design)] - centre)
    return np.clip(centre + kept + width * rng.normal(size=kept.shape) @ spread, 0.0, 1.0)


def _terms(setting: Float[Array, " p"]) -> Float[Array, " terms"]:
    count, centred = len(setting), 2 * setting - 1
    left, right = np.triu_indices(count) if count <= _MOST_PAIRED else np.diag_indices(count)
    return namespace(setting).concatenate([np.ones(1), centred, centred[left] * centred[right]])


def _quadratics(settings: np.ndarray, logs: np.ndarray) -> np.ndarray:
    """A ridge regression, whose level is then raised until it gives the mean variance.

    A slope that is there by chance would draw a posterior to where the error seems small, once for
    each observation. So a mild variation is shrunk nearly away, and a strong one kept.
    """
    design = np.array([_terms(one) for one in settings])
    logs = np.maximum(logs, np.median(logs, axis=0) - 1.5)
    ridge = np.diag([0.0, *[0.3] * (design.shape[1] - 1)])
    coefficients = np.linalg.solve(design.T @ design + ridge, design.T @ logs)
    variation = np.var(design @ coefficients, axis=0)
    coefficients[1:] *= variation / (variation + _MILD**2)
    coefficients[0] += np.log(np.mean(np.exp(2 * (logs - design @ coefficients)), axis=0)) / 2
    return coefficients


def _correlation(
    response: Response, x: np.ndarray, settings: np.ndarray, rough: float
) -> tuple[Array, Array]:
    """By Nyström's method. What the leading axes leave is bounded by the next one's variance."""
    distinct, index = np.unique(x, axis=0, return_inverse=True)
    outputs = response.mean(x[:1], settings[0]).shape[1]
    most = max(_MOST_LANDMARKS // outputs, 20)
    if response.sites is None:
        most, settings = _MOST_SCATTERED, settings[:3]
    landmarks = distinct[:: -(-len(distinct) // most)]

    def mean_correlation(points: np.ndarray) -> np.ndarray:
        size = len(points) * outputs
        each = [response.covariance(points, one).reshape(size, size) for one in settings]
        sds = np.sqrt(np.maximum([np.diag(one) for one in each], 0.0)) + 1e-100
        near = np.kron(Matern52(_ROUGH_LENGTH)._on_host(points, points), np.ones((outputs,) * 2))
        own = np.mean(each / sds[:, None] / sds[..., None], axis=0)
        return own * (1 + rough * near) / (1 + rough)

    sizes, axes = np.linalg.eigh(mean_correlation(landmarks))
    sizes = np.maximum(sizes, 1e-12 * np.max(sizes) + 1e-100)

    def loadings(block: np.ndarray) -> np.ndarray:
        size = len(block) * outputs
        cross = mean_correlation(np.vstack([block, landmarks]))[:size, size:]
        return (cross @ axes / np.sqrt(sizes + 1e-8)).reshape(len(block), -1)

    is_whole = len(landmarks) == len(distinct)
    whole = axes * np.sqrt(sizes) if is_whole else in_blocks(loadings, distinct, most)
    whole = whole.reshape(len(distinct), -1)[index.ravel()].reshape(len(x) * outputs, -1)
    left, singular, _ = np.linalg.svd(whole, full_matrices=False)
    bound = np.append(singular, np.zeros(_MOST_RANK))[_MOST_RANK] ** 2
    root = left[:, :_MOST_RANK] * np.sqrt(singular[:_MOST_RANK] ** 2 - bound)
    return root, bound + np.maximum(1 - np.sum(whole**2, axis=1), 0.0)

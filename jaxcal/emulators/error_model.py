"""The size and the correlation of an emulator's errors, as held-out runs show them.

A regression's own variance gives the errors' shape between the runs. Their level comes from the
held-out errors, column by column; and it may drift with the inputs and with the predicted value.
"""

import equinox as eqx
import numpy as np
from jaxtyping import Float

from jaxcal.gp.kriging import Points
from jaxcal.numerics.arrays import Array

_RANKS = np.linspace(-0.5, 0.5, 17)
_SLOPE_SDS = (0.5, 1.5, 5.0)  # of the prior on a change in log variance across the design
_SHRINKAGES = np.geomspace(1e-6, 1, 31)
_MOST_RANK = 256
Columns = Float[np.ndarray, "n columns"]


class ErrorModel(eqx.Module):
    """The errors' correlation is root rootᵀ + diag(rest).

    Attributes:
        factors: The multiple of each column's variance, at the middle of the design.
        slopes: Of its logarithm: in each input, and in the rank of the predicted value.
        quantiles: Of the predicted values, which give that rank.
    """

    factors: Float[Array, " columns"]
    slopes: Float[Array, "columns inputs+1"]
    quantiles: Float[Array, "columns ranks"]
    root: Float[Array, "columns rank"]
    rest: Float[Array, " columns"]

    @classmethod
    def of(
        cls, points: Points, mean: Columns, errors: Columns, variance: Columns, noise: Columns
    ) -> "ErrorModel":
        """From held-out predictions, their errors, and the two parts of those errors' variance."""
        quantiles = np.quantile(mean, _RANKS + 0.5, axis=0).T
        slopes = np.zeros((len(quantiles), points.shape[1] + 1))
        if np.any(noise):
            factors = _beyond_noise(errors, variance, noise)
            standard = errors / np.sqrt(factors * variance + noise)
        else:
            squares = errors**2 / variance + 1e-12
            slopes, drifts = _drifts(_features(points, mean, quantiles), squares)
            factors = _levels(squares / drifts)
            standard = errors / np.sqrt(variance * drifts)
        return cls(factors, slopes, quantiles, *_correlation(standard))

    def variance(self, points: Points, mean: Columns, own: Columns) -> Columns:
        """Given the prediction, and the regression's `own` variance."""
        if not np.any(self.slopes):
            return self.factors * own
        features = _features(points, mean, self.quantiles)
        return self.factors * own * np.exp(np.einsum("cnf,cf->nc", features, self.slopes))


def _features(points: Points, mean: Columns, quantiles: np.ndarray) -> np.ndarray:
    ranks = np.array([np.interp(a, b, _RANKS) for a, b in zip(mean.T, quantiles, strict=True)])
    inputs = np.broadcast_to(np.clip(points, 0, 1) - 0.5, (len(ranks), *points.shape))
    return np.dstack([inputs, ranks])


def _beyond_noise(errors: Columns, variance: Columns, noise: Columns) -> np.ndarray:
    """Noise hides all but a large error, so the regression's variance is never made smaller."""
    weights = 1 / (variance + noise)
    # Less one standard error, so that unlucky noise does not pass for the emulator's fault.
    chance = np.sqrt(2 * np.sum((weights * noise) ** 2, axis=0))
    excess = np.sum(weights * (errors**2 - noise), axis=0) - chance
    return np.maximum(excess / np.sum(weights * variance, axis=0), 1.0)


def _drifts(features: np.ndarray, squares: Columns) -> tuple[np.ndarray, Columns]:
    """The slopes of a log-linear variance, and its factor at each row as fitted without that row.

    Each column takes the prior that best predicts its squared errors, or no drift at all.
    """
    design = np.dstack([features, np.ones(features.shape[:2])])
    level, count = squares.mean(axis=0), len(squares)
    squares = (squares / level).T
    slopes, logs = np.zeros((len(design), features.shape[2])), np.zeros(squares.shape)
    flat = _deviances(squares, np.log((count - squares) / (count - 1) + 1e-9))
    best = flat.sum(axis=1)
    for sd in _SLOPE_SDS:
        coefficients, left_out = _gamma_regression(design, squares, sd)
        deviances = _deviances(squares, left_out)
        # It must win by a standard error, since a few large errors decide a sum of deviances.
        score = deviances.sum(axis=1) + np.sqrt(count) * np.std(deviances - flat, axis=1)
        wins = score < best
        slopes[wins], best[wins] = coefficients[wins, :-1], score[wins]
        logs[wins] = (left_out - coefficients[:, -1:])[wins]
    return slopes, np.exp(logs.T)


def _deviances(squares: np.ndarray, logs: np.ndarray) -> np.ndarray:
    return logs + squares * np.exp(-logs)


def _gamma_regression(design: np.ndarray, squares: np.ndarray, sd: float) -> tuple[Array, Array]:
    """Each column's coefficients by Newton's method; and one step to each fit without a row."""
    prior = np.diag([*[2 / sd**2] * (design.shape[2] - 1), 1e-9])
    coefficients = np.zeros((len(design), design.shape[2], 1))
    for _ in range(15):
        logs = design @ coefficients
        ratios = squares[..., None] * np.exp(-logs)
        inverse = np.linalg.inv(design.mT @ (ratios * design) + prior)
        step = inverse @ (design.mT @ (ratios - 1) - prior @ coefficients)
        coefficients = coefficients + step / np.maximum(np.abs(design @ step).max(1)[:, None], 1)
    reach = np.sum(design @ inverse * design, axis=2, keepdims=True)
    moves = reach * (ratios - 1) / np.maximum(1 - reach * ratios, 0.1)
    return coefficients[..., 0], (logs - np.clip(moves, -5, 5))[..., 0]


def _levels(squares: Columns) -> np.ndarray:
    """Each column's mean square, drawn towards the others' as far as chance could part them."""
    means, count = squares.mean(axis=0), len(squares)
    chance, logs = np.median(squares.var(axis=0) / means**2) / count, np.log(means)
    spread = (1.4826 * np.median(np.abs(logs - np.median(logs)))) ** 2
    shrinkage = min(chance / (spread + 1e-12), SHRINK) * (len(means) > 3)
    moves = np.clip(shrinkage * (np.median(logs) - logs), -(chance**0.5), chance**0.5)
    # A level that is only estimated calls for a wider interval, as in Student's t.
    return means * np.exp(moves + min(chance, 0.5) * TFAC)


SHRINK, TFAC = 0.5, 1.0


def _correlation(standard: Columns) -> tuple[np.ndarray, np.ndarray]:
    """The sample correlation, shrunk towards the identity.

    The shrinkage is the one that best predicts each row from the others, among those that do not
    make a new row seem further out than it is.
    """
    count, columns = standard.shape
    unit = standard / (np.sqrt(np.mean(standard**2, axis=0)) + 1e-150)
    left, sizes, axes = np.linalg.svd(unit, full_matrices=False)

    def loss(shrinkage: float) -> float:
        weight = (1 - shrinkage) / (count - 1)
        eigenvalues = weight * sizes**2 + shrinkage
        within = left**2 @ (sizes**2 / eigenvalues)
        kept = np.maximum(1 - weight * within, 1e-300)  # by Sherman and Morrison's formula
        distance = np.mean(within / kept)
        volume = np.sum(np.log(eigenvalues)) + (columns - len(sizes)) * np.log(shrinkage)
        return np.inf if distance > 1.05 * columns else distance + volume + np.mean(np.log(kept))

    shrinkage = min(_SHRINKAGES[::-1], key=loss)
    root = (axes.T * sizes)[:, :_MOST_RANK] * np.sqrt((1 - shrinkage) / count)
    return root, np.maximum(1 - np.sum(root**2, axis=1), shrinkage)

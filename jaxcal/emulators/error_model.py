"""The size and the correlation of an emulator's errors, as held-out runs show them.

A regression's own variance gives the errors' shape between the runs. Their level comes from the
held-out errors, column by column; and it may drift with the inputs and with the predicted value.
"""

import equinox as eqx
import numpy as np
import scipy
from jaxtyping import Float
from scipy.sparse import csr_array
from scipy.special import stdtrit

from jaxcal.gp.kriging import Points
from jaxcal.numerics.arrays import Array

_RANKS = np.linspace(-0.5, 0.5, 17)
_SLOPE_SDS = (0.5, 1.5, 5.0)  # of the prior on a change in log variance across the design
_SHRINKAGES = np.geomspace(1e-6, 1, 31)
_MOST_RANK, _FEWEST_POOLED = 256, 4
_Z, _NEGLIGIBLE = 1.96, 0.01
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
        cls,
        points: Points,
        runs: np.ndarray,
        mean: Columns,
        errors: Columns,
        variance: Columns,
        noise: Columns,
    ) -> "ErrorModel":
        """From held-out predictions, their errors, and the two parts of those errors' variance.

        Rows with the same label in `runs` err together, and count as one piece of evidence.
        """
        by_run = _summing(runs)
        quantiles = np.quantile(mean, _RANKS + 0.5, axis=0).T
        slopes = np.zeros((len(quantiles), points.shape[1] + 1))
        if np.any(noise):
            factors = _beyond_noise(errors, variance, noise)
            standard = errors / np.sqrt(factors * variance + noise)
        else:
            squares = _standard_squares(errors, variance)
            slopes, drifts = _drifts(_features(points, mean, quantiles), squares, by_run)
            factors = _levels(squares / drifts, by_run)
            standard = errors / np.sqrt(variance * drifts)
        return cls(factors, slopes, quantiles, *_correlation(standard))

    def variance(self, points: Points, mean: Columns, own: Columns) -> Columns:
        """Given the prediction, and the regression's `own` variance."""
        if not np.any(self.slopes):
            return self.factors * own
        features = _features(points, mean, self.quantiles)
        return self.factors * own * np.exp(np.einsum("cnf,cf->nc", features, self.slopes))


def _standard_squares(errors: Columns, variance: Columns) -> Columns:
    """errors² / variance. A row whose variance is negligible says nothing of the errors that count.

    On a grid, such rows are held out along a parameter in which the simulator is nearly linear.
    """
    squares = errors**2
    floored = variance + _NEGLIGIBLE * variance.mean(axis=0)
    return (squares + _NEGLIGIBLE * squares.mean(axis=0)) / floored + 1e-12


def _summing(runs: np.ndarray) -> csr_array:
    """The matrix that sums the rows of each run."""
    index = np.unique(runs, return_inverse=True)[1]
    return csr_array((np.ones(len(runs)), (index, np.arange(len(runs)))))


def _features(points: Points, mean: Columns, quantiles: np.ndarray) -> np.ndarray:
    ranks = np.array([np.interp(a, b, _RANKS) for a, b in zip(mean.T, quantiles, strict=True)])
    inputs = np.broadcast_to(np.clip(points, 0, 1) - 0.5, (len(ranks), *points.shape))
    return np.dstack([inputs, ranks])


def _beyond_noise(errors: Columns, variance: Columns, noise: Columns) -> np.ndarray:
    """Noise hides all but a large error, so the regression's variance is never made smaller."""
    weights = 1 / (variance + noise)
    # Less two standard errors, so that unlucky noise does not pass for the emulator's fault.
    chance = 2 * np.sqrt(2 * np.sum((weights * noise) ** 2, axis=0))
    excess = np.sum(weights * (errors**2 - noise), axis=0) - chance
    return np.maximum(excess / np.sum(weights * variance, axis=0), 1.0)


def _chance(terms: Columns, by_run: csr_array) -> np.ndarray:
    """The variance of each column's sum."""
    return np.sum((by_run @ (terms - terms.mean(axis=0))) ** 2, axis=0)


def _drifts(features: np.ndarray, squares: Columns, by_run: csr_array) -> tuple[Array, Columns]:
    """The slopes of a log-linear variance, and its factor at each row as fitted without that run.

    Each column takes the prior that best predicts its squared errors, or no drift at all.
    """
    design = np.dstack([features, np.ones(features.shape[:2])])
    squares, sizes = squares / squares.mean(axis=0), by_run.sum(axis=1)[:, None]
    slopes, logs = np.zeros((len(design), features.shape[2])), np.zeros(squares.shape)
    others = (len(squares) - by_run @ squares) / np.maximum(len(squares) - sizes, 1)
    flat = _deviances(squares, np.log(by_run.T @ np.maximum(others, 1e-9)))
    best = flat.sum(axis=0)
    for sd in _SLOPE_SDS:
        coefficients, left_out = _gamma_regression(
            design, squares.T, sd / sizes.mean() ** 0.5, by_run
        )
        deviances = _deviances(squares, left_out)
        # It must win by a standard error, since a few large errors decide a sum of deviances.
        score = deviances.sum(axis=0) + np.sqrt(_chance(deviances - flat, by_run))
        wins = score < best
        slopes[wins], best[wins] = coefficients[wins, :-1], score[wins]
        logs[:, wins] = (left_out - coefficients[:, -1])[:, wins]
    return slopes, np.exp(logs)


def _deviances(squares: np.ndarray, logs: np.ndarray) -> np.ndarray:
    return logs + squares * np.exp(-logs)


def _gamma_regression(
    design: np.ndarray, squares: np.ndarray, sd: float, by_run: csr_array
) -> tuple[Array, Columns]:
    """Each column's coefficients by Newton's method; and one step to each fit without a run."""
    prior = np.diag([*[2 / sd**2] * (design.shape[2] - 1), 1e-9])
    coefficients = np.zeros((len(design), design.shape[2], 1))
    for _ in range(15):
        logs = design @ coefficients
        ratios = squares[..., None] * np.exp(-logs)
        inverse = np.linalg.inv(design.mT @ (ratios * design) + prior)
        step = inverse @ (design.mT @ (ratios - 1) - prior @ coefficients)
        coefficients = coefficients + step / np.maximum(np.abs(design @ step).max(1)[:, None], 1)

    def of_own_run(terms: np.ndarray) -> np.ndarray:
        rows = terms.swapaxes(0, 1)
        return (
            (by_run.T @ (by_run @ rows.reshape(len(rows), -1))).reshape(rows.shape).swapaxes(0, 1)
        )

    reach = design @ inverse
    leverage = of_own_run(np.sum(reach * design * ratios, axis=2))
    moves = np.sum(reach * of_own_run(design * (ratios - 1)), axis=2) / np.maximum(
        1 - leverage, 0.1
    )
    return coefficients[..., 0], (logs[..., 0] - np.clip(moves, -5, 5)).T


def _levels(squares: Columns, by_run: csr_array) -> np.ndarray:
    """Each column's mean square, drawn towards the others' as far as chance could part them.

    Where the tails are heavier than a normal's, it goes half way to the level that would cover 95%
    of these errors.
    """
    means = squares.mean(axis=0)
    chance, logs = np.median(_chance(squares / means, by_run)) / len(squares) ** 2, np.log(means)
    if len(means) >= _FEWEST_POOLED:
        between = scipy.stats.median_abs_deviation(logs, scale="normal") ** 2
        moves = min(chance / (between + 1e-12), 1.0) * (np.median(logs) - logs)
        logs = logs + np.clip(moves, -(chance**0.5), chance**0.5)
    # A level that is only estimated calls for Student's t, on 2 / chance degrees of freedom.
    levels = np.exp(logs) * (stdtrit(max(2 / (chance + 1e-9), 4), 0.975) / _Z) ** 2
    covering = np.quantile(squares, 0.95, axis=0, method="weibull") / _Z**2
    return np.sqrt(levels * np.maximum(levels, covering))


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

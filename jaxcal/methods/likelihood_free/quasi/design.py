"""The simulations so far, and the surrogate that they give."""

import numpy as np

from jaxcal.methods.likelihood_free.quasi import variance
from jaxcal.methods.likelihood_free.quasi.kriging import fit_each, validate
from jaxcal.methods.likelihood_free.quasi.scoring import Surrogate
from jaxcal.numerics.arrays import to_host

_FEWEST_REPLICATES = 3


class Design:
    """The points simulated so far, and the replicated statistics at each.

    The statistics are scaled to a standard deviation of about 1 over the starting design.
    """

    def __init__(self, capacity: int, variance_kind: str, error: str, criterion: str) -> None:
        self.capacity, self.variance_kind = capacity, variance_kind
        self.error, self.criterion = error, criterion
        self.visited: list[np.ndarray] = []  # with the points whose simulations failed
        self.points: list[np.ndarray] = []
        self.rows: list[np.ndarray] = []
        self._starts: np.ndarray | None = None

    def add(self, point: np.ndarray, rows: np.ndarray) -> None:
        self.visited.append(point)
        if len(rows := rows[~np.isnan(rows[:, 0])]) >= _FEWEST_REPLICATES:
            self.points.append(point)
            self.rows.append(rows)

    def fit(self, near: tuple[np.ndarray, np.ndarray] | None) -> Surrogate:
        """Krige the sample means. `near` is the last estimate and its information, if any."""
        points, counts = np.array(self.points), np.array([len(rows) for rows in self.rows])
        covariances, size = self._covariances(), self.rows[0].shape[1]
        values = np.array([rows.mean(axis=0) for rows in self.rows]).T
        nuggets, average = np.einsum("nii->in", covariances) / counts, None
        if self.variance_kind == "kriging":
            more = variance.to_responses(covariances, counts)
            values, nuggets = np.vstack([values, more[0]]), np.vstack([nuggets, more[1]])
        else:
            average = self.average(near if self.variance_kind.startswith("weighted") else None)
        centres, sds = values.mean(axis=1), np.sqrt(values.var(axis=1) + nuggets.mean(axis=1))

        def padded(rows: np.ndarray) -> np.ndarray:
            return np.pad(rows, ((0, 0), (0, self.capacity - len(points))))

        standard = padded((values - centres[:, None]) / sds[:, None])
        self._nuggets = padded(nuggets / sds[:, None] ** 2)
        if self._starts is None:
            self._starts = np.zeros((len(values), points.shape[1] + 1))
        used = np.arange(self.capacity) < len(points)
        models = to_host(fit_each(padded(points.T).T, used, standard, self._nuggets, self._starts))
        self._starts = np.nan_to_num(models.hyper.astype(float))
        return Surrogate(models, centres, sds, average, size, self.error, self.criterion)

    def average(self, near: tuple[np.ndarray, np.ndarray] | None) -> np.ndarray:
        """The points' mean variance matrix, weighted towards the estimate if `near` is given."""
        counts = np.array([len(rows) for rows in self.rows])
        weights = (counts - 1.0) * np.where(counts > self.rows[0].shape[1], 1.0, 1e-9)
        if near is not None:
            weights *= variance.kernel_weights(np.array(self.points) - near[0], near[1])
        return variance.average(self.variance_kind, self._covariances(), counts, weights)

    def validation(self, surrogate: Surrogate, units: np.ndarray) -> dict[str, np.ndarray]:
        """Cross-validate the surrogate last fitted, by statistic, in the user's own units."""
        sds = surrogate.sds * np.pad(units, (0, len(surrogate.sds) - len(units)))
        checks = validate(surrogate.models, self._nuggets, sds)
        return {name: values[: len(units)] for name, values in checks.items()}

    def _covariances(self) -> np.ndarray:
        """Each point's sample covariance, with a ridge, since a statistic may be constant there."""
        covariances = np.array([np.atleast_2d(np.cov(rows.T)) for rows in self.rows])
        typical = np.median(np.einsum("nii->ni", covariances), axis=0)
        return covariances * (1 + 1e-8 * np.eye(len(typical))) + np.diag(1e-6 * typical + 1e-12)


def usable_statistics(
    rows: np.ndarray, observed: np.ndarray, labels: tuple[str, ...]
) -> tuple[list[int], list[str]]:
    """The statistics that add something to those before them, and a phrase on each of the rest."""
    kept, phrases = list[int](), []
    centred, gaps = rows - rows.mean(axis=0), observed - rows.mean(axis=0)
    for k, label in enumerate(labels):
        size, weights = np.max(np.abs(rows[:, k])), np.zeros(len(kept))
        phrase = f"{label} is constant"
        if np.ptp(rows[:, k]) > 1e-12 * size:
            units = centred[:, kept].std(axis=0)
            phrase = f"{label} is collinear with those before it"
            weights = np.linalg.lstsq(centred[:, kept] / units, centred[:, k])[0] / units
            if np.std(centred[:, k] - centred[:, kept] @ weights) > 1e-6 * np.std(centred[:, k]):
                kept.append(k)
                continue
        is_contrary = bool(abs(gaps[k] - gaps[kept] @ weights) > 1e-4 * size)
        phrases.append(phrase + " (the model cannot produce its observed value)" * is_contrary)
    return kept, phrases

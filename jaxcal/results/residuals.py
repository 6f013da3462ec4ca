"""A fit's residuals, on a scale where the noise model makes them standard normal."""

from typing import NamedTuple

import numpy as np
from scipy import special

from jaxcal.observations import custom
from jaxcal.observations.model import Batch, Table
from jaxcal.problem.record import DataRecord
from jaxcal.results.prediction import Predictor

_DRAWS, _MOST_LAGS = 1000, 30


class Residuals(NamedTuple):
    """Normal scores, with ties broken at random (Dunn and Smyth 1996). NaN if missing or censored.

    Attributes:
        of_simulator, of_mean: About the simulator, and about it plus any discrepancy.
    """

    of_simulator: Table
    of_mean: Table

    @classmethod
    def of(cls, dataset: DataRecord, predictor: Predictor) -> "Residuals":
        noise, inputs = predictor.noise, dataset.inputs
        size = noise.size if noise.field is None else noise.sizes_at(inputs.x, inputs)
        tables = [dataset.y, *predictor.curve(inputs.x, size)[:2]]
        y, *means = _increments(dataset, tables) if noise.is_cumulative else tables
        is_known = ~np.isnan(y) & (True if dataset.censored is None else dataset.censored == 0)

        def scores(mean: Table) -> Table:
            rng = np.random.default_rng(0)
            if noise.function is None:
                return noise.family.normal_scores(y, mean, size, noise.scale, rng.random(y.shape))
            if noise.function.function is None:
                raise ValueError(
                    "A file does not hold your noise function, which the residuals need. Open it "
                    "with jc.load(path, problem=...)."
                )
            batch = np.broadcast_to(mean, (_DRAWS, *mean.shape))
            drawn = custom.draw(noise.function.function, rng, batch, Batch(noise.function.p, {}))
            ranks = np.sum(drawn < y, 0) + rng.random(y.shape) * (1 + np.sum(drawn == y, 0))
            return special.ndtri(ranks / (_DRAWS + 1))

        with np.errstate(all="ignore"):
            return cls(*(np.where(is_known, scores(mean), np.nan) for mean in means))


def _increments(dataset: DataRecord, tables: list[Table]) -> np.ndarray:
    """Of each table, between the totals that were observed."""
    order, steps = np.argsort(dataset.inputs.site), np.full((len(tables), *dataset.y.shape), np.nan)
    for k, column in enumerate(dataset.y.T):
        rows = order[~np.isnan(column[order])]
        steps[:, rows, k] = np.diff([table[rows, k] for table in tables], prepend=0.0)
    return steps


def autocorrelations(dataset: DataRecord, residuals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """At lags of 1, 2 and so on, and the pairs behind each.

    Rows are paired within any groups, along x if there is one input, and else as they came.
    """
    rows = np.flatnonzero(np.isfinite(residuals))
    if len(rows) < 2:
        return np.zeros(0), np.zeros(0)
    groups = np.zeros(len(rows), int) if dataset.groups is None else dataset.groups[rows]
    place = dataset.inputs.site[rows] if dataset.inputs.dimension == 1 else rows
    order = np.lexsort((place, groups))
    values, groups = residuals[rows][order], groups[order]
    values = (values - values.mean()) / (values.std() or 1.0)
    most = min(max(len(rows) // 4, 1), _MOST_LAGS, np.bincount(groups).max() - 1)
    products = [
        (values[lag:] * values[:-lag])[groups[lag:] == groups[:-lag]] for lag in range(1, most + 1)
    ]
    return np.array([one.mean() for one in products]), np.array([*map(len, products)])

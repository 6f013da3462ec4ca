"""Signs that the data are not what the problem says, each with its remedy. They suit any method.

Residuals are `(n, q)`, in units of the noise model's sd up to a factor, and NaN where missing.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy
from scipy import special
from scipy.spatial import KDTree

from jaxcal.inference.residuals import agreement
from jaxcal.inference.smoothing.smoother import smooth_residuals
from jaxcal.numerics import designs
from jaxcal.numerics.arrays import group_sums
from jaxcal.numerics.checks import listed
from jaxcal.numerics.optimise.descent import Box
from jaxcal.observations.gaussian import Gaussian
from jaxcal.observations.model import Table
from jaxcal.problem.dataset import DataSpec

_RARE = 0.002  # how seldom a check may fire by chance
_NEIGHBOURS, _FAR, _NAMED = 20, 4.5, 12


def data_warnings(dataset: DataSpec, of_simulator: Table, of_reality: Table) -> list[str]:
    """From the residuals about the simulator, and about the fit's best guess of reality."""
    if dataset.noise.function is not None:
        return []
    found = _running_totals(dataset, of_simulator) or _outliers(dataset, of_reality)
    return found + _moving_together(dataset, of_simulator)


def _running_totals(dataset: DataSpec, residuals: Table) -> list[str]:
    inputs = dataset.inputs
    if dataset.noise.is_cumulative or inputs.dimension > 1 or len(inputs.sites) < len(inputs.x):
        return []
    labels = [label for k, label in enumerate(dataset.labels) if _is_total(dataset, residuals, k)]
    if not labels:
        return []
    is_whole = not np.any(np.nan_to_num(dataset.y) % 1)
    return [
        f"The values of {listed(labels)} look like running totals: they hardly ever fall, and "
        f"each carries the error of those before it. If they are, the intervals mislead: use "
        f"noise=jc.noise.Cumulative({'poisson' if is_whole else 'gaussian'!r})."
    ]


def _is_total(dataset: DataSpec, table: Table, output: int) -> bool:
    """Whether y climbs from near zero, and its residuals wander as a random walk does."""
    order = np.argsort(dataset.inputs.site)
    y, residuals = (a[~np.isnan(a)] for a in (dataset.y[order, output], table[order, output]))
    steps = np.diff(y)
    if len(residuals) < 12 or not abs(y[0]) < y[-1] / 2 or -steps[steps < 0].sum() > y[-1] / 20:
        return False
    if not np.any(y % 1) and np.all(steps >= 0):
        return _autocorrelation(residuals, 1) > 0.3
    # A wrong simulator also leaves slow residuals, but then their changes are not independent.
    changes = scipy.stats.rankdata(np.diff(residuals))
    if _autocorrelation(residuals, 1) < 0.55 or abs(_autocorrelation(changes, 1)) > 0.35:
        return False
    plain: Any = {"given_noise": Gaussian(), "groups": None, "serial": None}
    alone, ones = replace(dataset, y=table[:, [output]], **plain), np.ones((len(table), 1))
    found = smooth_residuals(
        alone, (0 * ones, ones[..., None]), Box(-ones[0] * np.inf, ones[0] * np.inf)
    )
    return bool(found.posteriors.each[0].noise_weights[0] < 0.25)


def _autocorrelation(values: np.ndarray, lag: int) -> float:
    values = values - values.mean()
    return float(values[lag:] @ values[:-lag] / (values @ values + 1e-300))


def _outliers(dataset: DataSpec, residuals: Table) -> list[str]:
    noise = dataset.noise
    if not (noise.has_link and noise.family.is_gaussian):
        return []
    x = dataset.inputs.warp(dataset.x)
    x = x / designs.bounding_box(x)[1]
    rows = np.unique(np.concatenate([_outlying_rows(x, column) for column in residuals.T]))
    if not len(rows):
        return []
    named = [*map(str, rows[:_NAMED]), *[f"{len(rows) - _NAMED} more"] * (len(rows) > _NAMED)]
    one = len(rows) == 1
    return [
        f"{'Row' if one else 'Rows'} {listed(named)} (from 0) "
        f"{'is an outlier, which pulls' if one else 'are outliers, which pull'} the estimates and "
        f"the noise level. Check {'it' if one else 'them'}, or use noise=jc.noise.StudentT()"
        f"{'' if noise.family.is_additive else ' on the logarithm of y'}."
    ]


def _outlying_rows(x: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """By Rosner's (1983) test, which masking cannot hide; and only those far out for their x."""
    rows = np.flatnonzero(~np.isnan(residuals))
    if (count := len(rows)) < 10:
        return rows[:0]
    order = np.argsort(-np.abs(residuals[rows]))
    rows, most = rows[order], 1 + count // 8
    sizes, dof = np.abs(residuals[rows]), np.maximum(count - 4 - np.arange(most), 1)
    rest = np.sqrt(np.cumsum(sizes[::-1] ** 2)[::-1][1 : most + 1] / dof)
    is_extreme = sizes[:most] > -special.stdtrit(dof, _RARE / count) * rest
    if not np.any(is_extreme):
        return rows[:0]
    suspects = np.arange(np.flatnonzero(is_extreme)[-1] + 1)
    return rows[suspects[sizes[suspects] > _FAR * _local_sds(x[rows], sizes)[suspects]]]


def _local_sds(x: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Around each of the absolute residuals, which are in order of size."""
    near = KDTree(x).query(x, k=min(_NEIGHBOURS, len(x) // 2))[1]
    local = np.median(sizes[near], axis=1) / special.ndtri(0.75)
    ranks, is_other = np.arange(len(x)) - (len(x) - 1) / 2, near != np.arange(len(x))[:, None]
    nearest = np.take_along_axis(near, np.argsort(~is_other, axis=1, stable=True), 1)[:, :4]
    # Where neighbours are alike in size, the noise is uneven, and may change faster than a median.
    likeness = ranks @ ranks[nearest].mean(axis=1) / (ranks @ ranks)
    is_uneven = likeness > max(0.15, 1.5 / len(x) ** 0.5)
    return np.maximum(local, is_uneven * 2 * sizes[nearest].max(axis=1))


def _moving_together(dataset: DataSpec, residuals: Table) -> list[str]:
    """Several series, stacked or interleaved, that each keep to their own side of the others."""
    inputs, site = dataset.inputs, dataset.inputs.site
    if dataset.groups is not None:
        return []
    series = np.cumsum(np.diff(site, prepend=site[0] - 1) <= 0)
    is_replicated = len(site) >= 1.5 * len(inputs.sites)
    if 3 * (series[-1] + 1) > len(site):  # the rows do not come series by series
        order = np.argsort(site, stable=True)
        series[order] = np.arange(len(site)) - np.searchsorted(site[order], site[order])
    elif not is_replicated:  # each has its own x, so neighbours stand in for replicates
        site = np.argsort(np.argsort(site)) // (series[-1] + 1)
    if series.max() == 0:
        return []
    seen = ~np.isnan(residuals)

    def averaged(values: Table) -> Table:
        sums, counts = (group_sums(a, site, site.max() + 1) for a in (np.nan_to_num(values), seen))
        return (sums / np.maximum(counts, 1))[site]

    deviations = residuals - averaged(residuals)
    deviations /= np.sqrt(averaged(deviations**2)) + 1e-300
    correlation, score = agreement(dataset, series, deviations)
    # The deviations at one x add up to zero, so one of them is no news.
    if correlation < 0.15 or score * np.sqrt(1 - 1 / (series.max() + 1)) < -special.ndtri(_RARE):
        return []
    return [
        f"Replicates move together from one x to the next (correlation {correlation:.2f}), as the "
        "rows of one subject or run do, so the intervals are too narrow. Label each row's subject "
        "with groups=, for jc.L2() or jc.LeastSquares()."
    ]

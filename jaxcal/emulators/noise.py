"""The noise of one run of a random simulator, where it varies with x and the parameters."""

from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Float

from jaxcal.emulators.gaussian import fit_processes
from jaxcal.emulators.scores import sample_of
from jaxcal.emulators.surface import Fold
from jaxcal.emulators.table import Table
from jaxcal.gp.noise_field import (
    expected_squares,
    expected_variance,
    fit_noise_field,
    sample_variances,
    variance_smoother,
)
from jaxcal.gp.smoother import Layout, Smooth, stacked_moments
from jaxcal.numerics.arrays import Array, epsilon, in_blocks, to_host
from jaxcal.numerics.compiling import compiled

_MOST_POINTS, _LONE_ROUNDS, _BLOCK = 1500, 3, 256
Field = tuple[Layout, Smooth]  # the smooths of each output's log variance


def fit_field(table: Table, seed: int) -> Field:
    smooth = _smoothing(table, seed)
    if np.all(table.counts > 1):
        return smooth(table.cells.squares, table.paths.residuals)
    # A point with no replicate shows its noise only in its residual, which takes a fit to find.
    variances = None
    for _ in range(_LONE_ROUNDS):
        field = smooth(*_lone_squares(table, variances, seed))
        variances = row_variances(field, table)
    return field


def variances_at(field: Field, points: Float[np.ndarray, "n p+d"]) -> Float[np.ndarray, "n q"]:
    """Of each output, at points that hold a setting and then an x."""
    return in_blocks(lambda block: _variances(*field, block), points, _BLOCK).astype(float)


def row_variances(field: Field, table: Table) -> Float[np.ndarray, "rows columns"]:
    variances = variances_at(field, table.points)
    return np.maximum(variances, 1e-6 * variances.mean(axis=0)).reshape(table.columns.shape)


@compiled
def _variances(layout: Layout, smooth: Smooth, points: Array) -> Array:
    return expected_variance(*stacked_moments(smooth, layout.to_unit(points)))


def _smoothing(table: Table, seed: int) -> Callable[[np.ndarray, np.ndarray], Field]:
    """`smooth(lone_squares, residuals)`. The residuals show how much of the noise a path shares."""
    cells = table.cells
    chosen = np.random.default_rng(seed).permutation(len(cells.mean))[:_MOST_POINTS]
    smoother = variance_smoother(table.points[chosen])

    def smooth(lone_squares: np.ndarray, residuals: np.ndarray) -> Field:
        variances = sample_variances(cells, lone_squares, 1e-4 * epsilon() ** 0.5)
        repeats = _repeats(residuals.reshape(len(residuals), -1, table.outputs))
        dof = variances.size / (1 + repeats * len(chosen) / len(cells.mean))
        some = jax.tree.map(lambda part: part[chosen], variances._replace(size=dof))
        return smoother.layout, to_host(fit_noise_field(smoother, some)[0])

    return smooth


def _repeats(residuals: Float[np.ndarray, "paths sites q"]) -> Float[np.ndarray, " q"]:
    """How many other sites repeat what one site's sample variance says: Σ correlation²."""
    unit = (residuals / (np.linalg.norm(residuals, axis=0) + 1e-150)).transpose(2, 0, 1)
    paths, sites = unit.shape[1:]
    products = unit @ unit.mT if paths < sites else unit.mT @ unit
    return np.maximum(np.sum(products**2, axis=(1, 2)) / sites - 1 - (sites - 1) / paths, 0.0)


def _lone_squares(
    table: Table, variances: np.ndarray | None, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """The expected square of each cell's noise, given its leave-one-out residual; and those."""
    scores, sample = sample_of(table, variances, is_noisy=True, few=False)
    held = fit_processes(sample, [Fold(np.ones(len(sample.points), bool), False)], seed)[1]
    residuals = scores.differences(sample.values - held.mean)
    noise, whole = (scores.variances(one) for one in (held.noise, held.noise + held.variance))
    if variances is not None:  # the noise at each site is the field's, and not the scores'
        whole, noise = whole - noise + variances, variances
    share = 1.0 if variances is None else noise / whole
    squares = expected_squares(residuals, 1 / whole, noise, share)
    return squares.reshape(-1, table.outputs), residuals

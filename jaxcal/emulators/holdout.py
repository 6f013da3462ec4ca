"""How well an emulator predicts runs that it has not seen."""

from typing import NamedTuple

import jax
import numpy as np

from jaxcal.emulators.surface import Surface
from jaxcal.emulators.table import Table
from jaxcal.numerics.arrays import Array, to_host
from jaxcal.numerics.compiling import compiled
from jaxcal.numerics.designs import neighbouring_pairs

_SHARE, _MOST_RUNS = 0.2, 500


class Holdout(NamedTuple):
    """The results of the hold-out check, with one number per output.

    Attributes:
        runs: The number of runs that were held out.
        rmse: The root mean squared error, in the output's units, including the runs' own noise.
        relative_error: The error beyond that noise, over the standard deviation of the whole table.
        coverage: The coverage of 95% intervals, before they are widened.
        widening: The factor that makes the emulator's standard deviation as large as its errors.
    """

    runs: np.ndarray
    rmse: np.ndarray
    relative_error: np.ndarray
    coverage: np.ndarray
    widening: np.ndarray


class Dependence(NamedTuple):
    """How errors go together, in ways that the emulator's own model leaves out."""

    overlap: np.ndarray  # per output, the summed size of its errors' correlations with all outputs'
    along_x: np.ndarray  # per output, whether noise is shared along a path, but was not taken to be


def split_rows(table: Table, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Masks of the rows to fit, and of those to check on.

    Whole settings are held out, since calibration asks for settings that were never run.
    """
    count = np.max(table.run) + 1
    order, on_levels = rng.permutation(count), _on_held_levels(table.settings, count, rng)
    if np.any(on_levels):
        checked = order[np.isin(order, table.run[on_levels])][:_MOST_RUNS]
        return ~on_levels, np.isin(table.run, checked)
    held = np.isin(table.run, order[: min(round(_SHARE * count), _MOST_RUNS)])
    return ~held, held


def _on_held_levels(settings: np.ndarray, runs: int, rng: np.random.Generator) -> np.ndarray:
    """On a grid, scattered settings would test nothing between a parameter's levels."""
    held = np.zeros(len(settings), bool)
    gridded = [column for column in settings.T if 4 <= len(np.unique(column)) <= runs / 3]
    for column in gridded:
        inner = np.unique(column)[1:-1]
        count = max(round(_SHARE * len(inner) / len(gridded)), 1)
        more = held | np.isin(column, rng.choice(inner, count, replace=False))
        held = more if np.mean(more) <= 0.6 else held
    return held


def check(
    surface: Surface, table: Table, held: np.ndarray, expects_noise: bool
) -> tuple[Holdout, Dependence]:
    """Compare the surface with the `held` rows of the table."""
    rows = np.flatnonzero(held)
    sites = table.sites[None] if table.is_shared else table.sites[rows, None]
    sites = np.broadcast_to(sites, (len(rows), *sites.shape[1:]))
    predicted = to_host(_predict(surface, sites, table.settings[rows]))
    mean, variance, noise = (part.reshape(-1, table.outputs).astype(float) for part in predicted)
    seen, counts = table.means[rows].reshape(mean.shape), table.counts[rows].reshape(-1, 1)
    # With no replicates to show otherwise, what the fit took for noise is its own error.
    noise = noise / counts * (expects_noise or np.any(table.counts > 1))

    squares = (mean - seen) ** 2
    # Less one standard error, so that unlucky noise does not pass for the emulator's fault.
    run_noise = noise.reshape(len(rows), -1, table.outputs).sum(axis=1)
    standard_error = np.sqrt(2 * np.sum(run_noise**2, axis=0))
    excess = np.maximum(np.sum(squares - noise, axis=0) - standard_error, 0.0)
    table_sd = np.maximum(table.cells.mean.std(axis=0), 1e-3)
    holdout = Holdout(
        runs=np.full(table.outputs, len(np.unique(table.run[rows]))),
        rmse=np.sqrt(np.mean((table.units.values(mean) - table.units.values(seen)) ** 2, axis=0)),
        relative_error=np.sqrt(excess / len(mean)) / table_sd,
        coverage=np.mean(squares <= 1.96**2 * (variance + noise) + 1e-20, axis=0),
        widening=np.sqrt(np.maximum(excess / (np.sum(variance, axis=0) + 1e-100), 1.0)),
    )
    is_noisy = np.sum(noise, axis=0) > np.sum(squares, axis=0) / 4
    by_run = (mean - seen).reshape(len(rows), -1, table.outputs)
    along_x = is_noisy & _has_unseen_paths(table, by_run)
    errors = table.residuals if np.any(table.pooled_noise() > 1e-20) else mean - seen
    overlap = _overlap(errors) if surface.components is None else np.ones(table.outputs)
    return holdout, Dependence(overlap, along_x)


def _overlap(errors: np.ndarray) -> np.ndarray:
    """For each output, the sum of the absolute correlations of its errors with every output's.

    Correlations within two standard errors of zero are left out. Multiplying each output's variance
    by this bounds the variance of any sum over the outputs.
    """
    unit = errors / (np.linalg.norm(errors, axis=0) + 1e-150)
    correlations = np.abs(unit.T @ unit)
    return np.maximum(np.sum(correlations * (correlations > 2 / np.sqrt(len(errors))), axis=1), 1.0)


def _has_unseen_paths(table: Table, errors: np.ndarray) -> np.ndarray:
    """Whether `(runs, sites, q)` errors at neighbouring sites agree far more than was assumed."""
    if table.shape[1] < 3:
        return np.zeros(table.outputs, bool)
    left, right = neighbouring_pairs(table.sites).T
    variance = np.mean(errors**2, (0, 1)) + 1e-300
    seen = np.mean(errors[:, left] * errors[:, right], (0, 1)) / variance
    assumed = [np.mean(table.path_correlation(k)[left, right]) for k in range(table.outputs)]
    return (seen > 0.6) & (np.array(assumed) < 0.2) & (errors[..., 0].size > 50)


@compiled
def _predict(surface: Surface, sites: Array, settings: Array) -> tuple[Array, Array, Array]:
    def at(pair: tuple[Array, Array]) -> tuple[Array, Array, Array]:
        return surface.mean(*pair), surface.variance(*pair), surface.noise(*pair)

    return jax.lax.map(at, (sites, settings))

"""Runs, made ready for fitting: failures dropped, replicates pooled, and shared x found."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int

from jaxcal.emulators.region import Axes
from jaxcal.emulators.runs import Runs
from jaxcal.gp.regression import Replicates
from jaxcal.numerics.arrays import Array, epsilon, namespace
from jaxcal.numerics.caching import cached_property
from jaxcal.observations.family import Observations

MOST_ROWS = 3000  # of a matrix that is factorised


class Units(eqx.Module):
    """Emulators work on each output, or on log(output + offset), with mean 0 and variance 1."""

    centre: Float[Array, " q"]
    sd: Float[Array, " q"]
    offset: Float[Array, " q"] | None

    def values(self, standard: Array) -> Array:
        """Standardised values, in the outputs' own units."""
        linear = self.centre + self.sd * standard
        return linear if self.offset is None else namespace(linear).exp(linear) - self.offset

    def derivative(self, standard: Array) -> Array:
        """The derivative of `values`, for carrying errors back by the delta method."""
        return self.sd * (1.0 if self.offset is None else self.values(standard) + self.offset)


class Paths(NamedTuple):
    """Each replicate of a row, less the row's means. `dof` is 0 if replicates never differ."""

    residuals: Float[np.ndarray, "paths columns*q"]
    row: Int[np.ndarray, " paths"]
    dof: float


@dataclass(frozen=True, eq=False)
class Table:
    """The runs' means, as a table of cells.

    If every run shares the same x, there is a row per setting and a column per site. Otherwise
    there is one column, and both `settings` and `sites` have a row per point. Both are in the unit
    cube.

    Attributes:
        run: A label for each row. A hold-out keeps rows with the same label together.
        cells: The sufficient statistics of the cells, row by row.
        residuals: Each replicate less its cell's mean.
        cell, replicate: The index of each replicate's cell, and its number within that cell.
        failed, attempted: The number of runs that failed, and of all runs.
    """

    parameter_axes: Axes
    x_axes: Axes
    units: Units
    settings: Float[np.ndarray, "rows p"]
    sites: Float[np.ndarray, "sites d"]
    run: Int[np.ndarray, " rows"]
    cells: Replicates
    residuals: Float[np.ndarray, "n q"]
    cell: Int[np.ndarray, " n"]
    replicate: Int[np.ndarray, " n"]
    failed: int
    attempted: int
    is_shared: bool

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.settings), len(self.cells.mean) // len(self.settings)

    @property
    def outputs(self) -> int:
        return self.cells.mean.shape[1]

    @cached_property
    def counts(self) -> Float[np.ndarray, "rows columns"]:
        return self.cells.count[:, 0].reshape(self.shape)

    @cached_property
    def means(self) -> Float[np.ndarray, "rows columns q"]:
        return self.cells.mean.reshape(*self.shape, -1)

    @cached_property
    def points(self) -> Float[np.ndarray, "cells p+d"]:
        """Each cell's setting and site, side by side."""
        rows, columns = self.shape
        sites = np.tile(self.sites, (rows if self.is_shared else 1, 1))
        return np.hstack([np.repeat(self.settings, columns, axis=0), sites])

    @property
    def inputs(self) -> Float[np.ndarray, "rows inputs"]:
        """What each row is a function of."""
        return self.settings if self.is_shared else self.points

    @property
    def columns(self) -> Float[np.ndarray, "rows columns*q"]:
        return self.means.reshape(len(self.settings), -1)

    @cached_property
    def column_noise(self) -> Float[np.ndarray, " columns*q"]:
        """The variance between replicates; zero if there are none."""
        return np.sum(self.paths.residuals**2, axis=0) / max(self.paths.dof, 1)

    @cached_property
    def paths(self) -> Paths:
        """A cell with fewer replicates than its row's others is scaled to stand for as many."""
        columns, counts = self.shape[1], self.counts
        row, column = np.divmod(self.cell, columns)
        labels, path = np.unique(row * len(row) + self.replicate, return_inverse=True)
        usual = counts.mean(axis=1, keepdims=True)
        factors = np.sqrt(usual * (usual - 1) / (counts * np.maximum(counts - 1, 1)))
        residuals = np.zeros((len(labels), columns, self.outputs))
        residuals[path, column] = self.residuals * factors[row, column, None]
        dof = float(np.sum(usual - 1)) * (np.max(np.abs(residuals)) > 1e-10)
        return Paths(residuals.reshape(len(labels), -1) * bool(dof), labels // len(row), dof)


def tabulate(runs: Runs, varying: Mapping[str, np.ndarray], log: bool) -> Table:
    """Arrange the runs as a table, given the columns of the parameters that vary between them."""
    settings = np.column_stack([np.zeros((len(runs), 0)), *varying.values()])
    ok, failed, attempted = _successes(settings, runs._x, runs._y)
    (settings, setting), (sites, site) = _distinct(settings[ok]), _distinct(runs._x[ok])
    pairs, cell = np.unique(setting * len(sites) + site, return_inverse=True)
    parameter_axes = Axes.of(tuple(varying), settings)
    x_axes, run = Axes.of(runs._x_labels, sites), np.arange(len(settings))
    is_shared = len(pairs) == len(settings) * len(sites) and len(settings) > 1
    if not is_shared:
        run = pairs // len(sites) if len(settings) > 1 else np.arange(len(pairs))
        settings, sites = settings[pairs // len(sites)], sites[pairs % len(sites)]
    units, y = _standardise(runs._y[ok], cell, log)
    cells = _pool(y, cell)
    return Table(
        parameter_axes=parameter_axes,
        x_axes=x_axes,
        units=units,
        settings=parameter_axes.to_unit(settings),
        sites=x_axes.to_unit(sites),
        run=run,
        cells=cells,
        residuals=y - cells.mean[cell],
        cell=cell,
        replicate=_repeats_so_far(cell),
        failed=failed,
        attempted=attempted,
        is_shared=is_shared,
    )


def _successes(settings: np.ndarray, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, int, int]:
    """The rows to keep, the number of failed runs, and of all runs.

    A run is one replicate at one setting, and fails whole: what it gave before failing is suspect.
    """
    (distinct, setting), (sites, site) = _distinct(settings), _distinct(x)
    replicate = _repeats_so_far(setting * len(sites) + site)
    run = np.unique(replicate * len(distinct) + setting, return_inverse=True)[1]
    run = run if len(distinct) > 1 else np.arange(len(y))
    wrong = ~np.all(np.isfinite(y), axis=1)
    has_failed = np.bincount(run, wrong) > 0
    if np.all(has_failed):
        raise ValueError(
            f"Every run failed: y is {y[wrong][0].squeeze()} at x = {x[wrong][0].squeeze()}, for "
            "example. Check the simulator and the bounds, and leave out any x where it never works."
        )
    return ~has_failed[run], int(np.sum(has_failed)), len(has_failed)


def _distinct(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct rows and each row's index among them, much faster than `unique` over an axis."""
    index, first = np.zeros(len(rows), np.int64), np.zeros(1, int)
    for column in rows.T:
        values, code = np.unique(column, return_inverse=True)
        _, first, index = np.unique(index * len(values) + code, True, True)
    return rows[first], index


def _repeats_so_far(labels: np.ndarray) -> np.ndarray:
    """For each label, how many times it has appeared before."""
    order, repeats = np.argsort(labels, kind="stable"), np.empty_like(labels)
    repeats[order] = np.arange(len(labels)) - np.searchsorted(labels[order], labels[order])
    return repeats


def _pool(y: np.ndarray, cell: np.ndarray) -> Replicates:
    return Replicates.of(Observations(y, np.ones(y.shape, bool), 1.0), cell, np.max(cell) + 1)


def _standardise(y: np.ndarray, cell: np.ndarray, log: bool) -> tuple[Units, np.ndarray]:
    cells, offset = _pool(y, cell), None
    means = cells.mean
    if log:
        if np.any(means < 0) or not np.all(np.any(means > 0, axis=0)):
            raise ValueError("log=True needs outputs that are never negative, nor always zero.")
        offset = np.min(np.where(means > 0, means, np.inf), axis=0) * np.any(means == 0, axis=0)
        # The logarithm of the mean, not the mean of logarithms; replicates follow its tangent.
        y = (y - means[cell]) / (means + offset)[cell]
        # A noisy mean's logarithm is too low, by about half its relative variance.
        of_means = cells.squares / np.maximum(cells.within_dof, 1) / cells.count
        means = np.log(means + offset) + np.minimum(of_means / (means + offset) ** 2, 1.0) / 2
        y += means[cell]
    centre, sd = means.mean(axis=0), y.std(axis=0)
    sd = np.maximum(sd, epsilon() ** 0.5 * np.abs(centre)) + (sd + centre**2 == 0) * 1e-30
    return Units(centre, sd, offset), (y - centre) / sd

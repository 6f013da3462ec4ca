"""Gaussian-process emulators."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxcal.emulators.surface import Kind, Surface, Trainer
from jaxcal.emulators.table import MOST_ROWS, Table
from jaxcal.gp.kriging import Evidence, Kriging
from jaxcal.gp.noise_field import (
    expected_squares,
    expected_variance,
    fit_noise_field,
    sample_variances,
    variance_smoother,
)
from jaxcal.gp.smoother import Layout, Smooth, stacked_moments
from jaxcal.numerics import linalg
from jaxcal.numerics.arrays import Array, epsilon, in_blocks, stacked, to_host
from jaxcal.numerics.compiling import compiled

_MOST_NOISE_POINTS, _LONE_ROUNDS = 1500, 3


class GP(Kind):
    """A Gaussian process, for a smooth simulator that is deterministic or has constant noise."""

    def _trainer(self, table: Table, seed: int) -> Trainer:
        return _Processes(table, None, None)


class HetGP(Kind):
    """A Gaussian process whose noise varies with x and the parameters, for a random simulator.

    It learns the noise best from replicates, which cost it nothing (Binois, Gramacy and Ludkovski
    2018).
    """

    _expects_noise: ClassVar[bool] = True

    def _trainer(self, table: Table, seed: int) -> Trainer:
        cells = table.cells
        chosen = np.random.default_rng(seed).permutation(len(cells.mean))[:_MOST_NOISE_POINTS]
        smoother = variance_smoother(table.points[chosen])

        def with_field(lone_squares: np.ndarray) -> _Processes:
            variances = sample_variances(cells, lone_squares, 1e-4 * epsilon() ** 0.5)
            some = jax.tree.map(lambda part: part[chosen], variances)
            return _Processes(table, smoother.layout, to_host(fit_noise_field(smoother, some)[0]))

        if np.all(cells.count > 1):
            return with_field(cells.squares)
        # A point with no replicate shows its noise only in its residual, which takes a fit to find.
        processes = _Processes(table, None, None)
        for _ in range(_LONE_ROUNDS):
            processes = with_field(processes.lone_squares())
        return processes


class _Process(Surface):
    """An independent Gaussian process for each output.

    Attributes:
        krigings: The processes, stacked by output.
        layout, field: The smooths of the log noise variance, if it is not constant.
    """

    krigings: Kriging
    layout: Layout | None
    field: Smooth | None

    def mean(self, x: Array, setting: Array) -> Array:
        return jax.vmap(lambda one: one.mean(x, setting), out_axes=1)(self.krigings)

    def variance(self, x: Array, setting: Array) -> Array:
        return jax.vmap(lambda one: one.variance(x, setting), out_axes=1)(self.krigings)

    def noise(self, x: Array, setting: Array) -> Array:
        if self.layout is None or self.field is None:
            return jnp.tile(self.krigings.noise_factor, (len(x), 1))
        return _noise_at(self.layout, self.field, jnp.hstack([jnp.tile(setting, (len(x), 1)), x]))

    def covariance(self, x: Array, settings: Array, loadings: Array) -> Array:
        pairs = (self.krigings, jnp.moveaxis(loadings, 2, 0))
        return jax.lax.map(lambda pair: pair[0].covariance(x, settings, pair[1]), pairs).sum(axis=0)


@compiled
def _noise_at(layout: Layout, field: Smooth, points: Float[Array, "n p+d"]) -> Float[Array, "n q"]:
    """The noise variance of each output, at points that hold a setting and then an x."""
    return expected_variance(*stacked_moments(field, layout.to_unit(points)))


class _Processes:
    """Fits a process to each output. A second fit starts from the first one's hyperparameters."""

    def __init__(self, table: Table, layout: Layout | None, field: Smooth | None) -> None:
        if max(table.shape) > MOST_ROWS:
            raise ValueError(
                f"A Gaussian process takes up to {MOST_ROWS:,} distinct points; or, if every run "
                f"shares the same x, that many of each. Here there are {max(table.shape):,}. Use "
                "the same x in every run, or jc.emulators.MRFA() or BART()."
            )
        self.table, self.layout, self.field = table, layout, field
        self.starts: list[Any] = [None] * table.outputs
        self.noise = np.ones(table.cells.mean.shape)
        if layout is not None and field is not None:
            noise = in_blocks(lambda block: _noise_at(layout, field, block), table.points, 512)
            self.noise = np.maximum(noise, 1e-6 * noise.mean(axis=0))

    def __call__(self, kept: np.ndarray) -> _Process:
        # A noise field has set the level already, so its factor mostly allows for a poor fit.
        factors = (1e-14, 10.0) if self.field is None else (0.5, 100.0)
        krigings = [
            self._evidence(k, kept).fit(factors, start) for k, start in enumerate(self.starts)
        ]
        self.starts = [kriging.hyper for kriging in krigings]
        return _Process(stacked(krigings), self.layout, self.field)

    def lone_squares(self) -> Float[np.ndarray, "cells q"]:
        """The expected square of each cell's noise, given its leave-one-out residual."""
        krigings = self(np.ones(self.table.shape[0], bool)).krigings
        precision = krigings.precision.diagonal().reshape(self.table.outputs, -1).T
        residuals = krigings.weights.reshape(self.table.outputs, -1).T / precision
        noise = self.noise * krigings.noise_factor
        share = 1.0 if self.field is None else np.minimum(precision * noise, 1.0)
        return expected_squares(residuals, precision, noise, share)

    def _evidence(self, output: int, kept: np.ndarray) -> Evidence:
        """One output's marginal likelihood, using only the rows that `kept` marks."""
        table, cells = self.table, self.table.cells
        # The noise of the cells' means, as the nearest product of a row's and a column's part.
        logs = np.log(self.noise[:, output].reshape(table.shape) / table.counts)
        of_rows = logs.mean(axis=1)
        of_columns = np.exp(logs - of_rows[:, None]).mean(axis=0)
        root = np.sqrt(of_columns)[:, None] * linalg.cholesky(table.path_correlation(output))
        informs = np.repeat(kept, table.shape[1]) * (self.field is None)
        return Evidence(
            settings=table.settings,
            sites=table.sites,
            table=table.means[..., output],
            row_weights=kept * np.exp(-of_rows),
            whiten=linalg.inverse_root(root),
            squares=np.asarray(informs @ cells.squares[:, output]),
            dof=np.asarray(informs @ cells.within_dof[:, output]),
        )

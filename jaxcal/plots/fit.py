"""One output of a fit against its data, a panel at a time."""

from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes

from jaxcal.plots.style import CORRECTED, DATA, NOISE, SIMULATOR, dots


class Predicted(NamedTuple):
    mean: np.ndarray
    simulator: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    @property
    def is_corrected(self) -> bool:
        return not np.array_equal(self.mean, self.simulator, equal_nan=True)

    @property
    def band_style(self) -> dict:
        return {"color": CORRECTED if self.is_corrected else SIMULATOR, "label": "95% for new data"}


def observations(axes: Axes, x: np.ndarray, y: np.ndarray, side: np.ndarray) -> None:
    """`side` is −1 for a value at or below a limit, 1 for one at or above a limit, and else 0."""
    for own, marker, label in ((0, "o", "data"), (-1, "v", "at or below"), (1, "^", "at or above")):
        if np.any(rows := side == own):
            face = "none" if own else DATA
            axes.plot(x[rows], y[rows], marker, color=DATA, mfc=face, label=label, **dots(len(x)))


def curves(axes: Axes, grid: np.ndarray, along: Predicted) -> None:
    """For one input: the predictions along `grid`."""
    order = np.argsort(grid)
    grid, along = grid[order], Predicted(*(part[order] for part in along))
    if np.ptp(grid) == 0:  # one site has no curve
        axes.plot(grid, along.simulator, "_", color=SIMULATOR, ms=20, mew=2, zorder=3)
        axes.vlines(
            grid[:1], along.lower[:1], along.upper[:1], alpha=0.15, lw=20, **along.band_style
        )
        return
    axes.plot(grid, along.simulator, color=SIMULATOR, lw=2, label="calibrated simulator", zorder=3)
    if along.is_corrected:
        axes.plot(
            grid, along.mean, "--", color=CORRECTED, label="simulator + discrepancy", zorder=3
        )
    low, high = axes.get_ylim()
    axes.fill_between(grid, along.lower, along.upper, alpha=0.15, lw=0, **along.band_style)
    # A band that explodes far from the data must not flatten them.
    bottom, top = axes.get_ylim()
    axes.set_ylim(max(bottom, low - (high - low)), min(top, high + (high - low)))


def agreement(axes: Axes, y: np.ndarray, at_rows: Predicted) -> None:
    """For several inputs: the predictions against the observations."""
    style = dots(len(y))
    axes.plot(y, at_rows.simulator, "o", color=SIMULATOR, label="calibrated simulator", **style)
    if at_rows.is_corrected:
        axes.plot(y, at_rows.mean, "s", color=CORRECTED, label="simulator + discrepancy", **style)
    axes.vlines(y, at_rows.lower, at_rows.upper, alpha=0.2, **at_rows.band_style)
    ends = [np.nanmin(y), np.nanmax(y)]
    axes.plot(ends, ends, color=DATA, lw=0.8, label="perfect agreement")


def discrepancy(
    axes: Axes, seen: np.ndarray, grid: np.ndarray, mean: np.ndarray, sd: np.ndarray, joined: bool
) -> None:
    """`seen` holds each site's position, and its mean less the simulator."""
    axes.axhline(0, color="0.7", lw=0.8)
    axes.plot(
        *seen, "D", color=DATA, mfc="none", label="from one site's data", **dots(seen.shape[1])
    )
    low, high, band = mean - 1.96 * sd, mean + 1.96 * sd, "95% for the discrepancy"
    if joined:
        axes.fill_between(grid, low, high, color=CORRECTED, alpha=0.3, lw=0, label=band)
    else:
        axes.vlines(grid, low, high, color=CORRECTED, alpha=0.5, label=band)
    axes.plot(grid, mean, "-" if joined else ".", color=CORRECTED, label="discrepancy")


def noise(axes: Axes, seen: np.ndarray, grid: np.ndarray, sd: np.ndarray, joined: bool) -> None:
    """`seen` holds each site's position, and its sample standard deviation."""
    axes.plot(
        *seen, "D", color=DATA, mfc="none", label="from one site's data", **dots(seen.shape[1])
    )
    axes.plot(grid, sd, "-" if joined else ".", color=NOISE, label="noise")
    if np.max(sd) > 100 * np.min(sd):
        axes.set_yscale("log")
    else:
        axes.set_ylim(bottom=0)

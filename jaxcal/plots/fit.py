"""A fit against its data."""

from collections.abc import Sequence
from typing import Protocol

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

_SIMULATOR, _CORRECTED, _DATA = "#D55E00", "#0072B2", "#222222"


class Predicted(Protocol):
    @property
    def mean(self) -> np.ndarray: ...
    @property
    def simulator(self) -> np.ndarray: ...
    @property
    def lower(self) -> np.ndarray: ...
    @property
    def upper(self) -> np.ndarray: ...


def curves(
    x: np.ndarray,
    y: np.ndarray,
    grid: np.ndarray,
    predicted: Predicted,
    x_label: str,
    y_labels: Sequence[str],
    title: str,
) -> Figure:
    """For one input: a panel per output, with the predictions along `grid`."""
    figure, panels = _panels(len(y_labels), title)
    for k, axes in enumerate(panels):
        mean, simulator, lower, upper = _columns(predicted, k)
        corrected = not np.array_equal(mean, simulator, equal_nan=True)
        axes.plot(x, y[:, k], "o", color=_DATA, label="data", **_dots(len(x)))
        axes.plot(grid, simulator, color=_SIMULATOR, lw=2, label="calibrated simulator", zorder=3)
        if corrected:
            axes.plot(grid, mean, "--", color=_CORRECTED, label="simulator + discrepancy", zorder=3)
        low, high = axes.get_ylim()
        colour = _CORRECTED if corrected else _SIMULATOR
        axes.fill_between(
            grid, lower, upper, color=colour, alpha=0.15, lw=0, label="95% for new data"
        )
        # A band that explodes far from the data must not flatten them.
        bottom, top = axes.get_ylim()
        axes.set_ylim(max(bottom, low - (high - low)), min(top, high + (high - low)))
        _label(axes, x_label, y_labels[k])
    return _with_legend(figure, panels[0])


def agreement(y: np.ndarray, predicted: Predicted, y_labels: Sequence[str], title: str) -> Figure:
    """For several inputs: a panel per output, with the predictions against the observations."""
    figure, panels = _panels(len(y_labels), title)
    for k, axes in enumerate(panels):
        mean, simulator, lower, upper = _columns(predicted, k)
        seen, dots = y[:, k], _dots(len(y))
        corrected = not np.array_equal(mean, simulator, equal_nan=True)
        colour = _CORRECTED if corrected else _SIMULATOR
        axes.plot(seen, simulator, "o", color=_SIMULATOR, label="calibrated simulator", **dots)
        if corrected:
            axes.plot(seen, mean, "s", color=_CORRECTED, label="simulator + discrepancy", **dots)
        axes.vlines(seen, lower, upper, color=colour, alpha=0.2, label="95% for new data")
        ends = [np.nanmin(seen), np.nanmax(seen)]
        axes.plot(ends, ends, color=_DATA, lw=0.8, label="perfect agreement")
        _label(axes, f"observed {y_labels[k]}", f"predicted {y_labels[k]}")
    return _with_legend(figure, panels[0])


def _panels(count: int, title: str) -> tuple[Figure, list[Axes]]:
    columns = min(count, 2 if count == 4 else 3)
    rows = -(-count // columns)
    size = (max(7.5, 4.5 * columns), 1.0 + 3.4 * rows)
    figure = plt.figure(figsize=size, layout="constrained")
    figure.suptitle(title, parse_math=False)
    return figure, [figure.add_subplot(rows, columns, k + 1) for k in range(count)]


def _columns(predicted: Predicted, k: int) -> list[np.ndarray]:
    parts = (predicted.mean, predicted.simulator, predicted.lower, predicted.upper)
    return [part.reshape(len(part), -1)[:, k] for part in parts]


def _dots(count: int) -> dict:
    return {"ms": 4, "alpha": 0.9} if count <= 200 else {"ms": 2, "alpha": 0.3}


def _label(axes: Axes, x_label: str, y_label: str) -> None:
    # Labels are the user's column names: a dollar sign in one is not mathematics.
    axes.set_xlabel(x_label, parse_math=False)
    axes.set_ylabel(y_label, parse_math=False)
    axes.spines[["top", "right"]].set_visible(False)


def _with_legend(figure: Figure, axes: Axes) -> Figure:
    handles, labels = axes.get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=4, frameon=False, fontsize=9)
    return figure

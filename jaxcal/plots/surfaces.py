"""A chi-square criterion over one or two parameters, with the points where a simulator was run."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import BoundaryNorm

from jaxcal.plots.style import CORRECTED, DATA, SIMULATOR

_LEVELS = [0, 0.3, 1, 3, 10, 30, 100, 300]


def curve(
    axes: Axes, grids: list, values: np.ndarray, design: np.ndarray, first: int, best: np.ndarray
) -> None:
    axes.plot(grids[0], values, color=CORRECTED)
    axes.set_ylim(-1, min(1.05 * np.max(values) + 0.1, 30))
    _marks(axes, np.column_stack([design, 0 * design - 0.5]), first, np.append(best, 0.0))


def contours(
    axes: Axes, grids: list, values: np.ndarray, design: np.ndarray, first: int, best: np.ndarray
) -> None:
    norm = BoundaryNorm(_LEVELS, 256, extend="max")
    axes.contourf(*grids, values.T, _LEVELS, cmap="Blues_r", norm=norm, extend="max", alpha=0.7)
    _marks(axes, design, first, best)


def _marks(axes: Axes, design: np.ndarray, first: int, best: np.ndarray) -> None:
    axes.plot(*design[:first].T, "o", color=DATA, mfc="white", ms=5, label="starting design")
    axes.plot(*design[first:].T, "o", color=DATA, mec="white", ms=5, label="added points")
    axes.plot(*best, "*", color=SIMULATOR, mec="white", ms=16, label="estimate", clip_on=False)

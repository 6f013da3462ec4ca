"""A particle filter against its data, a panel at a time."""

import numpy as np
from matplotlib.axes import Axes

from jaxcal.plots.style import NOISE, SIMULATOR


def track(
    axes: Axes, times: np.ndarray, mean: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> None:
    axes.plot(times, mean, color=SIMULATOR, lw=2, label="filtered mean")
    label = "95% for each value, from the earlier ones"
    axes.fill_between(times, lower, upper, color=SIMULATOR, alpha=0.15, lw=0, label=label)


def effective_sizes(axes: Axes, times: np.ndarray, ess: np.ndarray, particles: int) -> None:
    """On a log scale, on which a collapse is marked at the bottom."""
    axes.plot(times, np.where(ess > 0, ess, np.nan), ".-", color=NOISE)
    if np.any(ess == 0):
        axes.plot(times[ess == 0], np.ones(np.sum(ess == 0)), "x", color="red", label="collapse")
    axes.set_yscale("log")
    axes.set_ylim(0.8, 1.3 * particles)

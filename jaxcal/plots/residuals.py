"""One output's residuals, a panel at a time."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from scipy import special, stats

from jaxcal.plots.style import CORRECTED, DATA, NOISE, dots

_BAND: dict = {"color": NOISE, "alpha": 0.15, "lw": 0, "label": "95% for independent noise"}


def along(
    axes: Axes,
    x: np.ndarray,
    residuals: np.ndarray,
    discrepancy: np.ndarray,
    groups: np.ndarray | None,
) -> None:
    """The rows of a group are joined, and a discrepancy that is not zero is drawn through them."""
    axes.axhspan(-1.96, 1.96, **_BAND)
    order = np.argsort(x)
    order = order[np.isfinite(residuals[order])]
    for rows in () if groups is None else (order[groups[order] == g] for g in np.unique(groups)):
        axes.plot(x[rows], residuals[rows], color="0.7", lw=0.6, label="one group")
    axes.plot(x, residuals, "o", color=DATA, label="residuals", **dots(len(x)))
    if np.any(discrepancy[order]):
        axes.plot(x[order], discrepancy[order], "--", color=CORRECTED, label="discrepancy")


def autocorrelation(axes: Axes, correlations: np.ndarray, pairs: np.ndarray) -> None:
    lags, reach = np.arange(1, len(pairs) + 1), np.repeat(1.96 / np.sqrt(pairs), 2)
    axes.fill_between((lags[:, None] + [-0.5, 0.5]).ravel(), -reach, reach, **_BAND)
    axes.axhline(0, color="0.7", lw=0.8)
    axes.vlines(lags, 0, correlations, color=DATA, lw=2)
    axes.set_ylim(-1.05, 1.05)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))


def quantiles(axes: Axes, residuals: np.ndarray) -> None:
    ordered = np.sort(residuals[np.isfinite(residuals)])
    ranks = np.arange(1, len(ordered) + 1)
    tails = np.array([[0.025], [0.5], [0.975]])
    low, middle, high = special.ndtri(stats.beta.ppf(tails, ranks, ranks[::-1]))
    axes.fill_between(middle, low, high, **_BAND)
    axes.plot(middle, middle, color="0.7", lw=0.8)
    axes.plot(middle, ordered, "o", color=DATA, **dots(len(ordered)))

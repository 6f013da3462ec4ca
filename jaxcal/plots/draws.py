"""Posterior draws."""

from collections.abc import Mapping, Sequence

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure

from jaxcal.plots import style

_MOST_DOTS, _MOST_PAIRED, _MOST_HISTOGRAMS, _MOST_TRACES = 2000, 8, 6, 24


def traces(chains: Mapping[str, np.ndarray], title: str) -> Figure:
    """A row per name: each chain's path, and its histogram."""
    title += f": {_MOST_TRACES} of {len(chains)} quantities" * (len(chains) > _MOST_TRACES)
    chains = dict(list(chains.items())[:_MOST_TRACES])
    figure, grid = _grid(len(chains), 2, (9.0, 1.0 + 1.7 * len(chains)), title, width_ratios=[3, 1])
    for (path, histogram), (name, draws) in zip(grid, chains.items(), strict=True):
        edges = _edges(draws)
        for k, chain in enumerate(draws):
            path.plot(chain, lw=0.5, alpha=0.7, color=f"C{k}")
            histogram.hist(
                chain[np.isfinite(chain)],
                edges,
                histtype="step",
                orientation="horizontal",
                color=f"C{k}",
                label=f"chain {k}",
            )
        histogram.sharey(path)
        histogram.tick_params(labelleft=False)
        is_last = path is grid[-1, 0]
        style.label(path, "draw" * is_last, name)
        style.label(histogram, "count" * is_last, "")
    return style.with_legend(figure)


def pairs(samples: Mapping[str, np.ndarray], title: str) -> Figure:
    """Histograms on the diagonal, and below it the draws of two names at a time."""
    names = list(samples)[:_MOST_PAIRED]
    title += f": the first {len(names)} of {len(samples)} quantities" * (len(names) < len(samples))
    side = max(4.5, 0.8 + 2.0 * len(names))
    figure, grid = _grid(len(names), len(names), (side, side), title, sharex="col")
    for (row, column), axes in np.ndenumerate(grid):
        across, up = samples[names[column]], samples[names[row]]
        if column > row:
            axes.set_visible(False)
        elif column == row:
            axes.hist(across[np.isfinite(across)], _edges(across), color=style.CORRECTED)
            axes.set_yticks([])
        else:
            every = -(-len(across) // _MOST_DOTS)
            axes.plot(across[::every], up[::every], "o", color=style.CORRECTED, ms=2, alpha=0.25)
        axes.locator_params(axis="x", nbins=3)
        axes.ticklabel_format(scilimits=(-3, 5))  # or long labels run into each other
        style.label(axes, names[column] * (row == len(names) - 1), names[row] * (column == 0 < row))
    return figure


def statistics(
    labels: Sequence[str], observed: np.ndarray, simulated: np.ndarray, title: str
) -> Figure:
    """A few statistics get a histogram each. Many are most likely a series, and share a panel."""
    if len(labels) > _MOST_HISTOGRAMS:
        figure, (axes,) = style.panels(1, 1, title)
        places = np.arange(len(labels))
        for ends, width in (((0.025, 0.975), 1), ((0.25, 0.75), 4)) if len(simulated) else ():
            label = f"{ends[1] - ends[0]:.0%} of simulations"
            low, high = np.quantile(simulated, ends, axis=0)
            axes.vlines(places, low, high, color=style.CORRECTED, lw=width, label=label)
        axes.plot(places, observed, "o", color=style.SIMULATOR, ms=4, label="observed")
        style.label(axes, "statistic", "value")
        return style.with_legend(figure)
    figure, panels = style.panels(len(labels), min(len(labels), 3), title)
    for axes, label, value, column in zip(panels, labels, observed, simulated.T, strict=True):
        axes.hist(column, _edges(column), color=style.CORRECTED, label="simulated from the fit")
        axes.axvline(value, color=style.SIMULATOR, lw=2, label="observed")
        style.label(axes, label, "count")
    return style.with_legend(figure)


def _grid(
    rows: int, columns: int, size: tuple[float, float], title: str, **options: object
) -> tuple[Figure, np.ndarray]:
    figure = plt.figure(figsize=size, layout="constrained")
    figure.suptitle(title, parse_math=False)
    return figure, figure.subplots(rows, columns, squeeze=False, **options)  # type: ignore


def _edges(draws: np.ndarray) -> list[float]:
    finite = draws[np.isfinite(draws)]
    if len(finite) and np.all(finite % 1 == 0) and np.ptp(finite) < 60:
        return list(np.arange(finite.min() - 0.5, finite.max() + 1))
    is_constant = not len(finite) or np.ptp(finite) <= 1e-12 * np.max(np.abs(finite))
    return list(np.histogram_bin_edges(finite[:1] if is_constant else finite, 30))

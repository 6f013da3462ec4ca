"""A function of the parameters, with its interval."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import matplotlib.dates as mdates
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxcal.plots import style


class Curve(NamedTuple):
    estimate: Any
    lower: Any
    upper: Any
    draws: np.ndarray


def figure(
    curves: Mapping[str, Curve], level: float, x: Any, label: Any, axes: Axes | None
) -> Figure:
    """A panel for each curve, by name; unless there are `axes` to draw the only one on."""
    if axes is not None and len(curves) > 1:
        raise ValueError("A band of several results has a panel for each: leave ax= out.")
    title = f"Estimate and {100 * level:g}% interval"
    labels = _by_panel(label, [math.prod(np.shape(one.estimate)[1:]) for one in curves.values()])
    panels = style.panels(len(curves), min(len(curves), 3), title)[1] if axes is None else [axes]
    for panel, (name, curve), own in zip(panels, curves.items(), labels, strict=True):
        if np.ndim(curve.estimate):
            _lines(panel, curve, x, own)
            names = str(getattr(x, "name", None) or ""), name
        else:
            _histogram(panel, curve, own[0])
            names = name, "share of draws"
        if axes is None:
            style.label(panel, *names)
        if any(own):
            for text in panel.legend(frameon=False).get_texts():
                text.set_parse_math(False)
    whole: Any = panels[0].figure
    return whole


def _lines(axes: Axes, curve: Curve, x: Any, labels: list[str]) -> None:
    rows = len(curve.estimate)
    x = pd.Index(np.arange(rows) if x is None else x)
    x = x.to_timestamp() if isinstance(x, pd.PeriodIndex) else x
    columns = list(zip(*(part.reshape(rows, -1).T for part in curve[:3]), strict=True))
    if len(x) != rows:
        raise ValueError(f"x has {len(x)} values, but the band has {rows} rows. Give one for each.")
    order = np.argsort(x) if x.dtype.kind in "iufM" else np.arange(rows)
    for (estimate, lower, upper), name in zip(columns, labels, strict=True):
        (line,) = axes.plot(x[order], estimate[order], label=name)
        shade: Any = {"color": line.get_color(), "alpha": 0.25, "lw": 0}
        axes.fill_between(x[order], lower[order], upper[order], **shade)
    if x.dtype.kind == "M":
        axes.xaxis.set_major_formatter(mdates.ConciseDateFormatter(axes.xaxis.get_major_locator()))


def _by_panel(label: Any, widths: list[int]) -> list[list[str]]:
    """A label for each column of each panel. A list goes to the panels that it fits."""
    if label is None:
        return [[""] * width for width in widths]
    if isinstance(label, str):
        return [[label] if n == 1 else [f"{label}[{k}]" for k in range(n)] for n in widths]
    if len(label) not in widths:
        raise ValueError(f"label must be one name, or {max(widths)} of them: one for each column.")
    return [list(map(str, label)) if n == len(label) else [""] * n for n in widths]


def _histogram(axes: Axes, curve: Curve, label: str) -> None:
    draws = curve.draws[np.isfinite(curve.draws)]
    is_whole = len(draws) and np.all(draws % 1 == 0) and np.ptp(draws) < 60
    bins: Any = np.arange(draws.min() - 0.5, draws.max() + 1) if is_whole else 30
    weights = np.ones(len(draws)) / len(curve.draws)
    bars: Any = axes.hist(draws, bins, weights=weights, alpha=0.5, label=label)[2]
    for value, line in zip(curve[:3], ("-", "--", "--"), strict=True):
        axes.axvline(value, ls=line, color=bars[0].get_facecolor()[:3])

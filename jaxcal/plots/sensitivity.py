"""Sobol indices: bars for a few x, and curves along many."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from jaxcal.numerics.spacing import Warp
from jaxcal.plots import style

_MOST_X_FOR_BARS, _MOST_BARS, _MOST_CURVES = 4, 20, 10
_KINDS = {"first_order": ("first order", "--"), "total": ("total", "-")}
_SHARE = "share of variance"


def figure(table: pd.DataFrame) -> Figure:
    """Of a table whose index has the level parameter, and may have output and those of x."""
    inputs = [name for name in table.index.names if name not in ("output", "parameter")]
    outputs = ["output"] if "output" in table.index.names else []
    has_bars = (
        not inputs or len(table.index.to_frame()[inputs].drop_duplicates()) <= _MOST_X_FOR_BARS
    )
    every = table.index.unique("parameter")
    shown = _largest(table, _MOST_BARS if has_bars else _MOST_CURVES)
    title = "Sobol indices ± 2 standard errors"
    if len(shown) < len(every):
        title += f": the {len(shown)} largest of {len(every)}"
    parts = _split(table, outputs + inputs if has_bars else outputs)
    across = len(parts) // len(_split(table, outputs))  # the x of one output share a row
    whole, panels = style.panels(len(parts), across if across > 1 else min(len(parts), 3), title)
    for axes, (name, part) in zip(panels, parts, strict=True):
        axes.set_title(name, parse_math=False, fontsize=10)
        if has_bars:
            _bars(axes, part, shown)
        else:
            _curves(axes, part, shown, inputs)
    return style.with_legend(whole) if has_bars else _with_key(whole, shown)


def _largest(table: pd.DataFrame, count: int) -> list[str]:
    """The parameters with the largest total index anywhere, in the table's order."""
    peaks = table["total"].groupby(level="parameter", sort=False).max().fillna(0.0)
    return list(peaks.index[peaks.index.isin(peaks.nlargest(count).index)])


def _split(table: pd.DataFrame, levels: list[str]) -> list[tuple[str, pd.DataFrame]]:
    """A title and the rows, for each panel."""
    if not levels:
        return [("", table)]

    def title(key: tuple) -> str:
        pairs = zip(levels, key, strict=True)
        return ", ".join(one if name == "output" else f"{name} = {one:g}" for name, one in pairs)

    keys = [table.index.get_level_values(name) for name in levels]
    return [(title(key), part) for key, part in table.groupby(keys, sort=False)]


def _bars(axes: Axes, part: pd.DataFrame, shown: list[str]) -> None:
    rows, places = part.groupby(level="parameter").first().loc[shown], np.arange(len(shown))
    for kind, shift, colour in zip(
        _KINDS, (-0.2, 0.2), (style.CORRECTED, style.SIMULATOR), strict=True
    ):
        errors = 2 * rows[f"{kind}_stderr"]
        axes.barh(places + shift, rows[kind], 0.4, xerr=errors, color=colour, label=_KINDS[kind][0])
    axes.set_yticks(places, shown, parse_math=False)
    axes.set_ylim(len(shown) - 0.4, -0.6)
    axes.set_xlim(min(axes.get_xlim()[0], 0.0), max(axes.get_xlim()[1], 1.0))
    style.label(axes, _SHARE, "")


def _curves(axes: Axes, part: pd.DataFrame, shown: list[str], inputs: list[str]) -> None:
    """With several inputs, x has no order of its own, so the curves follow its rows."""
    for k, name in enumerate(shown):
        rows = part.xs(name, level="parameter")
        x = (
            np.arange(len(rows))
            if inputs[1:]
            else rows.index.get_level_values(inputs[0]).to_numpy()
        )
        rows, x = rows.iloc[np.argsort(x)], np.sort(x)
        for kind, (_, line) in _KINDS.items():
            value, error = rows[kind].to_numpy(), 2 * rows[f"{kind}_stderr"].to_numpy()
            axes.plot(x, value, line, color=f"C{k}")
            axes.fill_between(x, value - error, value + error, color=f"C{k}", alpha=0.2, lw=0)
    axes.set_ylim(min(axes.get_ylim()[0], -0.02), max(axes.get_ylim()[1], 1.02))
    style.scale_x(axes, Warp.of(x.astype(float)) if len(inputs) == 1 else Warp.none(1))
    style.label(axes, "row of x" if inputs[1:] else inputs[0], _SHARE)


def _with_key(whole: Figure, shown: list[str]) -> Figure:
    """A legend that gives the parameters' colours, and the two kinds of line."""
    handles = [Line2D([], [], color=f"C{k}", lw=4) for k in range(len(shown))]
    handles += [Line2D([], [], color=style.DATA, ls=line) for _, line in _KINDS.values()]
    labels = [*shown, *(label for label, _ in _KINDS.values())]
    legend = whole.legend(
        handles, [" "] * len(labels), loc="outside lower center", ncols=6, frameon=False, fontsize=9
    )
    # Set afterwards, since matplotlib may drop a label that starts with an underscore.
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=label, parse_math=False)
    return whole

"""What the figures share."""

import matplotlib.pyplot as plt
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxcal.numerics.spacing import Warp

SIMULATOR, CORRECTED, NOISE, DATA = "#D55E00", "#0072B2", "#009E73", "#222222"


def panels(count: int, columns: int, title: str) -> tuple[Figure, list[Axes]]:
    rows = -(-count // columns)
    figure = plt.figure(figsize=(max(7.5, 4.3 * columns), 1.0 + 3.4 * rows), layout="constrained")
    figure.suptitle(title, parse_math=False)
    return figure, [figure.add_subplot(rows, columns, k + 1) for k in range(count)]


def dots(count: int) -> dict:
    return {"ms": 4, "alpha": 0.9} if count <= 200 else {"ms": 2, "alpha": 0.3}


def label(axes: Axes, x_label: str, y_label: str) -> None:
    # Labels are the user's column names: a dollar sign in one is not mathematics.
    axes.set_xlabel(x_label, parse_math=False)
    axes.set_ylabel(y_label, parse_math=False)
    axes.spines[["top", "right"]].set_visible(False)


def scale_x(axes: Axes, warp: Warp) -> None:
    """A log axis for a log-spaced input. It is linear next to a zero."""
    if warp.is_log[0] and warp.shift[0]:
        axes.set_xscale("symlog", linthresh=warp.shift[0], linscale=0.5)
    elif warp.is_log[0]:
        axes.set_xscale("log")
    axes.autoscale_view(scaley=False)


def with_legend(figure: Figure) -> Figure:
    """One legend under all the panels, with each label once."""
    entries: dict = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    figure.legend(
        [*entries.values()],
        [*entries],
        loc="outside lower center",
        ncols=4,
        frameon=False,
        fontsize=9,
    )
    return figure

"""What `Fit.propagate` returns."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False)
class Band:
    """A function of the parameters, with its uncertainty. Its parts have the function's own shape.

    Attributes:
        estimate: Its value at the estimate. For a sampler or a random function, its mean.
        lower, upper: The ends of its interval, element by element.
        draws: Its values, with a first axis of equally weighted draws.
        level: The interval's level.
    """

    estimate: Any
    lower: Any
    upper: Any
    draws: Any
    level: float

    def plot(self, x: Any = None, *, label: Any = None, ax: "Axes | None" = None) -> "Figure":
        """A figure: a line in its band for each column, or a histogram for a single number.

        Args:
            x: What the rows are plotted against, such as days or dates. By default, their numbers.
            label: A name for the legend; or a list with one for each column, such as the strata.
            ax: Axes to draw on, so as to compare several bands. A dict has a panel for each entry,
                and takes none.
        """
        from jaxcal.plots import bands  # matplotlib is slow to import

        paths = [path for path, _ in jax.tree.leaves_with_path(self.estimate)]
        names = [jax.tree_util.keystr(path, simple=True, separator=" ") for path in paths]
        parts = map(jax.tree.leaves, (self.estimate, self.lower, self.upper, self.draws))
        each = {name: bands.Curve(*own) for name, *own in zip(names, *parts, strict=True)}
        return bands.figure(each, self.level, x, label, ax)

    def __repr__(self) -> str:
        def shown(estimate: Any, lower: Any, upper: Any) -> str:
            if np.ndim(estimate):
                return f"shape {np.shape(estimate)}"
            return f"{estimate:.4g} ({lower:.4g}, {upper:.4g})"

        parts = jax.tree.map(shown, self.estimate, self.lower, self.upper)
        return f"<Band at {100 * self.level:g}%: {parts}>"

"""What `sensitivity` returns, and what it warns of."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxcal.numerics.checks import listed
from jaxcal.problem.columns import Inputs
from jaxcal.studies.sobol import Indices

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class SobolIndices(pd.DataFrame):
    """A DataFrame with a figure of its own. Its slices and copies are plain DataFrames."""

    def plot(self) -> "Figure":
        """Bars for a few x, or else curves along x, each with ± 2 standard errors."""
        from jaxcal.plots import sensitivity  # matplotlib is slow to import

        return sensitivity.figure(self)


class Cells:
    """The labels of each output at each x. Estimates come by x, and then by output."""

    def __init__(self, outputs: Sequence[str], inputs: Inputs | None, rows: int) -> None:
        self.outputs, self.rows = outputs, rows
        names = ("x",) if inputs is None else inputs.columns
        names = tuple(f"x[{name}]" if name in ("output", "parameter") else name for name in names)
        x = (np.arange(rows) if inputs is None else inputs.x).reshape(rows, -1)
        columns = list(zip(names, x.T, strict=True))
        varying = [(name, column) for name, column in columns if np.ptp(column)]
        self.x = varying or (columns if rows > 1 else [])

    def table(self, indices: Indices, elements: Sequence[str], is_random: bool) -> SobolIndices:
        shape, columns = (len(self.outputs), self.rows, len(elements)), {}
        for name in ["first_order", "total", *["noise_share"] * is_random]:
            for suffix, values in zip(("", "_stderr"), getattr(indices, name), strict=True):
                by_output = values.reshape(self.rows, len(self.outputs), -1).swapaxes(0, 1)
                columns[name + suffix] = np.broadcast_to(by_output, shape).flatten()
        return SobolIndices(columns, self._index(elements))

    def _index(self, elements: Sequence[str]) -> pd.Index:
        output, row, element = np.indices((len(self.outputs), self.rows, len(elements)))
        levels: list[tuple] = [("output", self.outputs, output)] if len(self.outputs) > 1 else []
        for name, column in self.x:
            distinct, code = np.unique(column, return_inverse=True)
            levels.append((name, distinct, code[row]))
        if not levels:
            return pd.Index(elements, name="parameter")
        names, labels, codes = zip(*levels, ("parameter", elements, element), strict=True)
        return pd.MultiIndex(labels, [code.ravel() for code in codes], names=names)

    def cautions(self, indices: Indices) -> list[str]:
        sentences = [
            (
                indices.is_constant,
                "There is no variance beyond rounding error in {}, so the indices there are NaN. "
                "If a large offset hides the variation, subtract it in the simulator.",
            ),
            (
                indices.is_all_noise,
                "The parameters' effect on the mean of {} cannot be told from the simulator's own "
                "randomness, so the indices there are NaN. Raise max_simulations.",
            ),
            (
                indices.rests_on_few,
                "A few runs carry most of the variance of {}, so the indices there and their "
                "errors are unreliable. Raise max_simulations; or, if the output has a heavy "
                "tail, study its logarithm or bound the priors.",
            ),
        ]
        return [text.format(self._listed(mask)) for mask, text in sentences if np.any(mask)]

    def _listed(self, mask: np.ndarray) -> str:
        def name(cell: int) -> str:
            row, k = divmod(cell, len(self.outputs))
            place = ", ".join(f"{name} = {column[row]:.6g}" for name, column in self.x)
            output = self.outputs[k] if len(self.outputs) > 1 else "the output"
            return f"{output} at {place}" if place else output

        cells = np.flatnonzero(mask)
        return listed([*map(name, cells[:3]), *[f"{len(cells) - 3:,} more"] * (len(cells) > 3)])

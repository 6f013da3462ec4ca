"""What an emulator regresses: the table's columns, or their principal components.

If the runs share their x, there is a column for each site and output, and the inputs are the
parameters alone. Otherwise there is one for each output, and x is among the inputs.
"""

from dataclasses import dataclass

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxcal.emulators.components import MOST_WHITENED, noisy_components, principal_components
from jaxcal.emulators.table import Table
from jaxcal.gp.kriging import Points
from jaxcal.numerics.arrays import Array

_ALIKE = 0.98  # the correlation at which two columns need no separate hyperparameters
_MOST_GROUPS, _FEW_ROWS = 16, 200  # a table with few rows can afford twice as many groups
_LOST_VARIANCE = 1e-4


class Scores(eqx.Module):
    """columns = centre + scale · (rotation @ scores), where no rotation means the identity."""

    centre: Float[Array, " columns"]
    scale: Float[Array, " columns"]
    rotation: Float[Array, "columns scores"] | None

    def columns(self, scores: Float[Array, "*batch scores"]) -> Float[Array, "*batch columns"]:
        return self.centre + self.differences(scores)

    def differences(self, scores: Float[Array, "*batch scores"]) -> Float[Array, "*batch columns"]:
        """Of the columns, for these differences of the scores."""
        return self.scale * (scores if self.rotation is None else scores @ self.rotation.T)

    def variances(self, scores: Float[Array, "*batch scores"]) -> Float[Array, "*batch columns"]:
        """Of the columns, for independent scores of these variances."""
        return self.scale**2 * (scores if self.rotation is None else scores @ self.rotation.T**2)


@dataclass(frozen=True, eq=False)
class Sample:
    """The scores of every row of the table.

    Attributes:
        parameters: How many of the inputs are parameters. They come first.
        group: A number from 0 for each score. A group's scores share their hyperparameters.
        is_leading: Which scores hold nearly all of the variance.
        noise: The variance of each value's noise, up to a factor for each group.
        squares: Each score's sum of squares between replicates, in those units.
        dof: Their degrees of freedom.
        is_noisy: Whether what no smooth surface explains is noise, and not the emulator's error.
    """

    points: Points
    parameters: int
    values: Float[np.ndarray, "rows scores"]
    group: Int[np.ndarray, " scores"]
    is_leading: Bool[np.ndarray, " scores"]
    noise: Float[np.ndarray, "rows scores"]
    squares: Float[np.ndarray, " scores"]
    dof: float
    is_noisy: bool


def sample_of(
    table: Table, variances: np.ndarray | None, is_noisy: bool, few: bool
) -> tuple[Scores, Sample]:
    """`variances` are those of one run's noise at each row and column, if they differ by row.

    With `few`, nearly all of the variance is gathered in the first scores.
    """
    columns, paths = table.columns, table.paths
    # Each column has its own scale. One that never varies has no spread but its rounding error.
    spread = np.sqrt(columns.var(axis=0) + table.column_noise / np.mean(table.counts)) + 1e-14
    centre, rotation, inverse, signals = columns.mean(axis=0), None, None, len(spread)
    if table.is_shared and len(centre) > 1 and (is_noisy or few):
        rotation, inverse, signals = (
            noisy_components(table, spread, few)
            if is_noisy and len(centre) <= MOST_WHITENED
            else principal_components((columns - centre) / spread)
        )

    def turned(rows: np.ndarray, power: int = 1) -> np.ndarray:
        return rows / spread**power if inverse is None else rows / spread**power @ inverse.T**power

    values, most = turned(columns - centre), _MOST_GROUPS * (1 + (len(columns) <= _FEW_ROWS))
    group = _clusters(values, most) if rotation is None else _in_order(values.shape[1])
    levels = np.ones(values.shape) if variances is None else _levels(turned(variances, 2), group)
    squares = np.sum(turned(paths.residuals) ** 2 / levels[paths.row], axis=0)
    unit = _units(values, squares, group)
    sample = Sample(
        points=table.inputs,
        parameters=table.settings.shape[1],
        values=values / unit,
        group=group,
        is_leading=np.arange(len(unit)) < _leading(values[:, :signals], rotation),
        noise=levels / table.counts.mean(axis=1, keepdims=True),
        squares=squares / unit**2,
        dof=paths.dof,
        is_noisy=is_noisy,
    )
    if rotation is None:
        return Scores(centre, spread * unit, None), sample
    return Scores(centre, spread, rotation * unit), sample


def _levels(variances: np.ndarray, group: np.ndarray) -> np.ndarray:
    """How each group's noise varies from row to row, about a mean of 1."""
    logs = np.log(variances + 1e-150)
    levels = np.exp(_group_means(logs - logs.mean(axis=0), group))
    return levels / levels.mean(axis=0)


def _units(values: np.ndarray, squares: np.ndarray, group: np.ndarray) -> np.ndarray:
    """In them a group has variance 1, and its scores have equal noise, or else equal spreads."""
    variances = np.mean(values**2, axis=0)
    unit = np.sqrt(squares + 1e-14 * variances if np.any(squares) else variances) + 1e-12
    return unit * (np.sqrt(_group_means(variances / unit**2, group)) + 1e-12)


def _leading(signals: np.ndarray, rotation: np.ndarray | None) -> int:
    """How many of the first scores hold nearly all of the variance."""
    if rotation is None or not signals.size:
        return max(signals.shape[1], 1)
    lengths = np.sum(rotation[:, : signals.shape[1]] ** 2, axis=0)
    lost = np.cumsum((np.mean(signals**2, axis=0) * lengths)[::-1])
    return int(np.clip(np.sum(lost > _LOST_VARIANCE * lost[-1]), 1, _MOST_GROUPS))


def _in_order(count: int) -> np.ndarray:
    """The first components have a group each, and later groups double in size."""
    alone, ranks = _MOST_GROUPS // 2, np.arange(count)
    later = alone + np.log2(np.maximum(ranks - alone, 0) + 1).astype(int)
    return np.where(ranks < alone, ranks, np.minimum(later, _MOST_GROUPS - 1))


def _clusters(columns: np.ndarray, most: int) -> np.ndarray:
    """Each column joins the most like it of a few, which are chosen to be unlike each other."""
    if columns.shape[1] <= most:
        return np.arange(columns.shape[1])
    lengths = np.linalg.norm(columns, axis=0)
    unit, is_constant = columns / (lengths + 1e-300), lengths < 1e-6
    likeness = [np.abs(unit[:, np.argmax(~is_constant)] @ unit)]
    while len(likeness) < most:
        nearest = np.where(is_constant, 1.0, np.max(likeness, axis=0))
        if np.min(nearest) > _ALIKE:
            break
        likeness.append(np.abs(unit[:, np.argmin(nearest)] @ unit))
    return np.unique(np.argmax(likeness, axis=0), return_inverse=True)[1]


def _group_means(values: np.ndarray, group: np.ndarray) -> np.ndarray:
    """Along the last axis, each score's value replaced by its group's mean."""
    members = np.eye(group.max() + 1)[group]
    return (values @ members / members.sum(axis=0))[..., group]

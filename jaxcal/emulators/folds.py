"""Which runs are held out together."""

import numpy as np

from jaxcal.emulators.surface import Fold
from jaxcal.emulators.table import Table

_FOLDS, _MOST_HELD = 5, 0.6


def folds_of(table: Table, rng: np.random.Generator) -> list[Fold]:
    """Whole settings are held out, since calibration asks for settings that were never run."""
    count = np.max(table.run) + 1
    if levels := _on_levels(table.settings, count, rng):
        return [Fold(held, is_block=True) for held in levels]
    fold, is_block = (rng.permutation(count) % _FOLDS)[table.run], count < len(table.run)
    return [Fold(fold == k, bool(is_block)) for k in range(_FOLDS)]


def _on_levels(settings: np.ndarray, runs: int, rng: np.random.Generator) -> list[np.ndarray]:
    """On a grid, scattered settings would test nothing between a parameter's levels.

    So each fold holds out some inner levels of each parameter, as far as enough runs remain.
    """
    gridded = [column for column in settings.T if 3 <= len(np.unique(column)) <= runs / 3]
    inner = [rng.permutation(np.unique(column)[1:-1]) for column in gridded]
    if len(gridded) < settings.shape[1] and all(len(levels) < 2 for levels in inner):
        return []  # a switch among scattered settings makes no grid
    folds = []
    for k in range(min(sum(map(len, inner)), _FOLDS)):
        held = np.zeros(len(settings), bool)
        for axis in np.roll(np.arange(len(inner)), -k):
            step = min(len(inner[axis]), _FOLDS)
            more = held | np.isin(gridded[axis], inner[axis][k % step :: step])
            held = more if np.mean(more) <= _MOST_HELD else held
        folds += [held] * bool(np.any(held))
    return folds

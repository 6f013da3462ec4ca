"""From runs to an emulator."""

import warnings
from typing import Any

import jax
import numpy as np

from jaxcal.emulators.emulator import Emulator
from jaxcal.emulators.gaussian import GP, HetGP
from jaxcal.emulators.holdout import check, split_rows
from jaxcal.emulators.runs import Runs
from jaxcal.emulators.surface import Kind
from jaxcal.emulators.table import tabulate
from jaxcal.numerics.checks import flag, whole_number

_FEWEST = 5


def emulate(
    runs: Runs, method: Kind | None = None, *, log: bool = False, seed: int = 0
) -> Emulator:
    """Fit a fast stand-in for the simulator, or for its mean if it is random.

    It is first fitted without some of the settings, and checked on those; then fitted to all.

    Args:
        runs: The simulator's runs. Failed ones are dropped, with a warning.
        method: From `jaxcal.emulators`. The default is `HetGP()` if replicates differ, else `GP()`.
        log: Emulate the logarithm of the mean, for outputs that span orders of magnitude.
        seed: The same seed gives the same result.
    """
    _check_arguments(runs, method)
    seed = whole_number("seed", seed, least=0)
    constants = {name: np.array(c[0]) for name, c in runs.parameters.items() if np.ptp(c) == 0}
    table = tabulate(runs, [n for n in runs.parameters if n not in constants], flag("log", log))
    if (settings := np.max(table.run) + 1) < _FEWEST:
        raise ValueError(
            f"An emulator needs at least {_FEWEST} distinct settings that did not fail, and about "
            f"ten per parameter to be of use; there are {settings}. Add runs."
        )
    if table.failed:
        message = f"{table.failed} of {table.attempted} runs failed, and were dropped."
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    method = method or (HetGP() if np.any(table.pooled_noise() > 1e-20) else GP())
    train = method._trainer(table, seed)
    kept, held = split_rows(table, np.random.default_rng(seed))
    holdout, dependence = check(train(kept), table, held, method._expects_noise)
    surface = train(np.ones_like(kept))
    if method._is_smoothed:
        own = check(surface, table, held, method._expects_noise)[0]
        holdout = holdout._replace(widening=np.maximum(holdout.widening, own.widening))
    if not all(np.all(np.isfinite(part)) for part in jax.tree.leaves((surface, holdout))):
        raise RuntimeError(
            "The emulator could not be fitted to these runs. Look for extreme values in y, and try "
            "log=True or another kind of emulator."
        )
    emulator = Emulator(
        _kind=type(method).__name__,
        _outputs=runs._y_labels,
        _constants=constants,
        _parameter_axes=table.parameter_axes,
        _x_axes=table.x_axes,
        _units=table.units,
        _surface=surface,
        _holdout=holdout,
        _dependence=dependence,
        _failures=np.array([table.failed, table.attempted]),
    )
    for sentence in emulator.warnings:
        warnings.warn(sentence, RuntimeWarning, stacklevel=2)
    return emulator


def _check_arguments(runs: Any, method: Any) -> None:
    if not isinstance(runs, Runs):
        raise TypeError(
            f"runs must be a jc.Runs(x, parameters, y), as jc.run_design makes; got "
            f"{type(runs).__name__}."
        )
    if isinstance(method, type) and issubclass(method, Kind):
        raise TypeError(f"method needs an object, not a class: write {method.__name__}().")
    if not isinstance(method, Kind | None):
        raise TypeError(f"method must be an object such as jc.emulators.GP(); got {method!r}.")

"""From runs to an emulator."""

import warnings
from typing import Any

import jax
import numpy as np

from jaxcal.emulators.emulator import Emulator
from jaxcal.emulators.gaussian import GP, HetGP
from jaxcal.emulators.noise import fit_field, row_variances
from jaxcal.emulators.runs import Runs
from jaxcal.emulators.surface import Kind
from jaxcal.emulators.table import tabulate
from jaxcal.emulators.training import train
from jaxcal.numerics.checks import flag, whole_number
from jaxcal.parameters.shapes import Block, Shapes

_FEWEST, _MOST_KEPT = 5, 500  # settings


def emulate(
    runs: Runs, method: Kind | None = None, *, log: bool = False, seed: int = 0
) -> Emulator:
    """Fit a fast stand-in for the simulator, or for its mean if it is random.

    Its error is measured on runs that were held out, for each output and x.

    Args:
        runs: The simulator's runs. Failed ones are dropped, with a warning.
        method: From `jaxcal.emulators`. The default is `HetGP()` if replicates differ, else `GP()`.
        log: Emulate the logarithm of the mean, for outputs that span orders of magnitude.
        seed: The same seed gives the same result.
    """
    _check_arguments(runs, method)
    emulator = fitted(runs, method, flag("log", log), whole_number("seed", seed, least=0))
    dropped = [f"{emulator.failed} of {emulator._failures[1]} runs failed, and were dropped."]
    for sentence in dropped * bool(emulator.failed) + emulator.warnings:
        warnings.warn(sentence, RuntimeWarning, stacklevel=2)
    return emulator


def fitted(runs: Runs, method: Kind | None, log: bool, seed: int) -> Emulator:
    """`emulate`, without its warnings."""
    columns = runs.parameters
    constants = {name: np.array(c[0]) for name, c in columns.items() if np.all(c == c[0])}
    shapes = Shapes(
        Block(name, c.shape[1:]) for name, c in columns.items() if name not in constants
    )
    table = tabulate(runs, shapes.by_element(shapes.join(columns)) if shapes.names else {}, log)
    if (settings := np.max(table.run) + 1) < _FEWEST:
        raise ValueError(
            f"An emulator needs at least {_FEWEST} distinct settings that did not fail, and about "
            f"ten per parameter to be of use; there are {settings}. Add runs."
        )
    method = method or (HetGP() if table.paths.dof else GP())
    field = fit_field(table, seed) if method._expects_noise else None
    variances = None if field is None else row_variances(field, table)
    response, check = train(table, method, variances, seed)
    if not all(np.all(np.isfinite(part)) for part in jax.tree.leaves((response, check))):
        raise RuntimeError(
            "The emulator could not be fitted to these runs. Look for extreme values in y, and try "
            "log=True or another kind of emulator."
        )
    design = np.random.default_rng(seed).permutation(np.unique(table.settings, axis=0))
    return Emulator(
        _kind=type(method).__name__,
        _outputs=runs._y_labels,
        _constants=constants,
        _shapes=shapes,
        _parameter_axes=table.parameter_axes,
        _x_axes=table.x_axes,
        _design=design[:_MOST_KEPT],
        _units=table.units,
        _response=response,
        _noise=field or table.column_noise.reshape(-1, table.outputs),
        _check=check,
        _failures=np.array([table.failed, table.attempted]),
    )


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

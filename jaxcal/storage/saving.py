"""Saving a fit, a table of runs or an emulator."""

import os
from dataclasses import replace
from typing import Any

from jaxcal.emulators.emulator import Emulator
from jaxcal.results.curves import DrawnCurve
from jaxcal.results.hidden_states import HiddenStates
from jaxcal.results.prediction import PredictedStatistics, Predictor
from jaxcal.results.reference_outputs import reference_outputs
from jaxcal.storage import files
from jaxcal.storage.own_code import emulators_of
from jaxcal.storage.records import UnsaveableError, Writer
from jaxcal.storage.schema import SCHEMA, EmulatedFit, SavedFit, SavedRuns
from jaxcal.storage.stand_ins import Absent


def save_fit(path: str | os.PathLike[str], fit: SavedFit, groups: Any) -> None:
    """`groups` is the `xarray.DataTree` that other programs will read."""
    given = fit.predictors
    if isinstance(given, PredictedStatistics):
        fit = fit._replace(references=())
    elif isinstance(given, HiddenStates):
        noise = given.noise if given.noise and given.noise.function is None else None
        fit = fit._replace(predictors=replace(given, noise=noise), references=[None])
    else:
        references = fit.references or [reference_outputs(one) for one in given]
        predictors = [_without_own_prior(one) for one in given]
        fit = fit._replace(predictors=predictors, references=references)
    each = emulators_of(fit)
    if distinct := list(dict.fromkeys(one for one in each if one is not None)):
        used = [None if one is None else distinct.index(one) for one in each]
        _save(path, "emulated_fit", EmulatedFit(fit, distinct, used), groups)
    else:
        _save(path, "fit", fit, groups)


def save_emulator(path: str | os.PathLike[str], emulator: Emulator) -> None:
    _save(path, "emulator", emulator, None)


def save_runs(path: str | os.PathLike[str], runs: SavedRuns) -> None:
    has_arrays = any(column.ndim > 1 for column in runs.parameters.values())
    _save(path, "array_runs" if has_arrays else "runs", runs, None)


def _save(path: str | os.PathLike[str], kind: str, saved: Any, groups: Any) -> None:
    writer = Writer(SCHEMA)
    try:
        record = writer.write(kind, saved)
    except UnsaveableError as error:
        raise TypeError(_refusal(error)) from None
    files.write(path, record, bytes(writer.block), groups)


def _without_own_prior(predictor: Predictor) -> Predictor:
    """A user's own prior on the discrepancy is code, and its states mean nothing without it."""
    curve = predictor.curve
    if isinstance(curve, DrawnCurve) and hasattr(curve.discrepancy, "prior"):
        kind = type(curve.discrepancy.prior)  # type: ignore[union-attr]
        if not kind.__module__.startswith("jaxcal."):
            curve = replace(curve, discrepancy=Absent(kind.__name__), extras=None)
    return replace(predictor, curve=curve)


def _refusal(error: UnsaveableError) -> str:
    kind = type(error.value).__name__
    if hasattr(error.value, "dtype") and hasattr(error.value, "shape"):
        kind += f" of {error.value.dtype} with shape {error.value.shape}"
    path = error.path[1:] if error.path[0] == "fit" else error.path
    if path[0] == "diagnostics":
        return (
            f"Nothing was saved, because a file cannot hold the {kind} in "
            f"diagnostics[{path[1]!r}]. Leave it out, or convert it to numbers, text, dates, "
            "arrays, a Series or a DataFrame, or to lists, tuples, sets or dicts of those."
        )
    return (
        f"Nothing was saved, because a file cannot hold the {kind} at "
        f"{'/'.join(map(str, path))}. If that is a class of your own, fit with one of "
        "jaxcal's, or keep the fit with pickle."
    )

"""Saving a fit or a table of runs."""

import os
from dataclasses import replace
from typing import Any

from jaxcal.results.curves import DrawnCurve
from jaxcal.results.hidden_states import HiddenStates
from jaxcal.results.prediction import PredictedStatistics, Predictor
from jaxcal.results.reference_outputs import reference_outputs
from jaxcal.storage import files
from jaxcal.storage.records import UnsaveableError, Writer
from jaxcal.storage.schema import SCHEMA, SavedFit, SavedRuns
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
    _save(path, "fit", fit, groups)


def save_runs(path: str | os.PathLike[str], runs: SavedRuns) -> None:
    _save(path, "runs", runs, None)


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
    if error.path[0] == "diagnostics":
        return (
            f"Nothing was saved, because a file cannot hold the {kind} in "
            f"diagnostics[{error.path[1]!r}]. Leave it out, or convert it to numbers, text, dates, "
            "arrays, a Series or a DataFrame, or to lists, tuples, sets or dicts of those."
        )
    return (
        f"Nothing was saved, because a file cannot hold the {kind} at "
        f"{'/'.join(map(str, error.path))}. If that is a class of your own, fit with one of "
        "jaxcal's, or keep the fit with pickle."
    )

"""Opening what `save` wrote."""

import os
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import pandas as pd

from jaxcal.emulators.runs import Runs
from jaxcal.problem.spec import spec_of
from jaxcal.results.fit import Fit
from jaxcal.results.hidden_states import HiddenStates
from jaxcal.storage import files, own_code
from jaxcal.storage.records import Reader, RecordError
from jaxcal.storage.schema import SCHEMA, SavedFit, SavedRuns


def load(
    path: str | os.PathLike[str],
    simulator: Callable[..., Any] | Mapping[str, Callable[..., Any]] | None = None,
    *,
    problem: Any = None,
) -> Any:
    """A saved `Fit` or `Runs`. Nothing in the file is run as code.

    A file holds no code, so `predict` and `plot()` need either `simulator` or `problem`. All else
    works without them. Each simulator is run once, with a warning if it does not give the fitted
    values. An external one is not checked. A fit by a particle filter needs its process only to
    forecast.

    Args:
        path: The file.
        simulator: The one that was fitted. For a joint problem, it may be a dict by data set, and
            a data set that is left out cannot be predicted.
        problem: The one that was fitted, in place of `simulator`. Only its code is taken: the
            simulators, any noise functions, and the classes of pytrees. All numbers are the file's.
    """
    if simulator is not None and problem is not None:
        raise ValueError("Give simulator or problem, not both: a problem has its own simulators.")
    spec = None if problem is None else spec_of(problem)
    saved = _read(path)
    if isinstance(saved, SavedRuns):
        if spec is not None:
            raise ValueError(f"{str(path)!r} holds runs, and not a fit: leave problem= out.")
        return _runs(saved)
    if spec is None:
        saved = own_code.with_simulators(saved, simulator)
    else:
        saved = own_code.with_problem(saved, spec)
    for warning in own_code.mismatches(saved):
        warnings.warn(warning, stacklevel=2)
    return Fit(**saved._asdict())


def _read(path: str | os.PathLike[str]) -> SavedFit | SavedRuns:
    record, arrays = files.read(path)
    try:
        saved = Reader(SCHEMA, arrays).read(["fit", "runs"], record)
    except RecordError as error:
        raise files.damaged(path, str(error)) from None
    if isinstance(saved, SavedFit):
        is_hidden = isinstance(saved.predictors, HiddenStates)
        count = len(saved.predictors) if isinstance(saved.predictors, tuple) else int(is_hidden)
        if not count == len(saved.references or ()) == len(saved.problem.datasets):
            raise files.damaged(path, "its predictors are not one for each data set")
    return saved


def _runs(saved: SavedRuns) -> Runs:
    x, y = pd.DataFrame(saved.x, None, saved.x_labels), pd.DataFrame(saved.y, None, saved.y_labels)
    return Runs(x.iloc[:, 0] if saved.x.ndim == 1 else x, saved.parameters, y)

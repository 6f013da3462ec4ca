"""Opening what `save` wrote."""

import os
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from jaxcal.emulators.runs import Runs
from jaxcal.problem.problem import read_simulator
from jaxcal.results.fit import Fit
from jaxcal.results.prediction import Predictor
from jaxcal.results.reference_outputs import mismatch
from jaxcal.storage import files
from jaxcal.storage.codec import Missing

_NO_SIMULATOR = Missing(
    "A file does not hold the simulator, which predictions and their plot need. Open it with "
    "jc.load(path, simulator=...)."
)


def load(path: str | os.PathLike[str], simulator: Callable[..., Any] | None = None) -> Any:
    """A saved `Fit` or `Runs`. Nothing in the file is run as code.

    Args:
        path: The file.
        simulator: The one that was fitted, for `predict` and `plot()`. All else works without it.
            It is run once, with a warning if it does not give the fitted values. An external one is
            not checked.
    """
    kind, parts = files.read(
        path, _NO_SIMULATOR if simulator is None else read_simulator(simulator)
    )
    if kind == "fit":
        if simulator is not None and isinstance(predictor := parts["predictor"], Predictor):
            curve = predictor.curve.traced(predictor.inputs.x)
            parts["predictor"] = replace(predictor, curve=curve)
            if doubt := mismatch(parts["predictor"], parts.get("witness")):
                warnings.warn(doubt, stacklevel=2)
        return Fit(**parts)
    x = parts["x"].iloc[:, 0] if parts["flat_x"] else parts["x"]
    return Runs(x, parts["parameters"], parts["y"])

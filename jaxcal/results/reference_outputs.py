"""Telling whether a loaded fit was given the simulator that it was made with."""

from contextlib import suppress
from typing import Any

import numpy as np

from jaxcal.problem.model import HostSimulator
from jaxcal.results.prediction import PredictedStatistics, Predictor

_TOLERANCE = 1e-3  # of each output's largest value: above float32 and a solver's error


def reference_outputs(predictor: Predictor | PredictedStatistics) -> np.ndarray | None:
    """The fitted simulator at the data, to be saved."""
    with suppress(Exception):  # a simulator that no longer runs must not cost the user their fit
        return _simulated(predictor)
    return None


def mismatch(predictor: Predictor | PredictedStatistics, witness: np.ndarray | None) -> str | None:
    """A warning, if the predictor's simulator does not give what was saved."""
    if witness is None or (values := _simulated(predictor)) is None:
        return None
    allowed = _TOLERANCE * np.max(np.abs(witness), axis=0, where=np.isfinite(witness), initial=0.0)
    differs = np.isfinite(witness) & ~np.isclose(values, witness, rtol=0.0, atol=allowed)
    if not differs.any():
        return None
    return (
        f"This simulator is not the one that was fitted: at the data it gives "
        f"{values[differs][0]:.5g} where that gave {witness[differs][0]:.5g}. Predictions and "
        "their plot will be wrong. Load the fit with the original simulator and its settings."
    )


def _simulated(predictor: Any) -> np.ndarray | None:
    """An external simulator is left alone, since one call may take hours."""
    if not isinstance(predictor, Predictor):
        return None
    curve = predictor.curve
    if isinstance(curve.model.simulator, HostSimulator):
        return None
    return curve.at_one_point(predictor.inputs.x)

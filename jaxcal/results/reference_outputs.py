"""Telling whether a loaded fit was given the simulator that it was made with."""

from contextlib import suppress

import numpy as np

from jaxcal.problem.model import HostSimulator
from jaxcal.results.prediction import Predictor

_TOLERANCE = 1e-3  # of each output's largest value: above float32 and a solver's error


def reference_outputs(predictor: Predictor) -> np.ndarray | None:
    """The fitted simulator at the data, to be saved."""
    with suppress(Exception):  # a simulator that no longer runs must not cost the user their fit
        return _simulated(predictor)
    return None


def mismatch(predictor: Predictor, saved: np.ndarray | None) -> str | None:
    """A warning, if the predictor's simulator does not give what was saved."""
    if saved is None or (values := _simulated(predictor)) is None:
        return None
    allowed = _TOLERANCE * np.max(np.abs(saved), axis=0, where=np.isfinite(saved), initial=0.0)
    differs = np.isfinite(saved) & ~np.isclose(values, saved, rtol=0.0, atol=allowed)
    if not differs.any():
        return None
    return (
        f"This simulator is not the one that was fitted: at the data it gives "
        f"{values[differs][0]:.5g} where that gave {saved[differs][0]:.5g}. Predictions and "
        "their plot will be wrong. Load the fit with the original simulator and its settings."
    )


def _simulated(predictor: Predictor) -> np.ndarray | None:
    """An external simulator is left alone, since one call may take hours."""
    curve = predictor.curve
    if isinstance(curve.model.simulator, HostSimulator):
        return None
    return curve.at_one_point(predictor.inputs.x)

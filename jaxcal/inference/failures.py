"""Why a simulator failed, or was given times that do not suit it."""

from contextlib import suppress
from functools import partial

import jax
import numpy as np

from jaxcal.numerics.jaxprs import SEALED
from jaxcal.problem.model import Model
from jaxcal.problem.problem import Problem
from jaxcal.results.fit import Fit
from jaxcal.results.prediction import Predictor
from jaxcal.simulators.complaints import Complaint, listening, why_it_fails
from jaxcal.simulators.times import LATE_START


def failure_cause(model: Model, x: np.ndarray, point: np.ndarray) -> Complaint | None:
    """What a solver or a check inside the simulator says at this point, if anything."""
    if model.code is None or not model.code.can_fail or np.any(np.isnan(point)):
        return None
    run = partial(model.run, p=model.fixed | model.space.parameters(np.asarray(point, float)))
    call = partial(run, x)
    if model.arranges and model.ordering is not None:
        call = partial(model.ordering.run, run, x, len(x) + 1)
    heard = [one for one in why_it_fails(call) if one.kind in ("steps", "breakdown")]
    return heard[0] if heard else None


def timing_complaints(problem: Problem, model: Model) -> list[Complaint]:
    """Mistakes in `t0` or `origin`. The simulator is traced, not run."""
    x = problem.x
    is_late = np.any(x.min(axis=0) > LATE_START * np.ptp(x, axis=0))
    if model.code is None or SEALED not in model.code.operations:
        return []
    if not is_late and problem.origin is None:
        return []
    p = model.fixed | model.space.parameters(model.space.start)
    # The simulator may need x to be a JAX array.
    with listening() as heard, suppress(AttributeError, TypeError, IndexError):
        jax.eval_shape(lambda p: model.run(x, p), p)
    # With dates, the user chose the start, and a first count needs its whole period.
    kind = "t0" if problem.origin is None else "origin"
    return [one for one in heard if one.kind == kind][:1]


def explain_timing(fit: Fit, problem: Problem) -> None:
    """Put a mistake in `t0` or `origin` first among a fit's warnings."""
    if not isinstance(fit._predictor, Predictor):
        return
    for kind, text in timing_complaints(problem, fit._predictor.curve.model):
        # A long run-in may be meant, as before a steady state; but not one from the year 0.
        is_calendar = kind == "t0" and 1500 < problem.x.min() < 2500
        if kind == "origin" or is_calendar or fit.warnings:
            fit._add_warning(text, first=True, explains_others=is_calendar)

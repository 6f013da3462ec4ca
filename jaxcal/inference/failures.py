"""Why a simulator failed, or was given times that do not suit it."""

from collections.abc import Sequence
from contextlib import suppress
from functools import partial

import jax
import numpy as np

from jaxcal.numerics.jaxprs import SEALED
from jaxcal.problem.joint_model import JointModel
from jaxcal.problem.model import Model
from jaxcal.problem.spec import ProblemSpec
from jaxcal.results.fit import Fit
from jaxcal.simulators.complaints import Complaint, listening, why_it_fails
from jaxcal.simulators.times import LATE_START


def failure_cause(joint: JointModel, point: np.ndarray) -> Complaint | None:
    """What a solver or a check inside a simulator says at this point, if anything."""
    for model, x in zip(joint.models, joint.xs, strict=True):
        if model.code is None or not model.code.can_fail or np.any(np.isnan(point)):
            continue
        run = partial(model.run, p=model.p(np.asarray(point, float)))
        call = partial(run, x)
        if model.arranges and model.ordering is not None:
            call = partial(model.ordering.run, run, x, len(x) + 1)
        if heard := [one for one in why_it_fails(call) if one.kind in ("steps", "breakdown")]:
            return heard[0]
    return None


def timing_complaints(problem: ProblemSpec, models: list[Model]) -> list[Complaint]:
    """The first mistake in `t0` or `origin`. The simulators are traced, not run."""
    for dataset, model in zip(problem.datasets, models, strict=True):
        x, origin = dataset.x, dataset.inputs.origin
        # Beside data that start early, a late survey is no mistake.
        is_late = all(
            np.any(d.x.min(0) > LATE_START * np.ptp(d.x, axis=0)) for d in problem.datasets
        )
        if model.code is None or SEALED not in model.code.operations or not (is_late or origin):
            continue
        # The simulator may need x to be a JAX array.
        with listening(x) as heard, suppress(AttributeError, TypeError, IndexError):
            jax.eval_shape(lambda at, m=model, x=x: m.run(x, m.p(at)), problem.space.start)
        # With dates, the user chose the start, and a first count needs its whole period.
        if own := [one for one in heard if one.kind == ("t0" if origin is None else "origin")]:
            return own[:1]
    return []


def explain_timing(fit: Fit, problem: ProblemSpec) -> None:
    """Put a mistake in `t0` or `origin` first among a fit's warnings."""
    if not isinstance(fit._predictors, Sequence) or not problem.datasets:
        return
    for kind, text in timing_complaints(problem, [one.curve.model for one in fit._predictors]):
        # A long run-in may be meant, as before a steady state; but not one from the year 0.
        is_calendar = kind == "t0" and 1500 < problem.datasets[0].x.min() < 2500
        if kind == "origin" or is_calendar or fit.warnings:
            fit._add_warning(text, first=True, explains_others=is_calendar)

"""Checks that the simulator kept its side of the contract."""

from dataclasses import replace
from typing import NoReturn

import numpy as np

from jaxcal.emulators.emulator import Emulator
from jaxcal.inference.criterion import Criterion
from jaxcal.inference.failures import failure_cause, timing_complaints
from jaxcal.inference.optimum import Optimum
from jaxcal.inference.searching import MANY_FAILURES, Record
from jaxcal.numerics.arrays import epsilon
from jaxcal.numerics.checks import listed
from jaxcal.observations.family import Binomial, LogNormal


def refuse_total_failure(criterion: Criterion) -> NoReturn:
    model, x, point = criterion.model, criterion.x, criterion.territory.first
    shown = ", ".join(f"{name} = {v:.6g}" for name, v in model.space.reported(point).items())
    start = f"The simulator failed at every point tried. For example, with {shown}"
    # With concrete arguments, a simulator can raise a better error of its own.
    causes = [*timing_complaints(criterion.problem, model), failure_cause(model, x, point)]
    if any(causes):
        raise RuntimeError(f"{start}: {' '.join(one.text for one in causes if one)}")
    values = np.asarray(model.run(x, model.fixed | model.space.parameters(point)))
    failing = ~np.all(np.isfinite(values), axis=1)
    if np.any(failing):
        raise RuntimeError(
            f"{start} it gives {values[failing][0].squeeze()} at x = {x[failing][0]}. Narrow the "
            "bounds, or give a start."
        )
    raise RuntimeError(
        f"{start} it is finite, but its derivative or the loss is not. Look for overflow, or a "
        "square root, logarithm or division at zero."
    )


def failure_warnings(optimum: Optimum, search: Record) -> tuple[list[str], bool]:
    """How failed solves have shaped the fit, and whether that explains all its other doubts."""
    ends, model = optimum.found.ends, optimum.model
    if (
        not ends.converged[optimum.best]
        and ends.rejected[optimum.best]
        and not search.is_out_of_steps
    ):
        point = _failure_nearby(optimum)
        if point is not None and (cause := failure_cause(model, optimum.x, point)):
            return [
                f"The simulator fails right next to the estimate, so {listed(optimum.space.names)} "
                f"are at the edge of what it can solve, and a better optimum may exist. "
                + cause.text
            ], True
    share = search.rejected / search.simulations
    if share >= MANY_FAILURES or (search.rejected and not search.is_confirmed):
        cause = failure_cause(model, optimum.x, search.failure)
        if cause is not None and cause.kind == "steps":
            text = f"{share:.0%} of the points tried failed, and a better fit may lie among them."
            return [f"{text} {cause.text}"], False
    return [], False


def _failure_nearby(optimum: Optimum) -> np.ndarray | None:
    axes = np.eye(len(optimum.point))
    for step in np.concatenate([size * axes for size in (1e-3, -1e-3, 0.03, -0.03)]):
        point = np.clip(optimum.point + step, *optimum.box)
        if np.all(np.isnan(optimum.simulate(point)[0])):
            return point
    return None


def simulator_warnings(optimum: Optimum) -> list[str]:
    checks = (_not_pointwise, _impossible_means, _unused_fixed)
    return [warning for check in checks for warning in check(optimum)]


def _unused_fixed(optimum: Optimum) -> list[str]:
    """A fixed parameter that nothing reads is most likely a misspelling."""
    problem, x, point = optimum.problem, optimum.x, optimum.point

    def matters(name: str, value: np.ndarray) -> bool:
        moved = {name: np.asarray(value)}
        model = replace(optimum.model, fixed=problem._fixed | moved)
        try:
            values = model.at(x, point)[0]
            same = np.array_equal(values, optimum.values, equal_nan=True)
            return not same or problem._derive(p | moved) != problem._derive(p)
        except (RuntimeError, ValueError):  # the user's code read the value, and refused it
            return True

    p = problem._fixed | optimum.space.reported(point)
    built_in = problem.simulator._constants if isinstance(problem.simulator, Emulator) else ()
    return [
        f"The fixed parameter {name} has no effect on the simulator. Check its spelling, or remove "
        "it."
        for name, value in problem._fixed.items()
        if name not in built_in
        and not any(matters(name, other) for other in (0.9 * value + 0.01, value + 1, 0 * value))
    ]


def _not_pointwise(optimum: Optimum) -> list[str]:
    """Ask for every other x, in order: a cumulative sum or a fixed grid gives other answers."""
    x, values = optimum.x[1::2], optimum.values[1::2]
    if not len(x) or isinstance(optimum.problem.simulator, Emulator):
        return []
    size = np.max(np.abs(optimum.values), axis=0, initial=0.0, where=np.isfinite(optimum.values))
    try:
        again = optimum.model.evaluate(x, optimum.point, len(optimum.x))[0]
        if not np.any(np.abs(again - values) > max(1e-3, 30 * epsilon() ** 0.5) * size):
            return []
    except (TypeError, ValueError):  # it takes the data's number of rows, and no other
        pass
    return [
        "The simulator's value at one x changes with the other x it is given, so L2 estimates and "
        "all predictions are wrong. Make each row depend on its own x alone."
    ]


def _impossible_means(optimum: Optimum) -> list[str]:
    """Solver error may take a count just below zero. Anything more is reported."""
    (family, size, *_), values = optimum.problem._scatter, optimum.values
    slack = max(1e-6, 100 * epsilon()) * np.nanmax(np.abs(values), initial=1.0)
    wrong = np.zeros(values.shape, bool)
    if family.counts or isinstance(family, LogNormal):
        wrong = values < (-slack if family.counts else 0.0)
    if isinstance(family, Binomial):
        wrong |= values > size.max(axis=0) + slack
        if np.nanmax(values) <= 1 and np.nanmean(optimum.problem._y) > 2:
            return [
                f"The simulator seems to give a probability, so {listed(optimum.space.names)} are "
                "wrong. Binomial noise needs the mean count: multiply by the trials."
            ]
    if not np.any(wrong):
        return []
    row, column = np.unravel_index(np.argmax(np.where(wrong, np.abs(values), -1)), values.shape)
    return [
        f"At the estimate the simulator gives {values[row, column]:.4g} at x = "
        f"{np.round(optimum.x[row], 6)}, which is "
        f"{'negative' if values[row, column] < 0 else 'above the trials'} and impossible under "
        f"this noise model. Restrict the bounds of {listed(optimum.space.names)}, or change the "
        "model."
    ]

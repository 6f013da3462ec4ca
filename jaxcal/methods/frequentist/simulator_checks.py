"""Checks that the simulator kept its side of the contract."""

from dataclasses import replace
from typing import NoReturn

import numpy as np

from jaxcal.emulators.emulator import Emulator
from jaxcal.methods.frequentist.objective import SimulatorLoss
from jaxcal.methods.frequentist.optimum import Optimum
from jaxcal.numerics.arrays import epsilon
from jaxcal.numerics.checks import listed
from jaxcal.numerics.families import Binomial, LogNormal
from jaxcal.numerics.optimise.driver import Search


def refuse_total_failure(objective: SimulatorLoss, found: Search) -> NoReturn:
    point, model = found.ends.point[0], objective.model
    # With concrete arguments, a simulator can raise a better error of its own.
    values = np.asarray(model.simulate(objective.x, point))
    failing = ~np.all(np.isfinite(values), axis=1)
    if np.any(failing):
        cause = f"gives {values[failing][0].squeeze()} at x = {objective.x[failing][0]}"
        remedy = (
            "Narrow the bounds or give a start; an ODE may need solver='stiff' or more max_steps."
        )
    else:
        cause = "is finite, but its derivative or the loss is not"
        remedy = "Look for overflow, or a square root, logarithm or division at zero."
    shown = ", ".join(f"{name} = {v:.6g}" for name, v in model.space.reported(point).items())
    raise RuntimeError(
        f"The simulator failed at every point tried. For example, with {shown} it {cause}. {remedy}"
    )


def simulator_warnings(optimum: Optimum) -> list[str]:
    checks = (_lost_derivative, _unused_fixed, _not_pointwise, _short_period, _impossible_means)
    return [warning for check in checks for warning in check(optimum)]


def _lost_derivative(optimum: Optimum) -> list[str]:
    """Points rejected for their derivative alone may well have been the best ones."""
    screening = optimum.found.screening
    for point in screening.point[screening.rejected > 0][:3]:
        values, jacobian = optimum.simulate(point.astype(float))
        lost = np.any(np.isnan(jacobian), axis=(1, 2))
        if np.all(np.isfinite(values)) and np.any(lost):
            return [
                f"For some values of {listed(optimum.space.names)} the simulator is finite, but "
                f"its derivative at x = {optimum.x[lost][0]} is not, so they could not be tried. "
                "Keep powers, roots and logarithms away from zero, or use jc.external(simulator)."
            ]
    return []


def _short_period(optimum: Optimum) -> list[str]:
    """The default origin suits daily counts. Weekly ones need a week before the first date."""
    problem = optimum.problem
    period, first = getattr(problem.simulator, "counting_period", 0.0), np.min(problem.x)
    if problem.origin is None or not 0 < first < period:
        return []
    return [
        f"Each count covers {period:g} days, but the model starts only {first:g} before the first "
        f"date, which biases {listed(optimum.space.names)}. Give the problem an earlier origin=."
    ]


def _unused_fixed(optimum: Optimum) -> list[str]:
    """A fixed parameter that nothing reads is most likely a misspelling."""
    problem, x, point = optimum.problem, optimum.x, optimum.point

    def matters(name: str, value: np.ndarray) -> bool:
        moved = {name: np.asarray(value)}
        model = replace(optimum.model, fixed=problem._fixed | moved)
        try:
            values = model.evaluate(x, point, len(x))[0]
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
    """Ask for every other x, backwards: a cumulative sum or a fixed grid gives other answers."""
    x, values = optimum.x, optimum.values
    again = optimum.model.evaluate(x[::-2], optimum.point, len(x))[0]
    size = np.max(np.abs(values), axis=0, initial=0.0, where=np.isfinite(values))
    if not np.any(np.abs(again - values[::-2]) > max(1e-3, 30 * epsilon() ** 0.5) * size):
        return []
    return [
        "The simulator's value at one x changes with the other x it is given, or their order, so "
        "L2 estimates and all predictions are wrong. Make it accept any x, unsorted or repeated."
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

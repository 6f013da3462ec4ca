"""The objective around its minimum, on the host."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import equinox as eqx
import numpy as np

from jaxcal.methods.frequentist.objective import SimulatorLoss, Spring, search
from jaxcal.numerics.arrays import epsilon
from jaxcal.numerics.optimise.driver import Plan, Search
from jaxcal.numerics.optimise.levenberg_marquardt import LevenbergMarquardt
from jaxcal.problem.problem import Problem
from jaxcal.results.covariance import Curvature
from jaxcal.results.profile import Stop

_PROFILE_STEPS = 200


class Optimum:
    """A finished search. It is also the `Landscape` that profiles walk over."""

    def __init__(
        self, problem: Problem, objective: SimulatorLoss, plan: Plan, found: Search
    ) -> None:
        self.problem, self.objective, self.plan, self.found = problem, objective, plan, found
        self.space, self.point = problem._space, found.point.astype(float)
        self.best = int(found.best)
        self.loss = float(found.ends.loss[self.best])
        self.values, self.jacobian = objective.simulate(self.point)
        self.terms = objective.terms(self.values, self.jacobian)
        self.gauss_newton = Curvature(self.terms.gram(self.terms.weight))
        self.at_low = self.point <= self.space.box.low
        self.at_high = self.point >= self.space.box.high

    @cached_property
    def signal(self) -> float:
        """The size of the values in the loss's own terms; rounding error is relative to it."""
        return float(np.nansum(self.terms.weight * self.values**2))

    @cached_property
    def hessian(self) -> Curvature | None:
        """The full Hessian, or None on a bound or a ridge, where it describes no sampling law.

        The simulator's second derivatives are differences of its already compiled Jacobian.
        """
        if np.any(self.at_low | self.at_high | self.gauss_newton.flat):
            return None

        def gradient_through(point: np.ndarray) -> np.ndarray:
            return self.objective.terms(self.values, self.objective.simulate(point)[1]).gradient()

        second = self._differences(gradient_through, self.point, max(1e-5, epsilon() ** (1 / 3)))
        matrix = self.terms.gram(self.terms.bend) + (second + second.T) / 2
        if not np.all(np.isfinite(matrix)):
            return None
        curvature = Curvature(matrix)
        return None if np.any(curvature.flat) else curvature

    def loss_at(self, point: np.ndarray) -> float:
        return float(self.objective.terms(*self.objective.simulate(point)).loss)

    def value(self, name: str, point: np.ndarray) -> float:
        with np.errstate(over="ignore"):
            return float(self.problem._quantities(point)[name])

    def gradient(self, name: str, point: np.ndarray) -> np.ndarray:
        if name not in self.space.names:
            return self._differences(lambda at: self.value(name, at), point, epsilon() ** (1 / 3))
        k = self.space.names.index(name)
        slope = self.space.unit[k] * (self.value(name, point) if self.space.log[k] else 1.0)
        return np.where(np.arange(len(point)) == k, slope, 0.0)

    def descend_near(
        self, start: np.ndarray, normal: np.ndarray, level: float, pull: float
    ) -> Stop:
        objective = eqx.tree_at(lambda o: o.spring, self.objective, Spring.of(normal, level, pull))
        plan = self.plan._replace(
            candidates=np.broadcast_to(start, self.plan.candidates.shape),
            screened=np.array(0),
            starts=np.array(1),
            max_steps=np.array(_PROFILE_STEPS),
        )
        ends = search(objective, plan, LevenbergMarquardt()).ends
        point, loss = np.asarray(ends.point, float)[0], np.asarray(ends.loss, float)[0]
        return Stop(point, loss - pull * (normal @ point - level) ** 2 / 2)

    def _differences(
        self, function: Callable[..., Any], point: np.ndarray, share: float
    ) -> np.ndarray:
        """Central differences inside the box, with steps of `share` of each coordinate's scale."""
        # How far a coordinate moves to change the simulator by its own size.
        reach = np.sqrt(self.signal) * self.gauss_newton.unit
        typical = np.where(reach > 0, np.minimum(reach, 1.0), 1.0)
        steps = np.diag(share * np.maximum(typical, 1e-3 * np.abs(point)))
        above, below = (np.clip(point + side * steps, *self.space.box) for side in (1, -1))
        with np.errstate(all="ignore"):
            changes = [function(a) - function(b) for a, b in zip(above, below, strict=True)]
            return np.transpose(changes) / np.diag(above - below)

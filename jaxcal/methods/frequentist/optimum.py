"""The objective around its minimum, on the host."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from jaxcal.methods.frequentist.objective import SimulatorLoss, Spring, descend_from
from jaxcal.numerics.arrays import epsilon
from jaxcal.numerics.optimise.driver import Plan, Search
from jaxcal.numerics.optimise.levenberg_marquardt import LevenbergMarquardt
from jaxcal.problem.problem import Problem
from jaxcal.results.covariance import Curvature
from jaxcal.results.profile import Stop


class Optimum:
    """A finished search. It is also the `Landscape` that profiles walk over."""

    gauss_newton: Curvature  # the loss's expected curvature
    hessian: Curvature | None  # None on a bound or a ridge, where it describes no sampling law
    signal: float  # the size of the values in the loss's own terms, which sets rounding error

    def __init__(self, problem: Problem, x: np.ndarray, found: Search, starts: int) -> None:
        self.problem, self.x, self.found, self.starts = problem, x, found, starts
        self.space, self.model = problem._space, problem._model
        self.point, self.best = found.point.astype(float), int(found.best)
        self.loss = float(found.ends.loss[self.best])
        self.values, self.jacobian = self.simulate(self.point)
        self.at_low = self.point <= self.space.box.low
        self.at_high = self.point >= self.space.box.high

    @property
    def is_interior(self) -> bool:
        return not np.any(self.at_low | self.at_high | self.gauss_newton.flat)

    def simulate(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.model.evaluate(self.x, point, len(self.x))

    def loss_at(self, point: np.ndarray) -> float:
        raise NotImplementedError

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
        raise NotImplementedError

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


class MisfitOptimum(Optimum):
    """The optimum of a loss that depends on the simulator's values alone."""

    def __init__(
        self, problem: Problem, objective: SimulatorLoss, plan: Plan, found: Search
    ) -> None:
        super().__init__(problem, objective.x, found, int(plan.starts))
        self.objective, self.plan = objective, plan
        self.terms = objective.terms(self.values, self.jacobian)
        self.gauss_newton = Curvature(self.terms.gram(self.terms.weight))
        self.signal = float(np.nansum(self.terms.weight * self.values**2))
        self.hessian = self._full_hessian() if self.is_interior else None

    def loss_at(self, point: np.ndarray) -> float:
        return float(self.objective.terms(*self.simulate(point)).loss)

    def descend_near(
        self, start: np.ndarray, normal: np.ndarray, level: float, pull: float
    ) -> Stop:
        objective = replace(self.objective, spring=Spring.of(normal, level, pull))
        point, loss = descend_from(start, objective, self.plan, LevenbergMarquardt())
        return Stop(point, loss - objective.spring.energy(point))

    def _full_hessian(self) -> Curvature | None:
        """The simulator's second derivatives are differences of its already compiled Jacobian."""

        def gradient_through(point: np.ndarray) -> np.ndarray:
            return self.objective.terms(self.values, self.simulate(point)[1]).gradient()

        second = self._differences(gradient_through, self.point, max(1e-5, epsilon() ** (1 / 3)))
        matrix = self.terms.gram(self.terms.bend) + (second + second.T) / 2
        if not np.all(np.isfinite(matrix)):
            return None
        curvature = Curvature(matrix)
        return None if np.any(curvature.flat) else curvature

"""The objective around its minimum, on the host."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from jaxcal.inference.objective import QuadraticPenalty, SimulatorLoss
from jaxcal.numerics.arrays import epsilon
from jaxcal.numerics.optimise.descent import Box
from jaxcal.numerics.optimise.driver import Search
from jaxcal.numerics.optimise.exploration import descend_once
from jaxcal.numerics.optimise.levenberg_marquardt import LevenbergMarquardt
from jaxcal.numerics.optimise.territory import Territory
from jaxcal.problem.model import Model
from jaxcal.problem.problem import Problem
from jaxcal.results.covariance import Covariance, Curvature
from jaxcal.results.profile import Stop


class Optimum:
    """A finished search. It is also the `Landscape` that profiles walk over."""

    gauss_newton: Curvature  # the loss's expected curvature
    hessian: Curvature | None  # None on a bound or a ridge, where it describes no sampling law
    signal: float  # the size of the values in the loss's own terms, which sets rounding error

    def __init__(self, problem: Problem, model: Model, x: np.ndarray, found: Search) -> None:
        self.problem, self.x, self.found = problem, x, found
        self.space, self.model = problem._space, model
        self.point, self.best = found.point.astype(float), int(found.best)
        self.loss = float(found.ends.loss[self.best])
        self.values, self.jacobian = self.simulate(self.point)
        self.at_low = self.point <= self.space.box.low
        self.at_high = self.point >= self.space.box.high

    @property
    def box(self) -> Box:
        return self.space.box

    @property
    def is_interior(self) -> bool:
        return not np.any(self.at_low | self.at_high | self.gauss_newton.flat)

    @property
    def axes(self) -> np.ndarray:
        """Steps in search space, as columns, along which the expected curvature is 1."""
        return self.gauss_newton.whitening()

    def covariance(self, variance: np.ndarray, observed: bool = False) -> Covariance:
        """For this variance of the gradient along `axes`; with the full Hessian, if `observed`."""
        hessian = self.hessian if observed else None
        return Covariance(hessian or self.gauss_newton, variance, self.gauss_newton)

    def simulate(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.model.at(self.x, point)

    def loss_at(self, point: np.ndarray) -> float:
        raise NotImplementedError

    def value(self, name: str, point: np.ndarray) -> float:
        with np.errstate(over="ignore"):
            free = self.space.reported(point)
        p = self.problem._fixed | free
        return float(free[name] if name in free else self.problem._derive_one(name, p))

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
        self, problem: Problem, objective: SimulatorLoss, territory: Territory, found: Search
    ) -> None:
        super().__init__(problem, objective.model, objective.x, found)
        self.objective, self.territory = objective, territory
        self.terms = objective.terms(self.values, self.jacobian)
        self.signal = float(np.nansum(self.terms.weight * self.values**2))
        self.gauss_newton = curvature = Curvature.of_rows(self.terms.rows())
        is_faint = curvature.flat.copy()
        for k in np.flatnonzero(is_faint).tolist():
            curvature.flat[k] = not self._is_real(k)
        # The terms, with their Jacobian along `axes`.
        self.whitened = self.terms._replace(jacobian=self.terms.jacobian @ self.axes)
        self.hessian = None
        if self.is_interior:  # differences are too coarse to add anything to a faint axis
            self.hessian = curvature if np.any(is_faint) else self._full_hessian()

    def loss_at(self, point: np.ndarray) -> float:
        return float(self.objective.terms(*self.simulate(point)).loss)

    def descend_near(
        self, start: np.ndarray, normal: np.ndarray, level: float, pull: float
    ) -> Stop:
        objective = replace(self.objective, penalty=QuadraticPenalty.of(normal, level, pull))
        end = descend_once(objective, self.territory, LevenbergMarquardt(), start, 200)
        point = end.point.astype(float)
        return Stop(point, float(end.loss) - objective.penalty.energy(point))

    def _is_real(self, k: int) -> bool:
        """Whether a faint axis moves the simulator as it says, and is not just rounding error.

        A line against timestamps has such an axis, and is identified all the same.
        """
        curvature, rows = self.gauss_newton, self.terms.rows()
        if curvature.eigenvalues[k] < (1e3 * epsilon()) ** 2:
            return False
        rounding = 1e3 * epsilon() * np.linalg.norm(self.point / curvature.unit)
        size = max(np.sqrt(self.terms.size / len(rows)), rounding)
        step = size * curvature.unit * curvature.axes[:, k] / np.sqrt(curvature.eigenvalues[k])
        moved = np.clip(self.point + step, *self.space.box)
        change = np.sqrt(self.terms.weight) * (self.simulate(moved)[0] - self.values)
        error = np.where(self.terms.weight > 0, change, 0.0).ravel() - rows @ step
        return bool(np.linalg.norm(error) < 0.3 * size)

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

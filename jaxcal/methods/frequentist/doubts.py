"""What makes an optimum irregular: bounds, ridges, rival optima, an unfinished search."""

from collections.abc import Mapping

import numpy as np

from jaxcal.methods.frequentist.optimum import Optimum
from jaxcal.numerics.arrays import epsilon
from jaxcal.numerics.checks import listed
from jaxcal.results.covariance import Covariance
from jaxcal.results.intervals import Wald
from jaxcal.results.profile import Stop

_RIVAL, _PLAUSIBLE = 3.84, 15.1  # the 95% and 99.99% points of chi-square(1)
_WEAK = 1e-2  # the strength below which an axis is tested for being a ridge


class Doubts:
    """Sentences and diagnostics on why estimate ± 2 stderr would mislead, if it would."""

    def __init__(self, optimum: Optimum, covariance: Covariance) -> None:
        self.optimum, self.covariance = optimum, covariance
        self.names = np.array(optimum.space.names, dtype=object)
        self.converged = bool(optimum.found.ends.converged[optimum.best])
        self.on_bound = optimum.at_low | optimum.at_high
        self.idle = np.diag(optimum.gauss_newton.matrix) <= 1e-200
        self.ridges = self._find_ridges()
        self.others = self._other_ends()
        self.rivals = [end for end in self.others if self._is_apart(end)]

    @property
    def irregular(self) -> bool:
        return (
            self.optimum.hessian is None or not self.converged or bool(self.ridges or self.rivals)
        )

    def diagnostics(self) -> dict[str, object]:
        return {
            "converged": self.converged,
            "on_bound": tuple(self.names[self.on_bound]),
            "ridges": tuple(self.ridges),
            "rivals": tuple(self._quantities(end.point) for end in self.rivals),
        }

    def warnings(self, walds: Mapping[str, Wald]) -> list[str]:
        sentences = [self._bound(k, walds) for k in np.flatnonzero(self.on_bound).tolist()]
        sentences += [
            f"{name} has no effect on the simulator at the estimate, so the data say nothing of "
            "it. Check its spelling and its bounds, or fix it."
            for name in self.names[self.idle]
        ]
        sentences += [
            f"{listed(ridge)} trade off along a ridge, so the data do not identify them "
            "separately. Fix one of them, or report a combination through derived=."
            for ridge in self.ridges
        ]
        if self.rivals:
            sentences.append(self._rival(self.rivals[0]))
        if not self.converged:
            sentences.append(
                f"The optimiser did not converge, so {listed(self.names)} may not be at a minimum. "
                "Raise max_steps or starts, narrow the bounds, and check that the simulator is "
                "smooth and finite near the estimate."
            )
        if self.irregular and not sentences:
            sentences.append(
                f"The objective is not curved like a minimum in {listed(self.names)}, so standard "
                "errors mean little. Rely on the intervals, and look at fit.profile(name)."
            )
        return sentences

    def loss_unit(self, direction: np.ndarray) -> float:
        """As `Covariance.loss_unit`, but never below what rounding can resolve."""
        floor = max(epsilon() ** 2 * 1e4, 1e-18) * self.optimum.signal + 1e-290
        return float(np.maximum(self.covariance.loss_unit(direction), floor))

    def _find_ridges(self) -> list[tuple[str, ...]]:
        curvature = self.optimum.gauss_newton
        ridges = []
        for k in np.flatnonzero(curvature.strengths < _WEAK).tolist():
            share = np.abs(curvature.axes[:, k]) * ~self.idle
            involved = tuple(self.names[share > 0.1 * share.max()]) if share.max() > 0.1 else ()
            if len(involved) > 1 and (curvature.flat[k] or not self._is_quadratic(k)):
                ridges.append(involved)
        ridges = list(dict.fromkeys(ridges))
        return [one for one in ridges if not any(set(one) < set(other) for other in ridges)]

    def _is_quadratic(self, k: int) -> bool:
        """Whether two standard errors along a weak axis stay in the box, and cost what they should.

        Strong correlation alone is harmless: a line fitted against calendar years has it.
        """
        optimum, curvature = self.optimum, self.optimum.gauss_newton
        direction = curvature.unit * curvature.axes[:, k]
        unit = self.covariance.loss_unit(direction)
        if not unit > self.loss_unit(direction) / 2:  # an exact fit, or no noise estimate
            return True
        step = (
            2 * direction * np.sqrt(unit / (direction @ self.covariance.hessian.matrix @ direction))
        )
        ends, box = optimum.point + np.array([step, -step]), optimum.space.box
        if not np.all((box.low <= ends) & (box.high >= ends)):
            return False
        return all(0.5 < (optimum.loss_at(end) - optimum.loss) / (2 * unit) < 2 for end in ends)

    def _other_ends(self) -> list[Stop]:
        """Where other descents ended with a loss that the data cannot tell from the best."""
        ends = self.optimum.found.ends
        rows = [
            k for k in np.argsort(ends.loss) if k != self.optimum.best and ends.loss[k] < np.inf
        ]
        stops = [Stop(ends.point[k].astype(float), float(ends.loss[k])) for k in rows]
        return [stop for stop in stops if self._statistics(stop)[0] < _PLAUSIBLE]

    def _statistics(self, end: Stop) -> tuple[float, float]:
        """Chi-square statistics for `end`: from its loss, and from the curvature at the optimum."""
        step = end.point - self.optimum.point
        unit = self.loss_unit(step)
        quadratic = step @ self.covariance.hessian.matrix @ step
        return 2 * (end.loss - self.optimum.loss) / unit, quadratic / unit

    def _is_apart(self, end: Stop) -> bool:
        """Whether `end` fits far better than the optimum's own curvature says it can."""
        actual, quadratic = self._statistics(end)
        on_flat_ridge = bool(self.ridges) and np.any(self.optimum.gauss_newton.flat)
        return actual < _RIVAL and quadratic > 2 * actual + 2 and not on_flat_ridge

    def _quantities(self, point: np.ndarray) -> dict[str, float]:
        return {name: float(v) for name, v in self.optimum.problem._quantities(point).items()}

    def _bound(self, k: int, walds: Mapping[str, Wald]) -> str:
        name, side = self.names[k], "lower" if self.optimum.at_low[k] else "upper"
        return (
            f"{name} is on its {side} bound, {walds[name].estimate:.4g}, so the bound shapes this "
            "fit. Widen it if it is not a real limit, and rely on the intervals, not on stderr."
        )

    def _rival(self, rival: Stop) -> str:
        here, there = self._quantities(self.optimum.point), self._quantities(rival.point)
        differing = [n for n in here if abs(there[n] - here[n]) > 0.02 * abs(here[n])] or list(here)
        values = listed(f"{name} = {there[name]:.4g} (not {here[name]:.4g})" for name in differing)
        return (
            f"A rival optimum fits about as well, with {values}. The intervals span both; narrow "
            "the bounds if you can rule one out."
        )

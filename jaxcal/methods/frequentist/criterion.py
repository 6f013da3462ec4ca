"""What one frequentist method adds to the shared machinery."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxcal.gp.smoother import Layout, Smooth
from jaxcal.methods.frequentist.misfit import Misfit
from jaxcal.methods.frequentist.optimum import Optimum
from jaxcal.numerics.arrays import Array, namespace
from jaxcal.numerics.families import Observations
from jaxcal.problem.problem import Problem
from jaxcal.results.prediction import NoiseLevel


@dataclass(frozen=True, eq=False)
class Spread:
    """How the loss's gradient would vary from one data set to the next."""

    variance: np.ndarray
    freedom: float
    # If the variance is a sum of squared residuals: each one's share in the gradient, `(rows, p)`.
    shares: np.ndarray | None = None
    # Classical formulas take the expected curvature; honest ones take the full Hessian.
    observed_curvature: bool = True
    # Added to the variance if the optimum proves irregular.
    fragility: np.ndarray | None = None
    warnings: list[str] = field(default_factory=list)
    diagnostics: dict[str, Any] = field(default_factory=dict)

    def freedom_along(self, direction: np.ndarray) -> float:
        """Satterthwaite's degrees of freedom: few, if a few residuals decide the variance."""
        if self.shares is None:
            return self.freedom
        squares = (self.shares @ direction) ** 2
        if not np.max(squares) > 0:
            return self.freedom
        squares /= np.max(squares)
        return min(self.freedom, float(np.sum(squares) ** 2 / np.sum(squares**2)))


class Criterion:
    """One method applied to one problem: minimise `misfit` of the simulator's values at `x`.

    The constructor and `noise_level` must work with a traced y; `spread` runs on the host.
    """

    x: np.ndarray
    misfit: Misfit
    smoothed: tuple[Layout, Smooth] | None = None

    def noise_level(self, simulate: Callable[[], Array]) -> NoiseLevel:
        """The fitted noise. `simulate()` gives the values at the estimate, if they are needed."""
        raise NotImplementedError

    def spread(self, optimum: Optimum, noise: NoiseLevel) -> Spread:
        raise NotImplementedError


def residual_freedom(problem: Problem, data: Observations) -> Array:
    """Observations per output, less that output's share of the parameters."""
    counts = data.observed.sum(axis=0)
    return counts * (1 - len(problem._free) / counts.sum())


def noise_from_residuals(problem: Problem, data: Observations, values: Array) -> NoiseLevel:
    """The noise, taking the simulator's values for the truth."""
    xp, (family, _, estimated, _) = namespace(data, values), problem._scatter
    freedom, scale = residual_freedom(problem, data), np.ones(values.shape[1])
    if estimated:
        eta = family.link(xp.where(data.observed, values, data.y), data.size)
        scale = family.moment_scale(data, eta, xp.where(freedom > 0, freedom, np.nan))
    return NoiseLevel(family, data.size, scale, freedom, estimated)


def per_output(values: Array) -> float | tuple[float, ...]:
    """A diagnostic: a float for one output, else a tuple."""
    each = tuple(float(value) for value in np.asarray(values))
    return each[0] if len(each) == 1 else each

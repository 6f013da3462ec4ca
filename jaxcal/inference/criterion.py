"""What one frequentist method adds to the shared machinery."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import jax
import numpy as np

from jaxcal.inference.emulation import Sensitivity
from jaxcal.inference.misfit import Misfit
from jaxcal.inference.objective import QuadraticPenalty, SimulatorLoss
from jaxcal.inference.optimum import MisfitOptimum, Optimum
from jaxcal.numerics.arrays import Array, namespace, to_host
from jaxcal.numerics.compiling import compiled
from jaxcal.numerics.optimise import exploration
from jaxcal.numerics.optimise.descent import Descent
from jaxcal.numerics.optimise.driver import choose
from jaxcal.numerics.optimise.levenberg_marquardt import LevenbergMarquardt
from jaxcal.numerics.optimise.optax_descents import OptaxDescent
from jaxcal.numerics.optimise.territory import Territory
from jaxcal.numerics.parallel import compile_ahead
from jaxcal.observations.family import NegativeBinomial, Normal, Observations, Poisson
from jaxcal.problem.model import Model
from jaxcal.problem.problem import Problem
from jaxcal.results.corrections import Correction
from jaxcal.results.prediction import NoiseLevel


@dataclass(frozen=True, eq=False)
class ScoreCovariance:
    """How the loss's gradient would vary from one data set to the next.

    The gradient is taken along the optimum's `axes`, so that rounding cannot swamp a weak one.
    """

    variance: np.ndarray
    dof: float
    # Fewer degrees of freedom may stand behind the variance in one direction.
    dof_along: Callable[[np.ndarray], float] = lambda direction: np.inf
    # Classical formulas take the expected curvature; honest ones take the full Hessian.
    observed_curvature: bool = True
    # Added to the variance if the optimum proves irregular.
    fragility: np.ndarray | None = None
    warnings: list[str] = field(default_factory=list)
    explains_no_dof: bool = False  # whether a warning says why `freedom` is zero
    diagnostics: dict[str, Any] = field(default_factory=dict)
    # For samplers: the warnings that concern the noise model, and the covariance that a flattened
    # effect adds to the estimate. `warnings` and `variance` include them.
    scatter_doubts: list[str] = field(default_factory=list)
    flattening: np.ndarray | None = None


class Criterion:
    """One method applied to one problem: minimise `misfit` of the simulator's values at `x`.

    The constructor, `solve` and `noise_sds` must work with a traced y. The rest run on the host.
    """

    problem: Problem
    x: np.ndarray
    misfit: Misfit
    correction: Correction | None = None
    descent_seconds = 0.0  # what one took, if the simulator is external

    @cached_property
    def model(self) -> Model:
        return self.problem._model_at(self.x)

    @property
    def objective(self) -> SimulatorLoss:
        slack = QuadraticPenalty.of(np.zeros(len(self.problem._free)))
        return SimulatorLoss(self.model, self.x, self.misfit, slack)

    def start_compiling(self, territory: Territory, optimizer: Any) -> None:
        """The programs that `solve` and `optimum` will run, the slowest to compile first."""
        exploration.start_compiling(self.objective, territory, _descent(optimizer))
        compile_ahead(Model.linearise, self.model, self.x, self.problem._space.start)

    def solve(self, territory: Territory, optimizer: Any, watch: Any = None) -> Array:
        """The best point, or NaN if the simulator failed everywhere."""
        self.territory, self.optimizer = territory, optimizer
        self.explored = exploration.explore(self.objective, territory, _descent(optimizer), watch)
        self.found = choose(self.objective, territory.box, self.explored.ends)
        return self.found.point

    def improved(self, point: np.ndarray) -> "Criterion":
        """A copy that has also descended from a point which the search missed."""
        other, territory = copy.copy(self), self.territory
        end = exploration.descend_once(
            self.objective, territory, _descent(self.optimizer), point, territory.max_steps
        )
        other.explored = self.explored.with_end(end, territory)
        other.found = choose(self.objective, territory.box, other.explored.ends)
        return other

    def optimum(self) -> Optimum:
        return MisfitOptimum(self.problem, self.objective, self.territory, self.found)

    def noise_level(self, simulate: Callable[[], Array]) -> NoiseLevel:
        """The fitted noise. `simulate()` gives the values at the estimate, if they are needed."""
        raise NotImplementedError

    @property
    def reports_sds(self) -> bool:
        return self.problem._scatter.estimated and isinstance(self.problem._scatter.family, Normal)

    def noise_sds(self, simulate: Callable[[], Array]) -> dict[str, Array]:
        """The estimated standard deviations, by the names that fits give them."""
        return named_sds(self.noise_level(simulate).scale) if self.reports_sds else {}

    def spread(self, optimum: Any, noise: NoiseLevel, seed: int) -> ScoreCovariance:
        raise NotImplementedError

    def sensitivity(self, optimum: Any) -> Sensitivity:
        parts = to_host(_gradient_slopes(self.misfit, optimum.values, optimum.jacobian))
        return Sensitivity(self.x, *(np.moveaxis(part, 0, -1) for part in parts))


def _descent(optimizer: Any) -> Descent:
    return LevenbergMarquardt() if optimizer is None else OptaxDescent(optimizer)


@compiled
def _gradient_slopes(misfit: Misfit, values: Array, jacobian: Array) -> tuple[Array, Array]:
    return jax.jacrev(lambda *linear: misfit.terms(*linear).gradient(), (0, 1))(values, jacobian)


def named_sds(variances: Array) -> dict[str, Array]:
    if len(variances) == 1:
        return {"noise_sd": variances[0] ** 0.5}
    return {f"noise_sd[{k}]": variance**0.5 for k, variance in enumerate(variances)}


def residual_dof(problem: Problem, data: Observations) -> Array:
    """Observations per output, less that output's share of the parameters."""
    counts = data.observed.sum(axis=0)
    return counts * (1 - len(problem._free) / counts.sum())


def noise_from_residuals(problem: Problem, data: Observations, values: Array) -> NoiseLevel:
    """The noise, taking the simulator's values for the truth."""
    xp, (family, _, estimated, _) = namespace(data, values), problem._scatter
    dof, scale = residual_dof(problem, data), np.ones(values.shape[1])
    if estimated:
        eta = family.link(xp.where(data.observed, values, data.y), data.size)
        scale = family.moment_scale(data, eta, xp.where(dof > 0, dof, np.nan))
    return NoiseLevel(family, data.size, scale, dof, estimated)


def per_output(values: Array) -> float | tuple[float, ...]:
    """A diagnostic: a float for one output, else a tuple."""
    each = tuple(float(value) for value in np.asarray(values))
    return each[0] if len(each) == 1 else each


def count_noise(noise: NoiseLevel) -> dict[str, Any]:
    """The dispersion or concentration, as a diagnostic."""
    if not (noise.family.counts and np.all(noise.size == noise.size[0]) | noise.estimated):
        return {}
    scale, size = to_host(noise.scale), noise.size[0]
    if isinstance(noise.family, NegativeBinomial):
        return {"concentration": per_output(size / scale)}
    return {"dispersion": per_output(scale / size if isinstance(noise.family, Poisson) else scale)}

"""The path that every frequentist method shares: criterion, search, inference."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxcal.methods.frequentist.criterion import Criterion
from jaxcal.methods.frequentist.inference import infer, noise_sds
from jaxcal.methods.frequentist.objective import SimulatorLoss, Spring, search
from jaxcal.methods.frequentist.optimum import Optimum
from jaxcal.methods.frequentist.simulator_checks import refuse_total_failure
from jaxcal.methods.method import Method
from jaxcal.numerics.arrays import Array, is_traced, to_host
from jaxcal.numerics.checks import whole_number
from jaxcal.numerics.families import Normal
from jaxcal.numerics.optimise.descent import Descent
from jaxcal.numerics.optimise.driver import Plan
from jaxcal.numerics.optimise.levenberg_marquardt import LevenbergMarquardt
from jaxcal.numerics.optimise.optax_descents import OptaxDescent
from jaxcal.problem.problem import Problem
from jaxcal.results.fit import Fit

STARTS, MAX_STEPS = 8, 2000
_SCREENED_PER_START = 32


class Frequentist(Method):
    _title: ClassVar[str]
    starts: int
    optimizer: Any
    max_steps: int

    def _set_search(self, starts: int, optimizer: Any, max_steps: int) -> None:
        if optimizer is not None and not (
            hasattr(optimizer, "init") and hasattr(optimizer, "update")
        ):
            raise TypeError(
                f"optimizer must be an optax optimiser such as optax.adam(0.01); got {optimizer!r}."
            )
        self.starts, self.optimizer = whole_number("starts", starts), optimizer
        self.max_steps = whole_number("max_steps", max_steps)

    def _criterion(self, problem: Problem) -> Criterion:
        raise NotImplementedError

    def _estimate(self, problem: Problem, key: Array | None) -> dict[str, Array]:
        count = len(problem._free)
        shift = _shift(0, count) if key is None else jax.random.uniform(key, (count,))
        criterion, objective, plan = self._prepare(problem, shift)
        point = search(objective, plan, self._descent()).point
        point = point if is_traced(point) else np.asarray(point)
        estimates = problem._quantities(point)
        if problem._scatter.estimated and isinstance(problem._scatter.family, Normal):
            noise = criterion.noise_level(lambda: objective.model.linearise(objective.x, point)[0])
            estimates |= noise_sds(noise)
        return {name: jnp.asarray(value, dtype=float) for name, value in estimates.items()}

    def _fit(self, problem: Problem, seed: int, progress: bool | None) -> Fit:
        problem._quantities(problem._space.start)  # a faulty derived quantity fails before the wait
        criterion, objective, plan = self._prepare(problem, _shift(seed, len(problem._free)))
        found = to_host(search(objective, plan, self._descent()))
        if np.any(np.isnan(found.point)):
            refuse_total_failure(objective, found)
        return infer(self._title, criterion, Optimum(problem, objective, plan, found))

    def _prepare(self, problem: Problem, shift: Array) -> tuple[Criterion, SimulatorLoss, Plan]:
        self._refuse_unfit(problem)
        criterion, space = self._criterion(problem), problem._space
        slack = Spring.of(np.zeros(len(space.names)))
        objective = SimulatorLoss(problem._model, criterion.x, criterion.misfit, slack)
        screened = _SCREENED_PER_START * self.starts if self.starts > 1 else 0
        counts = map(np.array, (screened, self.starts, space.has_start, self.max_steps))
        return (
            criterion,
            objective,
            Plan(space.box, space.candidates(screened or 1, shift), *counts),
        )

    def _descent(self) -> Descent:
        return LevenbergMarquardt() if self.optimizer is None else OptaxDescent(self.optimizer)

    def _refuse_unfit(self, problem: Problem) -> None:
        for name, parameter in problem._free.items():
            if parameter.prior is not None and parameter.prior.support.is_discrete:
                raise ValueError(
                    f"{name!r} takes whole numbers, but {type(self).__name__} follows derivatives. "
                    "Give it bounds (low, high), or fix it at each value in turn."
                )
        count = problem._y.size if is_traced(problem._y) else np.sum(~np.isnan(problem._y))
        if count < len(problem._free):
            raise ValueError(
                f"There are fewer observations ({count}) than parameters to estimate "
                f"({len(problem._free)}). Add data, or fix some parameters."
            )


def _shift(seed: int, count: int) -> np.ndarray:
    return np.random.default_rng(seed).random(count)

"""The path that every frequentist method shares: criterion, search, inference."""

import time
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxcal.inference.analysis import Analysis, analyse
from jaxcal.inference.criterion import Criterion
from jaxcal.inference.estimates import infer
from jaxcal.inference.method import MeanMethod
from jaxcal.inference.refusals import refuse_whole_numbers
from jaxcal.inference.searching import Watcher, territory_of
from jaxcal.inference.simulator_checks import refuse_total_failure
from jaxcal.numerics.arrays import Array, is_traced
from jaxcal.numerics.checks import whole_number
from jaxcal.numerics.optimise.exploration import ROUNDS
from jaxcal.numerics.optimise.territory import Territory
from jaxcal.numerics.progress import progress_bar
from jaxcal.numerics.settings import in_full_precision
from jaxcal.problem.model import HostSimulator
from jaxcal.problem.problem import Problem
from jaxcal.results.fit import Fit

STARTS, MAX_STEPS = 8, 2000


class Frequentist(MeanMethod):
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

    @in_full_precision
    def _estimate(self, problem: Problem, key: Array | None) -> dict[str, Array]:
        self._refuse_unfit(problem)
        count = len(problem._free)
        shift = _shift(0, count) if key is None else jax.random.uniform(key, (count,))
        criterion = self._criterion(problem)
        point = criterion.solve(self._territory(criterion, shift), self.optimizer)
        sds = criterion.noise_sds(lambda: criterion.model.linearise(criterion.x, point)[0])
        estimates = problem._quantities(point) | sds
        if is_traced(problem._y):  # traced data cannot be refused
            enough = jnp.sum(~jnp.isnan(problem._y)) >= count
            estimates = {name: jnp.where(enough, v, jnp.nan) for name, v in estimates.items()}
        return {name: jnp.asarray(value, dtype=float) for name, value in estimates.items()}

    def _fit(self, problem: Problem, seed: int, progress: bool | None) -> Fit:
        self._refuse_unfit(problem)
        return infer(self._title, self._analyse(problem, seed, progress), progress)

    def _analyse(self, problem: Problem, seed: int, progress: bool | None = False) -> Analysis:
        problem._quantities(problem._space.start)  # a faulty derived quantity fails before the wait
        criterion = self._criterion(problem)
        territory = self._territory(criterion, _shift(seed, len(problem._free)))
        criterion.start_compiling(territory, self.optimizer)
        began = time.monotonic()
        with progress_bar(progress, ROUNDS, "rounds of search") as bar:
            criterion.solve(territory, self.optimizer, Watcher(criterion.model, criterion.x, bar))
        if np.any(np.isnan(criterion.found.point)):
            refuse_total_failure(criterion)
        if isinstance(problem.simulator, HostSimulator):
            criterion.descent_seconds = (time.monotonic() - began) / self.starts
        return analyse(criterion, seed)

    def _territory(self, criterion: Criterion, shift: Array) -> Territory:
        return territory_of(criterion.model, len(criterion.x), shift, self.starts, self.max_steps)

    def _refuse_unfit(self, problem: Problem) -> None:
        refuse_whole_numbers(self, problem)
        if (
            problem._scatter.family.counts
            and not is_traced(problem._y)
            and not np.nansum(problem._y)
        ):
            raise ValueError(
                "Every count is zero, which shows only that the mean is small, and locates no "
                "estimate. Add data that include a case."
            )
        count = problem._y.size if is_traced(problem._y) else np.sum(~np.isnan(problem._y))
        if count < len(problem._free):
            raise ValueError(
                f"There are fewer observations ({count}) than parameters to estimate "
                f"({len(problem._free)}). Add data, or fix some parameters."
            )


def _shift(seed: int, count: int) -> np.ndarray:
    return np.random.default_rng(seed).random(count)

"""A problem as the likelihood-free methods see it: points in, statistics or likelihoods out."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxcal.inference.failures import failure_cause
from jaxcal.inference.particles.sampling_prior import SamplingPrior
from jaxcal.inference.sampling.noise_likelihood import NoiseLikelihood, noise_unknowns
from jaxcal.numerics.arrays import Array, in_blocks
from jaxcal.numerics.checks import listed
from jaxcal.numerics.compiling import compiled
from jaxcal.parameters.parameter import Parameter, describe
from jaxcal.problem.calls import shaped
from jaxcal.problem.problem import Problem
from jaxcal.problem.stochastic import StochasticProblem
from jaxcal.simulators.batches import Batches, batches

_FEWEST_USABLE = 20
_MOST_NUMBERS = 2**21  # of statistics held at once


class Experiment:
    """It counts the simulations, and never exceeds its budget."""

    observed: np.ndarray
    labels: tuple[str, ...]

    def __init__(
        self, problem: Any, unknowns: Mapping[str, Parameter], runner: Batches, budget: int
    ) -> None:
        self.problem, self.runner, self.budget = problem, runner, budget
        self.prior, self.failed = SamplingPrior(unknowns), 0
        self.best_log_likelihood = -np.inf
        self.first_failure: dict[str, float] | None = None

    @property
    def left(self) -> int:
        return self.budget - self.runner.count

    @property
    def batch(self) -> int:
        """How many simulations to ask for at once."""
        return int(np.clip(_MOST_NUMBERS // len(self.observed), 1000, 50_000))

    def next_batch(self) -> int:
        """Batches grow with the run, so that an interrupt loses at most a fifth of it."""
        return min(max(self.runner.count // 4, 200), self.batch, self.left)

    def statistics(self, points: np.ndarray) -> np.ndarray:
        """A row for each point; all NaN where the simulation failed."""
        rows = self._statistics(self._spend(points))
        failed = self._count(points, ~np.all(np.isfinite(rows), axis=1))
        return np.where(failed[:, None], np.nan, rows) * np.ones(len(self.observed))

    def log_likelihoods(self, points: np.ndarray) -> np.ndarray:
        """−∞ where the simulation failed."""
        values = self._log_likelihoods(self._spend(points))
        values = np.where(self._count(points, ~(values < np.inf)), -np.inf, values)
        self.best_log_likelihood = max(self.best_log_likelihood, np.max(values))
        return values

    def from_prior(
        self, rng: np.random.Generator, count: int, run: Callable[[np.ndarray], np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray]:
        """`count` prior draws and what `run` gives; and more, while hardly any are of use."""
        points, results, usable = list[np.ndarray](), [], 0
        while not points or (
            usable < min(_FEWEST_USABLE, count / 4) and self.left > self.budget / 2
        ):
            points.append(self.prior.sample(rng, min(count, self.left)))
            results.append(run(points[-1]))
            usable += int(np.sum(np.isfinite(results[-1].reshape(len(points[-1]), -1)[:, 0])))
        self.refuse_total_failure()
        if usable < 2:
            raise RuntimeError(
                f"Fewer than two of {self.runner.count:,} simulations could be used: the rest "
                f"failed, or make the data impossible. Check the priors of "
                f"{listed(self.problem._free)}, or raise max_simulations."
            )
        return np.concatenate(points), np.concatenate(results)

    def refuse_total_failure(self) -> None:
        if self.first_failure is not None and self.failed == self.runner.count:
            shown = ", ".join(f"{name} = {value:.6g}" for name, value in self.first_failure.items())
            raise RuntimeError(
                f"Every one of {self.failed:,} simulations failed, or gave a statistic that is not "
                f"finite. Run the simulator with {shown}, for example, to see why. "
                f"{self.failure_cause()}".rstrip()
            )

    def failure_cause(self) -> str:
        """What the simulator's solver says of the first failure, if anything."""
        return ""

    def _spend(self, points: np.ndarray) -> dict[str, np.ndarray]:
        assert len(points) <= self.left
        fixed = {name: np.full(len(points), value) for name, value in self.problem._fixed.items()}
        return self.prior.values(points) | fixed

    def _count(self, points: np.ndarray, failed: np.ndarray) -> np.ndarray:
        self.failed += int(np.sum(failed))
        if self.first_failure is None and np.any(failed):
            self.first_failure = {n: v[0] for n, v in self.prior.values(points[failed][:1]).items()}
        return failed

    def _statistics(self, p: dict[str, np.ndarray]) -> np.ndarray:
        raise NotImplementedError

    def _log_likelihoods(self, p: dict[str, np.ndarray]) -> np.ndarray:
        raise NotImplementedError


class _Stochastic(Experiment):
    def __init__(self, problem: StochasticProblem, runner: Batches, budget: int) -> None:
        super().__init__(problem, problem._free, runner, budget)
        self.observed, self.labels = problem._statistics, problem._labels

    def _statistics(self, p: dict[str, np.ndarray]) -> np.ndarray:
        return self.runner.run(None, p, self.problem._summarise)

    def _log_likelihoods(self, p: dict[str, np.ndarray]) -> np.ndarray:
        return self.runner.run(None, p, self.problem._score)[:, 0]


class WithNoise(Experiment):
    """A `Problem`: the statistics are its observations, and an unknown noise level is sampled."""

    def __init__(self, problem: Problem, runner: Batches, budget: int, seed: int) -> None:
        self.noise_names = tuple(extra := noise_unknowns(problem))
        super().__init__(problem, problem._free | extra, runner, budget)
        self.likelihood = NoiseLikelihood.of(problem, problem._model_at(problem.x))
        self.seen = ~np.isnan(problem._y)
        self.observed, self.rng = problem._y[self.seen], np.random.default_rng([seed, 1])
        rows, outputs = np.nonzero(self.seen)
        self.labels = tuple(
            f"{problem._output_labels[k]} in row {i}" for i, k in zip(rows, outputs, strict=True)
        )
        self.shaped = partial(shaped, x=problem.x, outputs=problem._y.shape[1])

    def failure_cause(self) -> str:
        if self.first_failure is None:
            return ""
        model, values = self.likelihood.model, [self.first_failure[n] for n in self.problem._free]
        cause = failure_cause(model, self.problem.x, model.space.point(np.array(values)))
        return "" if cause is None else cause.text

    def unknown(self, p: Mapping[str, np.ndarray]) -> np.ndarray:
        count = len(next(iter(p.values())))
        return np.column_stack([np.zeros((count, 0)), *(p[name] for name in self.noise_names)])

    def _means(self, p: dict[str, np.ndarray]) -> np.ndarray:
        own = {name: p[name] for name in self.problem.parameters}
        x = np.broadcast_to(self.problem.x, (len(self.unknown(p)), *self.problem.x.shape))
        means = self.runner.run(x, own, self.shaped)
        means = means if means.ndim == 3 else np.full((len(x), *self.seen.shape), np.nan)
        return np.where(self.seen, means, 1.0)

    def _statistics(self, p: dict[str, np.ndarray]) -> np.ndarray:
        means, scatter = self._means(p), self.problem._scatter
        size = scatter.size / self.likelihood.scale(self.unknown(p))[:, None]
        usable = np.isfinite(means) & (np.abs(means) < 1e15 if scatter.family.counts else True)
        known = scatter._replace(size=size, estimated=False)
        with np.errstate(over="ignore"):
            return np.where(usable, known.draw(self.rng, np.where(usable, means, 1.0)), np.nan)[
                :, self.seen
            ]

    def _log_likelihoods(self, p: dict[str, np.ndarray]) -> np.ndarray:
        means, unknown = self._means(p), self.unknown(p)
        rows, size = np.arange(len(means)), int(np.clip(2**18 // self.seen.size, 1, 512))
        values = in_blocks(lambda at: _of_each(self.likelihood, means[at], unknown[at]), rows, size)
        return np.where(np.all(np.isfinite(means), axis=(1, 2)), values, np.nan)


@compiled
def _of_each(likelihood: NoiseLikelihood, means: Array, unknown: Array) -> Array:
    return jax.vmap(likelihood.of_values)(means, unknown)


@contextmanager
def experiment(
    problem: Problem | StochasticProblem, job: str, budget: int, seed: int, progress: bool | None
) -> Iterator[Experiment]:
    settings = {"job": job, "parameters": describe(problem.parameters), "seed": seed}
    own_seed = None if isinstance(problem, Problem) else seed
    with batches(problem._simulator, own_seed, settings, progress, budget) as runner:
        if isinstance(problem, Problem):
            yield WithNoise(problem, runner, budget, seed)
        else:
            yield _Stochastic(problem, runner, budget)

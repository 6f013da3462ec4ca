"""The one way to run a simulator many times, whether JAX can trace it or not."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcal.numerics.arrays import Array, in_blocks
from jaxcal.numerics.compiling import compiled, hashable
from jaxcal.numerics.fingerprint import Fingerprint
from jaxcal.numerics.progress import progress_bar
from jaxcal.problem.model import explained, is_failure
from jaxcal.simulators.outside.external import External
from jaxcal.simulators.outside.tasks import Task

_BLOCK = 128


class Calls(NamedTuple):
    """Arguments with a row per call. Call k's random numbers depend on `seed` and k alone."""

    seed: int | None  # None for a deterministic simulator
    x: np.ndarray | None
    p: dict[str, np.ndarray]
    vet: Callable[[tuple[int, ...]], None]  # raises if a result of this shape is of no use

    @property
    def total(self) -> int:
        return len(next(iter(self.p.values())))


def simulate_all(
    simulator: Callable[..., Any], calls: Calls, settings: Mapping[str, Any], progress: bool | None
) -> tuple[np.ndarray, list[str]]:
    """The stacked results, NaN where a call failed, and warnings. A store checks `settings`."""
    if isinstance(simulator, External):
        with explained("The simulator", calls.p):
            return _run_outside(simulator, calls, settings, progress)
    simulator, fingerprint = hashable(simulator), Fingerprint(simulator)
    key = None if calls.seed is None else jax.random.key(calls.seed)
    with progress_bar(progress, calls.total, "simulations") as bar:

        def run(rows: np.ndarray) -> np.ndarray:
            x, p = jax.tree.map(lambda column: column[rows], (calls.x, calls.p))
            values = np.asarray(_run_block(simulator, key, rows, x, p, fingerprint), float)
            calls.vet(values.shape[1:])
            bar.update(rows[-1] - rows[0] + 1)
            return values

        return in_blocks(run, np.arange(calls.total), min(_BLOCK, calls.total)), []


@compiled
def _run_block(
    simulator: Callable[..., Any], key: Array, rows: Array, x: Array, p: dict[str, Array], _: Any
) -> Array:
    def one(row: Array, x: Array, p: dict[str, Array]) -> Array:
        first = [] if key is None else [jax.random.fold_in(key, row)]
        with explained("The simulator", p):
            return jnp.asarray(simulator(*first, *([] if x is None else [x]), p), float)

    return jax.vmap(one)(rows, x, p)


def _run_outside(
    simulator: External, calls: Calls, settings: Mapping[str, Any], progress: bool | None
) -> tuple[np.ndarray, list[str]]:
    tasks = [
        Task(
            None if calls.seed is None else (calls.seed, k),
            None if calls.x is None else np.array(calls.x[k]),
            {name: float(column[k]) for name, column in calls.p.items()},
        )
        for k in range(calls.total)
    ]
    with simulator.runner.job(settings, progress, len(tasks)) as job:
        outcomes = simulator.runner.run(
            tasks, lambda one: None if is_failure(one) else calls.vet(one.shape)
        )
    if job.first_error is not None and not job.succeeded:
        raise job.first_error
    results = [None if isinstance(one, Exception) or is_failure(one) else one for one in outcomes]
    shapes = sorted({one.shape for one in results if one is not None}) or [()]
    if len(shapes) > 1:
        raise ValueError(
            f"The simulator returned shape {shapes[0]} in some runs and {shapes[1]} in others. "
            "Make them equal, and return NaN for a run that fails."
        )
    failure = np.full(shapes[0], np.nan)
    return np.stack([failure if one is None else one for one in results]), job.warnings()

"""The wrapper for simulators that JAX cannot trace."""

import os
from collections.abc import Callable, Mapping, Sequence
from concurrent import futures
from pathlib import Path
from typing import Any

import equinox as eqx
import numpy as np

from jaxcal.numerics.arrays import is_traced
from jaxcal.numerics.settings import with_current_settings
from jaxcal.problem.model import HostSimulator
from jaxcal.simulators.external.dispatch import check_executor
from jaxcal.simulators.external.runner import Runner
from jaxcal.simulators.external.tasks import Task, as_plain


def external(
    function: Callable[..., Any],
    *,
    executor: Any = None,
    store: str | os.PathLike[str] | None = None,
    version: str | None = None,
) -> Callable[..., Any]:
    """Wrap a function written with NumPy, SciPy or a subprocess, as a simulator.

    In a `Problem` it is called as `function(x, p)`, with a NumPy `x` and a dict of floats and
    arrays. It is differentiated by central differences, so it should be accurate to about seven
    digits. A random one is `function(rng, p)`, with a NumPy generator. A call that returns
    NaN or raises has failed.

    Args:
        function: The simulator.
        executor: A `concurrent.futures` executor or a Dask client. By default it runs in this
            process. Results are the same either way.
        store: A folder that keeps finished simulations, so that a rerun resumes.
        version: The name under which the store knows the function, in place of a digest of its
            code. Change it whenever the function's results would change.
    """
    if not callable(function):
        raise TypeError(f"external needs a function(x, p); got {type(function).__name__}.")
    if isinstance(function, External):
        raise TypeError("This function is wrapped already. Give external the function itself.")
    if version is not None and (store is None or not isinstance(version, str) or not version):
        raise ValueError("version is a name, as text, for the function in a store=. Give both.")
    check_executor(executor, function)
    folder = None if store is None else Path(store).expanduser().absolute()
    return External(Runner(function, executor, folder, version))


class External(HostSimulator):
    runner: Runner = eqx.field(static=True)

    def __call__(self, first: Any, p: Mapping[str, Any]) -> np.ndarray:
        """`function(x, p)`; or `function(rng, p)`, which is run here and not stored."""
        if is_traced(first, p):
            raise TypeError(
                "An external simulator cannot run under jit, vmap or grad. Emulate it, with "
                "jc.run_design and jc.emulate."
            )
        if isinstance(first, np.random.Generator):
            return np.asarray(self.runner.function(first, as_plain(p)), float)
        (outcome,) = self.runner.run([Task(None, np.array(first, float), as_plain(p))])
        if isinstance(outcome, Exception):
            raise outcome
        return outcome

    def each(self, calls: Sequence[tuple[np.ndarray, Mapping[str, Any]]]) -> list[Any]:
        job = self.runner.current
        try:
            if job is None or job.stopped_by is None:
                tasks = [Task(None, np.array(x, float), as_plain(p)) for x, p in calls]
                return self.runner.run(tasks)
        except BaseException as error:
            self.stop(error)
        return [RuntimeError("The run was stopped.")] * len(calls)

    def stop(self, error: BaseException) -> None:
        # Raised inside a compiled program, an error would come out mangled. So every later call
        # fails at once, the program runs out, and `supervise` raises the error itself.
        if (job := self.runner.current) is None:
            raise error
        job.stopped_by = job.stopped_by or error

    def supervise(
        self, work: Callable[[], Any], settings: Mapping[str, Any], progress: bool | None
    ) -> tuple[Any, list[str]]:
        if self.runner.current is not None:
            return work(), []
        # This thread only waits, so that it can take Ctrl-C while a compiled program runs.
        with self.runner.job(settings, progress) as job, futures.ThreadPoolExecutor(1) as pool:
            future = pool.submit(with_current_settings(work))
            try:
                while not futures.wait([future], 0.2).done:
                    continue
            except KeyboardInterrupt as interrupt:
                self.stop(interrupt)
        if job.stopped_by is not None:
            raise job.stopped_by
        if job.first_error is not None and not job.succeeded:
            raise job.first_error
        return future.result(), job.warnings()

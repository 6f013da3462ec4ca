"""Running tasks here, on an executor, or on a Dask cluster."""

import os
import pickle
import warnings
from collections.abc import Callable, Sequence
from concurrent import futures
from functools import partial
from typing import Any

from jaxcal.simulators.external.cluster import is_dask, submit_to_dask
from jaxcal.simulators.external.tasks import Outcome, Task, attempt, attempt_all

# Quick tasks travel in parcels of about this many seconds, which is also the most a crash can lose.
_PARCEL_SECONDS = 0.1
_LEAST_PARCELS = 32  # so that the workers finish together

Receiver = Callable[[int, Outcome], None]


def check_kind(executor: Any) -> None:
    if executor is not None and not hasattr(executor, "submit"):
        raise TypeError(
            f"executor must be a concurrent.futures executor or a Dask client; got {executor!r}."
        )


def check_executor(executor: Any, function: Callable[..., Any]) -> None:
    check_kind(executor)
    if isinstance(executor, futures.ProcessPoolExecutor):
        try:
            pickle.dumps(function)
        except (pickle.PicklingError, AttributeError, TypeError) as error:
            raise TypeError(
                "A process pool cannot be sent this function. Define it with def at the top level "
                "of a module, or use a Dask client."
            ) from error


def dispatch(
    function: Callable[..., Any],
    tasks: Sequence[Task],
    executor: Any,
    receive: Receiver,
    check: Callable[[], None],
) -> None:
    """Call `receive(index, outcome)` for each task as it finishes. `check()` may raise, to stop."""
    if executor is not None and tasks and is_shut_down(executor):
        message = "The executor has been shut down, so the simulator runs in this process."
        warnings.warn(message, RuntimeWarning, stacklevel=2)
        executor = None
    if executor is None:
        for index, task in enumerate(tasks):
            check()
            receive(index, attempt(function, task))
        return
    window = 4 * workers_of(executor)
    submit = partial(submit_to_dask, executor) if is_dask(executor) else executor.submit
    running: dict[futures.Future, int] = {}
    sent, size = 0, 1
    try:
        while sent < len(tasks) or running:
            check()
            while sent < len(tasks) and len(running) < window:
                running[submit(attempt_all, function, tasks[sent : sent + size])] = sent
                sent += size
            done = futures.wait(running, 0.5, futures.FIRST_COMPLETED).done
            for future in done:
                seconds = _deliver(future, running.pop(future), receive)
                size = (
                    int(min(_PARCEL_SECONDS / (seconds + 1e-9), len(tasks) / _LEAST_PARCELS)) or 1
                )
    finally:
        for future, first in running.items():
            if not future.cancel() and future.done() and not future.exception():
                _deliver(future, first, receive)


def is_shut_down(executor: Any) -> bool:
    """As it is when a fit is used after the `with` block that it was made in."""
    if is_dask(executor):
        return executor.status in ("closing", "closed")
    try:
        executor.submit(int)
    except futures.BrokenExecutor as error:
        raise _lost_worker(error) from error
    except RuntimeError:
        return True
    return False


def _lost_worker(error: Exception) -> RuntimeError:
    return RuntimeError(
        f"A worker was lost, or could not run the simulator ({type(error).__name__}: {error}). "
        "Run again with working workers; with store=, finished simulations are not repeated."
    )


def _deliver(future: futures.Future, first: int, receive: Receiver) -> float:
    try:
        outcomes, seconds = future.result()
    except Exception as error:
        raise _lost_worker(error) from error
    for offset, outcome in enumerate(outcomes):
        receive(first + offset, outcome)
    return seconds


def workers_of(executor: Any) -> int:
    """Generously: an executor does not say, and a cluster may still be growing."""
    threads = sum(executor.nthreads().values()) if hasattr(executor, "nthreads") else 0
    return max(threads, os.cpu_count() or 1, 64)

"""Running jobs on an executor or a Dask cluster, where a lost worker costs no other job."""

import pickle
from collections import deque
from collections.abc import Callable, Mapping
from concurrent import futures
from concurrent.futures.process import BrokenProcessPool
from contextlib import ExitStack
from typing import Any

import cloudpickle
import jax

from jaxcal._collection import collecting_seldom
from jaxcal.simulators.external.cluster import is_dask, submit_to_dask
from jaxcal.simulators.external.dispatch import check_kind, is_shut_down, workers_of
from jaxcal.simulators.external.tasks import sendable

Job = Callable[[], Any]
# What results depend on. The device is the worker's own affair.
_SETTINGS: tuple[Any, ...] = (jax.enable_x64, jax.default_prng_impl, jax.threefry_partitionable)


def check_executor(executor: Any) -> None:
    check_kind(executor)
    context = getattr(executor, "_mp_context", None)
    if context is not None and context.get_start_method() == "fork":
        raise ValueError(
            "JAX can hang in a forked process. Make the pool with "
            "mp_context=multiprocessing.get_context('spawn'), or use a Dask client."
        )
    if is_shut_down(executor):
        raise ValueError("The executor has been shut down. Give an open one, or leave it out.")


def run_on(executor: Any, jobs: Mapping[int, Job], receive: Callable[[int, Any], None]) -> None:
    """Call `receive(index, outcome)` as each job ends: with its result, or with its error.

    The jobs that are lost with a worker are run again one at a time, to tell which one kills it.
    """
    with ExitStack() as stack, collecting_seldom:
        pool = _Pool(executor, stack)
        for index in pool.run(jobs, workers_of(executor), receive):
            for error in pool.run({index: jobs[index]}, 1, receive).values():
                receive(index, _lost(error))


def _lost(error: BaseException) -> RuntimeError:
    return RuntimeError(
        f"Its worker was lost, or could not run it ({type(error).__name__}: {error}). Check the "
        "workers' memory, and that they have jaxcal and all that the simulator imports."
    )


class _Pool:
    def __init__(self, executor: Any, stack: ExitStack) -> None:
        self.executor, self.stack = executor, stack
        self.settings = [setting.value for setting in _SETTINGS]

    def run(
        self, jobs: Mapping[int, Job], window: int, receive: Callable[[int, Any], None]
    ) -> dict[int, BaseException]:
        """The jobs that gave no answer at all. No more than `window` are out at once."""
        waiting, running, lost = deque(jobs), dict[futures.Future, int](), {}
        try:
            while waiting or running:
                while waiting and len(running) < window:
                    index = waiting.popleft()
                    running[self._submit(jobs[index])] = index
                for future in futures.wait(running, 0.5, futures.FIRST_COMPLETED).done:
                    index = running.pop(future)
                    if (error := _error_of(future)) is None:
                        receive(index, _opened(future.result()))
                    else:
                        lost[index] = error
        finally:
            for future, index in running.items():
                if not future.cancel() and future.done() and _error_of(future) is None:
                    receive(index, _opened(future.result()))
        return lost

    def _submit(self, job: Job) -> futures.Future:
        future: futures.Future = futures.Future()
        try:
            parcel = cloudpickle.dumps(job)  # plain pickle cannot send a lambda
        except Exception as error:
            future.set_result(pickle.dumps(_unsendable(error)))
            return future
        try:
            return self._send(parcel)
        except RuntimeError as error:  # the executor is broken for good, or closed
            future.set_exception(error)
            return future

    def _send(self, parcel: bytes) -> futures.Future:
        if is_dask(self.executor):
            return submit_to_dask(self.executor, _run_parcel, parcel, self.settings)
        try:
            return self.executor.submit(_run_parcel, parcel, self.settings)
        except BrokenProcessPool:
            self.executor = self.stack.enter_context(_like(self.executor))
            return self.executor.submit(_run_parcel, parcel, self.settings)


def _like(pool: Any) -> futures.ProcessPoolExecutor:
    """One dead process breaks a whole pool, so the rest of the jobs get a new one."""
    settings = (getattr(pool, f"_{name}") for name in ("max_workers", "mp_context", "initializer"))
    return futures.ProcessPoolExecutor(*settings, pool._initargs)  # type: ignore[call-overload]


def _error_of(future: futures.Future) -> BaseException | None:
    return futures.CancelledError() if future.cancelled() else future.exception()


def _unsendable(error: Exception) -> TypeError:
    return TypeError(
        f"It cannot be sent between processes ({error}). Keep open files, locks and connections "
        "out of the simulator, or leave executor= out."
    )


def _opened(parcel: bytes) -> Any:
    """What one of the user's own workers has just sent."""
    try:
        return pickle.loads(parcel)
    except Exception as error:
        return _unsendable(error)


def _run_parcel(parcel: bytes, settings: list[Any]) -> bytes:
    """On a worker. A fit is pickled with the caller's settings, since that traces it again."""
    with ExitStack() as stack:
        for setting, value in zip(_SETTINGS, settings, strict=True):
            stack.enter_context(setting(value))
        try:
            return cloudpickle.dumps(pickle.loads(parcel)())
        except Exception as error:  # a user's simulator may raise anything
            return pickle.dumps(sendable(error))

"""Running independent calibrations, here or on workers, without losing any to another's failure."""

import os
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

from jaxcal.calibration import calibrate, read_method
from jaxcal.inference.method import Method
from jaxcal.numerics.parallel import side_by_side
from jaxcal.numerics.progress import progress_bar
from jaxcal.numerics.settings import platform
from jaxcal.problem.problem import Problem
from jaxcal.problem.spec import spec_of
from jaxcal.results.fit import Fit
from jaxcal.studies import workers
from jaxcal.studies.fit_store import FitStore, file_of

Methods = Iterable[Method] | Mapping[str, Method]
Folder = str | os.PathLike[str]
Receiver = Callable[[int, Any], None]
_MOST_THREADS = 8  # beyond this, the Python around each compiled call is the limit


class Job(NamedTuple):
    label: Any
    problem: Problem
    method: Method
    seed: int


def run_all(
    jobs: Sequence[Job],
    reduce: Callable[[Fit], Any],
    progress: bool | None,
    executor: Any,
    store: Folder | None,
) -> list[Any]:
    """For each job, `reduce` of its fit, or the exception that it raised."""
    if executor is not None:
        workers.check_executor(executor)
    folder, outcomes = None if store is None else FitStore(store), dict[int, Any]()
    paths = {k: path for k, job in enumerate(jobs) if folder and (path := folder.path(*job))}

    def receive(index: int, outcome: Any) -> None:
        outcomes[index], file = (outcome, None) if isinstance(outcome, Exception) else outcome
        if folder and file is not None:
            folder.keep(paths[index], file)
        bar.update()

    with progress_bar(progress, len(jobs), "fits") as bar:
        for index, path in paths.items():
            if folder and (fit := folder.find(path, jobs[index].problem)):
                receive(index, _attempt(partial(_reduced, fit, reduce, False)))
        left = {k: job for k, job in enumerate(jobs) if k not in outcomes}
        work = {k: partial(_fitted, job, reduce, k in paths) for k, job in left.items()}
        if executor is None:
            _run_here(left, work, receive)
        else:
            workers.run_on(executor, work, receive)
    _report_failures([(job.label, outcomes[index]) for index, job in enumerate(jobs)])
    return [outcomes[index] for index in range(len(jobs))]


def _fitted(job: Job, reduce: Callable[[Fit], Any], is_kept: bool) -> tuple[Any, Any]:
    fit = calibrate(job.problem, job.method, seed=job.seed, progress=False)
    return _reduced(fit, reduce, is_kept)


def _reduced(fit: Fit, reduce: Callable[[Fit], Any], is_kept: bool) -> tuple[Any, Any]:
    """The file comes first, since the profiles that it needs may move the fit."""
    file = file_of(fit) if is_kept else None
    return reduce(fit), file


def _attempt(work: workers.Job) -> Any:
    try:
        return work()
    except Exception as error:  # a user's simulator may raise anything
        return error


def _run_here(jobs: Mapping[int, Job], work: Mapping[int, workers.Job], receive: Receiver) -> None:
    def run(index: int) -> None:
        receive(index, _attempt(work[index]))

    # External code may not be safe in threads. On a CPU, each method's first job compiles for all.
    alone = {k for k, job in jobs.items() if spec_of(job.problem).is_external}
    if platform() == "cpu":
        alone |= {*{id(job.method): k for k, job in reversed([*jobs.items()])}.values()}
    for index in sorted(alone):
        run(index)
    side_by_side(run, [index for index in jobs if index not in alone], _MOST_THREADS)


def _report_failures(outcomes: list[tuple[Any, Any]]) -> None:
    errors = [pair for pair in outcomes if isinstance(pair[1], Exception)]
    if len(errors) == len(outcomes):
        raise errors[0][1]
    for label, error in dict(errors).items():
        warnings.warn(f"Calibration of {label!r} failed: {error}", RuntimeWarning, stacklevel=4)


def label_methods(methods: Methods) -> dict[str, Method]:
    if isinstance(methods, Mapping):
        labelled = {label: read_method(method) for label, method in methods.items()}
    else:
        each = [read_method(m) for m in (methods if isinstance(methods, Iterable) else [methods])]
        names = [type(method).__name__ for method in each]
        labelled = {
            name if names.count(name) == 1 else f"{name} {names[: k + 1].count(name)}": method
            for k, (name, method) in enumerate(zip(names, each, strict=True))
        }
    if not labelled:
        raise ValueError("methods is empty. Give a list such as [jc.LeastSquares(), jc.L2()].")
    return labelled

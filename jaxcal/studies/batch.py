"""Running independent calibrations on all cores, without losing any to another's failure."""

import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from jaxcal.calibration import read_method
from jaxcal.inference.method import Method
from jaxcal.numerics.parallel import cores, threads
from jaxcal.numerics.progress import progress_bar
from jaxcal.problem.problem import Problem
from jaxcal.problem.spec import spec_of

Methods = Iterable[Method] | Mapping[str, Method]
_MOST_THREADS = 8  # beyond this, the Python around each compiled call is the limit


def run_all(
    work: Callable[..., Any],
    jobs: Sequence[tuple[Any, Problem, Method, int]],
    progress: bool | None,
) -> list[Any]:
    """`work(label, problem, method, seed)` for each job: its result, or the exception it raised."""
    bar = progress_bar(progress, len(jobs), "fits")

    def attempt(index: int) -> Any:
        try:
            return work(*jobs[index])
        except Exception as error:  # a user's simulator may raise anything
            return error
        finally:
            bar.update()

    # Each method's first job runs alone, so that it compiles for the rest. External code may not
    # be safe in threads.
    first = {id(job[2]): index for index, job in reversed(list(enumerate(jobs)))}.values()
    external = [k for k, job in enumerate(jobs) if spec_of(job[1]).is_external]
    with bar:
        outcomes = {index: attempt(index) for index in sorted({*first, *external})}
        rest = [index for index in range(len(jobs)) if index not in outcomes]
        with threads(min(cores(), _MOST_THREADS)) as pool:
            outcomes |= dict(zip(rest, pool.map(attempt, rest), strict=True))
    _report_failures([(job[0], outcomes[index]) for index, job in enumerate(jobs)])
    return [outcomes[index] for index in range(len(jobs))]


def _report_failures(outcomes: list[tuple[Any, Any]]) -> None:
    errors = [pair for pair in outcomes if isinstance(pair[1], Exception)]
    if len(errors) == len(outcomes):
        raise errors[0][1]
    for label, error in dict(errors).items():
        warnings.warn(f"Calibration of {label!r} failed: {error}", RuntimeWarning, stacklevel=2)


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

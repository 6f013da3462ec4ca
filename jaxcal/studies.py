"""Many calibrations at once: several problems, several methods, or fresh synthetic data."""

import warnings
from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from tqdm.auto import tqdm

from jaxcal.calibration import calibrate, check_problem, read_method
from jaxcal.methods.method import Method
from jaxcal.numerics.checks import listed, one_of, probability_level, whole_number
from jaxcal.problem.problem import Problem
from jaxcal.results.fit import Fit

Methods = Iterable[Method] | Mapping[str, Method]


class Fits(dict[Hashable, Fit]):
    """Fits by label. A calibration that raised an error is in `errors` instead."""

    def __init__(self) -> None:
        super().__init__()
        self.errors: dict[Hashable, Exception] = {}

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Each fit's summary, indexed by label and name, with its number of `warnings`."""
        tables = [fit.summary(level).assign(warnings=len(fit.warnings)) for fit in self.values()]
        labels = pd.Index(list(self), tupleize_cols=False)
        table = pd.concat(tables)
        rows = labels.repeat([len(one) for one in tables])
        return table.set_axis(
            pd.MultiIndex.from_arrays([rows, table.index], names=["label", "name"])
        )

    def __repr__(self) -> str:
        return f"<Fits of {listed(map(repr, self))}; see .summary()>"


def calibrate_many(
    problems: Mapping[Any, Problem],
    method: Method | None = None,
    *,
    seed: int = 0,
    progress: bool | None = None,
) -> Fits:
    """Calibrate each problem of `{label: problem}`, compiling once where their shapes agree.

    Returns:
        A dict of fits by label, with a `summary()`. If some problems fail, the rest are kept, a
        Python warning names the failures, and the result's `errors` holds them by label.
    """
    if not isinstance(problems, Mapping) or not problems:
        raise TypeError("problems must be a dict {label: problem} with at least one entry.")
    for problem in problems.values():
        check_problem(problem)
    method = read_method(method)
    return _run({label: (problem, method) for label, problem in problems.items()}, seed, progress)


def compare(
    problem: Problem,
    methods: Methods,
    *,
    level: float = 0.95,
    seed: int = 0,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Calibrate one problem by each of a list, or a labelled dict, of methods.

    Returns:
        A table indexed by method and name, with `estimate`, `stderr`, `lower`, `upper`, and the
        fit's number of `warnings`.
    """
    check_problem(problem)
    jobs = {label: (problem, method) for label, method in _labelled(methods).items()}
    return _run(jobs, seed, progress).summary(level).rename_axis(["method", "name"])


def replicate_study(
    problem: Problem,
    methods: Methods,
    *,
    truth: Mapping[str, float],
    generate: Callable[[np.random.Generator], Any] | None = None,
    replicates: int = 300,
    level: float = 0.95,
    seed: int = 0,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Repeat a calibration on fresh synthetic data. Every method sees the same data sets.

    Args:
        problem: The problem whose data are replaced.
        methods: A list, or a labelled dict, of methods.
        truth: The values to recover, by name. Derived quantities are added if it has every
            free parameter.
        generate: `generate(rng)` returns a new `y`, or a tuple `(x, y)`. By default y is the
            simulator at `truth` plus noise, whose level the problem must then give.
        replicates: The number of data sets.
        level: The level of the intervals.
        seed: The same seed gives the same table.
        progress: Whether to show a progress bar; by default, only on a terminal or in a notebook.

    Returns:
        A table indexed by method and name, with `bias`, `rmse`, `coverage`, the Monte Carlo
        standard errors `rmse_se` and `coverage_se`, the intervals' median `width`, the share of
        fits that `warned`, and the number that `failed` and were left out.
    """
    check_problem(problem)
    labelled, level = _labelled(methods), probability_level(level)
    truth = _complete_truth(problem, truth)
    generate = generate or _own_generator(problem, truth)
    streams = np.random.default_rng(seed).spawn(whole_number("replicates", replicates, least=2))
    records, errors = [], []
    for rng in _progress(streams, progress):
        data = generate(rng)
        fresh = problem.with_data(*data) if isinstance(data, tuple) else problem.with_data(y=data)
        for label, method in labelled.items():
            try:
                fit = calibrate(fresh, method, seed=int(rng.integers(2**31)), progress=False)
            except (RuntimeError, ValueError) as error:
                errors.append((label, error))
                continue
            records += [_score(label, fit, name, value, level) for name, value in truth.items()]
    _report_failures(errors, succeeded=bool(records))
    groups = pd.DataFrame(records).groupby(["method", "name"], sort=False)
    return groups.apply(_tabulate, replicates).astype({"failed": int})


def _run(jobs: Mapping[Any, tuple[Problem, Method]], seed: int, progress: bool | None) -> Fits:
    fits = Fits()
    for label, (problem, method) in _progress(jobs.items(), progress):
        try:
            fits[label] = calibrate(problem, method, seed=seed, progress=False)
        except (
            Exception
        ) as error:  # whatever a user's simulator raises must not lose the other fits
            fits.errors[label] = error
    _report_failures(list(fits.errors.items()), succeeded=bool(fits))
    return fits


def _report_failures(errors: list[tuple[Any, Exception]], succeeded: bool) -> None:
    if errors and not succeeded:
        raise errors[0][1]
    for label, error in dict(errors).items():
        warnings.warn(f"Calibration of {label!r} failed: {error}", RuntimeWarning, stacklevel=4)


def _progress(items: Iterable[Any], progress: bool | None) -> Iterable[Any]:
    return tqdm(items, disable=None if progress is None else not progress, leave=False)


def _labelled(methods: Methods) -> dict[str, Method]:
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


def _complete_truth(problem: Problem, truth: Mapping[str, float]) -> dict[str, float]:
    if not truth:
        raise ValueError(f"truth is empty. Give the true value of {listed(problem._free)}.")
    for name in truth:
        if not name.startswith("noise_sd"):
            one_of("name in truth", name, [*problem._free, *problem._derived])
    if not problem._free.keys() <= truth.keys():
        return dict(truth)
    derived = problem._derive(problem._fixed | {n: np.float64(truth[n]) for n in problem._free})
    return {name: float(value) for name, value in {**truth, **derived, **truth}.items()}


def _own_generator(problem: Problem, truth: Mapping[str, float]) -> Callable[..., np.ndarray]:
    if not problem._free.keys() <= truth.keys():
        raise ValueError(f"To simulate data, truth needs all of {listed(problem._free)}.")
    p = problem._fixed | {name: np.asarray(truth[name], float) for name in problem._free}
    mean = np.asarray(problem._model.run(problem.x, p), float)
    return lambda rng: np.where(np.isnan(problem._y), np.nan, problem._scatter.draw(rng, mean))


def _score(label: str, fit: Fit, name: str, true: float, level: float) -> dict[str, Any]:
    low, high = fit.interval(name, level)
    return {
        "method": label,
        "name": name,
        "error": fit.estimate[name] - true,
        "covered": low <= true <= high,
        "width": high - low,
        "warned": bool(fit.warnings),
    }


def _tabulate(rows: pd.DataFrame, replicates: int) -> pd.Series:
    squares, coverage = rows["error"] ** 2, rows["covered"].mean()
    rmse = np.sqrt(squares.mean())
    return pd.Series(
        {
            "bias": rows["error"].mean(),
            "rmse": rmse,
            "rmse_se": squares.sem() / (2 * rmse) if rmse else 0.0,
            "coverage": coverage,
            "coverage_se": np.sqrt(coverage * (1 - coverage) / len(rows)),
            "width": rows["width"].median(),
            "warned": rows["warned"].mean(),
            "failed": replicates - len(rows),
        }
    )

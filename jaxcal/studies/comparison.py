"""Several problems by one method, or one problem by several."""

from collections.abc import Hashable, Mapping
from typing import Any

import pandas as pd

from jaxcal.calibration import calibrate, read_method
from jaxcal.inference.method import Method
from jaxcal.numerics.checks import listed
from jaxcal.problem.problem import Problem
from jaxcal.problem.spec import spec_of
from jaxcal.results.fit import Fit
from jaxcal.studies.batch import Methods, label_methods, run_all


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

    def _repr_html_(self) -> str:
        return self.summary().to_html(
            classes=["tex2jax_ignore", "mathjax_ignore"], float_format="%.4g"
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
    chosen = {label: read_method(method, spec_of(problem)) for label, problem in problems.items()}
    by_kind = {type(one): one for one in chosen.values()}  # jobs of one object share its compiling
    pairs = {label: (problem, by_kind[type(chosen[label])]) for label, problem in problems.items()}
    return _run(pairs, seed, progress)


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
    spec_of(problem)
    jobs = {label: (problem, method) for label, method in label_methods(methods).items()}
    return _run(jobs, seed, progress).summary(level).rename_axis(["method", "name"])


def _run(pairs: Mapping[Any, tuple[Problem, Method]], seed: int, progress: bool | None) -> Fits:
    def work(label: Any, problem: Problem, method: Method, seed: int) -> Fit:
        return calibrate(problem, method, seed=seed, progress=False)

    jobs = [(label, problem, method, seed) for label, (problem, method) in pairs.items()]
    fits = Fits()
    for label, outcome in zip(pairs, run_all(work, jobs, progress), strict=True):
        (fits.errors if isinstance(outcome, Exception) else fits)[label] = outcome
    return fits

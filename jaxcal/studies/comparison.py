"""Several problems by one method, or one problem by several."""

from collections.abc import Hashable, Mapping
from functools import partial
from typing import Any

import pandas as pd

from jaxcal.calibration import read_method
from jaxcal.inference.method import Method
from jaxcal.numerics.checks import listed, probability_level
from jaxcal.numerics.parallel import one_by_one
from jaxcal.problem.problem import Problem
from jaxcal.problem.spec import spec_of
from jaxcal.results.fit import Fit
from jaxcal.studies.batch import Folder, Job, Methods, label_methods, run_all


class Fits(dict[Hashable, Fit]):
    """Fits by label. A calibration that raised an error is in `errors` instead."""

    def __init__(self) -> None:
        super().__init__()
        self.errors: dict[Hashable, Exception] = {}

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Each fit's summary, indexed by label and name, with its number of `warnings`."""
        tables = one_by_one(partial(_summary, level=level), list(self.values()))
        return _joined(dict(zip(self, tables, strict=True)))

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
    executor: Any = None,
    store: Folder | None = None,
) -> Fits:
    """Calibrate each problem of `{label: problem}`, compiling once where their shapes agree.

    Args:
        problems: A dict of problems by label.
        method, seed, progress: As for `calibrate`.
        executor: A Dask client or a `concurrent.futures` executor. By default the fits run in this
            process. Results are the same either way.
        store: A folder that keeps each fit as it ends. A rerun opens those whose problem, method
            and seed are unchanged, as `load` would, and fits the rest.

    Returns:
        A dict of fits by label, with a `summary()`. If some problems fail, the rest are kept, a
        Python warning names the failures, and the result's `errors` holds them by label.
    """
    if not isinstance(problems, Mapping) or not problems:
        raise TypeError("problems must be a dict {label: problem} with at least one entry.")
    chosen = {label: read_method(method, spec_of(problem)) for label, problem in problems.items()}
    by_kind = {type(one): one for one in chosen.values()}  # jobs of one object share its compiling
    jobs = [Job(label, one, by_kind[type(chosen[label])], seed) for label, one in problems.items()]
    fits = Fits()
    for job, outcome in zip(jobs, run_all(jobs, _whole, progress, executor, store), strict=True):
        (fits.errors if isinstance(outcome, Exception) else fits)[job.label] = outcome
    return fits


def _whole(fit: Fit) -> Fit:
    return fit


def compare(
    problem: Problem,
    methods: Methods,
    *,
    level: float = 0.95,
    seed: int = 0,
    progress: bool | None = None,
    executor: Any = None,
    store: Folder | None = None,
) -> pd.DataFrame:
    """Calibrate one problem by each of a list, or a labelled dict, of methods.

    `executor` and `store` are as for `calibrate_many`.

    Returns:
        A table indexed by method and name, with `estimate`, `stderr`, `lower`, `upper`, and the
        fit's number of `warnings`.
    """
    spec_of(problem)
    jobs = [Job(label, problem, method, seed) for label, method in label_methods(methods).items()]
    summary = partial(_summary, level=probability_level(level))
    pairs = zip(jobs, run_all(jobs, summary, progress, executor, store), strict=True)
    tables = {job.label: one for job, one in pairs if not isinstance(one, Exception)}
    return _joined(tables).rename_axis(["method", "name"])


def _summary(fit: Fit, level: float) -> pd.DataFrame:
    return fit.summary(level).assign(warnings=len(fit.warnings))


def _joined(tables: Mapping[Any, pd.DataFrame]) -> pd.DataFrame:
    labels, table = pd.Index(list(tables), tupleize_cols=False), pd.concat(tables.values())
    rows = labels.repeat([len(one) for one in tables.values()])
    return table.set_axis(pd.MultiIndex.from_arrays([rows, table.index], names=["label", "name"]))

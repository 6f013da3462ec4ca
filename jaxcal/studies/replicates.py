"""Replicate studies: how well each method recovers a known truth."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxcal.calibration import calibrate, check_problem
from jaxcal.inference.method import Method
from jaxcal.numerics.checks import listed, one_of, probability_level, whole_number
from jaxcal.problem.problem import Problem
from jaxcal.results.fit import Fit
from jaxcal.studies.batch import Methods, label_methods, run_all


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
    labelled, level = label_methods(methods), probability_level(level)
    truth = _complete_truth(problem, truth)
    generate = generate or _own_generator(problem, truth)
    streams = np.random.default_rng(seed).spawn(whole_number("replicates", replicates, least=2))
    jobs = []
    for rng in streams:
        data = generate(rng)
        fresh = problem.with_data(*data) if isinstance(data, tuple) else problem.with_data(y=data)
        fit_seed = int(rng.integers(2**31))
        jobs += [(label, fresh, method, fit_seed) for label, method in labelled.items()]

    def work(label: str, fresh: Problem, method: Method, seed: int) -> list[dict[str, Any]]:
        fit = calibrate(fresh, method, seed=seed, progress=False)
        return [_score(label, fit, name, value, level) for name, value in truth.items()]

    outcomes = [one for one in run_all(work, jobs, progress) if not isinstance(one, Exception)]
    records = pd.DataFrame([record for outcome in outcomes for record in outcome])
    table = records.groupby(["method", "name"]).apply(_tabulate, replicates)
    table = table.reindex(pd.MultiIndex.from_product([labelled, truth], names=table.index.names))
    return table.fillna({"failed": replicates}).astype({"failed": int})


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

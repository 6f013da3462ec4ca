"""A fit as an `xarray.DataTree`, in the groups that ArviZ reads."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr

from jaxcal.problem.problem import Problem
from jaxcal.problem.stochastic import StochasticProblem
from jaxcal.results.posterior import Posterior


def datatree(
    method: str,
    problem: Problem | StochasticProblem,
    summary: pd.DataFrame,
    posterior: Posterior | None,
) -> xr.DataTree:
    groups = {
        "/": xr.Dataset(attrs={"inference_library": "jaxcal", "method": method}),
        "summary": xr.Dataset.from_dataframe(summary),
    }
    if isinstance(problem, Problem):
        groups["observed_data"] = xr.Dataset(
            {"y": (("row", "output")[: problem.y.ndim], problem.y)}
        )
        groups["constant_data"] = xr.Dataset({"x": (("row", "input")[: problem.x.ndim], problem.x)})
    else:
        groups["observed_data"] = xr.Dataset({"statistics": ("statistic", problem._statistics)})
    if posterior is not None:
        groups["posterior"] = _by_draw({**posterior.hidden, **posterior.chains})
        if posterior.statistics:
            groups["sample_stats"] = _by_draw(posterior.statistics)
    return xr.DataTree.from_dict(groups)


def _by_draw(arrays: Mapping[str, np.ndarray]) -> xr.Dataset:
    chains, draws = next(iter(arrays.values())).shape
    # In a tree, a slash separates groups; and the two axes have taken their names.
    names = [name.replace("/", "∕") + "_" * (name in ("chain", "draw")) for name in arrays]
    variables = {
        name: (("chain", "draw"), a) for name, a in zip(names, arrays.values(), strict=True)
    }
    return xr.Dataset(variables, {"chain": np.arange(chains), "draw": np.arange(draws)})

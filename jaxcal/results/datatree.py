"""A fit as an `xarray.DataTree`, in the groups that ArviZ reads."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxcal.parameters.shapes import Block
from jaxcal.problem.columns import has_own_labels
from jaxcal.problem.record import DataRecord, ProblemRecord
from jaxcal.results.naming import Names
from jaxcal.results.pointwise import Pointwise
from jaxcal.results.posterior import Posterior


def datatree(
    method: str,
    problem: ProblemRecord,
    summary: pd.DataFrame,
    posterior: Posterior | None,
    pointwise: Sequence[Pointwise] | None,
) -> xr.DataTree:
    groups = {
        "/": xr.Dataset(attrs={"inference_library": "jaxcal", "method": method}),
        "summary": xr.Dataset.from_dataframe(summary),
        **_data(problem),
    }
    if posterior is not None:
        blocks = [
            *map(Block, posterior.hidden),
            *Names(problem, (*posterior.chains,)).shapes.blocks,
        ]
        groups["posterior"] = _by_draw(blocks, {**posterior.hidden, **posterior.chains})
        if posterior.statistics:
            groups["sample_stats"] = _by_draw(
                map(Block, posterior.statistics), posterior.statistics
            )
    if pointwise:
        groups |= _pointwise(problem, pointwise, groups["observed_data"], groups["posterior"])
    return xr.DataTree.from_dict(groups)


def _pointwise(
    problem: ProblemRecord, parts: Sequence[Pointwise], observed: xr.Dataset, posterior: xr.Dataset
) -> dict[str, xr.Dataset]:
    """ArviZ takes no NaN among log likelihoods, so with gaps they lie along one axis."""
    logs, predicted = dict[str, Any](), dict[str, Any]()
    for dataset, part in zip(problem.datasets, parts, strict=True):
        name, own = f"y{_ending(dataset)}", part.log_likelihood
        y, drawn = observed[name], part.predicted
        if drawn is not None:
            predicted[name] = (("chain", "draw", *y.dims), drawn.reshape(drawn.shape[:2] + y.shape))
        if own is None:
            continue
        if np.any(is_missing := np.all(np.isnan(own), axis=(0, 1))):
            axes = ("chain", "draw", f"observation{_ending(dataset)}")
            logs[name] = (axes, own[..., ~is_missing])
        else:
            own = own[..., 0] if own.shape[-1] == 1 else own
            logs[name] = (("chain", "draw", *y.dims)[: own.ndim], own)
    coordinates = {"chain": posterior["chain"], "draw": posterior["draw"], **observed.coords}
    groups = {"posterior_predictive": predicted, "log_likelihood": logs}
    return {name: xr.Dataset(own, coordinates) for name, own in groups.items() if own}


def _ending(dataset: DataRecord) -> str:
    """In a joint problem, each variable and axis ends with the name of its data set."""
    return _safe(f"_{dataset.name}") * bool(dataset.name)


def _data(problem: ProblemRecord) -> dict[str, xr.Dataset]:
    if problem.statistics is not None:
        return {"observed_data": xr.Dataset({"statistics": ("statistic", problem.statistics)})}
    ys, xs, outputs = {}, {}, {}
    for one in problem.datasets:
        end, y, x = _ending(one), one.y, one.inputs.x
        y = y[:, 0] if y.shape[1] == 1 else y
        ys[f"y{end}"] = ((f"row{end}", f"output{end}")[: y.ndim], y)
        xs[f"x{end}"] = ((f"row{end}", f"input{end}")[: x.ndim], x)
        if y.ndim > 1 and has_own_labels(one.labels):
            outputs[f"output{end}"] = np.array(one.labels)
    return {"observed_data": xr.Dataset(ys, outputs), "constant_data": xr.Dataset(xs)}


def _by_draw(blocks: Iterable[Block], arrays: Mapping[str, np.ndarray]) -> xr.Dataset:
    """An array keeps its shape, with its labels as coordinates. A pytree is one vector."""
    chains, draws = next(iter(arrays.values())).shape
    variables, coordinates = {}, {"chain": np.arange(chains), "draw": np.arange(draws)}
    for block in blocks:
        name, elements = _safe(block.name), block.elements()
        axes = [f"{name}_dim_{k}" for k in range(len(block.shape))]
        values = np.stack([arrays[one] for one in elements], axis=-1)
        variables[name] = (("chain", "draw", *axes), values.reshape(chains, draws, *block.shape))
        labels = [elements] if block.leaves else block.labels or map(range, block.shape)
        coordinates |= {axis: np.array(own) for axis, own in zip(axes, labels, strict=True)}
    return xr.Dataset(variables, coordinates)


def _safe(name: str) -> str:
    """In a tree, a slash separates groups; and two axes have taken their names."""
    return name.replace("/", "∕") + "_" * (name in ("chain", "draw"))

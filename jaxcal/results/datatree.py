"""A fit as an `xarray.DataTree`, in the groups that ArviZ reads."""

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd
import xarray as xr

from jaxcal.parameters.shapes import Block
from jaxcal.problem.columns import has_own_labels
from jaxcal.problem.record import ProblemRecord
from jaxcal.results.naming import Names
from jaxcal.results.posterior import Posterior


def datatree(
    method: str, problem: ProblemRecord, summary: pd.DataFrame, posterior: Posterior | None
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
    return xr.DataTree.from_dict(groups)


def _data(problem: ProblemRecord) -> dict[str, xr.Dataset]:
    """In a joint problem, each variable and axis ends with the name of its data set."""
    if problem.statistics is not None:
        return {"observed_data": xr.Dataset({"statistics": ("statistic", problem.statistics)})}
    ys, xs, outputs = {}, {}, {}
    for one in problem.datasets:
        end, y, x = _safe(f"_{one.name}") * bool(one.name), one.y, one.inputs.x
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

"""Where the simulator should match reality."""

from typing import Any

import numpy as np

from jaxcal.numerics import designs
from jaxcal.numerics.arrays import Array, group_sums
from jaxcal.numerics.optimise.descent import Box
from jaxcal.numerics.spacing import Warp
from jaxcal.observations.family import Observations
from jaxcal.problem.columns import Inputs


def read_domain(domain: Any, inputs: Inputs) -> Box | None:
    """The domain's corners, or None for the observed sites themselves."""
    if domain is None:
        columns = inputs.sites.reshape(-1, inputs.dimension)
        return Box(columns.min(axis=0), columns.max(axis=0))
    if isinstance(domain, str) and domain == "design":
        return None
    try:
        pairs = [domain] * inputs.dimension if np.ndim(domain[0]) == 0 else domain
        corners = [list(corner) for corner in zip(*pairs, strict=True)]
        low, high = inputs.like(corners).reshape(2, inputs.dimension)
    except (TypeError, ValueError, LookupError) as error:
        raise ValueError(
            f"domain must be (low, high), one such pair for each of the {inputs.dimension} "
            f"input(s), or 'design', with finite ends; got {domain!r}."
        ) from error
    if not np.all(low < high):
        raise ValueError(f"Each low in domain must be below its high; got {domain!r}.")
    return Box(low, high)


def read_ranges(domain: Any) -> np.ndarray:
    """A domain that comes with no data: `(2,)` for an x of shape `(n,)`, else `(d, 2)`."""
    try:
        ends = np.asarray(domain, dtype=float)
        if (
            ends.shape[-1] == 2
            and ends.ndim <= 2
            and np.all(np.isfinite(ends) & (np.diff(ends) > 0))
        ):
            return ends
    except (TypeError, ValueError, IndexError):
        pass
    raise ValueError(f"domain must be (low, high), or one such pair per input; got {domain!r}.")


def over_sites(inputs: Inputs, data: Observations) -> tuple[np.ndarray, Array]:
    """The sites as nodes, with equal weights wherever an output was observed."""
    seen = group_sums(data.observed * 1.0, inputs.site, len(inputs.sites)) > 0
    return inputs.sites, seen / seen.sum(axis=0)


def over_increments(
    box: Box | None, inputs: Inputs, data: Observations
) -> tuple[np.ndarray, Array]:
    """The rows of running totals as nodes, with equal weights for the increments in the domain."""
    x = inputs.x.reshape(-1, 1)
    is_inside = np.ones(x.shape, bool) if box is None else (box.low <= x) & (x <= box.high)
    if not np.any(is_inside):
        raise ValueError("No running total lies inside the domain. Widen it, or leave it out.")
    seen = data.observed & is_inside
    return inputs.x, seen / (seen.sum(axis=0) + 1e-30)


def over_box(
    box: Box, measure: Warp, inputs: Inputs, count: int, follows_sites: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and `(nodes, 1)` weights, for a measure that is uniform on this scale.

    If it `follows_sites` of one input, the rule resolves whatever they do.
    """
    low, high = measure(np.array(box))
    if follows_sites and inputs.dimension == 1 and high > low:
        unit, weights = designs.panels(count, (measure(inputs.sites)[:, 0] - low) / (high - low))
        points = low + unit[:, None] * (high - low)
    else:
        points, weights = box_quadrature(Box(low, high), count)
    return inputs.shaped(np.clip(measure.inverse(points), *box)), weights[:, None]


def box_quadrature(box: Box, count: int) -> tuple[np.ndarray, np.ndarray]:
    """`(nodes, d)` points and their weights. An input that never varies stays where it is."""
    varying = box.high > box.low
    if not np.any(varying):
        return box.low[None], np.ones(1)
    unit, weights = designs.quadrature(count, int(np.sum(varying)))
    points = np.tile(box.low, (len(unit), 1))
    points[:, varying] += unit * (box.high - box.low)[varying]
    return points, weights

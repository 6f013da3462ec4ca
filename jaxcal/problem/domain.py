"""Where the simulator should match reality."""

from typing import Any

import numpy as np

from jaxcal.numerics import designs
from jaxcal.numerics.arrays import Array, group_sums
from jaxcal.numerics.optimise.descent import Box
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


def quadrature(
    box: Box | None,
    inputs: Inputs,
    data: Observations,
    nodes: int | None,
    default_counts: tuple[int, int, int],
) -> tuple[np.ndarray, Array]:
    """Nodes over the domain, and each output's weights at them.

    Unless the user asked for `nodes`, their number is the default for one, two or more inputs.
    """
    if box is None:
        if nodes is not None:
            raise ValueError("With domain='design' the sites are the nodes: leave nodes= out.")
        seen = group_sums(data.observed * 1.0, inputs.site, len(inputs.sites)) > 0
        return inputs.sites, seen / seen.sum(axis=0)
    dimension = int(np.sum(box.high > box.low))
    points, weights = box_quadrature(box, nodes or default_counts[min(dimension, 3) - 1])
    return inputs.shaped(points), weights[:, None]


def box_quadrature(box: Box, count: int) -> tuple[np.ndarray, np.ndarray]:
    """`(nodes, d)` points and their weights. An input that never varies stays where it is."""
    varying = box.high > box.low
    if not np.any(varying):
        return box.low[None], np.ones(1)
    unit, weights = designs.quadrature(count, int(np.sum(varying)))
    points = np.tile(box.low, (len(unit), 1))
    points[:, varying] += unit * (box.high - box.low)[varying]
    return points, weights

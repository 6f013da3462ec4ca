"""Where the simulator should match reality."""

from datetime import datetime
from typing import Any

import numpy as np

from jaxcal.numerics.optimise.descent import Box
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
        corners = [list(map(_date_if_text, corner)) for corner in zip(*pairs, strict=True)]
        low, high = inputs.like(corners).reshape(2, inputs.dimension)
    except (TypeError, ValueError, LookupError) as error:
        raise ValueError(
            f"domain must be (low, high), one such pair for each of the {inputs.dimension} "
            f"input(s), or 'design', with finite ends; got {domain!r}."
        ) from error
    if not np.all(low < high):
        raise ValueError(f"Each low in domain must be below its high; got {domain!r}.")
    return Box(low, high)


def _date_if_text(end: Any) -> Any:
    return datetime.fromisoformat(end) if isinstance(end, str) else end

"""What simulators of a process in time share: their times, jumps and outputs."""

from typing import Any

import numpy as np
from jax.flatten_util import ravel_pytree

from jaxcal.numerics.arrays import Array, floats, is_traced


def as_outputs(observed: Any) -> Array:
    parts = list(observed.values()) if isinstance(observed, dict) else observed
    flat = ravel_pytree(parts)[0]
    return flat[0] if flat.size == 1 else flat


def read_times(x: Any, t0: float) -> Array:
    times = floats(x)
    if times.size == 0 or times.shape[1:] not in ((), (1,)):
        raise ValueError(f"An ODE needs x to be times, of shape (n,); got shape {times.shape}.")
    if not is_traced(times) and not np.all((times >= t0) & np.isfinite(times)):
        raise ValueError(
            f"The ODE starts at time {t0:g}, but x runs from {np.min(times):g} to "
            f"{np.max(times):g}. Shift x, or choose an earlier t0 or origin."
        )
    return times.reshape(-1)


def read_jumps(jumps: Any) -> tuple[float | str, ...]:
    each = [jumps] if np.ndim(jumps) == 0 else jumps
    try:
        return tuple(at if isinstance(at, str) else float(at) for at in each)
    except TypeError:
        raise TypeError(f"jumps must be times or names of parameters; got {jumps!r}.") from None

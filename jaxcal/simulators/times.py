"""What simulators of a process in time share: their times, jumps and outputs."""

from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from jaxcal.numerics.arrays import Array, floats, is_traced, namespace
from jaxcal.numerics.checks import suggestion
from jaxcal.simulators.complaints import Complaint, complain, is_listening

Jump = float | str | Callable[..., Any]
LATE_START = 5  # the wait for the first time, in spans of the times, that looks like a mistake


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
    if is_listening() and not is_traced(times):
        _complain_of_late_start(times, t0)
    return times.reshape(-1)


def _complain_of_late_start(times: np.ndarray, t0: float) -> None:
    """As with calendar years: nearly all of the solve comes before the data."""
    first, last = np.min(times), np.max(times)
    text = (
        f"The ODE starts at t0 = {t0:g}, but x runs from {first:g} to {last:g}, so its initial "
        f"state lies far before the data. Give the ODE t0={first:g}, or subtract that from x."
    )
    complain(Complaint("t0", text), first - t0 > LATE_START * (last - first) > 0)


def read_jumps(jumps: Any) -> tuple[Jump, ...]:
    each = [jumps] if np.ndim(jumps) == 0 else jumps
    try:
        return tuple(at if isinstance(at, str) or callable(at) else float(at) for at in each)
    except TypeError:
        raise TypeError(
            f"jumps must be times, names of parameters, or functions of p; got {jumps!r}."
        ) from None


def jump_times(jumps: tuple[Jump, ...], p: Mapping[str, Array]) -> Array:
    for name in jumps:
        if isinstance(name, str) and name not in p:
            raise ValueError(
                f"jumps holds {name!r}, which is not a parameter. {suggestion(name, p)} For a time "
                "worked out from them, give a function, such as lambda p: p['lag'] + 12."
            )
    times = [at(p) if callable(at) else p[at] if isinstance(at, str) else at for at in jumps]
    xp = namespace(times)
    return xp.concatenate([np.zeros(0), *(xp.ravel(floats(one)) for one in times)])


def read_process_times(times: Any) -> Array:
    """When a random process is seen."""
    if is_traced(times):
        return jnp.asarray(times, float).reshape(-1)
    array = np.atleast_1d(times)
    if array.dtype.kind not in "iuf" or not array.size or array.shape[1:] not in ((), (1,)):
        raise ValueError(
            f"times must be a list of numbers, counted from the start at 0; got {times!r}."
        )
    if not np.all((array >= 0) & np.isfinite(array)):
        raise ValueError(
            f"The model starts at time 0, but times run from {np.min(array):g} to "
            f"{np.max(array):g}. Shift them."
        )
    return array.astype(float).ravel()

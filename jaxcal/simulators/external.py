"""Simulators that JAX cannot trace."""

from collections.abc import Callable
from typing import Any

from jaxcal.problem.model import HostSimulator


def external(function: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap `function(x, p)`, written with NumPy, SciPy or a subprocess, as a simulator.

    It is called in this process with a NumPy `x` and a dict of floats, and is differentiated by
    central differences, so it should be deterministic and accurate to about seven digits.
    It may return NaN where it fails.
    """
    if not callable(function):
        raise TypeError(f"external needs a function(x, p); got {type(function).__name__}.")
    return HostSimulator(function)

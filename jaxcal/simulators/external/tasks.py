"""One call of a user's function. Workers import this module, so it must not import JAX."""

import copy
import hashlib
import json
import pickle
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxcal.numerics.checks import refuse_complex

Outcome = np.ndarray | Exception


class Task(NamedTuple):
    """The call `function(rng, x, p)`, without whichever of `rng` and `x` is None."""

    seed: tuple[int, ...] | None
    x: np.ndarray | None
    p: dict[str, Any]

    def key(self) -> bytes:
        """What a store files the result under. It is part of the store's format."""
        x = None if self.x is None else [self.x.shape, digest(self.x)]
        p = sorted((name, _described(value)) for name, value in self.p.items())
        return hashlib.sha256(json.dumps([self.seed, x, p]).encode()).digest()


def as_plain(p: Mapping[str, Any]) -> dict[str, Any]:
    """Numbers as floats, and arrays as NumPy's."""

    def plain(value: Any) -> Any:
        if not (np.isscalar(value) or hasattr(value, "__array__")):
            return value
        return np.asarray(value) if np.ndim(value) else float(value)

    return {name: plain(value) for name, value in p.items()}


def _described(value: Any) -> Any:
    if np.isscalar(value):
        return float(value).hex()  # type: ignore[arg-type]
    import jax  # a key is made only where the fit runs

    leaves = jax.tree.leaves(value)
    return [
        [a.shape, digest(a)] if hasattr(a, "shape") else str(a) for a in leaves if not callable(a)
    ]


def digest(array: np.ndarray) -> str:
    return hashlib.sha256(np.asarray(array, "<f8").tobytes()).hexdigest()[:16]


def attempt(function: Callable[..., Any], task: Task) -> Outcome:
    """The function's values, or the error that it raised."""
    rng = [] if task.seed is None else [np.random.default_rng(task.seed)]
    x = [] if task.x is None else [task.x.copy()]  # the function may change what it is given
    try:
        values = function(*rng, *x, copy.deepcopy(task.p))
        if values is None or isinstance(values, dict | str):
            raise TypeError(
                f"The simulator returned {type(values).__name__}, not an array. An external one "
                "must return its numbers in one array."
            )
        refuse_complex("The simulator's result", np.asarray(values))
        return np.array(values, dtype=float)
    except Exception as error:
        return error


def attempt_all(function: Callable[..., Any], tasks: Sequence[Task]) -> tuple[list[Outcome], float]:
    """On a worker: the outcomes, and the seconds that each took on average."""
    start = time.perf_counter()
    outcomes = [sendable(attempt(function, task)) for task in tasks]
    return outcomes, (time.perf_counter() - start) / len(tasks)


def sendable(outcome: Outcome) -> Outcome:
    """An error that cannot be rebuilt on the driver would break the whole pool."""
    try:
        return pickle.loads(pickle.dumps(outcome)) if isinstance(outcome, Exception) else outcome
    except Exception:
        return RuntimeError(f"{type(outcome).__name__}: {outcome}")

"""Checks on arguments, so that the same mistake gets the same message everywhere."""

import difflib
import math
from collections.abc import Iterable
from numbers import Integral, Real
from typing import Any


def whole_number(name: str, value: Any, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number, at least {least}; got {value!r}.")
    return int(value)


def positive_number(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise ValueError(f"{name} must be positive and finite; got {value!r}.")
    return float(value)


def flag(name: str, value: Any) -> bool:
    if isinstance(value, str) or value not in (True, False):
        raise TypeError(f"{name} must be True or False; got {value!r}.")
    return bool(value)


def one_of(name: str, value: Any, choices: Iterable[str]) -> str:
    choices = list(choices)
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"Unknown {name} {value!r}. {suggestion(value, choices)}")
    return value


def probability_level(level: Any) -> float:
    if not isinstance(level, Real) or not 0 < float(level) < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95; got {level!r}.")
    return float(level)


def refuse_complex(what: str, values: Any) -> None:
    if getattr(getattr(values, "dtype", None), "kind", "") == "c":
        raise ValueError(
            f"{what} is complex. Give its real and imaginary parts as two outputs, such as "
            "jnp.stack([z.real, z.imag], axis=1), in both the simulator and y."
        )


def refuse_rows(name: str, values: Any, wrong: Any, remedy: str) -> None:
    """Raise an error that names the first wrong entry of an `(n, q)` array, if there is one."""
    if not wrong.any():
        return
    row, column = divmod(int(wrong.argmax()), wrong.shape[1])
    place = f"row {row}" + (f", column {column}" if values.shape[1] > 1 else "")
    others = f", and {wrong.sum() - 1} more like it" if wrong.sum() > 1 else ""
    raise ValueError(f"{name} is {values[row, column]:.10g} in {place} (from 0){others}. {remedy}")


def suggestion(wrong: Any, choices: Iterable[str]) -> str:
    choices = list(choices)
    close = difflib.get_close_matches(str(wrong), choices, n=1)
    guess = f"Did you mean {close[0]!r}? " if close else ""
    return f"{guess}There {'is' if len(choices) == 1 else 'are'} {listed(map(repr, choices))}."


def listed(words: Iterable[str]) -> str:
    """'a', 'a and b', or 'a, b and c'."""
    *most, last = list(words) or ["none"]
    return f"{', '.join(most)} and {last}" if most else last

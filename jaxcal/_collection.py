"""Sparing Python's garbage collector the objects that importing and tracing make by the million.

Each of its passes visits them all, which took a quarter of the wait for a first fit.
"""

import gc
from collections.abc import Iterator
from contextlib import contextmanager
from threading import Lock
from typing import Any

_ALLOCATIONS = 200_000  # between passes; Python's default is 700 or 2,000


class _Seldom:
    """The setting is process-wide. It is put back when the last thread that asked is done."""

    def __init__(self) -> None:
        self._lock, self._users = Lock(), 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._before = first, *rest = gc.get_threshold()
                gc.set_threshold(first and max(first, _ALLOCATIONS), *rest)
            self._users += 1

    def __exit__(self, *error: Any) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                gc.set_threshold(*self._before)


collecting_seldom = _Seldom()


@contextmanager
def importing() -> Iterator[None]:
    """What an import makes lasts for good, so it joins the oldest generation without a visit."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            if not gc.get_freeze_count():
                gc.freeze()
                gc.unfreeze()
            gc.enable()

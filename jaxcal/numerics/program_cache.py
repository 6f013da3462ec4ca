"""Keeping compiled programs between processes, by JAX's own cache, in the user's cache folder."""

import hashlib
import itertools
import os
import platform
import re
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from threading import Lock
from typing import Any

import jax
import numpy as np
import platformdirs
from jax.experimental.compilation_cache.compilation_cache import reset_cache

MOST_BYTES = 2**29
_MOST_SECONDS = 30 * 86_400  # JAX never rewrites an entry, so a damaged one must expire
_LEAST_COMPILE_SECONDS, _JAXS_LEAST = 0.03, 1.0
_FOLDER, _LEAST = "jax_compilation_cache_dir", "jax_persistent_cache_min_compile_time_secs"
_REQUEST = "/jax/compilation_cache/compile_requests_use_cache"  # before each look into the cache
_COMPLAINT = "Error (reading|writing) persistent compilation cache entry"
_REQUESTS_BETWEEN_PRUNINGS = 50


class _Cache:
    def __init__(self) -> None:
        self._lock, self._requests = Lock(), itertools.count()
        self._has_started, self._folder = False, ""

    def start(self) -> None:
        """Unless the user has a cache of their own, or wants none. Only the first call counts."""
        with self._lock:
            if self._has_started:
                return
            self._has_started = True
            is_chosen = _FOLDER.upper() in os.environ or getattr(jax.config, _FOLDER) is not None
            is_wanted = getattr(jax.config, "jax_enable_compilation_cache")  # noqa: B009
            if is_chosen or not is_wanted or os.environ.get("JAXCAL_CACHE") == "0":
                return
            with suppress(OSError, RuntimeError):  # a read-only home, or none, costs only time
                self._use(_private_folder())

    def array(self, name: str, make: Callable[[], np.ndarray]) -> np.ndarray:
        """`make()`, which always gives the same, or what an earlier process kept of it."""
        self.start()
        if not self._folder:
            return make()
        path = Path(self._folder) / f"{name}-cache"
        with suppress(Exception), path.open("rb") as file:  # the archive has a checksum
            return np.load(file)["array"]
        array = make()
        with suppress(OSError), path.open("wb") as file:
            np.savez(file, array=array)
        return array

    def _use(self, folder: Path) -> None:
        self._folder = str(folder)
        jax.config.update(_FOLDER, self._folder)
        if _LEAST.upper() not in os.environ and getattr(jax.config, _LEAST) == _JAXS_LEAST:
            jax.config.update(_LEAST, _LEAST_COMPILE_SECONDS)
        jax.monitoring.register_event_listener(self._before_a_request)

    def _before_a_request(self, event: str, **_: Any) -> None:
        if event != _REQUEST or not self._folder:
            return
        if getattr(jax.config, _FOLDER) != self._folder:
            self._give_way()
            return
        # JAX warns of a bad entry, and then compiles. That is no concern of the user's.
        if not any(getattr(one[1], "pattern", "") == _COMPLAINT for one in warnings.filters[:1]):
            warnings.filterwarnings("ignore", _COMPLAINT)
        if next(self._requests) % _REQUESTS_BETWEEN_PRUNINGS == 0:
            prune(Path(self._folder).parent)

    def _give_way(self) -> None:
        """To a folder that the user has named since. JAX would go on with the first."""
        self._folder = ""
        if getattr(jax.config, _LEAST) == _LEAST_COMPILE_SECONDS:
            jax.config.update(_LEAST, _JAXS_LEAST)
        reset_cache()


cache = _Cache()


def _private_folder() -> Path:
    """It holds machine code, so it is for one user and one kind of processor."""
    parent = platformdirs.user_cache_path("jaxcal") / "compiled"
    parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    status = parent.stat()
    if hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o022):
        raise PermissionError(f"Others can write to {parent}.")
    (folder := parent / _processor()).mkdir(exist_ok=True)
    return folder


def _processor() -> str:
    """The nodes of a cluster share a home folder, but not their instruction sets."""
    features: Any = None
    with suppress(OSError), open("/proc/cpuinfo", encoding="utf-8") as lines:
        features = re.search(r"^(flags|Features)\b.*", lines.read(2**14), re.MULTILINE)
    name = platform.machine() + (features[0] if features else "")
    return hashlib.sha256(name.encode()).hexdigest()[:12]


def prune(folder: Path, most_bytes: int = MOST_BYTES) -> None:
    """Delete the programs that have expired, and the oldest of those beyond the limit."""
    entries = []
    with suppress(OSError):
        for path in folder.rglob("*-cache"):
            with suppress(OSError):  # another process may be pruning too
                status = path.stat()
                entries.append((status.st_mtime, status.st_size, path))
    total = 0
    for written, size, path in sorted(entries, reverse=True):
        total += size
        if total > most_bytes or written < time.time() - _MOST_SECONDS:
            with suppress(OSError):
                path.unlink()

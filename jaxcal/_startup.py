"""Process-wide settings that jaxcal makes. The user's own settings always win."""

import os
import sys

_LOOP_OPTION = "xla_cpu_small_while_loop_byte_threshold=1000000"
_LEVEL = "--xla_backend_optimization_level"
_EXTRA_OPTIONS = "--xla_backend_extra_options"


def enable_float64() -> None:
    if "JAX_ENABLE_X64" in os.environ:
        return
    if "jax" in sys.modules:
        sys.modules["jax"].config.update("jax_enable_x64", True)
    else:
        os.environ["JAX_ENABLE_X64"] = "1"


def compile_small_loops_whole() -> None:
    """Have XLA compile an ODE solver's loop as one CPU kernel, not one call per operation."""
    flags = os.environ.get("XLA_FLAGS", "")
    if os.environ.get("JAXCAL_XLA_FLAGS") == "0" or _EXTRA_OPTIONS in flags:
        return
    os.environ["XLA_FLAGS"] = f"{flags} {_EXTRA_OPTIONS}={_LOOP_OPTION}".strip()


def compile_without_optimising() -> None:
    """For a process that runs one small problem once, where optimised code cannot pay back."""
    flags = os.environ.get("XLA_FLAGS", "")
    if os.environ.get("JAXCAL_XLA_FLAGS") != "0" and _LEVEL not in flags:
        os.environ["XLA_FLAGS"] = f"{flags} {_LEVEL}=0".strip()


def cache_compiled_programs() -> None:
    """For a process of the command's own, so that a second run need not compile."""
    import platformdirs

    folder = platformdirs.user_cache_path("jaxcal") / "compiled"
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        try:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        except OSError:  # a read-only home costs only time
            return
        os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    # A program with diffrax's error callbacks is never cached. Our ODEs check the result instead.
    os.environ.setdefault("EQX_ON_ERROR", "nan")

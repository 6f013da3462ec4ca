"""Process-wide settings that jaxcal makes. The user's own settings always win."""

import dis
import itertools
import os
import re
import sys
import traceback
from types import CodeType

_SETTING = "jax_enable_x64"
_CHOICE = re.compile(rf"""^[\w.]*update\(\s*["']{_SETTING}["']\s*,\s*False""", re.MULTILINE)
_LOOP_OPTION = "xla_cpu_small_while_loop_byte_threshold=1000000"
_LEVEL = "--xla_backend_optimization_level"
_EXTRA_OPTIONS = "--xla_backend_extra_options"


def enable_float64() -> None:
    if "JAX_ENABLE_X64" in os.environ:
        return
    if "jax" in sys.modules:
        if not _has_chosen_precision():
            sys.modules["jax"].config.update("jax_enable_x64", True)
    else:
        os.environ["JAX_ENABLE_X64"] = "1"


def _has_chosen_precision() -> bool:
    """Whether the program has called `jax.config.update("jax_enable_x64", …)` before this import.

    JAX keeps no record of that, and False is also its default. So the call is looked for in the
    user's code: the files that are running or imported, and a notebook's earlier cells.
    """
    main = vars(sys.modules["__main__"])
    if any(_CHOICE.search(cell) for cell in main.get("_ih", ())):
        return True
    running = {frame.f_code: frame.f_lasti for frame, _ in traceback.walk_stack(None)}
    if any(_sets_precision(code, end) for code, end in running.items()):
        return True
    files = {getattr(module, "__dict__", {}).get("__file__") for module in [*sys.modules.values()]}
    return any(map(_file_sets_precision, files - {code.co_filename for code in running}))


def _sets_precision(code: CodeType, end: int) -> bool:
    """Whether the setting's name is loaded, with a value after it, before the instruction `end`."""
    steps = dis.get_instructions(code) if _SETTING in code.co_consts else ()
    return any(
        name.argval == _SETTING and value.opname.startswith("LOAD") and name.offset < end
        for name, value in itertools.pairwise(steps)
    )


def _file_sets_precision(file: object) -> bool:
    """For a module of settings that sits beside the user's script."""
    home = os.path.abspath(sys.path[0])
    if not isinstance(file, str) or os.path.dirname(file) != home or not file.endswith(".py"):
        return False
    try:
        with open(file, encoding="utf-8", errors="replace") as source:
            return bool(_CHOICE.search(source.read()))
    except OSError:
        return False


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

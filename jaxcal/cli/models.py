"""The model that `--model` names."""

import runpy
import sys
from pathlib import Path
from typing import Any

import click

import jaxcal as jc
from jaxcal.cli import terminal
from jaxcal.numerics.checks import listed

MODULE = "jaxcal_model"  # the name under which the user's file runs
_READY_MADE = ("sir", "seir")


def read_model(name: str) -> Any:
    """A function of x and p, a `Compartments` or a `Markov`."""
    return getattr(jc.models, name.lower())() if name.lower() in _READY_MADE else _from_file(name)


def derived_quantities(name: str, parameters: dict[str, Any]) -> dict[str, Any]:
    """R0, for a ready-made model."""
    has_rates = name.lower() in _READY_MADE and parameters.keys() >= {"beta", "gamma"}
    return {"R0": _reproduction_number} if has_rates and "R0" not in parameters else {}


def _reproduction_number(p: dict[str, Any]) -> Any:
    return p["beta"] / p["gamma"]


def _from_file(model: str) -> Any:
    file, _, name = model.rpartition(":")
    if not file.endswith(".py"):
        raise click.UsageError(f"--model should be sir, seir or FILE.py:FUNCTION; got {model!r}.")
    if not Path(file).is_file():
        raise click.UsageError(
            f"There is no file {file!r} for --model. Check the name and the folder."
        )
    sys.path.insert(0, str(Path(file).resolve().parent))  # as Python does for a script
    try:
        with terminal.others_to_stderr():
            names = runpy.run_path(file, run_name=MODULE)
    except Exception as error:
        raise click.ClickException(f"{file} failed with {type(error).__name__}: {error}") from error
    if name not in names:
        own = [key for key, value in names.items() if getattr(value, "__module__", "") == MODULE]
        raise click.UsageError(f"{file} does not define {name!r}. It defines {listed(own)}.")
    return names[name]

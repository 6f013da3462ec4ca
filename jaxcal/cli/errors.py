"""Errors and Python's warnings, each as one line. Those of the user's own code keep their words."""

import inspect
import traceback
from types import FrameType
from typing import TYPE_CHECKING, Any

import click

from jaxcal.cli import terminal
from jaxcal.cli.models import MODULE
from jaxcal.cli.wording import reworded

if TYPE_CHECKING:
    from jaxcal.cli.rows import Rows

_SELF_EXPLAINING = (ImportError, OSError, RuntimeError, TypeError, ValueError)


def explained(error: Exception, rows: "Rows | None" = None) -> str:
    """The error's message, with the lines of `rows` in place of their numbers."""
    if isinstance(error, click.ClickException):
        return error.format_message()
    notes = [note for note in getattr(error, "__notes__", []) if "JAX has removed" not in note]
    text = ". ".join([str(error), *notes])
    if not any(_is_users(frame) for frame, _ in traceback.walk_tb(error.__traceback__)):
        text = reworded(text, rows)
    return text if isinstance(error, _SELF_EXPLAINING) else f"{type(error).__name__}: {text}"


def show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    """In place of `warnings.showwarning`."""
    is_own = any(_is_users(frame) for frame, _ in traceback.walk_stack(inspect.currentframe()))
    terminal.note(f"Warning: {message if is_own else reworded(str(message))}")


def _is_users(frame: FrameType) -> bool:
    return frame.f_globals.get("__name__") == MODULE

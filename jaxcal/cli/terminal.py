"""Messages on the standard error. They quote the user's file, whose text must stay text."""

import contextlib
import sys
import unicodedata
from collections.abc import Iterable
from typing import Any, NoReturn

import click

from jaxcal.numerics.checks import listed

_MOST_NAMED = 12


def printable(text: str) -> str:
    """The text without the control characters that would steer a terminal."""
    return "".join(
        " " if unicodedata.category(c) in ("Cc", "Cf") and c != "\n" else c for c in text
    )


def note(message: str) -> None:
    click.echo(" ".join(printable(message).split()), err=True)


def fail(message: str, status: int = 1) -> NoReturn:
    note(f"Error: {message}")
    sys.exit(status)


def can_ask() -> bool:
    """Whether someone is there to see a question and to answer it."""
    return sys.stdin is not None and sys.stdin.isatty() and sys.stderr.isatty()


def others_to_stderr() -> contextlib.AbstractContextManager[Any]:
    """Whatever the user's model prints must not get into the JSON."""
    return contextlib.redirect_stdout(sys.stderr)


def some(values: Iterable[Any]) -> str:
    """A list such as "'a', 'b' and 'c'", which is cut short if it is long."""
    words = [repr(value) for value in values]
    if len(words) > _MOST_NAMED:
        words = [*words[: _MOST_NAMED - 2], f"{len(words) - _MOST_NAMED + 2:,} more"]
    return listed(words)


def on_lines(lines: Iterable[Any]) -> str:
    """Such as "line 3" or "lines 3, 4 and 9"."""
    distinct = sorted(set(map(int, lines)))
    return f"line{'s' * (len(distinct) > 1)} {some(distinct)}"

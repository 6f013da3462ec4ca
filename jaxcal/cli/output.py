"""What the command prints and writes. Labels come from the user's file, and must stay text."""

import contextlib
import csv
import json
import math
import re
import sys
import unicodedata
from pathlib import Path
from typing import Any, NoReturn

import click

_COLUMNS = ("name", "estimate", "stderr", "lower", "upper")
# Messages come from the library, which names its options as Python does.
_AS_FLAGS = {
    "dayfirst=True or dayfirst=False": "--dayfirst or --monthfirst",
    "decimal='.' or decimal=','": "--decimal . or --decimal ,",
    "header=0": "--header 0",
    "the option delimiter or header": "--delimiter or --header",
    "the option ": "--",
    "its encoding": "its --encoding",
    "Raise max_bytes, or read it with pandas": "Make it smaller, or use jc.read_table from Python",
}


def printable(text: str) -> str:
    """Without the control characters that would steer a terminal."""
    return "".join(
        " " if unicodedata.category(c) in ("Cc", "Cf") and c != "\n" else c for c in text
    )


def note(message: str) -> None:
    for python, flag in _AS_FLAGS.items():
        message = message.replace(python, flag)
    click.echo(" ".join(printable(message).split()), err=True)


def fail(message: str, status: int = 1) -> NoReturn:
    note(f"Error: {message}")
    sys.exit(status)


def others_to_stderr() -> contextlib.AbstractContextManager[Any]:
    """Whatever the user's model prints must not get into the JSON."""
    return contextlib.redirect_stdout(sys.stderr)


def show(fits: dict[str, Any], by: str | None, as_json: bool) -> None:
    if as_json:
        objects = {label: _as_object(fit) for label, fit in fits.items()}
        click.echo(json.dumps(objects if by else objects[""], indent=2, allow_nan=False))
        return
    for fit in fits.values():
        fit.summary()  # a command cannot be asked later for the profiles that printing leaves out
    reports = [f"{by} = {label!r}\n" * bool(by) + str(fit) for label, fit in fits.items()]
    click.echo(printable("\n\n".join(reports)))


def _as_object(fit: Any) -> dict[str, Any]:
    columns = fit.summary().to_dict().items()
    numbers = {
        key: {n: v if math.isfinite(v) else None for n, v in column.items()}
        for key, column in columns
    }
    origin = {} if fit.origin is None else {"origin": f"{fit.origin:%Y-%m-%d}"}
    checks = {"converged": bool(fit.diagnostics["converged"]), "warnings": fit.warnings}
    return {"method": fit._method, **numbers, **origin, **checks}


def make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise OSError(
            f"Could not make {folder}: {error.strerror}. Choose another with --out."
        ) from error


def write(fits: dict[str, Any], by: str | None, folder: Path) -> None:
    stems = _file_stems(list(fits)) if by else {"": "fit"}
    # The mark lets a spreadsheet recognise UTF-8.
    has_accents = not "".join(
        [by or "", *fits, *(n for fit in fits.values() for n in fit.estimate)]
    ).isascii()
    with open(
        folder / "summary.csv", "w", newline="", encoding="utf-8-sig" if has_accents else "utf-8"
    ) as file:
        table = csv.writer(file)
        group = "group" if by in _COLUMNS else _as_cell(by or "")
        table.writerow([*[group] * bool(by), *_COLUMNS])
        for label, fit in fits.items():
            for name, row in fit.summary().iterrows():
                table.writerow([*[_as_cell(label)] * bool(by), _as_cell(name), *row])
    for label, fit in fits.items():
        fit.save(folder / f"{stems[label]}.nc")
    for label, fit in fits.items():
        save_figure(fit, folder / f"{stems[label]}.png", f"{by} = {label}" if by else None)
    note(f"Wrote the summary, figure and saved fit to {folder}")


def save_figure(fit: Any, path: Path, label: str | None) -> None:
    import matplotlib

    matplotlib.use("agg")  # there may be no display
    from matplotlib import pyplot

    figure = fit.plot()
    if label is not None:
        figure.suptitle(f"{printable(label)[:80]}\n{figure.get_suptitle()}", parse_math=False)
    figure.savefig(path, dpi=130)
    pyplot.close(figure)


def _as_cell(text: str) -> str:
    """A spreadsheet would run a cell that starts like a formula."""
    return (
        f"'{text}"
        if text.lstrip().startswith(tuple("=+-@")) or text.startswith(("\t", "\r"))
        else text
    )


def _file_stems(labels: list[str]) -> dict[str, str]:
    """Letters and digits alone, and distinct even where case is ignored."""
    stems: dict[str, str] = {}
    taken = set[str]()
    for label in labels:
        stem = plain = "fit-" + (re.sub(r"\W+", "_", label)[:50].strip("_") or "group")
        count = 1
        while stem.casefold() in taken:
            count += 1
            stem = f"{plain}-{count}"
        stems[label] = stem
        taken.add(stem.casefold())
    return stems

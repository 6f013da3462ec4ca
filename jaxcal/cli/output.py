"""Fits as reports, JSON, tables and figures. Labels are the user's, and must stay text."""

import csv
import json
import math
from pathlib import Path
from typing import Any

import click

from jaxcal.cli import matching
from jaxcal.cli.terminal import printable

COLUMNS = ("name", "estimate", "stderr", "lower", "upper")


def show(fits: dict[str, Any], by: str | None, as_json: bool, is_saved: bool = False) -> None:
    """Print the fits, which are labelled by the column `by` if there is one."""
    if as_json:
        objects = {label: _as_object(fit) for label, fit in fits.items()}
        click.echo(json.dumps(objects if by else objects[""], indent=2, allow_nan=False))
        return
    reports = [
        f"{by} = {label!r}\n" * bool(by) + _report(fit, is_saved) for label, fit in fits.items()
    ]
    click.echo(printable("\n\n".join(reports)))


def _report(fit: Any, is_saved: bool) -> str:
    """The library's, with what x and y were taken to mean below its first line."""
    description = getattr(fit, "diagnostics", {}).get(matching.KEY)
    if not description or (is_saved and matching.is_plain(description)):
        return str(fit)
    title, *rest = str(fit).split("\n")
    return "\n".join([title, *matching.sentences(description), *rest])


def _as_object(fit: Any) -> dict[str, Any]:
    columns = fit.summary().to_dict().items()
    numbers = {
        key: {n: v if math.isfinite(v) else None for n, v in column.items()}
        for key, column in columns
    }
    description = fit.diagnostics.get(matching.KEY, {})
    origins = [x["origin"] for x in description.get("x", {}).values() if x["origin"]]
    origins += [] if fit.origin is None else [f"{fit.origin:%Y-%m-%d}"]
    origin = {"origin": origins[0]} if origins else {}
    checks = {"converged": bool(fit.diagnostics["converged"]), "warnings": fit.warnings}
    return {"method": fit._method, **numbers, **origin, **description, **checks}


def save_summary(fits: dict[str, Any], by: str | None, path: Path) -> None:
    # The mark lets a spreadsheet recognise UTF-8.
    texts = [by or "", *fits, *(name for fit in fits.values() for name in fit.estimate)]
    encoding = "utf-8" if "".join(texts).isascii() else "utf-8-sig"
    with open(path, "w", newline="", encoding=encoding) as file:
        table = csv.writer(file)
        group = "group" if by in COLUMNS else _as_cell(by or "")
        table.writerow([*[group] * bool(by), *COLUMNS])
        for label, fit in fits.items():
            for name, row in fit.summary().iterrows():
                table.writerow([*[_as_cell(label)] * bool(by), _as_cell(name), *row])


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

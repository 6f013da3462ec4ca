"""A fit as text."""

import html
import math
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

_CHECKS = {"ess": ("ESS", ".0f"), "rhat": ("R-hat", ".3f")}


class Row(NamedTuple):
    name: str
    estimate: float
    stderr: float
    interval: tuple[float, float] | None = None  # None until its profile has been walked
    source: str = ""
    reached: tuple[bool, bool] = (True, True)


def report(
    heading: str,
    table: Sequence[Row],
    diagnostics: Mapping[str, Any],
    warnings: Sequence[str],
) -> str:
    rows = _rows(table, diagnostics)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = [
        "  ".join([name.ljust(widths[0]), *map(str.rjust, numbers, widths[1:]), interval])
        for name, *numbers, interval in rows
    ]
    cautions = [textwrap.fill(f"Warning: {text}", 100, subsequent_indent="  ") for text in warnings]
    blocks = [[heading], lines, _notes(table, diagnostics), cautions]
    return "\n\n".join("\n".join(block) for block in blocks if block)


def html_report(
    heading: str,
    table: Sequence[Row],
    diagnostics: Mapping[str, Any],
    warnings: Sequence[str],
) -> str:
    """For Jupyter. Names are the user's, so they are escaped, and kept from MathJax."""

    def tagged(tag: str, texts: Iterable[str]) -> str:
        return "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in texts)

    head, *body = _rows(table, diagnostics)
    rows = "".join(f"<tr>{tagged('th', row[:1])}{tagged('td', row[1:])}</tr>" for row in body)
    notes = tagged("p", [*_notes(table, diagnostics), *(f"Warning: {text}" for text in warnings)])
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><p>{tagged("b", [heading])}</p>'
        f'<table class="dataframe"><thead><tr>{tagged("th", head)}</tr></thead>'
        f"<tbody>{rows}</tbody></table>{notes}</div>"
    )


def _rows(table: Sequence[Row], diagnostics: Mapping[str, Any]) -> list[tuple[str, ...]]:
    checks = {key: diagnostics[key] for key in _CHECKS if key in diagnostics}
    rows = [("", "estimate", "stderr", *(_CHECKS[key][0] for key in checks), "95% interval")]
    for row in table:
        digits = _digits(row.estimate, row.stderr)
        more = (format(by_name[row.name], _CHECKS[key][1]) for key, by_name in checks.items())
        numbers = (f"{row.estimate:.{digits}g}", f"{row.stderr:.3g}", *more)
        rows.append((str(row.name), *numbers, _interval(row, digits)))
    return rows


def _interval(row: Row, digits: int) -> str:
    if row.interval is None:
        return "not profiled yet"
    pairs = zip(row.interval, row.reached, strict=True)
    low, high = (f"{end:.{digits}g}" if reached else "not reached" for end, reached in pairs)
    return f"({low}, {high}) {row.source}".rstrip()


def _digits(estimate: float, stderr: float) -> int:
    """Enough significant digits to tell the interval's ends apart."""
    if not (0 < stderr < abs(estimate) < math.inf):
        return 4
    return int(np.clip(math.log10(abs(estimate) / stderr) + 3, 4, 10))


def _notes(table: Sequence[Row], diagnostics: Mapping[str, Any]) -> list[str]:
    notes = [
        f"{key.capitalize()}: " + ", ".join(f"{v:.3g}" for v in np.atleast_1d(diagnostics[key]))
        for key in ("dispersion", "concentration")
        if key in diagnostics
    ]
    if "heteroscedasticity_p" in diagnostics:
        notes.append(f"Test of constant noise: p = {diagnostics['heteroscedasticity_p']:.3f}")
    if "divergences" in diagnostics:
        notes.append(f"Divergences: {diagnostics['divergences']}")
    if "fit_p" in diagnostics:
        result = diagnostics["fit_p"]
        impossible = "not possible, since there are no more statistics than parameters"
        notes.append(f"Test of fit: {impossible if result is None else f'p = {result:.3f}'}")
    if tolerances := diagnostics.get("tolerances"):
        notes.append(f"Tolerance: {tolerances[-1]:.3g}, in generation {len(tolerances)}")
    if "stopped_by" in diagnostics:
        notes.append(
            f"Simulations: {diagnostics['simulations']:,}; stopped by {diagnostics['stopped_by']}"
        )
    if shares := diagnostics.get("emulator_share"):
        each = ", ".join(f"{name} {share:.0%}" for name, share in shares.items() if share >= 0)
        notes.append(f"Share of the variance due to the emulator: {each or 'unknown'}")
    if diagnostics.get("missing"):
        notes.append(f"Missing values left out: {diagnostics['missing']}")
    if diagnostics.get("rejected"):
        notes.append(
            f"Points rejected because the simulator failed: {diagnostics['rejected']} "
            f"of {diagnostics['simulations']}"
        )
    search = diagnostics.get("search", {})
    if search.get("rounds", 1) > 1:
        notes.append(
            f"Search: {search['found']} of {search['starts']} starts reached the best optimum; "
            f"stopped by {search['stopped_by']}"
        )
    if any(row.interval is None for row in table):
        notes.append("Some profiles take too long for printing. fit.summary() finishes them.")
    return notes

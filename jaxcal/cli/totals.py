"""Running totals as they are published: cut from a longer series, and corrected downwards."""

import bisect
import re
from dataclasses import replace
from typing import NamedTuple

import click
import numpy as np

from jaxcal.cli.options import COUNT_NOISES
from jaxcal.cli.rows import Rows
from jaxcal.cli.terminal import on_lines

_NAME = re.compile(r"\bcum|cumul|total|confirmed|running", re.IGNORECASE)
_LEAP = 5  # a first total of this many times the next increments is not one itself


class Totals(NamedTuple):
    """Rows whose totals count from zero.

    Attributes:
        since: The x of the first total, if that has been subtracted from the others.
        warnings: Of the totals that were left out.
    """

    rows: Rows
    since: float | None = None
    warnings: tuple[str, ...] = ()


def from_zero(rows: Rows, x: np.ndarray, noise: str) -> Totals:
    """Leave out the totals that counts cannot give, and any part that came before the first row.

    Args:
        rows: With running totals for y.
        x: Their one input, as numbers.
        noise: The name of the increments' noise.
    """
    _refuse_unsuited(rows, x)
    order = np.argsort(x)
    rows, x = rows[order], x[order]
    y, warnings = rows.y.to_numpy(copy=True), []
    for name, column in zip(rows.y, y.T, strict=True) if noise in COUNT_NOISES else ():
        if np.any(wrong := _out_of_order(column)):
            column[wrong] = np.nan
            warnings.append(
                f"The total of {name!r} falls, as after a correction, but counts cannot be "
                f"negative. It is left out on {on_lines(rows.lines[wrong])}, and the next "
                "increment spans the gap. If the correction is large, that increment is too small: "
                "fit the rows on one side of it, with --where."
            )
    first, since = int(np.argmax(~np.isnan(y).any(axis=1))), None
    if _has_earlier_part(y[first:], x[first], rows.follows_others):
        y, since = y - y[first], float(x[first])
    rows = replace(rows, y=rows.y.assign(**dict(zip(rows.y, y.T, strict=True))))
    kept = rows if since is None else rows[np.arange(first + 1, len(y))]
    return Totals(kept, since, tuple(warnings))


def hardly_fall(rows: Rows) -> bool:
    """Whether every output climbs along x as a running total does."""
    x = rows.x.iloc[:, 0]
    if rows.x.shape[1] > 1 or not x.is_unique:
        return False
    steps = [np.diff(y.iloc[x.argsort()].dropna()) for _, y in rows.y.items()]
    return all(len(one) > 3 and -one[one < 0].sum() < one.sum() / 20 for one in steps)


def totals_hints(rows: Rows) -> list[str]:
    """For a y that was not declared to be a running total, but is named and shaped like one."""
    return [
        f"{name!r} looks like a running total, by its name and since it hardly ever falls. If it "
        "is one, this fit misleads: give --cumulative."
        for name in rows.y
        if _NAME.search(str(name)) and hardly_fall(rows)
    ]


def _refuse_unsuited(rows: Rows, x: np.ndarray) -> None:
    if rows.x.shape[1] > 1 or rows.groups is not None or rows.is_censored:
        raise click.UsageError(
            "--cumulative takes one series along one --x, so no --groups and no censored values."
        )
    values, counts = np.unique(x, return_counts=True)
    if np.any(counts > 1):
        lines = rows.lines[x == values[np.argmax(counts > 1)]]
        raise click.UsageError(
            f"--cumulative takes one total for each {rows.x.columns[0]!r}, but there are several "
            f"for one, on {on_lines(lines)}. Choose a series with --where, or fit each with --by."
        )


def _out_of_order(totals: np.ndarray) -> np.ndarray:
    """The fewest totals without which the rest never fall.

    The rest are a longest non-decreasing subsequence, so one slip of the pen costs one row.
    """
    ends: list[int] = []  # the row that ends the lowest subsequence of each length
    before = np.full(len(totals), -1)
    for row in np.flatnonzero(~np.isnan(totals)).tolist():
        length = bisect.bisect_right(ends, totals[row], key=totals.__getitem__)
        before[row] = ends[length - 1] if length else -1
        ends[length : length + 1] = [row]
    wrong, row = ~np.isnan(totals), ends[-1] if ends else -1
    while row >= 0:
        wrong[row], row = False, before[row]
    return wrong


def _has_earlier_part(totals: np.ndarray, x: float, follows_others: bool) -> bool:
    """Whether the first total, which is at `x`, holds more than one row's increment."""
    if len(totals) < 2 or not np.any(totals[0] > 0):
        return False
    following = np.nan_to_num(np.diff(totals[:8], axis=0)).max(axis=0)
    return follows_others or x == 0 or bool(np.any(totals[0] > _LEAP * following))

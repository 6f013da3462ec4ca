"""From the user's table to the rows of each fit."""

from dataclasses import dataclass, replace
from typing import Any

import click
import numpy as np
import pandas as pd

from jaxcal.cli.filters import kept_rows
from jaxcal.cli.options import Options
from jaxcal.cli.sheet import Sheet, is_dated, is_time
from jaxcal.cli.terminal import note, on_lines
from jaxcal.numerics.checks import listed

_MOST_FITS = 1000


@dataclass(frozen=True, eq=False)
class Rows:
    """The data of one fit, and where in the file they came from.

    Attributes:
        x: Numbers or times.
        y: Numbers, with NaN where missing. A censored value is its limit.
        signs: Such as "<" for each censored value of y, and "" for the others.
        sources: The file's column of each value of y.
        lines: The file's line of each row.
        groups: Each row's subject, if there are any.
        follows_others: Whether `--where` has dropped rows with an earlier x than all of these.
    """

    x: pd.DataFrame
    y: pd.DataFrame
    signs: np.ndarray
    sources: np.ndarray
    lines: np.ndarray
    groups: np.ndarray | None
    follows_others: bool = False

    def __getitem__(self, places: np.ndarray) -> "Rows":
        x, y = (table.iloc[places].reset_index(drop=True) for table in (self.x, self.y))
        signs, sources, lines = (one[places] for one in (self.signs, self.sources, self.lines))
        groups = None if self.groups is None else self.groups[places]
        return Rows(x, y, signs, sources, lines, groups, self.follows_others)

    @property
    def is_censored(self) -> bool:
        return bool(np.any(self.signs != ""))

    @property
    def cells(self) -> pd.DataFrame:
        """y as a problem takes it, with text such as "<0.1" for a censored value."""
        if not self.is_censored:
            return self.y
        return self.y.astype(object).where(self.signs == "", self.y.map(str).radd(self.signs))


def read_rows(options: Options) -> tuple[str | None, dict[str, Rows]]:
    """The name of the column `--by`, and the rows of each fit by its label, which is else empty."""
    sheet = Sheet(options)
    by = options.by and sheet.name(options.by)
    labels = sheet.labels(by).to_numpy(object) if by else np.full(len(sheet.lines), "")
    is_kept = kept_rows(sheet, options.where)
    rows, in_table = _stacked(sheet, options, pd.Series(labels).where(is_kept))
    _refuse_unused_time_flags(rows, options)
    labels, is_kept = labels[in_table], is_kept[in_table]
    needed = dict(rows.x.items()) | {by: labels, options.groups: rows.groups}
    places = _complete({name: cells for name, cells in needed.items() if name}, is_kept, rows.lines)
    parts = pd.Series(places).groupby(labels[places], sort=False)
    if parts.ngroups > _MOST_FITS:
        raise click.UsageError(
            f"--by {by} makes {parts.ngroups:,} groups. Choose a column of labels."
        )
    dropped = rows.x.iloc[~is_kept, 0].dropna()
    return by, {str(label): _after(dropped, rows[own.to_numpy()]) for label, own in parts}


def _refuse_unused_time_flags(rows: Rows, options: Options) -> None:
    columns = [column for _, column in rows.x.items()]
    if options.origin is not None and not any(map(is_dated, columns)):
        raise click.UsageError("--origin is for an --x that holds dates. Leave it out.")
    if options.time_unit is not None and not any(map(is_time, columns)):
        raise click.UsageError(
            "--time-unit is for an --x that holds dates or elapsed times. Leave it out."
        )


def _after(dropped: pd.Series, rows: Rows) -> Rows:
    return replace(
        rows, follows_others=len(dropped) > 0 and dropped.min() < rows.x.iloc[:, 0].min()
    )


def _stacked(sheet: Sheet, options: Options, fits: pd.Series) -> tuple[Rows, np.ndarray]:
    """All the rows, with replicate columns one below another; and each row's place in the table."""
    outputs = dict(map(sheet.replicates, options.y))
    if len(outputs) < len(options.y):
        raise click.UsageError("--y names a column twice. Remove one.")
    count, copies = len(sheet.lines), max(map(len, outputs.values()))
    in_table, copy = np.tile(np.arange(count), copies), np.repeat(np.arange(copies), count)
    # Beside other inputs, a week or a month is more likely to be meant as a number.
    x = {
        name: sheet.inputs(name, len(options.x) == 1 and sheet.runs_past_its_end(name, fits))
        for name in map(sheet.name, options.x)
    }
    each = [_output(sheet, columns, copies) for columns in outputs.values()]
    y, signs, sources = map(np.column_stack, zip(*each, strict=True))
    groups = None
    if options.groups and sheet.replicates(options.groups)[0] in outputs and copies > 1:
        groups = copy  # each replicate column is a subject
    elif options.groups:
        groups = sheet.labels(sheet.name(options.groups)).to_numpy(object)[in_table]
    tables = pd.DataFrame(x).iloc[in_table], pd.DataFrame(y, columns=list(outputs))
    return Rows(*tables, signs, sources, sheet.lines[in_table], groups), in_table


def _output(sheet: Sheet, columns: list[str], copies: int) -> tuple[np.ndarray, ...]:
    """One output's values, signs and sources. The replicates that it lacks are missing values."""
    shape = (copies, len(sheet.lines))
    values = np.full(shape, np.nan)
    signs, sources = np.full(shape, "", object), np.full(shape, columns[0], object)
    for k, name in enumerate(columns):
        (values[k], signs[k]), sources[k] = sheet.outputs(name), name
    return values.ravel(), signs.ravel(), sources.ravel()


def _complete(needed: dict[str, Any], is_kept: np.ndarray, lines: np.ndarray) -> np.ndarray:
    """The places of the kept rows that have a value in each of the needed columns."""
    gaps = {name: np.asarray(pd.isna(cells)) & is_kept for name, cells in needed.items()}
    lacks = np.any(list(gaps.values()), axis=0)
    names = listed(name for name, own in gaps.items() if own.any())
    if not np.any(is_kept & ~lacks):
        raise click.UsageError(f"No row has a value for {names}. Choose other columns.")
    if lacks.any():
        count = len(set(lines[lacks]))
        note(f"Rows left out, for want of {names}: {count}, on {on_lines(lines[lacks])}.")
    return np.flatnonzero(is_kept & ~lacks)

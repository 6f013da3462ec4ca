"""The folder of `--out`, which holds the files of one run, and whatever else the user keeps there.

A manifest lists the last run's files with their SHA-256 hashes. Only a file that still matches is
ever removed. New files are written aside, and take the old ones' place once all are whole.
"""

import hashlib
import itertools
import json
import os
import re
import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import click

from jaxcal.cli import output, terminal

_MANIFEST, _SUMMARY = ".jaxcal.json", "summary.csv"
_FIT_FILE = re.compile(r"fit(-\w+(-\d+)?)?\.(nc|png)")


class Folder:
    """Where the fits with these labels will go. It is checked at once, so that no fit is wasted."""

    def __init__(self, path: Path, by: str | None, labels: Iterable[str]) -> None:
        self._path, self._by = path, by
        self._stems = _file_stems(labels) if by else {"": "fit"}
        make_folder(path)
        with self._aside():  # it must be possible to write there
            self._earlier_run()

    def write(self, fits: dict[str, Any]) -> None:
        """Replace the earlier run's files with those of these fits; or, on failure, leave them."""
        with self._aside() as aside:
            new, old = Path(aside, "new"), Path(aside, "old")
            self._write_into(new, fits)
            earlier, is_listed = self._earlier_run()  # the folder may have changed during the fit
            if earlier and not is_listed:
                names = (self._path / f"earlier-run-{k}" for k in itertools.count(1))
                old = next(name for name in names if not os.path.lexists(name))
            old.mkdir()
            # Should the process be killed, the manifest in place lists every file in place.
            leaving = [*earlier, *[_MANIFEST] * is_listed]
            coming = sorted(os.listdir(new), key=lambda name: name != _MANIFEST)
            moves = [(self._path / name, old / name) for name in leaving]
            _move_all([*moves, *((new / name, self._path / name) for name in coming)])
        if earlier and not is_listed:
            terminal.note(f"Moved an earlier run's files to {old}")
        terminal.note(f"Wrote the summary, figure and saved fit to {self._path}")

    def _aside(self) -> tempfile.TemporaryDirectory[str]:
        try:
            return tempfile.TemporaryDirectory(prefix=".jaxcal-", dir=self._path)
        except OSError as error:
            raise _unusable("write in", self._path, error) from error

    def _write_into(self, folder: Path, fits: dict[str, Any]) -> None:
        folder.mkdir()
        for label, fit in fits.items():
            stem, title = self._stems[label], self._by and f"{self._by} = {label}"
            fit.save(folder / f"{stem}.nc")
            output.save_figure(fit, folder / f"{stem}.png", title)
        output.save_summary(fits, self._by, folder / _SUMMARY)
        hashes = {file.name: _hash(file) for file in sorted(folder.iterdir())}
        (folder / _MANIFEST).write_text(json.dumps({"sha256": hashes}, indent=2), "utf-8")

    def _earlier_run(self) -> tuple[list[str], bool]:
        """The names of its files, and whether a manifest lists them. No other may be in the way."""
        hashes = _read_manifest(self._path / _MANIFEST)
        if hashes is None:
            names = _unlisted_run(self._path)
        else:
            # Entries are only compared with the folder's own names, so none can lead out of it.
            names = [name for name in sorted(os.listdir(self._path)) if name in hashes]
            if changed := [name for name in names if _hash(self._path / name) != hashes[name]]:
                raise self._refusal(changed, "changed since jaxcal's last run there")
        own = {os.lstat(self._path / name).st_ino for name in names}  # a disk may ignore case
        wanted = [_SUMMARY, *(f"{s}.{end}" for s in self._stems.values() for end in ("nc", "png"))]
        present = [name for name in wanted if os.path.lexists(self._path / name)]
        if others := [name for name in present if os.lstat(self._path / name).st_ino not in own]:
            raise self._refusal(others, "not from jaxcal's last run there")
        return names, hashes is not None

    def _refusal(self, names: list[str], reason: str) -> click.ClickException:
        is_, it = ("is", "it") if len(names) == 1 else ("are", "them")
        return click.ClickException(
            f"In {self._path}, {terminal.some(names)} {is_} {reason}, and will not be replaced. "
            f"Move or rename {it}, or choose another --out."
        )


def make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise _unusable("make", folder, error) from error


def _unusable(verb: str, folder: Path, error: OSError) -> click.ClickException:
    return click.ClickException(
        f"Could not {verb} {folder}: {error.strerror}. Choose another with --out."
    )


def _read_manifest(path: Path) -> dict[str, str] | None:
    """The hashes by name, of those files that a run could have written."""
    if not os.path.lexists(path):
        return None
    try:
        hashes = json.loads(path.read_text("utf-8"))["sha256"]
        return {n: str(h) for n, h in hashes.items() if n == _SUMMARY or _FIT_FILE.fullmatch(n)}
    except (AttributeError, LookupError, OSError, TypeError, ValueError):
        raise click.ClickException(
            f"{path}, the list of the last run's files, is damaged. Delete it, or choose another "
            "--out."
        ) from None


def _unlisted_run(folder: Path) -> list[str]:
    """The files of a run that left no manifest: a summary, and pairs of a fit and its figure.

    Nothing shows whether the user has changed them since, so they are moved and not removed.
    """
    try:
        with open(folder / _SUMMARY, encoding="utf-8-sig", errors="replace") as summary:
            header = summary.readline(1000).strip()
    except OSError:
        return []
    if not header.endswith(",".join(output.COLUMNS)):
        return []
    names = {name for name in os.listdir(folder) if _FIT_FILE.fullmatch(name)}
    pairs = [{f"{Path(name).stem}.nc", f"{Path(name).stem}.png"} for name in names]
    return [_SUMMARY, *sorted({name for pair in pairs if pair <= names for name in pair})]


def _hash(path: Path) -> str | None:
    """None for a link or a folder, which no run writes."""
    if path.is_symlink() or not path.is_file():
        return None
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _move_all(moves: list[tuple[Path, Path]]) -> None:
    """If one move fails, as when another program holds a file open, all are undone."""
    begun = []
    try:
        for source, target in moves:
            begun.append((source, target))
            os.replace(source, target)
    except BaseException:  # Ctrl-C too
        for source, target in reversed(begun):
            if not os.path.lexists(source):
                os.replace(target, source)
        raise


def _file_stems(labels: Iterable[str]) -> dict[str, str]:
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

"""`--out`, with stand-ins for fits whose files say which run wrote them."""

import hashlib
import json
import os
from typing import NamedTuple

import click
import pandas as pd
import pytest

from jaxcal.cli import output
from jaxcal.cli.folder import Folder


class Fit(NamedTuple):
    run: int
    estimate: tuple = ("a",)

    def save(self, path):
        path.write_text(f"run {self.run}")

    def summary(self):
        return pd.DataFrame([[self.run] * 4], ["a"])


@pytest.fixture
def out(tmp_path, monkeypatch):
    """A folder with the first run's files, and one of the user's."""
    monkeypatch.setattr(output, "save_figure", lambda fit, path, _: fit.save(path))
    run(tmp_path / "out", 1, "North", "north")
    (tmp_path / "out" / "fit-mine.png").write_text("mine")
    return tmp_path / "out"


def run(folder, number, *labels):
    Folder(folder, "site", labels).write(dict.fromkeys(labels, Fit(number)))


def contents(folder):
    return {path.name: path.is_file() and path.read_text() for path in folder.iterdir()}


def test_a_run_replaces_the_last_and_nothing_else(out):
    run(out, 2, "north")
    found = contents(out)
    assert found.pop("summary.csv").endswith("north,a,2,2,2,2\n") and found.pop(".jaxcal.json")
    assert found == {"fit-north.nc": "run 2", "fit-north.png": "run 2", "fit-mine.png": "mine"}


@pytest.mark.parametrize(
    ("name", "message"), [("fit-north-2.png", "changed since"), ("fit-east.nc", "not from")]
)
def test_the_users_file_stops_a_run_before_it_fits_and_after(out, name, message):
    begun = Folder(out, "site", ["east"])
    (out / name).write_text("mine")
    before = contents(out)
    with pytest.raises(click.ClickException, match=f"'{name}' is {message}"):
        Folder(out, "site", ["east"])
    with pytest.raises(click.ClickException, match=message):
        begun.write({"east": Fit(2)})
    assert contents(out) == before


@pytest.mark.parametrize("failing", range(10))
def test_an_interrupted_swap_leaves_the_last_run_whole(out, failing, monkeypatch):
    before, calls, replace = contents(out), iter(range(100)), os.replace

    def interrupted(source, target):
        if next(calls) == failing:
            raise KeyboardInterrupt
        replace(source, target)

    monkeypatch.setattr(os, "replace", interrupted)
    with pytest.raises(KeyboardInterrupt):
        run(out, 2, "north")
    assert contents(out) == before


def test_a_failed_figure_leaves_the_last_run_whole(out, monkeypatch):
    before = contents(out)
    monkeypatch.setattr(output, "save_figure", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        run(out, 2, "north")
    assert contents(out) == before


def test_a_manifest_cannot_name_other_files(out):
    others = {"../outside.txt": out.parent / "outside.txt", "notes.txt": out / "notes.txt"}
    manifest = json.loads((out / ".jaxcal.json").read_text())
    for name, path in others.items():
        path.write_text("mine")
        manifest["sha256"][name] = hashlib.sha256(b"mine").hexdigest()
    (out / ".jaxcal.json").write_text(json.dumps(manifest))
    run(out, 2, "north")
    assert all(path.read_text() == "mine" for path in others.values())


def test_a_run_without_a_manifest_is_moved_aside(out):
    (out / ".jaxcal.json").unlink()
    before = contents(out)
    run(out, 2, "north")
    assert before.pop("fit-mine.png") == contents(out)["fit-mine.png"]
    assert contents(out / "earlier-run-1") == before
    assert not (out / "fit-north-2.nc").exists()


def test_someone_elses_summary_is_not_taken_for_a_run(tmp_path):
    (tmp_path / "summary.csv").write_text("site,mean\n")
    with pytest.raises(click.ClickException, match=r"'summary\.csv' is not from"):
        Folder(tmp_path, None, [""])

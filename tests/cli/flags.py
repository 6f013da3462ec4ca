"""The steps of `jaxcal fit` before the fit itself, for a line of flags."""

import shlex
from dataclasses import fields
from pathlib import Path

from jaxcal.cli.fitting import read_statement
from jaxcal.cli.main import fit
from jaxcal.cli.options import Options
from jaxcal.cli.rows import read_rows

FILES = Path(__file__).parent.parent / "files" / "tables"
SIR = "--model sir --param beta=0.1:3 --param gamma=0.05:1 --param N=5000 --param I_init=5"
LINE = f"--model {shlex.quote(str(Path(__file__).parent.parent / 'curves.py'))}:line"
LINE += " --param a=-10:10 --param b=-10:10"


def options(data, flags):
    """`data` is a path, or the name of one of the tests' files. The default model is a line."""
    flags += "" if "--model" in flags else f" {LINE}"
    given = fit.make_context("fit", [str(FILES / data), *shlex.split(flags)]).params
    return Options(**{field.name: given[field.name] for field in fields(Options)})


def parts(data, flags):
    return read_rows(options(data, flags))[1]


def statement(data, flags):
    """The statement, and what y is matched with."""
    return read_statement(options(data, flags), parts(data, flags))


def stated(data, flags):
    (rows,) = parts(data, flags).values()
    return statement(data, flags)[0].stated(rows)


def written(folder, text):
    (folder / "data.csv").write_text(text)
    return folder / "data.csv"

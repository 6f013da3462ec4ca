"""The commands and their options."""

import gc
import io
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

import jaxcal as jc
from jaxcal import _startup
from jaxcal.cli import output, statement

_FOLDER = click.Path(file_okay=False, path_type=Path)
_FILE = click.Path(exists=True, dir_okay=False, path_type=Path)


class _Commands(click.Group):
    """Every error, and every Python warning, is one line on the standard error."""

    def main(self, *arguments: Any, **options: Any) -> Any:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: output.note(f"Warning: {message}")
            try:
                options["standalone_mode"] = False
                sys.exit(super().main(*arguments, **options))
            except click.exceptions.NoArgsIsHelpError as error:
                click.echo(error.format_message())
            except click.ClickException as error:
                output.fail(error.format_message(), error.exit_code)
            except click.Abort:
                output.fail("Interrupted.", 130)
            except (ImportError, OSError, RuntimeError, TypeError, ValueError) as error:
                output.fail(_with_notes(error))
            except Exception as error:  # a user's model may raise anything
                output.fail(f"{type(error).__name__}: {_with_notes(error)}")


def _with_notes(error: Exception) -> str:
    notes = [note for note in getattr(error, "__notes__", []) if "JAX has removed" not in note]
    return ". ".join([str(error), *notes])


@click.group(cls=_Commands)
@click.version_option(jc.__version__)
def main() -> None:
    """Calibrate simulators, with intervals that stay honest when the simulator is wrong."""


def run() -> None:
    """The installed command. It is short-lived, and collecting JAX's many objects costs seconds."""
    gc.disable()
    if isinstance(sys.stdout, io.TextIOWrapper):  # a Windows pipe has no Greek letters
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        main()
    finally:
        gc.freeze()  # or they would all be visited on the way out


def _prepare_process(is_small: bool = False) -> None:
    if "jax" not in sys.modules:  # the process is the command's own
        _startup.cache_compiled_programs()
        if is_small:
            _startup.compile_without_optimising()


@main.command()
@click.option(
    "--out", type=_FOLDER, default=".", help="The folder for the figure, jaxcal-demo.png."
)
def demo(out: Path) -> None:
    """Calibrate an SIR model to a 1978 influenza outbreak."""
    _prepare_process(is_small=True)
    output.make_folder(out)
    flu = jc.datasets.boarding_school()
    click.echo(f"Influenza among 763 boys in a boarding school ({flu.attrs['source']}).")
    click.echo("SIR model with infection rate beta, recovery rate gamma, and R0 = beta / gamma.\n")
    problem = jc.Problem(
        jc.models.sir().ode(observe="I"),
        x=flu["day"],
        y=flu["in_bed"],
        parameters={"beta": (0.1, 5), "gamma": (0.05, 2), "N": 763, "I_init": 1},
        noise="poisson",
        derived={"R0": lambda p: p["beta"] / p["gamma"]},
    )
    result = jc.calibrate(problem, jc.L2())
    click.echo(result)
    output.save_figure(result, out / "jaxcal-demo.png", None)
    click.echo(f"\nFigure: {out / 'jaxcal-demo.png'}")


def _table_options(command: Callable[..., None]) -> Callable[..., None]:
    options = [
        click.option("--decimal", type=click.Choice([".", ","]), help="The decimal mark in DATA."),
        click.option("--dayfirst/--monthfirst", default=None, help="How to read 03/04/2020."),
        click.option("--encoding", help="Of DATA, such as cp1250."),
        click.option("--delimiter", help="Between the cells of DATA."),
        click.option("--header", type=int, help="The line with the columns' names; 0 if none."),
        click.option("--sheet", help="The sheet of a workbook."),
    ]
    for option in reversed(options):
        command = option(command)
    return command


@main.command()
@click.argument("data", type=_FILE)
@click.option(
    "--x", required=True, multiple=True, metavar="COL", help="The input; repeat for several."
)
@click.option(
    "--y", required=True, multiple=True, metavar="COL", help="The output; repeat for several."
)
@click.option("--model", required=True, metavar="sir|seir|FILE.py:FUNCTION", help="The simulator.")
@click.option(
    "--param",
    required=True,
    multiple=True,
    metavar="NAME=LOW:HIGH",
    help="Bounds to estimate within, with :log added for a log scale; or NAME=VALUE to fix it.",
)
@click.option(
    "--observe", multiple=True, help="A compartment, or a flow such as 'S->I'.  [default: I]"
)
@click.option(
    "--period",
    type=click.FloatRange(0, min_open=True),
    metavar="DAYS",
    help="How long each count of a flow covers.  [default: 1]",
)
@click.option(
    "--noise", type=click.Choice(statement.NOISES, False), default="gaussian", show_default=True
)
@click.option(
    "--method", type=click.Choice(list(statement.METHODS), False), default="l2", show_default=True
)
@click.option("--by", metavar="COL", help="Fit each of this column's groups separately.")
@click.option(
    "--origin",
    type=click.DateTime(["%Y-%m-%d"]),
    metavar="YYYY-MM-DD",
    help="Day 0, if --x holds dates.  [default: one period before the first]",
)
@click.option(
    "--seed", type=click.IntRange(0), default=0, help="The same seed gives the same result."
)
@click.option(
    "--out", type=_FOLDER, metavar="DIR", help="Write the summary, the figure and the fit here."
)
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object, and nothing else.")
@_table_options
def fit(data: Path, out: Path | None, as_json: bool, **options: Any) -> None:
    """Calibrate a model to DATA, a CSV, TSV or xlsx file.

    \b
    jaxcal fit flu.csv --x day --y in_bed --model sir --noise poisson
        --param beta=0.1:5 --param gamma=0.05:2 --param N=763 --param I_init=1
    """
    _prepare_process()
    gc.enable()  # a fit may run for long
    request = statement.Request.read(data, **options)
    if out is not None:
        output.make_folder(out)
    with output.others_to_stderr():
        fits, errors = request.calibrate()
    output.show(fits, request.by, as_json)
    if out is not None:
        with output.others_to_stderr():
            output.write(fits, request.by, out)
    if errors:
        label, error = next(iter(errors.items()))
        labels = ", ".join(map(repr, errors))
        output.fail(f"{len(errors)} group(s) could not be fitted: {labels}. For {label!r}: {error}")


@main.command()
@click.argument("file", type=_FILE)
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object, and nothing else.")
def show(file: Path, as_json: bool) -> None:
    """Print a saved fit."""
    saved = jc.load(file)
    if as_json and not isinstance(saved, jc.Fit):
        raise click.UsageError("Only a fit can be shown as JSON, and this file holds none.")
    output.show({"": saved}, None, as_json)

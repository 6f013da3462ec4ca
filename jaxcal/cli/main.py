"""The commands."""

import gc
import io
import sys
import warnings
from pathlib import Path
from typing import Any

import click

import jaxcal as jc
from jaxcal import _startup
from jaxcal.cli import errors, output, terminal
from jaxcal.cli.folder import Folder, make_folder
from jaxcal.cli.options import FOLDER, Options, fit_flags, json_flag

_FILE = click.Path(exists=True, dir_okay=False, path_type=Path)


class _Commands(click.Group):
    """Every error, and every Python warning, is one line on the standard error."""

    def main(self, *arguments: Any, **options: Any) -> Any:
        with warnings.catch_warnings():
            warnings.showwarning = errors.show_warning
            try:
                options["standalone_mode"] = False
                sys.exit(super().main(*arguments, **options))
            except click.exceptions.NoArgsIsHelpError as error:
                click.echo(error.format_message())
            except click.ClickException as error:
                terminal.fail(error.format_message(), error.exit_code)
            except click.Abort:
                terminal.fail("Interrupted.", 130)
            except Exception as error:  # a user's model may raise anything
                terminal.fail(errors.explained(error))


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
    if is_small and "jax" not in sys.modules:  # the process is the command's own
        _startup.compile_without_optimising()


@main.command()
@click.option("--out", type=FOLDER, default=".", help="The folder for the figure, jaxcal-demo.png.")
def demo(out: Path) -> None:
    """Calibrate an SIR model to a 1978 influenza outbreak."""
    _prepare_process(is_small=True)
    make_folder(out)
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


@main.command()
@click.argument("data", type=_FILE)
@fit_flags
def fit(out: Path | None, as_json: bool, **flags: Any) -> None:
    """Calibrate a model to DATA, a table in a text file or a workbook.

    \b
    jaxcal fit flu.csv --x day --y in_bed --model sir --noise poisson
        --param beta=0.1:5 --param gamma=0.05:2 --param N=763 --param I_init=1
    """
    from jaxcal.cli import fitting, rows  # pandas is slow to import, and --help does not need it

    _prepare_process()
    gc.enable()  # a fit may run for long
    options = Options(**flags)
    # The file and the folder come first, so that a mistake in them does not wait for JAX's import.
    by, parts = rows.read_rows(options)
    folder = None if out is None else Folder(out, by, parts)
    with terminal.others_to_stderr():
        fits, failures = fitting.calibrate(options, parts)
    output.show(fits, by, as_json)
    if folder is not None:
        with terminal.others_to_stderr():
            folder.write(fits)
    if failures:
        label, error = next(iter(failures.items()))
        count, labels = len(failures), terminal.some(failures)
        terminal.fail(f"{count} group(s) could not be fitted: {labels}. For {label!r}: {error}")


@main.command()
@click.argument("file", type=_FILE)
@json_flag
def show(file: Path, as_json: bool) -> None:
    """Print a saved fit."""
    saved = jc.load(file)
    if as_json and not isinstance(saved, jc.Fit):
        raise click.UsageError("Only a fit can be shown as JSON, and this file holds none.")
    output.show({"": saved}, None, as_json, is_saved=True)

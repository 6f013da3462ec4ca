"""The `jaxcal` command."""

import gc
import sys
from pathlib import Path

import click

import jaxcal as jc
from jaxcal import _startup


@click.group()
@click.version_option(jc.__version__)
def main() -> None:
    """Calibrate simulators, with intervals that stay honest when the simulator is wrong."""


def run() -> None:
    """The installed command. It is short-lived, and collecting JAX's many objects costs seconds."""
    gc.disable()
    try:
        main()
    finally:
        gc.freeze()  # or they would all be visited on the way out


@main.command()
@click.option(
    "--out",
    type=click.Path(file_okay=False, path_type=Path),
    default=".",
    help="The folder for the figure, jaxcal-demo.png. The default is the current one.",
)
def demo(out: Path) -> None:
    """Calibrate an SIR model to a 1978 influenza outbreak."""
    if "jax" not in sys.modules:  # the process is the command's own
        _startup.compile_without_optimising()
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
    fit = jc.calibrate(problem, jc.L2())
    click.echo(fit)

    import matplotlib

    matplotlib.use("agg")  # there may be no display
    path = out / "jaxcal-demo.png"
    try:
        out.mkdir(parents=True, exist_ok=True)
        fit.plot().savefig(path, dpi=130)
    except OSError as error:
        message = f"Could not write {path}: {error.strerror}. Choose another folder with --out."
        raise click.ClickException(message) from error
    click.echo(f"\nFigure: {path}")

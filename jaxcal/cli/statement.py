"""From the command's options to calibrations."""

import re
import runpy
import sys
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple

import click

import jaxcal as jc
from jaxcal.cli import output
from jaxcal.numerics.checks import listed

NOISES = ["gaussian", "poisson", "negative_binomial", "lognormal"]
METHODS = {
    "l2": "L2",
    "ls": "LeastSquares",
    "ml": "MaximumLikelihood",
    "map": "MaximumPosterior",
    "gp": "DiscrepancyGP",
    "bayes": "Bayes",
    "projection": "PosteriorProjection",
    "projected": "ProjectedCalibration",
    "imis": "IMIS",
    "resampling": "ImportanceResampling",
    "abc": "SequentialABC",
    "rejection": "RejectionABC",
    "pls": "PartialLeastSquaresABC",
    "ql": "QuasiLikelihood",
    "if2": "IteratedFiltering",
    "pmcmc": "ParticleMCMC",
}
_FILTERING = ("if2", "pmcmc")
_MOST_GROUPS = 1000


@dataclass(frozen=True)
class Request:
    groups: dict[str, tuple[Any, Any]]  # x and y, by label
    by: str | None
    simulator: Any
    parameters: dict[str, Any]
    derived: dict[str, Any]
    noise: str
    method: Any
    seed: int
    origin: datetime | None

    @classmethod
    def read(
        cls,
        data: Path,
        *,
        x: Sequence[str],
        y: Sequence[str],
        model: str,
        param: Sequence[str],
        observe: Sequence[str],
        period: float | None,
        noise: str,
        method: str,
        by: str | None,
        seed: int,
        origin: datetime | None,
        **table_options: Any,
    ) -> "Request":
        """The file comes first, so that a mistake in it does not wait for JAX's import."""
        table = jc.read_table(data, **table_options)
        x, y = ([_column(table, name) for name in names] for names in (x, y))
        by = by and _column(table, by)
        if by and by not in (*x, *y) and table[by].dtype.kind in "if":
            table[by] = _labels(table[by], data, table_options)
        groups, parameters = _groups(table, x, y, by), _parameters(param)
        if origin is not None and all(table[name].dtype.kind != "M" for name in x):
            raise click.UsageError("--origin is for an --x that holds dates. Leave it out.")
        has_rates = model.lower() in ("sir", "seir") and parameters.keys() >= {"beta", "gamma"}
        derived = {"R0": _reproduction_number} if has_rates and "R0" not in parameters else {}
        read = _process if method in _FILTERING else _simulator
        simulator, chosen = read(_model(model), observe, period), _method(method, noise)
        return cls(groups, by, simulator, parameters, derived, noise, chosen, seed, origin)

    def calibrate(self) -> tuple[dict[str, Any], dict[str, Exception]]:
        """The fits and the errors, by label."""
        try:
            return self._calibrate()
        except TypeError as error:
            if "wrap it as jc.external" not in str(error):
                raise
        output.note("JAX cannot trace the model, so it runs in Python, with finite differences.")
        return replace(self, simulator=jc.external(self.simulator))._calibrate()

    def _calibrate(self) -> tuple[dict[str, Any], dict[str, Exception]]:
        problems, errors = {}, dict[str, Exception]()
        for label, (x, y) in self.groups.items():
            try:
                problems[label] = self._problem(x, y)
            except ValueError as error:
                errors[label] = error
        if not problems:
            raise next(iter(errors.values()))
        if len({problem.origin for problem in problems.values()}) > 1:
            output.note("Each group counts days from its own first date. --origin sets one day 0.")
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Calibration of")  # the command reports those itself
            if self.by is None:
                return {"": jc.calibrate(problems[""], self.method, seed=self.seed)}, errors
            fits = jc.calibrate_many(problems, self.method, seed=self.seed)
        return {str(k): fit for k, fit in fits.items()}, errors | {
            str(k): e for k, e in fits.errors.items()
        }

    def _problem(self, x: Any, y: Any) -> Any:
        options: Any = {"noise": self.noise, "derived": self.derived}
        if not isinstance(self.simulator, _Process):
            return jc.Problem(self.simulator, x, y, self.parameters, origin=self.origin, **options)
        from jaxcal.problem.columns import Inputs  # it imports JAX
        from jaxcal.problem.outputs import days_counted

        inputs = Inputs.read(x, self.origin, days_counted(self.simulator.at([1])))
        process = self.simulator.at(inputs.x)
        return jc.StochasticProblem(process, y, self.parameters, origin=inputs.origin, **options)


class _Process(NamedTuple):
    """A random process, before the data have given its times."""

    at: Callable[[Any], Any]


def _column(table: Any, wanted: str) -> str:
    names = list(table.columns)
    matches = [name for name in names if name == wanted] or [
        name for name in names if name.casefold() == " ".join(wanted.split()).casefold()
    ]
    if len(matches) != 1:
        cause = "Several columns match" if matches else "There is no column"
        raise click.UsageError(f"{cause} {wanted!r}. The columns are {listed(map(repr, names))}.")
    return matches[0]


def _labels(numbers: Any, data: Path, table_options: dict[str, Any]) -> Any:
    """As numbers, 007 would lose its zeros, and 1.1 and 1.10 would be one group."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the first reading gave them
        spelt = jc.read_table(data, text=numbers.name, **table_options)[numbers.name]
    spelt = spelt.where(numbers.notna())
    is_code = spelt.nunique() > numbers.nunique() or spelt.dropna().str.match(r"0\d").any()
    return spelt if is_code else numbers


def _groups(
    table: Any, x: Sequence[str], y: Sequence[str], by: str | None
) -> dict[str, tuple[Any, Any]]:
    for name in (*x, *y):
        if table[name].dtype.kind not in ("iufM" if name in x else "iuf"):
            raise click.UsageError(
                f"The column {name!r} does not hold numbers. Correct it, or choose another."
            )
    needed = list(dict.fromkeys([*x, *([by] if by else [])]))
    complete = table.dropna(subset=needed)
    if complete.empty:
        raise click.UsageError(f"No row has a value for {listed(needed)}. Choose other columns.")
    if len(complete) < len(table):
        output.note(f"Rows left out, for want of {listed(needed)}: {len(table) - len(complete)}")
    parts = complete.groupby(by, sort=False) if by else [("", complete)]
    if len(parts) > _MOST_GROUPS:
        raise click.UsageError(f"--by {by} makes {len(parts):,} groups. Choose a column of labels.")
    inputs, outputs = (names[0] if len(names) == 1 else list(names) for names in (x, y))
    return {_label(key): (rows[inputs], rows[outputs]) for key, rows in parts}


def _label(key: Any) -> str:
    return key if isinstance(key, str) else re.sub(r"\.0$| 00:00:00$", "", str(key))


def _parameters(given: Sequence[str]) -> dict[str, Any]:
    parameters: dict[str, Any] = {}
    for text in given:
        name, _, rest = (part.strip() for part in text.partition("="))
        try:
            numbers = [float(part) for part in rest.removesuffix(":log").split(":")]
        except ValueError:
            numbers = []
        if not name or len(numbers) not in ((2,) if rest.endswith(":log") else (1, 2)):
            raise click.UsageError(
                f"--param {text} should be NAME=LOW:HIGH, NAME=LOW:HIGH:log or NAME=VALUE."
            )
        if name in parameters:
            raise click.UsageError(f"--param gives {name} twice. Remove one.")
        try:
            parameters[name] = (
                jc.Parameter(*numbers, log=rest.endswith(":log")) if numbers[1:] else numbers[0]
            )
        except ValueError as error:
            raise click.UsageError(f"--param {text}: {error}") from None
    return parameters


def _model(name: str) -> Any:
    return (
        getattr(jc.models, name.lower())() if name.lower() in ("sir", "seir") else _from_file(name)
    )


def _simulator(model: Any, observe: Sequence[str], period: float | None) -> Any:
    if isinstance(model, jc.Compartments):
        return model.ode(list(observe) or "I", period=period)
    if isinstance(model, jc.Markov):
        raise click.UsageError("A Markov process needs --method if2 or --method pmcmc.")
    _refuse_compartment_options(observe, period)
    return model


def _process(model: Any, observe: Sequence[str], period: float | None) -> _Process:
    if isinstance(model, jc.Compartments):
        return _Process(lambda times: model.stochastic(times, list(observe) or "I", period=period))
    if not isinstance(model, jc.Markov):
        raise click.UsageError(
            "A particle filter needs a random process: for --model, give sir, seir, or a "
            "jc.Compartments or a jc.Markov in your file."
        )
    _refuse_compartment_options(observe, period)
    return _Process(lambda times: jc.Markov(model.initial, model.step, times, model.observe))


def _refuse_compartment_options(observe: Sequence[str], period: float | None) -> None:
    if observe or period:
        flag = "--observe" if observe else "--period"
        raise click.UsageError(f"{flag} is for compartment models. Leave it out.")


def _from_file(model: str) -> Any:
    file, _, name = model.rpartition(":")
    if not file.endswith(".py"):
        raise click.UsageError(f"--model should be sir, seir or FILE.py:FUNCTION; got {model!r}.")
    if not Path(file).is_file():
        raise click.UsageError(
            f"There is no file {file!r} for --model. Check the name and the folder."
        )
    sys.path.insert(0, str(Path(file).resolve().parent))  # as Python does for a script
    try:
        with output.others_to_stderr():
            names = runpy.run_path(file, run_name="jaxcal_model")
    except Exception as error:
        raise RuntimeError(f"{file} failed with {type(error).__name__}: {error}") from error
    if name not in names:
        own = [
            key
            for key, value in names.items()
            if getattr(value, "__module__", "") == "jaxcal_model"
        ]
        raise click.UsageError(f"{file} does not define {name!r}. It defines {listed(own)}.")
    return names[name]


def _method(name: str, noise: str) -> Any:
    if name == "bayes" and noise != "gaussian":
        output.note(f"With {noise} noise, bayes takes the model to be right; projected does not.")
        return jc.Bayes(None)
    return getattr(jc, METHODS[name])()


def _reproduction_number(p: dict[str, Any]) -> Any:
    return p["beta"] / p["gamma"]

"""What `--param` says of each parameter. A prior is looked up by name, and never run as code."""

import re
from collections.abc import Sequence
from typing import Any

import click

import jaxcal as jc
from jaxcal.cli.wording import reworded

# numpyro's name for each prior, and its arguments.
PRIORS = {
    "normal": ("Normal", "MEAN,SD"),
    "lognormal": ("LogNormal", "MEANLOG,SDLOG"),
    "halfnormal": ("HalfNormal", "SCALE"),
    "student_t": ("StudentT", "DF,LOCATION,SCALE"),
    "cauchy": ("Cauchy", "LOCATION,SCALE"),
    "halfcauchy": ("HalfCauchy", "SCALE"),
    "exponential": ("Exponential", "RATE"),
    "gamma": ("Gamma", "SHAPE,RATE"),
    "beta": ("Beta", "A,B"),
    "uniform": ("Uniform", "LOW,HIGH"),
    "loguniform": ("LogUniform", "LOW,HIGH"),
}
_FORMS = "NAME=LOW:HIGH, NAME=LOW:HIGH:log, NAME=VALUE, NAME=PRIOR(...) or NAME=LOW:HIGH:PRIOR(...)"


def read_parameters(given: Sequence[str]) -> dict[str, Any]:
    """The `parameters` of a problem."""
    parameters: dict[str, Any] = {}
    for text in given:
        name, _, rest = (part.strip() for part in text.partition("="))
        if name in parameters:
            raise click.UsageError(f"--param gives {name} twice. Remove one.")
        try:
            parameters[name] = _parameter(rest if name else "")
        except ValueError as error:
            raise click.UsageError(f"--param {text}: {reworded(str(error))}") from None
    return parameters


def _parameter(text: str) -> Any:
    parts = [part.strip() for part in text.split(":")]
    prior = _prior(parts.pop()) if "(" in parts[-1] else None
    is_log = parts[-1:] == ["log"]
    numbers = _numbers(parts[: len(parts) - is_log])
    if numbers is not None and len(numbers) == 1 and prior is None and not is_log:
        return numbers[0]
    if numbers is None or len(numbers) not in ((2,) if prior is None else (0, 2)):
        raise ValueError(f"it should be {_FORMS}.")
    return jc.Parameter(*numbers, log=is_log, prior=prior)


def _prior(text: str) -> Any:
    found = re.fullmatch(r"(\w+)\s*\((.*)\)", text)
    names = {name.replace("_", ""): name for name in PRIORS}
    if found is None or (name := names.get(found[1].lower().replace("_", ""))) is None:
        known = ", ".join(f"{name}({arguments})" for name, (_, arguments) in PRIORS.items())
        raise ValueError(f"the priors are {known}.")
    (family, arguments), numbers = PRIORS[name], _numbers(found[2].split(","))
    if numbers is None or len(numbers) != len(arguments.split(",")):
        raise ValueError(f"write {name}({arguments}), with numbers.")
    from numpyro import distributions  # slow to import

    try:
        return getattr(distributions, family)(*numbers, validate_args=True)
    except ValueError:
        raise ValueError(f"{name}({arguments}) cannot take these numbers.") from None


def _numbers(parts: list[str]) -> list[float] | None:
    try:
        return [float(part) for part in parts]
    except ValueError:
        return None

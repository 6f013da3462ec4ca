"""Running the calibrations that a command asks for."""

import warnings
from dataclasses import replace
from types import MappingProxyType
from typing import Any, NamedTuple

import click

import jaxcal as jc
from jaxcal.cli import matching, terminal
from jaxcal.cli.errors import explained
from jaxcal.cli.models import derived_quantities, read_model
from jaxcal.cli.observing import Observed, observed
from jaxcal.cli.options import Options
from jaxcal.cli.parameters import read_parameters
from jaxcal.cli.rows import Rows
from jaxcal.cli.statement import Stated, Statement
from jaxcal.cli.totals import totals_hints
from jaxcal.cli.wording import reworded


class Outcome(NamedTuple):
    """The fits, and the errors of those that failed, by label."""

    fits: dict[str, Any]
    errors: dict[str, Exception]


def read_statement(options: Options, parts: dict[str, Rows]) -> tuple[Statement, Observed]:
    """The model and its parameters, with what y is matched with."""
    parameters = read_parameters(options.param)
    derived = derived_quantities(options.model, parameters)
    statement = Statement(options, read_model(options.model), parameters, derived)
    seen = observed(statement, list(parts.values()))
    return replace(statement, observe=seen.names), seen


def calibrate(options: Options, parts: dict[str, Rows]) -> Outcome:
    """Fit each part's rows. If none can be fitted, this raises the first one's error."""
    statement, seen = read_statement(options, parts)
    method = statement.method(list(parts.values()))
    try:
        return _calibrate(statement, seen, parts, method)
    except TypeError as error:
        if "wrap it as jc.external" not in str(error):
            raise
    terminal.note("JAX cannot trace the model, so it runs in Python, with finite differences.")
    return _calibrate(replace(statement, model=jc.external(statement.model)), seen, parts, method)


def _calibrate(
    statement: Statement, seen: Observed, parts: dict[str, Rows], method: Any
) -> Outcome:
    each, errors = dict[str, Stated](), dict[str, Exception]()
    for label, rows in parts.items():
        try:
            each[label] = statement.stated(rows)
        except click.ClickException as error:
            errors[label] = error
    if not each:
        raise next(iter(errors.values()))
    if len({stated.clock.origin for stated in each.values()}) > 1:
        terminal.note("Each group counts time from its own first date. --origin sets one time 0.")
    fits, failures = _run(each, method, statement.options)
    for label, fit in fits.items():
        _annotate(fit, statement, seen, each[label])
    for label, failure in failures.items():
        errors[label] = click.ClickException(explained(failure, each[label].rows))
    return Outcome(fits, errors)


def _run(each: dict[str, Stated], method: Any, options: Options) -> Outcome:
    problems = {label: stated.problem for label, stated in each.items()}
    try:
        if options.by is None:
            return Outcome({"": jc.calibrate(problems[""], method, seed=options.seed)}, {})
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Calibration of")  # the command reports those itself
            fits: Any = jc.calibrate_many(problems, method, seed=options.seed)
    except ValueError as error:  # if all fail, it is the first one's
        raise click.ClickException(explained(error, next(iter(each.values())).rows)) from error
    return Outcome(dict(fits), dict(fits.errors))


def _annotate(fit: Any, statement: Statement, seen: Observed, stated: Stated) -> None:
    """Put the fit's warnings in the command's terms, after those of the command's own."""
    fit.summary()  # a command cannot be asked later for profiles, and they may move the fit
    found = [reworded(warning, stated.rows) for warning in fit.warnings]
    own = [*([seen.question] if seen.question else []), *stated.warnings]
    if statement.options.time_unit is None:
        own += stated.clock.unit_warnings()
    if not statement.options.cumulative and not any("--cumulative" in one for one in own + found):
        own += totals_hints(stated.rows)
    fit.warnings = own + found
    description = matching.described(statement, seen, stated)
    fit.diagnostics = MappingProxyType({**fit.diagnostics, matching.KEY: description})

"""Whether y is prevalence, the number in I, or incidence, the number that enter it.

The two are easily confused, and a fit to the wrong one can look sound while R0 is far off. So
without `--observe` the choice rests on evidence, and where that falls short the user is asked.
"""

import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import click
import numpy as np

import jaxcal as jc
from jaxcal.cli import terminal
from jaxcal.cli.clock import Clock
from jaxcal.cli.options import COUNT_NOISES
from jaxcal.cli.rows import Rows
from jaxcal.cli.statement import Statement
from jaxcal.cli.totals import hardly_fall

_INCIDENCE = {"new", "incidence", "incident", "onset", "onsets"}
_PREVALENCE = {"prevalence", "prevalent", "active", "current", "currently", "infectious", "bed"}
# A name with any other word, such as "New York" or "new_deaths", is no evidence.
_NEUTRAL = {"case", "cases", "infections", "infected", "confirmed", "positive", "positives"}
_NEUTRAL |= {"reported", "daily", "weekly", "count", "counts", "number", "n", "of", "in"}

_MARGIN = 1.25  # noise and rough populations can take a sum of counts somewhat past N
_MOST_TRIED = 4  # groups whose fits are compared
_LEAST_ROWS = 10
_WORSE, _EVIDENCE = 2.0, 20.0  # the least ratio of sums of squares, and n times its logarithm


class Observed(NamedTuple):
    """What y is matched with, and why. A question remains if the evidence did not settle it."""

    names: tuple[str, ...]
    reason: str | None = None
    question: str | None = None


def observed(statement: Statement, parts: Sequence[Rows]) -> Observed:
    """What the flags say; or else what the data show; or else what the user answers."""
    options = statement.options
    if not statement.has_compartments:
        return Observed(())
    if options.observe:
        return Observed(options.observe)
    if len(options.y) > 1 and statement.model.strata is None:
        raise click.UsageError("Say what each --y counts, with one --observe for each.")
    flows = _flows_into_i(statement)
    if not flows:
        return Observed(("I",), "nothing flows into I")
    if len(flows) > 1:
        return _asked(parts, flows)
    if options.cumulative or options.period:
        flag = "--cumulative" if options.cumulative else "--period"
        return Observed((flows[0],), f"{flag} is for counts of a flow")
    return _by_data(statement, parts, flows[0]) or _asked(parts, flows)


def _flows_into_i(statement: Statement) -> list[str]:
    """Their names. The user must choose if there is no I, or no one flow for running totals."""
    flows = statement.model.flows
    names = list(dict.fromkeys(flow.name for flow in flows if flow.target == "I"))
    has_i = any("I" in (flow.source, flow.target) for flow in flows)
    if not has_i or (statement.options.cumulative and len(names) != 1):
        raise click.UsageError(
            "Say with --observe what --y counts: a compartment, or one of the flows "
            f"{terminal.some(flow.name for flow in flows)}."
        )
    return names


def _by_data(statement: Statement, parts: Sequence[Rows], flow: str) -> Observed | None:
    is_named_flow = _is_named(parts[0].y, _INCIDENCE)
    if excess := _excess(statement, parts):
        # If the name says otherwise, N may be what is wrong.
        return None if is_named_flow else Observed(("I",), excess)
    if is_named_flow or _is_named(parts[0].y, _PREVALENCE):
        return Observed((flow if is_named_flow else "I",), "the column's name says so")
    largest = sorted(parts, key=lambda rows: -len(rows.y))[:_MOST_TRIED]
    verdicts = set[str | None]()
    for rows in largest:
        verdicts.add(_better_fit(statement, rows, flow))
        if None in verdicts or len(verdicts) > 1:
            return None
    best = str(verdicts.pop())
    return Observed((best,), f"that fits well, and {flow if best == 'I' else 'I'} does not")


def _is_named(columns: Iterable[Any], telling: set[str]) -> bool:
    """Whether each name holds a telling word, and otherwise only neutral ones."""
    each = [re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", str(name)) for name in columns]
    words = [{word.lower() for word in name} for name in each]
    return all(own & telling and own <= telling | _NEUTRAL for own in words)


def _excess(statement: Statement, parts: Sequence[Rows]) -> str | None:
    """Why y cannot be new cases, if they would be more than everyone."""
    population = statement.parameters.get("N", np.inf)
    population = getattr(population, "high", population)
    if not _is_entered_once(statement.model.flows):
        return None
    for rows in parts:
        clock = Clock.of(rows, statement.options, is_counted=True)
        counts = rows.y.groupby(clock.numbers.iloc[:, 0]).mean().sum(axis=1)
        # Counts that lie closer than their period overlap.
        shares = np.minimum(np.diff(counts.index, prepend=-np.inf) / (clock.period or 1), 1)
        if (total := counts @ shares) > _MARGIN * population:
            return f"as new cases it would sum to {total:,.0f}, and N is only {population:,.0f}"
    return None


def _is_entered_once(flows: Sequence[Any]) -> bool:
    """Whether nobody is born, and nobody who leaves I can return to it."""
    after: set[str] = set()
    for _ in flows:
        after |= {flow.target for flow in flows if flow.source in {"I", *after}}
    return "I" not in after and all(flow.source is not None for flow in flows)


def _better_fit(statement: Statement, rows: Rows, flow: str) -> str | None:
    """The one of I and the flow that leaves only noise, where the other fits far worse."""
    if rows.y.count().min() < _LEAST_ROWS:
        return None
    # A mistake in the problem is explained by the fit itself.
    with suppress(TypeError, ValueError, click.ClickException):
        residuals = {name: _residuals(statement, rows, name) for name in ("I", flow)}
        squares = {name: np.nanmean(own**2) for name, own in residuals.items()}
        best, worst = sorted(squares, key=squares.__getitem__)
        ratio, count = squares[worst] / (squares[best] + 1e-300), len(residuals[best])
        if ratio > _WORSE and count * np.log(ratio) > _EVIDENCE and _is_noise(residuals[best]):
            return best
    return None


def _residuals(statement: Statement, rows: Rows, name: str) -> np.ndarray:
    """About the ODE's best fit, in the order of x, on a scale where their variance is even."""
    options = replace(statement.options, method=None)
    problem = replace(statement, options=options, observe=(name,)).stated(rows).problem
    fixed = {key: value for key, value in statement.parameters.items() if isinstance(value, float)}
    estimate = fixed | jc.estimate(problem, jc.MaximumLikelihood())
    means = np.reshape(problem.simulator(problem.x, estimate), rows.y.shape)
    y = np.where(rows.signs == "", rows.y, np.nan)
    if options.noise == "lognormal":
        y, means = np.log(y), np.log(np.maximum(means, 1e-300))
    elif options.noise in COUNT_NOISES:
        y, means = np.sqrt(y), np.sqrt(np.maximum(means, 0))
    return (y - means)[np.argsort(problem.x)]


def _is_noise(residuals: np.ndarray) -> bool:
    """Whether neighbours are uncorrelated, by a one-sided test at 5% on the lag-1 correlation."""
    correlation = np.nansum(residuals[1:] * residuals[:-1]) / (np.nansum(residuals**2) + 1e-300)
    return bool(correlation < 1.645 / np.sqrt(np.sum(~np.isnan(residuals))))


def _asked(parts: Sequence[Rows], flows: list[str]) -> Observed:
    question = (
        f"Does {terminal.some(parts[0].y)} count those who are infectious at the time "
        "(prevalence), or the new cases in each period (incidence)?"
    )
    if terminal.can_ask():
        answers = {"prevalence": "I"} | {"incidence" if len(flows) == 1 else f: f for f in flows}
        choice = click.Choice(list(answers), case_sensitive=False)
        answer = click.prompt(terminal.printable(question), type=choice, err=True)
        return Observed((answers[answer],), "you said so")
    remedy = "Say which, with --observe I" + "".join(f" or --observe '{flow}'" for flow in flows)
    if all(map(hardly_fall, parts)):
        remedy += "; or, if it is a running total, give --cumulative"
    doubt = f"{question} The data do not settle it, and this fit takes prevalence. {remedy}."
    return Observed(("I",), "that is the default", doubt)

"""From an optimum to a `Fit`."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from jaxcal.inference import roughness
from jaxcal.inference.analysis import Analysis
from jaxcal.inference.criterion import ScoreCovariance, count_noise, named_sds
from jaxcal.inference.diagnostics import Diagnostics
from jaxcal.inference.optimum import Optimum
from jaxcal.inference.roughness import Drawn
from jaxcal.inference.simulator_checks import failure_warnings
from jaxcal.numerics.arrays import Array
from jaxcal.numerics.checks import listed
from jaxcal.results.covariance import Covariance
from jaxcal.results.fit import Fit
from jaxcal.results.intervals import Intervals, ScaleInterval, Wald
from jaxcal.results.prediction import NoiseLevel
from jaxcal.results.profile import Profiler, Stop
from jaxcal.results.walking import Walker

# The 95% point of the likelihood ratio for the position of a step, over chi-square's (Hansen 2000).
_STEP_ALLOWANCE = 7.35 / 3.84
_LEAST_DOF = 0.1  # below it, draws from a t law overflow


def infer(title: str, analysis: Analysis, progress: bool | None) -> Fit:
    criterion, optimum, noise, spread, _, doubts, of_emulator, _ = analysis
    scales = _scale_intervals(named_sds(noise.scale) if criterion.reports_sds else {}, noise)
    intervals = _intervals(analysis, scales)
    failures, is_stopped = failure_warnings(optimum, doubts.search)
    symptoms = [
        *doubts.warnings(),
        *_interval_warnings(intervals, spread, doubts),
        *spread.warnings,
    ]
    diagnostics = doubts.diagnostics() | _diagnostics(analysis) | spread.diagnostics
    if drawn := [name for name, one in intervals.profilers.items() if isinstance(one, Drawn)]:
        diagnostics["from_draws"] = tuple(drawn)
    if of_emulator is not None:
        diagnostics["emulator_share"] = _variance_shares(intervals, analysis.emulator_covariance())
    return Fit(
        method=title,
        problem=criterion.problem,
        uncertainty=intervals,
        predictor=analysis.predictor(optimum.point),
        warnings=[*failures, *analysis.simulator_warnings(), *([] if is_stopped else symptoms)],
        diagnostics=diagnostics,
        walker=Walker(
            progress, criterion.descent_seconds, partial(_refit, title, analysis, progress)
        ),
    )


def _refit(title: str, analysis: Analysis, progress: bool | None, point: np.ndarray) -> Fit | None:
    better = analysis.improved(point)
    return better and infer(title, better, progress)


def _intervals(analysis: Analysis, scales: dict[str, Wald]) -> Intervals:
    _, optimum, _, spread, covariance, doubts, *_ = analysis
    walds, profilers, gradients, profiled = {}, dict[str, Any](), {}, set()
    optima, stepwise = [Stop(optimum.point, optimum.loss), *doubts.others], doubts.stepwise
    steps = roughness.plausible_steps(covariance, spread.dof)
    for name, value in optimum.problem._quantities(optimum.point).items():
        gradient, parameter = optimum.gradient(name, optimum.point), optimum.problem._free.get(name)
        if parameter is None and roughness.is_rough(optimum, steps, name, gradient):
            followed = [profilers[n] for n in doubts.names if doubts.irregular and n in profilers]
            walds[name], drawn = _from_draws(analysis, name, followed)
            if drawn is not None:
                profilers[name] = drawn
                profiled.add(name)
            continue
        gradients[name] = gradient
        stderr, response = float(covariance.sd(gradient)), covariance.response(gradient)
        dof = min(spread.dof, spread.dof_along(response))
        walds[name] = Wald.of(parameter, value, stderr, dof)
        is_stepwise = bool(np.any(gradient[stepwise]))
        unit = doubts.loss_unit(response) * (_STEP_ALLOWANCE if is_stepwise else 1.0)
        if np.isfinite(unit) and np.isfinite(value) and np.all(np.isfinite(gradient)):
            profilers[name] = Profiler(optimum, name, optima, unit, stderr, is_stepwise)
            if is_stepwise:
                walds[name] = replace(walds[name], stderr=profilers[name].implied_stderr())
            is_bent = doubts.is_skewed or _is_curved(optimum, covariance, name, gradient)
            if doubts.irregular or is_bent:
                profiled.add(name)
    return Intervals(walds | scales, profilers, covariance, gradients, doubts.irregular, profiled)


def _from_draws(
    analysis: Analysis, name: str, followed: list[Profiler]
) -> tuple[Wald, Drawn | None]:
    optimum, covariance = analysis.optimum, analysis.covariance
    responses = (covariance.response(axis) for axis in np.eye(len(optimum.point)))
    dof = min(analysis.spread.dof, *map(analysis.spread.dof_along, responses))
    if dof < _LEAST_DOF:
        return Wald.of(None, optimum.value(name, optimum.point), np.inf, dof), None
    points = roughness.draws(optimum, covariance, dof)
    values = np.sort([optimum.value(name, point) for point in points])
    values = values[~np.isnan(values)]
    stderr = np.inf if analysis.doubts.ridges else np.std(values, ddof=1)
    wald = Wald.of(None, optimum.value(name, optimum.point), stderr, dof)
    return wald, Drawn(optimum, name, values, dof, followed)


def _variance_shares(intervals: Intervals, alone: Covariance) -> dict[str, float]:
    """By name, the share of the variance that comes from this part of the covariance."""
    whole = intervals.covariance
    with np.errstate(all="ignore"):
        return {n: float((alone.sd(g) / whole.sd(g)) ** 2) for n, g in intervals.gradients.items()}


def _is_curved(optimum: Optimum, covariance: Covariance, name: str, gradient: Array) -> bool:
    """Whether a derived quantity bends, within two standard errors, past what a slope describes."""
    stderr = covariance.sd(gradient)
    if name in optimum.space.names or not 0 < stderr < np.inf:
        return False
    step = 2 * covariance.between(np.eye(len(gradient))) @ gradient / stderr
    ends = np.clip(optimum.point + np.array([step, -step]), *optimum.space.box)
    linear = optimum.value(name, optimum.point) + (ends - optimum.point) @ gradient
    return not np.all(np.abs([optimum.value(name, end) for end in ends] - linear) < stderr)


def _scale_intervals(sds: dict[str, Array], noise: NoiseLevel) -> dict[str, Wald]:
    return {
        name: ScaleInterval(float(sd), float(sd / np.sqrt(2 * df)) if df > 0 else np.inf, float(df))
        for (name, sd), df in zip(sds.items(), noise.dof, strict=False)
    }


def _interval_warnings(
    intervals: Intervals, spread: ScoreCovariance, doubts: Diagnostics
) -> list[str]:
    names = list(doubts.names)
    if not spread.dof > 0:
        no_residuals = (
            f"There are no more observations than parameters, so nothing shows how uncertain "
            f"{listed(names)} are. Add data, or fix a parameter."
        )
        return [] if spread.explains_no_dof else [no_residuals]
    warnings = [
        f"{name} or its derivative is not finite at the estimate. Check its definition in derived=."
        for name, wald in intervals.walds.items()
        if not np.isfinite(wald.estimate) or np.isnan(wald.stderr)
    ]
    vague = [n for n in names if intervals.walds[n].interval(0.95) == intervals.walds[n].bounds]
    if vague and not doubts.irregular:
        warnings.append(
            f"The interval of {listed(vague)} fills the bounds, so the data add little to them. "
            "Add data, or widen the bounds."
        )
    return warnings


def _diagnostics(analysis: Analysis) -> dict[str, Any]:
    ends = analysis.optimum.found.ends
    return {
        "loss": analysis.optimum.loss,
        "start_losses": tuple(ends.loss[ends.evaluations > 0].tolist()),
        **analysis.doubts.search.diagnostics(),
        **count_noise(analysis.noise),
    }

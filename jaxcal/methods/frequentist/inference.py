"""From an optimum to a `Fit`."""

from typing import Any

import numpy as np

from jaxcal.methods.frequentist.analysis import Analysis
from jaxcal.methods.frequentist.criterion import Spread, count_noise, named_sds
from jaxcal.methods.frequentist.doubts import Doubts
from jaxcal.methods.frequentist.optimum import Optimum
from jaxcal.numerics.arrays import Array
from jaxcal.numerics.checks import listed
from jaxcal.results.covariance import Covariance
from jaxcal.results.fit import Fit
from jaxcal.results.intervals import Intervals, ScaleInterval, Wald
from jaxcal.results.prediction import NoiseLevel
from jaxcal.results.profile import Profiler, Stop


def infer(title: str, analysis: Analysis) -> Fit:
    criterion, optimum, noise, spread, covariance, doubts, of_emulator = analysis
    scales = _scale_intervals(named_sds(noise.scale) if criterion.reports_sds else {}, noise)
    intervals = _intervals(optimum, covariance, spread, doubts, scales)
    warnings = [
        *doubts.warnings(intervals.walds),
        *_interval_warnings(intervals, spread, doubts),
        *spread.warnings,
        *analysis.simulator_warnings(),
    ]
    diagnostics = doubts.diagnostics() | _diagnostics(optimum, noise) | spread.diagnostics
    if of_emulator is not None:
        diagnostics["emulator_share"] = _variance_shares(intervals, of_emulator)
    return Fit(
        method=title,
        problem=criterion.problem,
        uncertainty=intervals,
        predictor=analysis.predictor(optimum.point),
        warnings=warnings,
        diagnostics=diagnostics,
    )


def _intervals(
    optimum: Optimum,
    covariance: Covariance,
    spread: Spread,
    doubts: Doubts,
    scales: dict[str, Wald],
) -> Intervals:
    walds, profilers, gradients, profiled = {}, {}, {}, set()
    optima = [Stop(optimum.point, optimum.loss), *doubts.others]
    for name, value in optimum.problem._quantities(optimum.point).items():
        gradient = gradients[name] = optimum.gradient(name, optimum.point)
        stderr, response = float(covariance.sd(gradient)), covariance.inverse @ gradient
        freedom = min(spread.freedom, spread.freedom_along(response))
        walds[name] = Wald.of(optimum.problem._free.get(name), value, stderr, freedom)
        unit = doubts.loss_unit(response)
        if np.isfinite(unit) and np.isfinite(value) and np.all(np.isfinite(gradient)):
            profilers[name] = Profiler(optimum, name, optima, unit, stderr)
            if doubts.irregular or _is_curved(optimum, covariance, name, gradient):
                profiled.add(name)
    return Intervals(walds | scales, profilers, covariance, gradients, doubts.irregular, profiled)


def _variance_shares(intervals: Intervals, part: np.ndarray) -> dict[str, float]:
    """By name, the share of the variance that comes from this part of the gradient's."""
    whole, alone = intervals.covariance, Covariance(intervals.covariance.hessian, part)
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
        for (name, sd), df in zip(sds.items(), noise.freedom, strict=False)
    }


def _interval_warnings(intervals: Intervals, spread: Spread, doubts: Doubts) -> list[str]:
    names = list(doubts.names)
    if not spread.freedom > 0:
        no_residuals = (
            f"There are no more observations than parameters, so nothing shows how uncertain "
            f"{listed(names)} are. Add data, or fix a parameter."
        )
        return [] if spread.explains_no_freedom else [no_residuals]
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


def _diagnostics(optimum: Optimum, noise: NoiseLevel) -> dict[str, Any]:
    screening, ends = optimum.found.screening, optimum.found.ends
    return {
        "loss": optimum.loss,
        "start_losses": tuple(ends.loss[: optimum.starts].tolist()),
        "simulations": int(screening.evaluations.sum() + ends.evaluations.sum()),
        "rejected": int(screening.rejected.sum() + ends.rejected.sum()),
        **count_noise(noise),
    }

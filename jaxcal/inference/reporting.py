"""A `Fit` from plain draws, or from an estimate and its covariance."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxcal.emulators.emulator import Emulator
from jaxcal.inference.criterion import noise_from_residuals
from jaxcal.inference.sampling.mixing import mixing
from jaxcal.inference.sampling.sampler import thinned
from jaxcal.numerics.arrays import epsilon
from jaxcal.numerics.checks import listed
from jaxcal.problem.problem import Problem
from jaxcal.problem.stochastic import StochasticProblem
from jaxcal.results.covariance import Covariance, Curvature
from jaxcal.results.curves import DrawnCurve, PointCurve
from jaxcal.results.fit import Fit
from jaxcal.results.intervals import Intervals, Wald
from jaxcal.results.posterior import Posterior
from jaxcal.results.prediction import PredictedStatistics, Predictor


def fit_from_samples(
    problem: Problem | StochasticProblem,
    samples: Mapping[str, Any],
    *,
    method: str,
    warnings: Sequence[str] = (),
    diagnostics: Mapping[str, Any] | None = None,
) -> Fit:
    """A `Fit` from your own sampler, with derived quantities, R-hat and effective sample sizes.

    Args:
        problem: What was calibrated.
        samples: Equally weighted draws of each free parameter: `(draws,)` or `(chains, draws)`.
            Other names are left out.
        method: The title of the report.
        warnings: Your own sentences on what makes the fit doubtful.
        diagnostics: Your own facts about the run.
    """
    free = {name: np.atleast_2d(one) for name, one in _free_values(problem, samples).items()}
    shape = next(iter(free.values())).shape
    if len(shape) != 2 or shape[1] < 4 or any(one.shape != shape for one in free.values()):
        raise ValueError(
            "samples must hold arrays of one shape, (draws,) or (chains, draws), with at least 4 "
            "draws."
        )
    chains, points = free | problem._derive_each(free), _points(problem, free)
    checks, doubts = mixing(chains, {})
    return Fit(
        method=method,
        problem=problem,
        uncertainty=Posterior(chains, shape[0] * shape[1]),
        predictor=_predictor(problem, thinned(points), None),
        warnings=[*doubts, *warnings, *_emulator_warnings(problem)],
        diagnostics=checks | dict(diagnostics or {}),
    )


def fit_from_estimate(
    problem: Problem | StochasticProblem,
    estimate: Mapping[str, Any],
    covariance: Any,
    *,
    method: str,
    warnings: Sequence[str] = (),
    diagnostics: Mapping[str, Any] | None = None,
) -> Fit:
    """A `Fit` from your own estimator, with normal intervals and derived quantities.

    Args:
        problem: What was calibrated.
        estimate: A number for each free parameter. Other names are left out.
        covariance: Of those estimates, in the order of the problem's parameters.
        method, warnings, diagnostics: As for `fit_from_samples`.
    """
    free, space = _free_values(problem, estimate), problem._space
    matrix, count = np.atleast_2d(np.asarray(covariance, float)), len(free)
    is_square = matrix.shape == (count, count) and np.all(np.isfinite(matrix))
    if any(map(np.ndim, free.values())) or not is_square or np.any(Curvature(matrix).flat):
        raise ValueError(
            f"estimate must hold one number each for {listed(free)}, and covariance must be a "
            f"positive definite {count} by {count} matrix in that order."
        )
    point, slopes = _points(problem, free), space.unit * np.where(space.log, [*free.values()], 1.0)
    information = Curvature(matrix / np.outer(slopes, slopes)).inverse()
    on_bound = [name for name, value in free.items() if value in problem._free[name]._bounds]
    intervals = normal_intervals(problem, point, information, bool(on_bound))
    doubts = [f"{name} is on a bound, so its interval may mislead. Widen it." for name in on_bound]
    return Fit(
        method=method,
        problem=problem,
        uncertainty=intervals,
        predictor=_predictor(problem, point[None], intervals.covariance),
        warnings=[*doubts, *warnings, *_emulator_warnings(problem)],
        diagnostics={"converged": True, **(diagnostics or {})},
    )


def normal_intervals(
    problem: Problem | StochasticProblem,
    point: np.ndarray,
    information: np.ndarray,
    irregular: bool,
) -> Intervals:
    """By the delta method, from the inverse covariance of a point in search space."""
    covariance = Covariance(Curvature(information), information)
    steps = np.diag(epsilon() ** (1 / 3) * np.maximum(np.abs(point), 1e-2))
    above, below = (np.clip(point + side * steps, *problem._space.box) for side in (1, -1))
    at_above, at_below = problem._quantities_of_each(above), problem._quantities_of_each(below)
    gradients = {n: (at_above[n] - at_below[n]) / np.diag(above - below) for n in at_above}
    walds = {
        name: Wald.of(problem._free.get(name), value, covariance.sd(gradients[name]), np.inf)
        for name, value in problem._quantities(point).items()
    }
    return Intervals(walds, {}, covariance, gradients, irregular, set())


def _free_values(
    problem: Problem | StochasticProblem, given: Mapping[str, Any]
) -> dict[str, np.ndarray]:
    if missing := [name for name in problem._free if name not in given]:
        raise ValueError(f"There is no value for {listed(missing)}. Give every free parameter.")
    values = {name: np.asarray(given[name], float) for name in problem._free}
    for name, one in problem._free.items():
        if not np.all((values[name] >= one.low) & (values[name] <= one.high)):
            raise ValueError(f"A value of {name} is NaN, or outside its bounds {one._bounds}.")
    return values


def _points(problem: Problem | StochasticProblem, free: dict[str, np.ndarray]) -> np.ndarray:
    return problem._space.point(np.stack(list(free.values()), axis=-1))


def _predictor(
    problem: Problem | StochasticProblem, points: np.ndarray, covariance: Covariance | None
) -> Predictor | PredictedStatistics:
    """The simulator is taken to be right, and the noise comes from its residuals."""
    if not isinstance(problem, Problem):
        nothing = np.zeros((0, len(problem._labels)))
        return PredictedStatistics(problem._labels, problem._statistics, nothing)
    model, data = problem._model_at(problem.x), problem._observations
    curve: Any = DrawnCurve(model, points)
    if covariance is not None:
        curve = PointCurve(model, points[0], len(problem.x), covariance, None)
    noise = noise_from_residuals(problem, data, curve(problem.x, data.size)[0])
    return Predictor(problem._inputs, curve, noise)


def _emulator_warnings(problem: Problem | StochasticProblem) -> list[str]:
    if not isinstance(problem._simulator, Emulator):
        return []
    return [
        f"Unless this method allows for the emulator's error, the intervals of "
        f"{listed(problem._free)} are too narrow. Compare with jc.L2(), which does."
    ]

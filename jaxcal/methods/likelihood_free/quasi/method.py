"""The method: simulated quasi-likelihood (Baaske, Ballani and van den Boogaart 2014)."""

from collections.abc import Sequence
from dataclasses import replace
from typing import ClassVar

import numpy as np

from jaxcal.inference.method import Method
from jaxcal.inference.particles.experiment import experiment
from jaxcal.inference.refusals import refuse_random_effects, refuse_whole_numbers
from jaxcal.methods.likelihood_free.quasi.report import report
from jaxcal.methods.likelihood_free.quasi.search import Search, refuse_too_few
from jaxcal.methods.likelihood_free.quasi.variance import VARIANCES
from jaxcal.numerics.checks import one_of, positive_number, whole_number
from jaxcal.parameters.parameter import Parameter
from jaxcal.problem.dataset import DataSpec
from jaxcal.problem.problem import Problem
from jaxcal.problem.spec import ProblemSpec, spec_of
from jaxcal.problem.stochastic import StochasticProblem
from jaxcal.results.fit import Fit

_LONG_TAIL = 20  # times the median


class QuasiLikelihood(Method):
    """An estimate, its standard errors and a test of fit, from a few hundred simulations.

    It kriges the mean of each statistic, and solves the quasi-score equation on those surfaces. It
    needs at least as many statistics as parameters, and a test needs more.

    Args:
        max_simulations: A hard limit. A quarter goes to the test and the bootstrap.
        replicates: Simulations at each design point. The default gives about 32 points.
        criterion: `"quasi_deviance"`, for a root of the score; or `"mahalanobis"`, for the least
            distance.
        variance: How the points' covariances give the variance matrix: their `"cholesky"` or
            `"log"` mean; `"weighted_cholesky"` or `"weighted_log"`, near the estimate; or
            `"kriging"`.
        prediction_error: What is added to it for the surfaces' own error: the `"kriging"` variance,
            the `"jackknife"` or `"rmse"` of leaving points out, or the `"max"` of the first two.
        rule: Near a root, choose the next point by its `"score"`, or by the `"trace"` of its error.
        weights: For the score rule, numbers from 0 (fill gaps) to 1 (stay near the root), used in
            turn. By default the weight adapts.
        tolerance: Stop once the score's kriging error is this small a share of its variance.
        step_tolerance: Stop once the estimate moves by less than this many standard errors.
    """

    _title: ClassVar[str] = "Simulated quasi-likelihood"
    max_simulations: int
    replicates: int | None
    criterion: str
    variance: str
    prediction_error: str
    rule: str
    weights: tuple[float, ...] | None
    tolerance: float
    step_tolerance: float

    def __init__(
        self,
        max_simulations: int = 1000,
        *,
        replicates: int | None = None,
        criterion: str = "quasi_deviance",
        variance: str = "weighted_cholesky",
        prediction_error: str = "kriging",
        rule: str = "score",
        weights: float | Sequence[float] | None = None,
        tolerance: float = 0.002,
        step_tolerance: float = 0.001,
    ) -> None:
        self.max_simulations = whole_number("max_simulations", max_simulations)
        self.replicates = None if replicates is None else whole_number("replicates", replicates)
        self.criterion = one_of("criterion", criterion, ["quasi_deviance", "mahalanobis"])
        self.variance = one_of("variance", variance, VARIANCES)
        errors = ["kriging", "jackknife", "rmse", "max"]
        self.prediction_error = one_of("prediction_error", prediction_error, errors)
        self.rule = one_of("rule", rule, ["score", "trace"])
        self.weights = None if weights is None else tuple(map(float, np.atleast_1d(weights)))
        if self.weights is not None:
            if rule == "trace":
                raise ValueError("Only rule='score' has weights: leave weights= out.")
            if not self.weights or not all(0 <= weight <= 1 for weight in self.weights):
                raise ValueError(f"weights must be numbers from 0 to 1; got {weights!r}.")
        self.tolerance = positive_number("tolerance", tolerance)
        self.step_tolerance = positive_number("step_tolerance", step_tolerance)

    def run(self, problem: Problem | StochasticProblem, *, seed: int, progress: bool | None) -> Fit:
        spec = spec_of(problem)
        refuse_whole_numbers(self, spec)
        refuse_random_effects(
            "QuasiLikelihood", spec, "jc.SequentialABC(), or jc.MaximumLikelihood()"
        )
        spec = spec.with_datasets(list(map(_with_known_noise, spec.datasets)))
        spec = spec.with_reports(_with_known_noise(spec.reports)) if spec.reports else spec
        spec = spec.with_parameters(_on_the_log_scale(spec))
        with experiment(spec, self._title, self.max_simulations, seed, progress) as lab:
            refuse_too_few(len(lab.observed), spec.space.names, [])
            search = Search(self, lab, np.random.default_rng(seed))
            _ = spec.shapes  # a faulty derived quantity fails before the wait
            try:
                search.start()
                stopped_by = search.refine()
                search.finish()
            except KeyboardInterrupt:
                if not search.roots:
                    raise
                stopped_by = "an interrupt"
        return report(self._title, search, stopped_by)


def _on_the_log_scale(problem: ProblemSpec) -> dict[str, Parameter]:
    """Those with a long upper tail, which would otherwise take nearly all of the design."""
    space, (low, high) = problem.space, problem.space.bounds
    is_long = space.table[:, -1] > _LONG_TAIL * np.median(space.table, axis=1)
    is_long &= (low >= 0) & (high == np.inf) & (space.start != 0) & ~np.array(space.log)
    places = space.shapes.slices
    return {
        n: replace(one, log=True) for n, one in problem.free.items() if np.all(is_long[places[n]])
    }


def _with_known_noise(dataset: DataSpec) -> DataSpec:
    """Means say nothing of the noise. Counts are taken as they stand, and the test checks that."""
    if dataset.noise.estimated and not dataset.noise.family.is_quasi:
        raise ValueError(
            "QuasiLikelihood simulates the noise, so it needs its level, as in "
            "noise=jc.noise.Gaussian(sd=0.2). To estimate the level, use jc.MaximumLikelihood(), "
            "or jc.IteratedFiltering() for a random process."
        )
    return replace(dataset, has_dispersion=False)

"""What a finished search shows. Confidence intervals follow from it, and samplers start from it."""

from typing import NamedTuple

import numpy as np

from jaxcal.emulators.emulator import Emulator
from jaxcal.inference.criterion import Criterion
from jaxcal.inference.data_checks import data_warnings
from jaxcal.inference.diagnostics import Diagnostics
from jaxcal.inference.emulation import emulator_variance, emulator_warnings
from jaxcal.inference.optimum import Optimum
from jaxcal.inference.residuals import residuals_about
from jaxcal.inference.score import ScoreCovariance
from jaxcal.inference.searching import Record
from jaxcal.inference.simulator_checks import simulator_warnings
from jaxcal.numerics.optimise.exploration import rough_losses
from jaxcal.results.covariance import Sandwich
from jaxcal.results.curves import PointCurve
from jaxcal.results.noise_level import NoiseLevel
from jaxcal.results.prediction import Predictor


class Analysis(NamedTuple):
    """An optimum, with its uncertainty.

    Attributes:
        noise: Of each data set.
        of_emulator: The emulators' part of the score's variance, if there are any.
    """

    criterion: Criterion
    optimum: Optimum
    noise: list[NoiseLevel]
    score: ScoreCovariance
    covariance: Sandwich
    diagnostics: Diagnostics
    of_emulator: np.ndarray | None
    seed: int

    def simulator_warnings(self) -> list[str]:
        model, point = self.optimum.model, self.optimum.point
        of_emulators = emulator_warnings(model, point) if self.of_emulator is not None else []
        return simulator_warnings(self.criterion.problem, self.optimum) + of_emulators

    def data_warnings(self) -> list[str]:
        warnings = []
        for k, term in enumerate(self.criterion.terms):
            dataset = term.dataset
            if dataset.noise.function is None:
                means = dataset.noise.compared(self.criterion.at_rows(self.optimum, k)[0])
                both = (residuals_about(dataset, one) for one in (means, term.reality(means)))
                warnings += dataset.about(data_warnings(dataset, *both))
        return warnings

    def predictors(self, point: np.ndarray | None = None) -> list[Predictor]:
        """For each data set: at the estimate, or at this point."""
        criterion, (whole, covariance) = self.criterion, self.optimum.whole(self.covariance)
        point = criterion.model.own(whole.point if point is None else point)
        covariance, predictors = covariance.first(len(point)), []
        for k, term in enumerate(criterion.terms):
            model, rows = self.optimum.model.models[k], len(self.optimum.model.xs[k])
            curve = PointCurve(model, point, rows, covariance, term.correction)
            predictors.append(Predictor(term.dataset.inputs, curve, self.noise[k]))
        return predictors

    def emulator_covariance(self) -> Sandwich:
        """The part of `covariance` that is due to the emulators."""
        assert self.of_emulator is not None
        return self.optimum.covariance(self.of_emulator, self.score.observed_curvature)

    def improved(self, point: np.ndarray) -> "Analysis | None":
        """The analysis of the optimum that lies below this point, if that is a better one."""
        other = analyse(self.criterion.improved(point), self.seed)
        return other if other.optimum.loss < self.optimum.loss else None

    def rough_losses(self, points: np.ndarray) -> np.ndarray:
        """The losses that the search screens by. They are infinite where the simulator fails."""
        return rough_losses(self.criterion.objective, self.criterion.territory, points)


def analyse(criterion: Criterion, seed: int) -> Analysis:
    optimum, search = criterion.optimum(), Record.of(criterion.explored, criterion.territory)
    noise = criterion.noise_levels(optimum)
    score, of_emulator = criterion.score(optimum, noise, seed), None
    variance = score.variance if score.dof > 0 else np.full_like(score.variance, np.nan)
    models = optimum.model.models
    emulators = {
        k: id(m.simulator) for k, m in enumerate(models) if isinstance(m.simulator, Emulator)
    }
    if emulators:
        # The variance of a sum of k errors of one emulator is at most k times the sum of theirs.
        added = sum(
            [*emulators.values()].count(which)
            * emulator_variance(models[k], optimum.point, criterion.sensitivity(optimum, k))
            for k, which in emulators.items()
        )
        of_emulator = optimum.axes.T @ added @ optimum.axes
        variance = variance + of_emulator
    covariance = optimum.covariance(variance, score.observed_curvature)
    diagnostics = Diagnostics(optimum, covariance, search)
    if diagnostics.irregular and np.ndim(score.fragility):
        covariance = optimum.covariance(variance + score.fragility, score.observed_curvature)
        diagnostics = Diagnostics(optimum, covariance, search)
    return Analysis(criterion, optimum, noise, score, covariance, diagnostics, of_emulator, seed)

"""What a finished search shows. Confidence intervals follow from it, and samplers start from it."""

from typing import NamedTuple

import numpy as np

from jaxcal.emulators.emulator import Emulator
from jaxcal.inference.criterion import Criterion, ScoreCovariance
from jaxcal.inference.diagnostics import Diagnostics
from jaxcal.inference.emulation import emulator_variance, emulator_warnings
from jaxcal.inference.optimum import Optimum
from jaxcal.inference.searching import Record
from jaxcal.inference.simulator_checks import simulator_warnings
from jaxcal.numerics.optimise.exploration import rough_losses
from jaxcal.results.covariance import Covariance
from jaxcal.results.curves import PointCurve
from jaxcal.results.prediction import NoiseLevel, Predictor


class Analysis(NamedTuple):
    criterion: Criterion
    optimum: Optimum
    noise: NoiseLevel
    spread: ScoreCovariance
    covariance: Covariance
    doubts: Diagnostics
    of_emulator: np.ndarray | None  # its part of the gradient's variance, along the optimum's axes
    seed: int

    def simulator_warnings(self) -> list[str]:
        warnings = simulator_warnings(self.optimum)
        if self.of_emulator is None:
            return warnings
        return warnings + emulator_warnings(
            self.optimum.problem, self.optimum.x, self.optimum.point
        )

    def predictor(self, point: np.ndarray) -> Predictor:
        criterion, rows = self.criterion, len(self.criterion.x)
        curve = PointCurve(criterion.model, point, rows, self.covariance, criterion.correction)
        return Predictor(criterion.problem._inputs, curve, self.noise)

    def emulator_covariance(self) -> Covariance:
        """The part of `covariance` that is due to the emulator."""
        assert self.of_emulator is not None
        return self.optimum.covariance(self.of_emulator, self.spread.observed_curvature)

    def improved(self, point: np.ndarray) -> "Analysis | None":
        """The analysis of the optimum that lies below this point, if that is a better one."""
        other = analyse(self.criterion.improved(point), self.seed)
        return other if other.optimum.loss < self.optimum.loss else None

    def rough_losses(self, points: np.ndarray) -> np.ndarray:
        """The losses that the search screens by. They are infinite where the simulator fails."""
        return rough_losses(self.criterion.objective, self.criterion.territory, points)


def analyse(criterion: Criterion, seed: int) -> Analysis:
    problem, optimum = criterion.problem, criterion.optimum()
    search = Record.of(criterion.explored, criterion.territory)
    noise = criterion.noise_level(lambda: optimum.values)
    spread, of_emulator = criterion.spread(optimum, noise, seed), None
    variance = spread.variance if spread.dof > 0 else np.full_like(spread.variance, np.nan)
    if isinstance(problem.simulator, Emulator):
        added = emulator_variance(problem, optimum.point, criterion.sensitivity(optimum))
        of_emulator = optimum.axes.T @ added @ optimum.axes
        variance = variance + of_emulator
    covariance = optimum.covariance(variance, spread.observed_curvature)
    doubts = Diagnostics(optimum, covariance, search)
    if doubts.irregular and spread.fragility is not None:
        covariance = optimum.covariance(variance + spread.fragility, spread.observed_curvature)
        doubts = Diagnostics(optimum, covariance, search)
    return Analysis(criterion, optimum, noise, spread, covariance, doubts, of_emulator, seed)

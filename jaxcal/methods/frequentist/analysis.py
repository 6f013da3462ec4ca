"""What a finished search shows. Confidence intervals follow from it, and samplers start from it."""

from typing import NamedTuple

import numpy as np

from jaxcal.emulators.emulator import Emulator
from jaxcal.methods.frequentist.criterion import Criterion, Spread
from jaxcal.methods.frequentist.doubts import Doubts
from jaxcal.methods.frequentist.emulation import emulator_variance, emulator_warnings
from jaxcal.methods.frequentist.optimum import Optimum
from jaxcal.methods.frequentist.simulator_checks import simulator_warnings
from jaxcal.results.covariance import Covariance
from jaxcal.results.curves import PointCurve
from jaxcal.results.prediction import NoiseLevel, Predictor


class Analysis(NamedTuple):
    criterion: Criterion
    optimum: Optimum
    noise: NoiseLevel
    spread: Spread
    covariance: Covariance
    doubts: Doubts
    of_emulator: np.ndarray | None  # its part of the variance of the loss's gradient

    def simulator_warnings(self) -> list[str]:
        warnings = simulator_warnings(self.optimum)
        if self.of_emulator is None:
            return warnings
        return warnings + emulator_warnings(
            self.optimum.problem, self.optimum.x, self.optimum.point
        )

    def predictor(self, point: np.ndarray) -> Predictor:
        criterion, problem = self.criterion, self.criterion.problem
        rows = len(criterion.x)
        curve = PointCurve(problem._model, point, rows, self.covariance, criterion.correction)
        return Predictor(problem._inputs, curve, self.noise)


def analyse(criterion: Criterion, seed: int) -> Analysis:
    problem, optimum = criterion.problem, criterion.optimum()
    noise = criterion.noise_level(lambda: optimum.values)
    spread, of_emulator = criterion.spread(optimum, noise, seed), None
    variance = spread.variance if spread.freedom > 0 else np.full_like(spread.variance, np.nan)
    if isinstance(problem.simulator, Emulator):
        of_emulator = emulator_variance(problem, optimum.point, criterion.sensitivity(optimum))
        variance = variance + of_emulator
    hessian = optimum.hessian if spread.observed_curvature else None
    covariance = Covariance(hessian or optimum.gauss_newton, variance)
    doubts = Doubts(optimum, covariance)
    if doubts.irregular and spread.fragility is not None:
        covariance = Covariance(covariance.hessian, variance + spread.fragility)
        doubts = Doubts(optimum, covariance)
    return Analysis(criterion, optimum, noise, spread, covariance, doubts, of_emulator)

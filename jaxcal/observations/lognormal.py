"""Log-normal noise."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from jaxcal.numerics.arrays import Array, namespace
from jaxcal.numerics.checks import refuse_rows
from jaxcal.observations.gaussian import NormalFamily
from jaxcal.observations.model import (
    Noise,
    ObservationModel,
    Table,
    check_positive,
    laid_over,
)


@dataclass(frozen=True, eq=False)
class LogNormal(Noise):
    """Multiplicative noise: the simulator gives the median, and log y has this `sd`."""

    sd: Any = None

    def __post_init__(self) -> None:
        check_positive("sd", self.sd)

    def _over(self, x: np.ndarray, y: Table) -> ObservationModel:
        return laid_over(y, LogNormalFamily(), "sd", self.sd)


class LogNormalFamily(NormalFamily):
    """Normal in log y."""

    is_additive: ClassVar[bool] = False
    least_mean: ClassVar[float] = 1e-35
    summed: ClassVar[int] = 1

    def mean(self, eta: Array, size: Array) -> Array:
        return namespace(eta).exp(eta)

    def link(self, mean: Array, size: Array) -> Array:
        xp = namespace(mean)
        return xp.log(xp.maximum(mean, self.least_mean))

    def mean_derivative(self, eta: Array, size: Array) -> Array:
        return self.mean(eta, size)

    def noise_sd(self, mean: Array, size: Array, scale: Array) -> Array:
        return mean * np.sqrt(np.exp(scale / size) * np.expm1(scale / size))

    def constant(self, y: Array, size: Array) -> Array:
        return super().constant(y, size) - namespace(y).log(y)

    def expectation(self, mean: Array, size: Array, scale: Array) -> Array:
        return mean * np.exp(np.minimum(scale / size / 2, 50))

    def check(self, y: np.ndarray, size: np.ndarray, whole: bool) -> None:
        refuse_rows("y", y, y <= 0, "Log-normal noise needs positive data.")

    def is_impossible(self, mean: np.ndarray, size: np.ndarray, slack: float) -> np.ndarray:
        return mean < 0

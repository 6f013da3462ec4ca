"""An emulator whose residuals count for less where its own error could explain them."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from jaxtyping import Float

from jaxcal.emulators.emulator import Emulator
from jaxcal.gp.interpolation import Interpolator
from jaxcal.numerics.arrays import Array
from jaxcal.numerics.compiling import Callee
from jaxcal.problem.model import Model


class Reweighted(Callee):
    """m(x) + shift(x), where the shift is linear in the residuals y − m(X) of one data set.

    What then remains of the residuals has the noise's covariance, as if the emulator had no error.
    So a method that knows nothing of emulators weighs the data as generalised least squares would.

    Attributes:
        rows: X, in the emulator's unit cube.
        interpolator: It carries the shift from its sites, where that is offset − gain @ m(X).
    """

    emulator: Emulator
    rows: Float[Array, "n d"]
    interpolator: Interpolator
    offset: Float[Array, " sites*q"]
    gain: Float[Array, "sites*q n*q"]

    @property
    def _is_indexed(self) -> bool:
        return self.emulator._is_indexed

    def __call__(self, x: Any, p: Mapping[str, Any]) -> Array:
        rows, setting = self.emulator._read(x, p)
        shift = self.offset - self.gain @ self.emulator._mean(self.rows, setting).reshape(-1)
        shift = self.interpolator(rows, shift.reshape(len(self.interpolator.sites), -1))
        values = self.emulator._mean(rows, setting) + shift
        return values[:, 0] if values.shape[1] == 1 else values


def without_weights(model: Model) -> Model:
    if isinstance(model.simulator, Reweighted):
        return replace(model, simulator=model.simulator.emulator)
    return model


def emulator_in(simulator: Any) -> Emulator | None:
    if isinstance(simulator, Reweighted):
        return simulator.emulator
    return simulator if isinstance(simulator, Emulator) else None

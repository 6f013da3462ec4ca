"""A problem's log likelihood: the sum of its data sets' log densities."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Float

from jaxcal.numerics.arrays import Array
from jaxcal.observations.model import Batch, ObservationModel, Table
from jaxcal.parameters.shapes import Shapes
from jaxcal.problem.joint_model import JointModel
from jaxcal.problem.model import Model


class DataLikelihood(eqx.Module):
    """The density of one data set, given its simulator's outputs and the values of all unknowns."""

    noise: ObservationModel
    shapes: Shapes  # of the user's free parameters
    fixed: dict[str, Any]
    place: tuple[int, int] | None = eqx.field(static=True)  # of its setting among the values

    @classmethod
    def of(cls, noise: ObservationModel, model: Model, place: Any) -> "DataLikelihood":
        if noise.function is None:  # it reads no parameter
            return cls(noise, Shapes([]), {}, place)
        p = model.fixed | model.space.shapes.split(np.zeros(len(model.space.log)))
        return cls(noise.traced(p), model.space.shapes, model.fixed, place)

    def __call__(self, outputs: Table, values: Float[Array, " p"]) -> Table:
        """Each observation's log density, with all its constants."""
        return self.of_means(self.noise.compared(outputs), values)

    def of_means(self, means: Table, values: Float[Array, " p"]) -> Table:
        p = self.fixed | self.shapes.split(values)
        return self.noise.log_density(means, self.setting(values), p)

    def setting(self, values: Float[Array, "*batch p"]) -> Array | None:
        return None if self.place is None else values[..., slice(*self.place)]

    def draw(
        self,
        rng: np.random.Generator,
        outputs: Float[np.ndarray, "batch n q"],
        values: Float[np.ndarray, "batch p"],
    ) -> Float[np.ndarray, "batch n q"]:
        """Synthetic data in the form of `noise.data`, for each of a batch of simulations."""
        means = np.moveaxis(self.noise.compared(np.moveaxis(outputs, 0, -1)), -1, 0)
        p = Batch(self.fixed, self.shapes.split(values))
        return self.noise.draw(rng, means, self.setting(values), p)


class Likelihood(eqx.Module):
    """The log likelihood of all the data sets, with all its constants."""

    model: JointModel
    parts: tuple[DataLikelihood, ...]

    def __call__(self, point: Float[Array, " p"], values: Float[Array, " p"]) -> Array:
        """Both arguments say the same: the simulators read one, and the noise the other."""
        return self.of_outputs(self.model(point), values)

    def of_outputs(self, outputs: list[Table], values: Float[Array, " p"]) -> Array:
        return sum(part(own, values).sum() for part, own in zip(self.parts, outputs, strict=True))

"""A problem's log likelihood: the sum of its data sets' log densities."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from jaxcal.numerics.arrays import Array, in_blocks
from jaxcal.numerics.compiling import compiled
from jaxcal.observations import custom
from jaxcal.observations.model import Batch, ObservationModel, Table
from jaxcal.parameters.shapes import Shapes
from jaxcal.problem.emulator_error import Error, Marginal
from jaxcal.problem.joint_model import JointModel
from jaxcal.problem.model import Model


class DataLikelihood(eqx.Module):
    """The density of one data set, given its simulator's outputs and the values of all unknowns.

    Attributes:
        error: That of an emulator, which is integrated out.
        ties: The axes of y over which the noise has one law: none, the outputs, or both.
    """

    noise: ObservationModel
    shapes: Shapes  # of the user's free parameters
    fixed: dict[str, Any]
    place: tuple[int, int] | None = eqx.field(static=True)  # of its setting among the values
    error: Error | None = None
    ties: int = eqx.field(static=True, default=0)

    @classmethod
    def of(
        cls, noise: ObservationModel, model: Model, place: Any, error: Error | None = None
    ) -> "DataLikelihood":
        ties = int(noise.covariance is not None)
        if noise.function is None and error is None:  # it reads no parameter
            return cls(noise, Shapes([]), {}, place, None, ties)
        p = model.fixed | model.space.shapes.split(np.zeros(len(model.space.log)))
        if noise.function is not None:
            ties = custom.tied_axes(noise.function, noise.data.y.shape, p)
        return cls(noise.traced(p), model.space.shapes, model.fixed, place, error, ties)

    def __call__(self, outputs: Table, values: Float[Array, " p"]) -> Table:
        """Each observation's log density, with all its constants."""
        return self.of_means(self.noise.compared(outputs), values, outputs)

    def of_means(
        self, means: Table, values: Float[Array, " p"], outputs: Table | None = None
    ) -> Table:
        if self.error is None:
            return self._of_noise(means, values)
        return self._marginal(values, outputs).log_densities(means)

    def left_out(self, outputs: Table, values: Float[Array, " p"]) -> Table:
        """Each observation's log density given the others, with which it may share an error."""
        if self.error is None:
            return self(outputs, values)
        return self._marginal(values, outputs).left_out(self.noise.compared(outputs))

    def _of_noise(self, means: Table, values: Float[Array, " p"]) -> Table:
        p = self.fixed | self.shapes.split(values)
        return self.noise.log_density(means, self.setting(values), p)

    def _error_at(self, values: Array, outputs: Table | None) -> tuple[Array, Table]:
        assert self.error is not None
        root, rest = self.error.at(self.fixed | self.shapes.split(values), outputs)
        shape = self.noise.data.y.shape
        return root.reshape(*shape, -1), rest.reshape(shape)

    def _marginal(self, values: Array, outputs: Table | None) -> Marginal:
        noise, (root, rest) = self.noise, self._error_at(values, outputs)
        rest = rest * (1 + noise.is_cumulative)  # an increment has the errors of two totals
        tied = (1, rest.shape[1], rest.size)[self.ties]
        return Marginal(
            noise, lambda means: self._of_noise(means, values), noise.compared(root), rest, tied
        )

    def setting(self, values: Float[Array, "*batch p"]) -> Array | None:
        return None if self.place is None else values[..., slice(*self.place)]

    def draw(
        self,
        rng: np.random.Generator,
        outputs: Float[np.ndarray, "batch n q"],
        values: Float[np.ndarray, "batch p"],
    ) -> Float[np.ndarray, "batch n q"]:
        """Synthetic data in the form of `noise.data`, for each of a batch of simulations."""
        if self.error is not None:
            outputs = self._with_errors(rng, outputs, values)
        means = np.moveaxis(self.noise.compared(np.moveaxis(outputs, 0, -1)), -1, 0)
        p = Batch(self.fixed, self.shapes.split(values))
        return self.noise.draw(rng, means, self.setting(values), p)

    def _with_errors(
        self, rng: np.random.Generator, outputs: np.ndarray, values: np.ndarray
    ) -> np.ndarray:
        def block(rows: np.ndarray) -> np.ndarray:
            root, rest = map(np.asarray, _errors_at(self, values[rows], outputs[rows]))
            shared = np.einsum("bnqr,br->bnq", root, rng.normal(size=(len(rows), root.shape[-1])))
            return outputs[rows] + shared + rng.normal(size=rest.shape) * np.sqrt(rest)

        return in_blocks(block, np.arange(len(values)), 128)


@compiled
def _errors_at(likelihood: DataLikelihood, values: Array, outputs: Array) -> tuple[Array, Array]:
    return jax.vmap(likelihood._error_at)(values, outputs)


class Likelihood(eqx.Module):
    """The log likelihood of all the data sets, with all its constants."""

    model: JointModel
    parts: tuple[DataLikelihood, ...]

    def __call__(self, point: Float[Array, " p"], values: Float[Array, " p"]) -> Array:
        """Both arguments say the same: the simulators read one, and the noise the other."""
        return self.of_outputs(self.model(point), values)

    def of_outputs(self, outputs: list[Table], values: Float[Array, " p"]) -> Array:
        return sum(part(own, values).sum() for part, own in zip(self.parts, outputs, strict=True))

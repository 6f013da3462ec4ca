"""The emulator of a data set's means, and its likelihood under any noise model."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from scipy.spatial.distance import cdist

from jaxcal.methods.history_matching.regression import (
    Columns,
    Inputs,
    Regression,
    on_even_scales,
    quadratic_residuals,
)
from jaxcal.methods.history_matching.tempering import Match
from jaxcal.numerics import linalg
from jaxcal.numerics.arrays import Array, in_blocks, namespace
from jaxcal.numerics.compiling import compiled
from jaxcal.observations.family import Family
from jaxcal.problem.likelihood import DataLikelihood

Vector = Float[Array, " columns"]
_MOST_RANK, _BLOCK, _PREFERENCE = 16, 50, 1.5
_NEGLIGIBLE = 0.1  # the norm of an error, in sds of the noise
_STEPS = np.geomspace(1e-12, 1e3, 150)[:, None]  # relative to the size of a mean


class Scale(NamedTuple):
    """What is emulated: the mean, or log(mean + offset), over the noise's sd on that scale."""

    is_log: Array
    offset: Vector
    sd: Vector

    def standard(self, means: Columns) -> Columns:
        return (np.log(means + self.offset) if self.is_log else means) / self.sd

    def means(self, standard: Array) -> Array:
        xp, linear = namespace(standard), standard * self.sd
        return xp.where(self.is_log, xp.exp(xp.clip(linear, -80, 80)) - self.offset, linear)


class Error(NamedTuple):
    """The covariance root rootᵀ + diag(rest) of the error, where the regression's spread is 1."""

    root: Float[Array, "columns rank"]
    rest: Vector

    @classmethod
    def of(cls, errors: Columns) -> "Error":
        """What the leading axes leave is judged on other runs than those which gave the axes."""
        rank, rest = min(errors.shape[1], _MOST_RANK), []
        for one, other in [(errors[::2], errors[1::2]), (errors[1::2], errors[::2])]:
            axes = np.linalg.svd(one, full_matrices=False)[2][:rank]
            rest.append(other - other @ axes.T @ axes)
        _, sizes, axes = np.linalg.svd(errors / np.sqrt(len(errors)), full_matrices=False)
        root = (axes.T * sizes)[:, :rank]
        root = np.pad(root, [(0, 0), (0, rank - root.shape[1])])  # one shape, one compilation
        return cls(root, np.mean(np.vstack(rest) ** 2, axis=0))


class MeanEmulator:
    """Its columns are the means that the noise model compares with the data.

    Args:
        inputs, means: Of the runs, with the closest to the data first.
        values: Of all unknowns at a good fit, for the level of the noise.
        is_local: Whether these are only the runs near the data.
    """

    def __init__(
        self,
        likelihood: DataLikelihood,
        inputs: Inputs,
        means: Columns,
        values: np.ndarray,
        is_local: bool,
    ) -> None:
        self.likelihood, self.seen = likelihood, likelihood.noise.data.observed.ravel()
        closest = np.argmax(self._log_densities(means, values), axis=0)
        reference = means[closest, np.arange(len(closest))]
        self.size = np.max(np.abs(means), axis=0) + 1e-30
        sd = self._noise_sd(reference, values)
        self.scale = _scale(inputs, means, reference, sd, likelihood.noise.family)
        self.reference = self.scale.standard(reference)
        self.regression = Regression(inputs, self.scale.standard(means), is_local)
        errors = self.regression.errors / self.regression.spreads[:, None]
        # Errors are largest at the edge of the runs, but it is the middle that must be right.
        self.error = Error.of(errors[: max(len(errors) // 2, 10)] if is_local else errors)
        sds = np.sqrt(np.sum(self.error.root**2, axis=1) + self.error.rest)
        self.noise_sd, self.error_sd = sd, sds * sd
        self.runs = self.regression.axes.to_unit(inputs)
        self.spacing = np.quantile(np.sort(cdist(self.runs, self.runs))[:, 1], 0.9) + 1e-9

    def spread(self, inputs: Inputs) -> np.ndarray:
        """The factor on the error's sd. It grows away from the runs, whatever the regression says.

        Runs in tight clusters can hide an input's effect, and it would then be sure of itself.
        """
        distances = cdist(self.regression.axes.to_unit(inputs), self.runs).min(axis=1)
        return np.maximum(self.regression.spread(inputs), (distances / self.spacing) ** 2 - 1)

    def deviances(self, inputs: Inputs, values: np.ndarray) -> Vector:
        """At one point: twice what each observation's log density falls short of its highest."""
        means = self.integrated(inputs, values, self.spread(inputs))[2]
        others = means + self.size * np.vstack([0 * _STEPS[:1], _STEPS, -_STEPS])
        logs = self._log_densities(others, values[0])
        return 2 * (logs.max(axis=0) - np.maximum(logs[0], -1e30))[self.seen]

    def integrated(self, inputs: Inputs, values: np.ndarray, spread: Array) -> list[np.ndarray]:
        """The two parts of a `Match`, and the means with the most favourable error."""
        rows = (self.regression.mean(inputs), spread, values)
        shared = (self.likelihood, self.scale, self.error, self.reference)

        def block(at: np.ndarray) -> list[np.ndarray]:
            return [np.asarray(a, float) for a in _laplace(*shared, *(part[at] for part in rows))]

        return in_blocks(block, np.arange(len(inputs)), _BLOCK)

    def _log_densities(self, means: Columns, values: np.ndarray) -> Columns:
        def block(rows: Columns) -> Columns:
            return np.asarray(_log_densities(self.likelihood, rows, values), float)

        return np.nan_to_num(in_blocks(block, means, _BLOCK), nan=-np.inf, neginf=-np.inf)

    def _noise_sd(self, reference: Vector, values: np.ndarray) -> Vector:
        """The step to either side that costs each observation's log density ½, on average."""
        steps = self.size * _STEPS
        moved = np.vstack([reference, reference + steps, reference - steps])
        logs = np.maximum(self._log_densities(moved, values), -1e30)
        up, down = logs[0] - logs[1:].reshape(2, *steps.shape)
        # Where the mean is at the end of its range, as with a count of zero, one side says nothing.
        loss = np.where(logs[1 + len(steps) :] > -1e30, (up + down) / 2, up)
        return np.min(np.where(loss >= 0.5, steps, steps[-1]), axis=0)


class MostPrecise:
    """At each point, the emulator whose error is least: later ones know less of far places.

    The last is preferred unless another is clearly better.
    """

    def __init__(self, emulators: list[MeanEmulator]) -> None:
        self.emulators, self.last = emulators, emulators[-1]
        sizes = [np.linalg.norm((one.error_sd / self.last.noise_sd)[one.seen]) for one in emulators]
        self.sizes = np.append(_PREFERENCE * np.array(sizes[:-1]), sizes[-1])

    def updated(self, wide: MeanEmulator, local: MeanEmulator) -> "MostPrecise":
        """`wide`, of all the runs, comes first. `local` must do about as well at the best runs."""
        best = len(local.runs) // 2
        own, other = (np.linalg.norm(one.regression.errors[:best]) for one in (local, wide))
        is_of_use = own < max(_PREFERENCE * other, _NEGLIGIBLE)
        return MostPrecise([wide, *self.emulators[1:], *[local] * bool(is_of_use)])

    def match(self, inputs: Inputs, values: np.ndarray) -> Match:
        return Match(*self._integrated(inputs, values)[:2])

    def means(self, inputs: Inputs, values: np.ndarray) -> Columns:
        """With the error that the data favour."""
        return self._integrated(inputs, values)[2]

    def deviances(self, inputs: Inputs, values: np.ndarray) -> Vector:
        return self.emulators[self._choice(inputs)[1][0]].deviances(inputs, values)

    def _integrated(self, inputs: Inputs, values: np.ndarray) -> list[np.ndarray]:
        spreads, chosen = self._choice(inputs)
        masks = {k: chosen == k for k in np.unique(chosen)}
        each = [
            self.emulators[k].integrated(inputs[rows], values[rows], spreads[k, rows])
            for k, rows in masks.items()
        ]
        order = np.argsort(np.argsort(chosen, kind="stable"))
        return [np.concatenate(parts)[order] for parts in zip(*each, strict=True)]

    def _choice(self, inputs: Inputs) -> tuple[np.ndarray, np.ndarray]:
        spreads = np.full((len(self.emulators), len(inputs)), 1e100)
        spreads[-1] = self.last.spread(inputs)
        # Among its own runs, a last emulator that errs by little needs no rival.
        if np.any(is_open := (spreads[-1] > 1) | (self.sizes[-1] * spreads[-1] > _NEGLIGIBLE)):
            for k, one in enumerate(self.emulators[:-1]):
                spreads[k, is_open] = one.spread(inputs[is_open])
        return spreads, np.argmin((self.sizes[:, None] + 1e-50) * spreads, axis=0)


def _scale(inputs: Inputs, means: Columns, reference: Vector, sd: Vector, family: Family) -> Scale:
    """The logarithmic one if the means allow it, and it suits the noise or is easier to predict."""
    # It is ½ for Poisson counts, and flattens what lies far below additive noise.
    offset = sd**2 / (np.abs(reference) + sd) / 2
    plain = Scale(np.array(False), 0 * sd, sd)
    if np.any(means <= -offset / 2):
        return plain
    scales = [plain, Scale(np.array(True), offset, np.log1p(sd / (reference + offset)))]
    if family.has_link and not family.is_additive:
        return scales[1]

    def error(scale: Scale) -> float:
        residuals = quadratic_residuals(on_even_scales(inputs), scale.standard(means))[
            : len(inputs) // 2
        ]
        return np.mean(np.log(np.sum(residuals**2, axis=1) + 1e-300))

    return min(scales, key=error)


@compiled
def _log_densities(likelihood: DataLikelihood, means: Array, values: Array) -> Array:
    shape = likelihood.noise.data.y.shape
    return jax.vmap(lambda one: likelihood.of_means(one.reshape(shape), values).ravel())(means)


@compiled
def _laplace(
    likelihood: DataLikelihood, scale: Scale, error: Error, reference: Vector, *rows: Array
) -> tuple[Array, Array, Array]:
    """For each row: the two parts of a `Match`, and the means with the most favourable error.

    That error is found by one Newton step, with the curvature at `reference`, which is near the
    data. The result is exact for normal noise on the emulated scale, and for any noise as the
    error vanishes.
    """

    def one(standard: Vector, spread: Array, values: Array) -> tuple[Array, Array, Array]:
        def loss(at: Vector) -> Array:
            means = scale.means(at).reshape(likelihood.noise.data.y.shape)
            return -likelihood.of_means(means, values).sum()

        gradient, hessian = jax.linearize(jax.grad(loss), reference)
        diagonal = hessian(jnp.ones_like(reference))

        def curved(vector: Vector) -> Vector:
            """Heavy tails have a negative curvature, whose sign is turned."""
            return hessian(vector) - 2 * jnp.minimum(diagonal, 0.0) * vector

        root, rest = spread * error.root, spread**2 * error.rest
        kept = 1 / (1 + jnp.abs(diagonal) * rest)
        pull, damped = -gradient - curved(standard - reference), jnp.sqrt(kept) * root.T
        factor = linalg.cholesky(jnp.eye(len(damped)) + jax.vmap(curved)(damped) @ damped.T)
        shared = linalg.solve(factor, root.T @ (kept * pull))
        own = kept * (pull - curved(root @ shared))
        best = standard + root @ shared + rest * own
        optimistic = jnp.fmax(-loss(best) - (shared @ shared + rest @ own**2) / 2, -loss(standard))
        volume = linalg.half_log_determinant(factor) - jnp.sum(jnp.log(kept)) / 2
        return optimistic - volume, optimistic, scale.means(best)

    return jax.vmap(one)(*rows)

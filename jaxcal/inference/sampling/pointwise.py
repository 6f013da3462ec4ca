"""Each observation's log likelihood, and a synthetic data set, for every posterior draw."""

from contextlib import suppress

import jax
import numpy as np
from jaxtyping import Float

from jaxcal.numerics.arrays import Array, in_blocks, to_host
from jaxcal.numerics.compiling import compiled
from jaxcal.parameters.space import Coordinates
from jaxcal.problem.likelihood import DataLikelihood, Likelihood
from jaxcal.results.pointwise import Pointwise

BLOCK = 100


def pointwise(
    likelihood: Likelihood,
    space: Coordinates,
    values: Float[np.ndarray, "chains draws p"],
    seed: int,
    is_exact: bool = True,
) -> tuple[Pointwise, ...]:
    """Unless the draws are of the exact posterior, likelihoods would mislead, and are None."""
    flat, rng, found = np.concatenate(values), np.random.default_rng([seed, 3]), []
    each = in_blocks(lambda rows: to_host(_evaluated(likelihood, space, rows)), flat, BLOCK)
    for part, (outputs, logs) in zip(likelihood.parts, each, strict=True):
        predicted = None
        with suppress(NotImplementedError):  # a user's own distribution may have no draws
            drawn = part.draw(rng, outputs.astype(float), flat)
            predicted = np.array([part.noise.as_given(one) for one in drawn])
        logs = _by_unit(part, logs.astype(float)) if is_exact else None
        pair = (logs, predicted)
        found.append(
            Pointwise(*jax.tree.map(lambda a: a.reshape(values.shape[:2] + a.shape[1:]), pair))
        )
    return tuple(found)


@compiled
def _evaluated(
    likelihood: Likelihood, space: Coordinates, rows: Array
) -> list[tuple[Array, Array]]:
    def one(values: Array) -> list[tuple[Array, Array]]:
        pairs = zip(likelihood.parts, likelihood.model(space.point(values)), strict=True)
        return [(outputs, part.left_out(outputs, values)) for part, outputs in pairs]

    return jax.lax.map(one, rows)


def _by_unit(part: DataLikelihood, logs: np.ndarray) -> np.ndarray | None:
    """Only what is independent of the rest can be left out by itself."""
    observed = part.noise.data.observed
    if part.ties == 2 or (part.ties and part.error is not None):
        return None
    if part.ties:
        logs, observed = logs.sum(axis=-1, keepdims=True), observed.any(axis=1, keepdims=True)
    return np.where(observed, logs, np.nan)

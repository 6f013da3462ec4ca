"""The prior, in the coordinates that particles move in."""

from collections.abc import Mapping
from functools import partial

import jax
import numpy as np

from jaxcal.numerics.arrays import Array, in_blocks
from jaxcal.numerics.compiling import compiled
from jaxcal.parameters.parameter import Parameter
from jaxcal.parameters.prior import Marginal

_BLOCK, _LEAST_SHARE = 4096, 1e-3


class SamplingPrior:
    """A coordinate is a parameter, or its logarithm.

    A whole number is spread over the reals that round to it, so that one kind of proposal serves.
    """

    def __init__(self, parameters: Mapping[str, Parameter]) -> None:
        self.parameters = dict(parameters)
        self.marginals = [Marginal.of(one) for one in parameters.values()]
        for name, marginal in zip(parameters, self.marginals, strict=True):
            if marginal.distribution is None and not all(marginal.finite):
                raise ValueError(
                    f"This method draws {name!r} from its prior, so it needs finite bounds or a "
                    "numpyro distribution. Give it one."
                )

    def sample(self, rng: np.random.Generator, count: int) -> np.ndarray:
        pairs = zip(self.parameters.items(), self.marginals, strict=True)
        return np.column_stack([_sample(rng, *named, marginal, count) for named, marginal in pairs])

    def values(self, points: np.ndarray) -> dict[str, np.ndarray]:
        with np.errstate(over="ignore"):
            return {
                name: np.round(column) if one._is_whole else np.exp(column) if one.log else column
                for (name, one), column in zip(self.parameters.items(), points.T, strict=True)
            }

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """Up to a constant."""
        total, each = np.zeros(len(points)), self.parameters.values()
        for one, marginal, value in zip(
            each, self.marginals, self.values(points).values(), strict=True
        ):
            inside = (value >= one.low) & (value <= one.high)
            total[~inside] = -np.inf
            if one.prior is not None and np.any(inside):
                total[inside] += in_blocks(partial(_log_densities, marginal), value[inside], _BLOCK)
                total[inside] += np.log(value[inside]) if one.log and not one._is_whole else 0.0
        return np.where(np.isnan(total), -np.inf, total)

    def log_normaliser(self, rng: np.random.Generator) -> float:
        """What `log_density` exceeds the true one by."""
        total = 0.0
        for one, marginal in zip(self.parameters.values(), self.marginals, strict=True):
            if one.prior is None:
                total += np.log(np.ptp(one._to_search_scale(np.array([one.low, one.high]))))
            else:  # the share of the distribution that lies within the bounds
                total += np.log(
                    np.mean([len(_within(rng, one, marginal)) for _ in range(16)]) / _BLOCK
                )
        return float(total)


def _sample(
    rng: np.random.Generator, name: str, one: Parameter, marginal: Marginal, count: int
) -> np.ndarray:
    if one.prior is None:
        low, high = one._to_search_scale(np.array([one.low, one.high]))
        return rng.uniform(low, high, count)
    parts: list[np.ndarray] = []
    while (found := sum(map(len, parts))) < count:
        if len(parts) >= 20 and found < _LEAST_SHARE * _BLOCK * len(parts):
            raise ValueError(
                f"Hardly any of the prior of {name!r} lies within its bounds. Widen them, or "
                "choose another prior."
            )
        parts.append(_within(rng, one, marginal))
    values = np.concatenate(parts)[:count]
    return values + rng.uniform(-0.5, 0.5, count) if one._is_whole else one._to_search_scale(values)


def _within(rng: np.random.Generator, one: Parameter, marginal: Marginal) -> np.ndarray:
    try:
        values = np.asarray(_draw(marginal, np.array(rng.integers(2**31), np.int32)), float)
    except NotImplementedError:
        raise ValueError("This method draws from the priors, so they must be proper.") from None
    return values[(values >= one.low) & (values <= one.high)]


@compiled
def _draw(marginal: Marginal, seed: Array) -> Array:
    return marginal.distribution.sample(jax.random.key(seed), (_BLOCK,))


@compiled
def _log_densities(marginal: Marginal, values: Array) -> Array:
    return jax.vmap(marginal.log_density)(values)

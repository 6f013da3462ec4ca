"""The proposal of a Metropolis-Hastings chain, and how it is learnt.

A noisy likelihood rejects most proposals however near they are, so long steps pay. Some steps are a
random walk. The rest are independent draws from a mixture of t laws, which can follow a curved
ridge or span several modes.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Float

from jaxcal.inference.filtering.likelihood import Rng
from jaxcal.inference.filtering.scale import Position
from jaxcal.inference.filtering.swarm import Swarm
from jaxcal.numerics.arrays import Array

_COMPONENTS, _DOF = 17, 5  # the first spans the whole posterior
_WHOLE_SHARE, _WALK_ACCEPTANCE = 0.3, 0.15


class Proposal(NamedTuple):
    """Each component has a centre, and a lower triangular root of its scale matrix.

    Attributes:
        stride: Of the random walk, in units of the first component's root.
    """

    centres: Float[Array, "components p"]
    roots: Float[Array, "components p p"]
    stride: Array
    walk_share: Array

    @classmethod
    def about(cls, modes: Sequence[Swarm]) -> "Proposal":
        centres, covariances = map(
            np.array, zip(*(modes[k % len(modes)] for k in range(_COMPONENTS)), strict=True)
        )
        stride = np.array(2.4 / np.sqrt(centres.shape[1]))
        return cls(centres, _root(1.2 * covariances), stride, np.array(0.5))

    def draw(self, key: Array, position: Position, is_walk: Array) -> Position:
        of_component, of_normals = jax.random.split(key)
        k = jnp.where(is_walk, 0, jax.random.categorical(of_component, _log_shares()))
        normals = jax.random.normal(of_normals, (len(position) + _DOF,))
        step = jnp.asarray(self.roots)[k] @ normals[_DOF:]
        drawn = jnp.asarray(self.centres)[k] + step / jnp.sqrt(jnp.mean(normals[:_DOF] ** 2))
        return jnp.where(is_walk, position + self.stride * step, drawn)

    def log_density(self, position: Position) -> Array:
        """Of an independent draw, up to a constant."""
        gaps = jax.scipy.linalg.solve_triangular(
            self.roots, (position - self.centres)[..., None], lower=True
        )
        volumes = jnp.log(jnp.diagonal(self.roots, axis1=1, axis2=2)).sum(axis=1)
        falls = (_DOF + len(position)) / 2 * jnp.log1p(jnp.sum(gaps**2, axis=(1, 2)) / _DOF)
        return logsumexp(_log_shares() - volumes - falls)

    def tuned(self, acceptance: np.ndarray, is_walk: np.ndarray) -> "Proposal":
        """From the last steps. Independent draws are kept to the extent that they are accepted."""
        of_walk, of_draws = (
            (acceptance * own).sum() / max(own.sum(), 1) for own in (is_walk, 1 - is_walk)
        )
        stride = self.stride * np.exp(np.clip(3 * (of_walk - _WALK_ACCEPTANCE), -0.4, 0.4))
        share = (self.walk_share + np.clip(1 - 6 * of_draws, 0.2, 0.8)) / 2
        return self._replace(stride=np.array(min(stride, 2.4)), walk_share=np.array(share))

    def learnt(self, positions: Float[np.ndarray, "chains steps p"], rng: Rng) -> "Proposal":
        """Each further component is fitted to the draws nearest a random one."""
        draws, before = np.concatenate(positions).astype(float), self.roots[0] @ self.roots[0].T
        distinct = len(np.unique(draws, axis=0))
        whole = _shrunk(draws, distinct, before)
        whitened = np.linalg.solve(_root(whole), draws.T).T
        centres, covariances = [draws.mean(axis=0)], [1.2 * whole]
        for one in rng.choice(whitened, _COMPONENTS - 1):
            near = draws[np.argsort(np.sum((whitened - one) ** 2, axis=1))[: len(draws) // 3]]
            centres.append(near.mean(axis=0))
            covariances.append(1.3 * _shrunk(near, distinct / 3, whole))
        return self._replace(centres=np.array(centres), roots=_root(np.array(covariances)))


def _log_shares() -> np.ndarray:
    return np.log([_WHOLE_SHARE, *[(1 - _WHOLE_SHARE) / (_COMPONENTS - 1)] * (_COMPONENTS - 1)])


def _shrunk(draws: np.ndarray, distinct: float, towards: np.ndarray) -> Float[np.ndarray, "p p"]:
    """Their covariance, which few distinct draws hardly move from `towards`."""
    weight = distinct / (distinct + 2 * len(towards) + 2)
    return weight * np.atleast_2d(np.cov(draws.T)) + (1 - weight) * towards


def _root(covariance: np.ndarray) -> np.ndarray:
    unit = np.eye(covariance.shape[-1])
    return np.linalg.cholesky(covariance * (1 + 1e-9 * unit) + 1e-20 * unit)

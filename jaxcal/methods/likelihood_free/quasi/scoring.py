"""The quasi-score of the kriged statistics, and its roots.

If the observed statistics y have mean Z(θ) and variance V, the quasi-score is Q = Z′ᵀ V⁻¹ (y − Z),
and the quasi-information is I = Z′ᵀ V⁻¹ Z′ (Wedderburn 1974; Heyde 1997). Here Z is kriged, and its
kriging variance is added to V.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxcal.methods.likelihood_free.quasi.kriging import Kriged
from jaxcal.methods.likelihood_free.quasi.variance import from_responses
from jaxcal.numerics import linalg
from jaxcal.numerics.arrays import Array, epsilon, in_blocks
from jaxcal.numerics.autodiff import value_and_jacobian
from jaxcal.numerics.compiling import compiled

_MAX_STEPS, _SHARES = 50, 0.5 ** np.arange(12)
_ROOTS, _POINTS = 16, 256  # in one compiled call


class Score(NamedTuple):
    """The residuals y − Z and the Jacobian Z′, both whitened by the Cholesky factor `root` of V."""

    gaps: Float[Array, " statistics"]
    jacobian: Float[Array, "statistics p"]
    root: Float[Array, "statistics statistics"]

    @classmethod
    def of(cls, gaps: Array, jacobian: Array, covariance: Array) -> "Score":
        root = linalg.cholesky(covariance)
        both = linalg.whiten(root, jnp.column_stack([gaps, jacobian]))
        return cls(both[:, 0], both[:, 1:], root)

    @property
    def score(self) -> Array:
        return self.gaps @ self.jacobian

    @property
    def information(self) -> Array:
        return self.jacobian.T @ self.jacobian

    def deviance(self) -> Array:
        """The quasi-deviance Qᵀ I⁻¹ Q, which is zero at a root."""
        return self.score @ _solve(self.information, self.score)


def _solve(matrix: Array, right: Array) -> Array:
    ridge = 100 * epsilon() * jnp.diag(matrix) + epsilon() ** 3
    return linalg.solve(linalg.cholesky(matrix + jnp.diag(ridge)), right)


class Reading(NamedTuple):
    """The surrogate's values at some points, with a row for each point.

    Attributes:
        deviance, score, information: Qᵀ I⁻¹ Q, Q and I.
        mahalanobis: The squared distance (y − Z)ᵀ V⁻¹ (y − Z).
        score_error: The covariance that the kriging's error gives the score.
        log_determinant: log det V.
    """

    deviance: Float[Array, " n"]
    mahalanobis: Float[Array, " n"]
    score: Float[Array, "n p"]
    information: Float[Array, "n p p"]
    score_error: Float[Array, "n p p"]
    log_determinant: Float[Array, " n"]


class Surrogate(eqx.Module):
    """Kriging models of the statistics' means, with their variance matrix.

    Attributes:
        models: One for each statistic; and then, if `variance` is None, for each response that
            makes up the variance matrix. They are stacked.
        centres, sds: The mean and standard deviation by which each response was standardised.
        variance: The variance matrix, if it is taken to be constant.
        size: The number of statistics.
        error: The kind of kriging error, as in `Kriged.error`.
        criterion: What the search minimises: "mahalanobis", or else the quasi-deviance.
    """

    models: Kriged
    centres: Float[Array, " responses"]
    sds: Float[Array, " responses"]
    variance: Float[Array, "statistics statistics"] | None
    size: int
    error: str
    criterion: str

    def read(self, points: np.ndarray, observed: np.ndarray) -> Reading:
        return self._in_blocks(_read_each, points, observed, _POINTS)

    def solve(self, starts: np.ndarray, observed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Run quasi-scoring from each start. It returns the ends, and whether each converged."""
        return self._in_blocks(_solve_each, starts, observed, _ROOTS)

    def consistency(self, point: np.ndarray, observed: np.ndarray) -> np.ndarray:
        """M = −I⁻¹ Q′, which is near the identity at a root that estimates the truth."""
        return np.asarray(_consistency(self, point, observed), float)

    def _in_blocks(self, function: Any, points: np.ndarray, observed: np.ndarray, size: int) -> Any:
        """`observed` is one data set's statistics, or a row of them for each point."""
        rows = np.hstack([points, np.broadcast_to(observed, (len(points), self.size))])
        return in_blocks(
            lambda block: function(self, *np.split(block, [-self.size], 1)), rows, size
        )

    def _responses(self, at: Array) -> Array:
        return self.centres + self.sds * jax.vmap(lambda model: model.mean(at))(self.models)

    def _errors(self, at: Array) -> Array:
        own = jax.tree.map(lambda part: part[: self.size], self.models)
        return self.sds[: self.size] ** 2 * jax.vmap(lambda m: m.error(at, self.error))(own)

    def _covariance(self, at: Array) -> Array:
        variance = self.variance
        if variance is None:
            variance = from_responses(self._responses(at)[self.size :], self.size)
        return variance + jnp.diag(self._errors(at))

    def _score(self, at: Array, observed: Array) -> Score:
        values, jacobian = value_and_jacobian(lambda u: self._responses(u)[: self.size], at)
        return Score.of(observed - values, jacobian, self._covariance(at))

    def _distance(self, at: Array, observed: Array, root: Array | None) -> Array:
        """The squared Mahalanobis distance, with V held at the factor `root` if that is given."""
        root = linalg.cholesky(self._covariance(at)) if root is None else root
        gaps = linalg.whiten(root, observed - self._responses(at)[: self.size])
        return gaps @ gaps


@compiled
def _read_each(surrogate: Surrogate, points: Array, observed: Array) -> Reading:
    def read(at: Array, observed: Array) -> Reading:
        here = surrogate._score(at, observed)
        weights = linalg.whiten(here.root, here.jacobian, transpose=True)
        error = weights.T * surrogate._errors(at) @ weights
        volume = 2 * linalg.half_log_determinant(here.root)
        return Reading(
            here.deviance(), here.gaps @ here.gaps, here.score, here.information, error, volume
        )

    return jax.vmap(read)(points, observed)


@compiled
def _consistency(surrogate: Surrogate, at: Array, observed: Array) -> Array:
    def score(at: Array) -> tuple[Array, Array]:
        here = surrogate._score(at, observed)
        return here.score, here.information

    jacobian, information = jax.jacfwd(score, has_aux=True)(at)
    return -_solve(information, jacobian)


@compiled
def _solve_each(surrogate: Surrogate, starts: Array, observed: Array) -> Any:
    return jax.vmap(lambda *pair: _quasi_scoring(surrogate, *pair))(starts, observed)


def _quasi_scoring(surrogate: Surrogate, start: Array, observed: Array) -> tuple[Array, Array]:
    """Steps I⁻¹ Q, projected onto the cube and halved until the distance falls.

    With V held, such a step always leads downhill in the distance, as it need not in the deviance.
    """
    tolerance = max(1e-8, 1e3 * epsilon())

    def step(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        at, here = carry[0], surrogate._score(carry[0], observed)
        score, root = here.score, here.root
        if surrogate.criterion == "mahalanobis":
            score, root = -jax.jacfwd(surrogate._distance)(at, observed, None) / 2, None
        held = ((at <= 0) & (score < 0)) | ((at >= 1) & (score > 0))
        score = jnp.where(held, 0.0, score)
        # The ridge keeps a step along a direction that the statistics hardly see near the cube.
        matrix = jnp.where(held[:, None] | held, 0.0, here.information) + 0.1 * jnp.eye(len(at))
        change = _solve(matrix, score)
        trials = jnp.clip(at + _SHARES[:, None] * change, 0.0, 1.0)
        distances = jax.vmap(lambda trial: surrogate._distance(trial, observed, root))(trials)
        best, remaining = jnp.argmin(jnp.nan_to_num(distances, nan=np.inf)), score @ change
        is_lower = distances[best] < here.gaps @ here.gaps
        return jnp.where(is_lower, trials[best], at), remaining, is_lower, carry[3] + 1

    def unfinished(carry: tuple[Array, Array, Array, Array]) -> Array:
        return (carry[1] > tolerance) & carry[2] & (carry[3] < _MAX_STEPS)

    end, remaining, *_ = jax.lax.while_loop(unfinished, step, (start, np.inf, True, 0))
    return end, remaining < 1e4 * tolerance

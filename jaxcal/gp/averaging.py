"""One output's regression on a gradient and a process, averaged over their hyperparameters.

The model is z = G δ + b + noise, where δ is shared with other outputs, b has covariance φ s² K,
and the noise has covariance φ N. A component is one choice of the process K, the noise's
correlation N and the amplitude s. Its b, δ and φ integrate out in closed form, and one
eigendecomposition serves all amplitudes. Axes l, c and s run over those three choices, and a
process's k coefficients are those of its features and then those of G.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxcal.numerics.arrays import Array, is_traced, namespace
from jaxcal.numerics.autodiff import frozen

_NONE = 0.8  # the prior probability of no discrepancy at all
_AMPLITUDES = 2.0 ** np.arange(15)


def amplitudes(coarse: bool, precision: float) -> tuple[np.ndarray, np.ndarray]:
    """Zero, and then a log-uniform grid, in standard errors of the data's mean; with log priors.

    It stops early where arithmetic of this `precision` would lose the gradient beside the process.
    """
    sizes = _AMPLITUDES[:: 3 if coarse else 1]
    priors = np.append(_NONE, np.full(len(sizes), (1 - _NONE) / len(sizes)))
    sizes = np.append(0.0, sizes[sizes**2 < 3e-3 / precision])
    return sizes, np.log(priors[: len(sizes)])


class _Spectral(NamedTuple):
    """The coefficients' covariances given δ, over φ, as axes · diag(variances) · axesᵀ."""

    axes: Float[np.ndarray, "c k r"]
    variances: Float[np.ndarray, "c s r"]

    def times(self, columns: Float[Array, "*c k m"]) -> Float[Array, "c s k m"]:
        # One product for each c: NumPy is slow over many small ones.
        shrunk = self.variances[:, :, None] * (columns.swapaxes(-1, -2) @ self.axes)[:, None]
        rows = shrunk.reshape(len(shrunk), -1, shrunk.shape[-1]) @ self.axes.swapaxes(1, 2)
        return rows.reshape(*shrunk.shape[:-1], -1).swapaxes(2, 3)

    def averaged(self, weights: Float[Array, "c s"]) -> Float[Array, "k k"]:
        axes = np.hstack(self.axes)  # type: ignore[call-overload]
        return axes * (weights[:, None] @ self.variances).ravel() @ axes.T


class _Differentiable(NamedTuple):
    """The same with fixed axes. The inner matrices are diagonal, but their derivatives are not.

    Eigenvectors themselves have no derivative where eigenvalues coincide.
    """

    axes: Float[Array, "c k r"]
    inner: Float[Array, "c s r r"]

    def times(self, columns: Float[Array, "c k m"]) -> Float[Array, "c s k m"]:
        return self.axes[:, None] @ (self.inner @ (self.axes.swapaxes(1, 2) @ columns)[:, None])

    def averaged(self, weights: Float[Array, "c s"]) -> Float[Array, "k k"]:
        inner = jnp.einsum("cs,csij->cij", weights, self.inner)
        return jnp.sum(self.axes @ inner @ self.axes.swapaxes(1, 2), axis=0)


def _spectrum(sizes: Array, variances: Array) -> tuple[Array, Array]:
    xp = namespace(sizes, variances)
    ratios = variances[:, None] * xp.maximum(sizes, 0.0)[..., None, :]
    return variances[:, None] / (1 + ratios), xp.log1p(ratios).sum(axis=-1)


@jax.custom_jvp
def _resolvents(rotated: Array, sizes: Array, variances: Array) -> tuple[Array, Array]:
    """(A + I / s²)⁻¹ and log det (I + s² A), for each variance s² and each A = diag(sizes)."""
    shrunk, logs = _spectrum(sizes, variances)
    return shrunk[..., None] * jnp.eye(sizes.shape[-1]), logs


@_resolvents.defjvp
def _(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> Any:
    (inverses, logs), change = _resolvents(*primals), tangents[0][:, None]
    return (inverses, logs), (-inverses @ change @ inverses, jnp.sum(inverses * change, (2, 3)))


class GivenShift(NamedTuple):
    """One process's components, with b integrated out but not δ. Let v be (−δ, 1).

    Attributes:
        covariances: Of the coefficients, over φ.
        response: Their mean is response · v.
        squares: The generalised sum of squares is vᵀ · squares · v.
        log_determinant: Of the data's covariance over φ N.
    """

    covariances: Any
    response: Float[Array, "c s k p+1"]
    squares: Float[Array, "c s p+1 p+1"]
    log_determinant: Float[Array, "c s"]

    @classmethod
    def of(
        cls, gram: Float[Array, "c k+1 k+1"], root: Float[Array, "k r"], sds: Array, shifts: int
    ) -> "GivenShift":
        """`gram` is of the whitened [features, G, z]. b's coefficients are s · root · normals."""
        inner = root.T @ gram[:, :-1, :-1] @ root
        covariances: _Differentiable | _Spectral
        if is_traced(inner):
            # Large batched factorisations can deadlock XLA's threads.
            sizes, axes = jax.lax.map(jnp.linalg.eigh, frozen(inner))
            rotated = axes.swapaxes(1, 2) @ inner @ axes
            inverses, logs = _resolvents(rotated, sizes, jnp.asarray(sds**2))
            covariances = _Differentiable(root @ axes, inverses)
        else:
            sizes, axes = np.linalg.eigh(inner)
            variances, logs = _spectrum(sizes, sds**2)
            covariances = _Spectral(root @ axes, variances)
        cross, own = gram[:, :-1, -shifts - 1 :], gram[:, None, -shifts - 1 :, -shifts - 1 :]
        fitted = covariances.times(cross)
        squares = own * (1 + 30 * np.finfo(own.dtype).eps * np.eye(shifts + 1))
        squares = squares - cross.swapaxes(1, 2)[:, None] @ fitted
        return cls(
            covariances, fitted - np.eye(len(root), shifts + 1, shifts - len(root)), squares, logs
        )


class Mixture(NamedTuple):
    """The posterior of the components, given the other outputs.

    Attributes:
        shift, covariance: The mean of δ, and its covariance over φ.
        level: The estimate of φ.
    """

    log_weights: Float[Array, "l c s"]
    shift: Float[Array, "l c s p"]
    covariance: Float[Array, "l c s p p"]
    level: Float[Array, "l c s"]

    @classmethod
    def of(
        cls, squares: Array, log_priors: Array, others: Array, dof: Array, levels: tuple
    ) -> "Mixture":
        """φ has a flat prior in its logarithm, between the `levels`.

        Args:
            squares: Those of `GivenShift`, stacked.
            log_priors: Less half the log determinant of the data's covariance.
            others: What all else says of δ, in the form of `squares`.
            dof: The observations, less the parameters that they alone determine.
        """
        xp = namespace(squares, others)
        total = squares + others
        covariance = xp.linalg.inv(total[..., :-1, :-1])
        shift = (covariance @ total[..., :-1, -1:])[..., 0]
        left = xp.maximum(total[..., -1, -1] - xp.sum(shift * total[..., -1, :-1], axis=-1), 0.0)
        level = xp.clip(left / dof, *levels)
        losses = dof * xp.log(level) + left / level - xp.linalg.slogdet(covariance)[1]
        return cls(log_normalised(log_priors - losses / 2), shift, covariance, level)

    @property
    def weights(self) -> Float[Array, "l c s"]:
        return namespace(self).exp(self.log_weights)

    def coefficients(self, index: int, given: GivenShift) -> Float[Array, "c s k"]:
        """The means, for the components of one process."""
        moved = given.response[..., :-1] @ self.shift[index][..., None]
        return given.response[..., -1] - moved[..., 0]

    def summed_covariance(self, index: int, given: GivenShift, weights: Array) -> Array:
        """Of those coefficients, over φ: the `(k, k)` sum with these `(c, s)` weights."""
        moves = given.response[..., :-1].swapaxes(2, 3)
        weighted = weights[..., None, None] * self.covariance[index] @ moves
        rows = (-1, moves.shape[-1])
        return given.covariances.averaged(weights) + moves.reshape(rows).T @ weighted.reshape(rows)


def log_normalised(logs: Array) -> Array:
    """Less the logarithm of the sum of their exponentials."""
    xp = namespace(logs)
    logs = logs - xp.max(logs)
    return logs - xp.log(xp.sum(xp.exp(logs)))

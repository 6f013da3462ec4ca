"""Priors on the simulator's error, for `PosteriorProjection`."""

from typing import Any, NamedTuple, Protocol, runtime_checkable

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from jaxcal.emulators import bart, bmars
from jaxcal.gp import low_rank
from jaxcal.gp.kernels import Kernel, read_kernel
from jaxcal.gp.smoother import Basis, Layout, Smoother
from jaxcal.numerics import designs, linalg
from jaxcal.numerics.arrays import Array, to_host
from jaxcal.numerics.checks import positive_number, whole_number
from jaxcal.numerics.compiling import compiled
from jaxcal.observations.family import Observations
from jaxcal.observations.gaussian import NormalFamily

_TUNING_RANK, _RANK = 200, 500


@runtime_checkable
class Prior(Protocol):
    """A prior on one output's error b, with a Markov chain on its posterior.

    The data are residuals = b(points) + noise of known precision. Points of precision zero have no
    data, and b must be drawn there jointly with the rest. `fixed` and `state` are pytrees of
    arrays, whose shapes may depend on `points` alone. The last two methods are compiled.
    """

    def prepare(self, points: Array, residuals: Array, precision: Array) -> tuple[Any, Any]:
        """`(fixed, state)`, from NumPy `(n, d)` points and the residuals of a first fit."""

    def update(self, key: Array, fixed: Any, state: Any, residuals: Array) -> tuple[Any, Array]:
        """The chain's next state given these residuals, and its b at the points."""

    def evaluate(self, fixed: Any, state: Any, x: Array) -> Array:
        """A state's b at other `(m, d)` points."""


class Scaling(NamedTuple):
    """Units in which the points span the unit cube, and typical noise has variance 1."""

    corner: Float[Array, " d"]
    width: Float[Array, " d"]
    noise_sd: Float[Array, ""]

    @classmethod
    def of(cls, points: np.ndarray, precision: np.ndarray) -> "Scaling":
        typical = np.median(precision[precision > 0])
        return cls(*designs.bounding_box(points), np.asarray(typical**-0.5))

    def to_unit(self, x: Array) -> Array:
        return (x - self.corner) / self.width


class Factors(NamedTuple):
    """The posterior of a low-rank process's coefficients, as a function of the residuals r.

    They are normal, with mean gain @ r and covariance root @ root.T. `features` is the basis at the
    points.
    """

    scaling: Scaling
    basis: Basis
    features: Float[Array, "n rank"]
    gain: Float[Array, "rank n"]
    root: Float[Array, "rank rank"]


class GP(eqx.Module):
    """A Gaussian process. Its matrices are factorised once, for all sweeps.

    Args:
        kernel: From `jaxcal.kernels`. The default is `Matern52()`, and a length scale is tuned
            unless the kernel has one.
        sd: The process's standard deviation. By default it is tuned, and a linear trend is added.
    """

    kernel: Kernel
    sd: float | None

    def __init__(self, *, kernel: Kernel | None = None, sd: float | None = None) -> None:
        self.kernel = read_kernel(kernel)
        self.sd = None if sd is None else positive_number("sd", sd)

    def prepare(self, points: Array, residuals: Array, precision: Array) -> tuple[Any, Any]:
        layout = Layout(self.kernel, points, np.arange(len(points)), _RANK)
        lengths, sd = np.exp(layout.lengths.low), self.sd
        if sd is None or self.kernel.length_scale is None:
            lengths, tuned_sd = self._tune(points, residuals, precision)
            lengths, sd = lengths / layout.width, sd or tuned_sd
        hyper = np.log([*lengths, 1.0, 1.0])
        basis, features = to_host(_basis(layout, hyper, np.asarray(sd), self.sd is None))
        root = linalg.inverse_root(low_rank.precision_root(features.astype(float), precision)).T
        gain = root @ (precision[:, None] * features @ root).T
        scaling = Scaling(layout.corner, layout.width, np.ones(()))
        return Factors(scaling, basis, features, gain, root), np.zeros(len(root))

    def update(
        self, key: Array, fixed: Factors, state: Array, residuals: Array
    ) -> tuple[Any, Array]:
        coefficients = fixed.gain @ residuals + fixed.root @ jax.random.normal(key, state.shape)
        return coefficients, fixed.features @ coefficients

    def evaluate(self, fixed: Factors, state: Array, x: Array) -> Array:
        return fixed.basis(fixed.scaling.to_unit(x)) @ state

    def _unseen_variance(self, fixed: Factors, x: Array) -> Array:
        """The prior variance that the low-rank features leave out, away from the points."""
        return fixed.basis.residual_variance(fixed.basis(fixed.scaling.to_unit(x)))

    def _covariance_root(self, fixed: Factors) -> np.ndarray:
        """R such that R Rᵀ is the error's posterior covariance at the points."""
        return fixed.features @ fixed.root

    def _tune(self, points: Array, residuals: Array, precision: Array) -> tuple[Array, float]:
        """The smoother's length scales, in the units of x, and its amplitude."""
        rows = slice(np.max(np.flatnonzero(precision)) + 1)
        points, seen = points[rows], precision[rows, None] > 0
        layout = Layout(self.kernel, points, np.arange(len(points)), _TUNING_RANK)
        data = Observations(residuals[rows, None], seen, np.where(seen, precision[rows, None], 1.0))
        smoother = Smoother(layout, NormalFamily(), estimates_scale=False)
        basis = to_host(smoother.each(data)).basis
        return basis.kernel.length_scale[0] * layout.width, float(basis.amplitude[0])


@compiled
def _basis(layout: Layout, hyper: Array, sd: Array, trend: bool) -> tuple[Basis, Array]:
    basis = Basis(layout, hyper, sd, trend)
    basis = eqx.tree_at(lambda one: one.trend_sds, basis, basis.trend_sds * trend)
    return basis, basis(layout.sites)


class BART(eqx.Module):
    """A sum of regression trees, for an error that may be rough. It needs the extra `bart`."""

    trees: int

    def __init__(self, *, trees: int = 50) -> None:
        bart.bartz("mcmcstep")  # if it is missing, say so before any work
        self.trees = whole_number("trees", trees)

    def prepare(self, points: Array, residuals: Array, precision: Array) -> tuple[Any, Any]:
        scaling = Scaling.of(points, precision)
        unit, y = scaling.to_unit(points), residuals / scaling.noise_sd
        cuts, state = bart.start_chain(unit, y, precision * scaling.noise_sd**2, self.trees)
        return (scaling, cuts), state

    def update(self, key: Array, fixed: Any, state: Any, residuals: Array) -> tuple[Any, Array]:
        state, values = bart.sweep(key, state, residuals / fixed[0].noise_sd)
        return state, values * fixed[0].noise_sd

    def evaluate(self, fixed: Any, state: Any, x: Array) -> Array:
        return bart.evaluate(state, fixed[1], fixed[0].to_unit(x)) * fixed[0].noise_sd


class BMARS(eqx.Module):
    """Adaptive regression splines, for an error in many inputs, of which few may matter.

    Args:
        max_terms: The most products of hinges.
        max_order: The most inputs in one product.
    """

    max_terms: int
    max_order: int

    def __init__(self, *, max_terms: int = 24, max_order: int = 2) -> None:
        self.max_terms = whole_number("max_terms", max_terms)
        self.max_order = whole_number("max_order", max_order)

    def prepare(self, points: Array, residuals: Array, precision: Array) -> tuple[Any, Any]:
        scaling = Scaling.of(points, precision)
        rms = np.sqrt(np.mean(residuals[precision > 0] ** 2)) / scaling.noise_sd
        data = bmars.Data(
            scaling.to_unit(points),
            precision * scaling.noise_sd**2,
            np.maximum(rms, np.ones(())),
        )
        order = min(self.max_order, points.shape[1])
        return (scaling, data), bmars.first_state(data, self.max_terms, order)

    def update(self, key: Array, fixed: Any, state: Any, residuals: Array) -> tuple[Any, Array]:
        state, values = bmars.sweep(key, fixed[1], state, residuals / fixed[0].noise_sd)
        return state, values * fixed[0].noise_sd

    def evaluate(self, fixed: Any, state: Any, x: Array) -> Array:
        return bmars.evaluate(state, fixed[0].to_unit(x)) * fixed[0].noise_sd

"""One data set's part of L2 calibration: the distance from its simulator to its smoothed data."""

from collections.abc import Callable

import jax
import numpy as np

from jaxcal.gp.smoother import Smooth, Smoother
from jaxcal.inference.criterion import Fitted, Term
from jaxcal.inference.misfit import SumOfSquares
from jaxcal.inference.noise import per_output
from jaxcal.inference.optimum import DataFit
from jaxcal.inference.residuals import extrapolation_warnings, scatter_warnings
from jaxcal.inference.score import ScoreCovariance
from jaxcal.numerics.arrays import Array, is_traced, to_host
from jaxcal.numerics.compiling import compiled
from jaxcal.numerics.parallel import compile_ahead, in_turn
from jaxcal.problem.dataset import DataSpec
from jaxcal.results.corrections import SmoothedMean, smoothed_moments
from jaxcal.results.noise_level import NoiseLevel, sizes_at


class Distance(Term):
    """The squared L2 distance, by quadrature. With `by_noise`, it is on the scale of chi-square."""

    misfit: SumOfSquares
    smooths: Smooth

    def __init__(
        self,
        dataset: DataSpec,
        smoother: Smoother,
        nodes: np.ndarray,
        weights: Array,
        by_noise: bool,
    ) -> None:
        super().__init__(dataset, nodes)
        self.smoother, self.layout, self.by_noise = smoother, smoother.layout, by_noise
        self.data, self.family = dataset.noise.data, smoother.family
        self.sizes = sizes_at(nodes, dataset.inputs, self.data.size)
        # The smooth becomes the target in `prepare`.
        self.misfit = SumOfSquares(np.zeros(self.sizes.shape), weights * dataset.output_weights)

    def start_compiling(self) -> None:
        compile_ahead(Smoother.each, self.smoother, self.data)

    def prepare(self) -> None:
        smooths, family = in_turn(Smoother.each, self.smoother, self.data), self.family
        self.smooths = smooths if is_traced(smooths) else to_host(smooths)
        self.latent = smoothed_moments(self.layout, self.smooths, self.x)[0]
        if not is_traced(smooths) and not np.all(np.isfinite(self.latent)):
            raise RuntimeError(
                "The smoother failed on these data. Look for extreme values in y or in the noise "
                "settings, try another kernel, or use jc.LeastSquares()."
            )
        self.correction, weights = (
            SmoothedMean(self.layout, self.smooths, family),
            self.misfit.weights,
        )
        if self.by_noise:
            at = (self.latent, self.sizes)
            variance = family.mean_derivative(*at) ** 2 / family.information(
                *at, self.smooths.scale
            )
            weights = weights * self.data.observed.sum(axis=0) / (weights * variance).sum(axis=0)
        self.misfit = SumOfSquares(family.mean(self.latent, self.sizes), weights)

    def noise_level(self, fitted: Callable[[], Fitted]) -> NoiseLevel:
        return NoiseLevel.of(self.dataset.noise, self.smooths.scale, self.smooths.dof)

    def score(self, fit: DataFit, noise: NoiseLevel) -> ScoreCovariance:
        optimum, seen, (residuals, precision) = fit.optimum, self.data.observed, self.residuals()
        variance, influence = self._posterior_variance(fit, precision)
        between = self.noise_correlation(residuals) - np.eye(len(influence))
        variance += np.einsum("kl,kni,lnj->ij", between, influence, influence, optimize=True)
        influence, eta = influence.swapaxes(0, 1), self.smooths.at_sites.T[self.layout.site]
        on_estimate = influence @ (optimum.axes * ~optimum.gauss_newton.flat).T
        means = self.family.mean(eta, self.data.size)
        remedy = "Choose a noise model that fits the scatter, or use jc.LeastSquares()."
        of_scatter = scatter_warnings(
            self.dataset, optimum.space, on_estimate, residuals, means, seen, remedy
        )
        warnings, self.influence = self._smoother_warnings(fit, noise), influence
        return ScoreCovariance(
            variance,
            float(np.min(noise.dof)) if noise.estimated else np.inf,
            fragility=self._fragility(fit),
            warnings=warnings + self.gross_error_warnings(fit, noise) + of_scatter,
            diagnostics={"smoother_freedom": per_output(seen.sum(axis=0) - noise.dof)},
            misfit=float(fit.derivatives.loss),
            scatter_warnings=of_scatter,
        )

    def by_observation(self, fit: DataFit) -> tuple[Array, Array, Array]:
        """After `score`, each observation's effect on the point, its residual, and its gradient.

        All are in sds of its noise, and along the optimum's axes.
        """
        inputs, count, (residuals, precision) = (
            self.dataset.inputs,
            len(fit.optimum.point),
            self.residuals(),
        )
        eta = self.smooths.at_sites.T[self.layout.site]
        per_unit = np.sqrt(precision) / self.family.mean_derivative(eta, self.data.size)
        jacobian = per_unit[..., None] * fit.evaluate(inputs.sites)[1][inputs.site]
        jacobian = jacobian.reshape(-1, count) @ fit.optimum.axes
        jacobian = np.where(np.isfinite(jacobian), jacobian, 0.0)
        return self.influence.reshape(-1, count), residuals.ravel(), jacobian

    def _fragility(self, fit: DataFit) -> np.ndarray:
        """The gradient's variance if the sites, drawn at random, stood in for the domain.

        On a ridge or a bound, a slight change of domain moves θ* far more than the noise does. The
        simulator's error then counts as scatter too, as it does for least squares.
        """
        scores = np.sum(fit.derivatives.first[..., None] * fit.whitened.jacobian, axis=1)
        shares = self.misfit.weights.sum(axis=1) / self.misfit.weights.sum()
        scores = scores[shares > 0] / np.sqrt(shares[shares > 0, None])
        return scores.T @ scores / len(self.layout.sites)

    def _posterior_variance(self, fit: DataFit, precision: Array) -> tuple[Array, Array]:
        """The smoother's posterior covariance, carried to the gradient of the distance.

        Also each observation's `(q, n, p)` effect on it, per standard deviation of its noise.
        """
        weights = fit.derivatives.weight * self.family.mean_derivative(self.latent, self.sizes)
        loadings = (weights[..., None] * fit.whitened.jacobian).swapaxes(0, 1)
        unit = self.layout.to_unit(self.x)
        own, with_sites = to_host(_functionals(self.smooths, unit, loadings, self.layout.sites))
        influence = np.sqrt(precision.T)[..., None] * with_sites[:, self.layout.site]
        return own.sum(axis=0, dtype=float), influence

    def gross_error_warnings(self, fit: DataFit, noise: NoiseLevel) -> list[str]:
        noise_sd = self.family.noise_sd(self.misfit.target, self.sizes, noise.scale)
        ratio = np.sqrt(fit.derivatives.loss / np.sum(self.misfit.weights * noise_sd**2))
        if not (ratio > 10 and fit.derivatives.loss > 1e-3 * fit.signal / 2):
            return []
        return [
            f"The simulator misses the data by {ratio:.0f} times their noise. The intervals of "
            f"{fit.optimum.problem.names} locate the closest curve, but that curve is a poor "
            "description: improve the simulator before interpreting them."
        ]

    def residuals(self) -> tuple[np.ndarray, np.ndarray]:
        """Standardised residuals from the smooth, and each observation's precision."""
        (y, observed, size), family, scale = self.data, self.family, self.smooths.scale
        eta = self.smooths.at_sites.T[self.layout.site]
        residuals = family.residual(y, eta, size) / np.sqrt(family.variance(eta, size, scale))
        return observed * residuals, observed * family.information(eta, size, scale)

    def noise_correlation(self, residuals: np.ndarray) -> np.ndarray:
        known = self.dataset.noise.covariance
        products = residuals.T @ residuals if known is None else known
        sds = np.sqrt(np.diag(products)) + 1e-150
        return np.where(np.eye(len(sds)), 1.0, products / np.outer(sds, sds))

    def _smoother_warnings(self, fit: DataFit, noise: NoiseLevel) -> list[str]:
        names, warnings = fit.optimum.problem.names, []
        if not np.all(self.smooths.converged):
            warnings.append(
                f"The smoother's tuning did not converge, which makes {names} doubtful. "
                "Try another kernel, and compare with jc.LeastSquares()."
            )
        # Beside other data, a few values with a known noise level need no smoothing to be of use.
        is_trusted = self.dataset.name and not noise.estimated
        if not is_trusted and np.any(noise.dof < np.maximum(2, 0.1 * self.data.observed.sum(0))):
            warnings.append(
                f"The smoother passes almost through the data, so they cannot confirm the noise "
                f"level, on which the intervals of {names} rest. Add data or replicates, and check "
                "any noise level that you gave."
            )
        return warnings + extrapolation_warnings(fit.optimum.problem, self.dataset)


@compiled
def _functionals(
    smooths: Smooth, unit: Array, loadings: Array, sites: Array
) -> tuple[Array, Array]:
    return jax.lax.map(lambda pair: pair[0].functionals(unit, pair[1], sites), (smooths, loadings))


def has_changing_trials(dataset: DataSpec) -> bool:
    """Whether the trials are unknown somewhere in the domain."""
    trials = dataset.noise.data.size
    if not dataset.noise.family.has_trials or np.all(trials == trials[0]):
        return False
    return dataset.domain is not None or bool(
        np.any(sizes_at(dataset.x, dataset.inputs, trials) != trials)
    )

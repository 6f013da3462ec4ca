"""L2 calibration (Tuo and Wu 2015; Sung and Hung 2020 for counts)."""

from collections.abc import Callable
from typing import Any, ClassVar

import jax
import numpy as np

from jaxcal.gp.kernels import Kernel, read_kernel
from jaxcal.gp.smoother import Layout, Smooth, Smoother
from jaxcal.inference.criterion import Criterion, ScoreCovariance, per_output
from jaxcal.inference.frequentist import MAX_STEPS, STARTS, Frequentist
from jaxcal.inference.misfit import SumOfSquares
from jaxcal.inference.optimum import MisfitOptimum
from jaxcal.inference.residuals import extrapolation_warnings, scatter_warnings
from jaxcal.methods.frequentist.l2.smoothing_bias import find_smoothing_bias
from jaxcal.numerics.arrays import Array, is_traced, to_host
from jaxcal.numerics.checks import listed, one_of, whole_number
from jaxcal.numerics.compiling import compiled
from jaxcal.numerics.optimise.territory import Territory
from jaxcal.numerics.parallel import compile_ahead, in_turn
from jaxcal.observations.family import Binomial
from jaxcal.problem.domain import quadrature
from jaxcal.problem.problem import Problem
from jaxcal.results.corrections import SmoothedMean, smoothed_moments
from jaxcal.results.prediction import NoiseLevel, sizes_at


class L2(Frequentist):
    """Smooth the data without the simulator, then bring the simulator closest to the smooth.

    It estimates θ*, the parameters that minimise ∫ (reality − simulator)² over the problem's
    domain. Its intervals hold when the simulator is wrong, and when the sites are uneven.

    Args:
        kernel: The smoother's kernel, from `jaxcal.kernels`. The default is `Matern52()`, and a
            length scale is tuned unless the kernel has one.
        tuning: `"marginal_likelihood"`, or `"cross_validation"` (leave one site out).
        rank: With more distinct sites than this, the smoother is low-rank, on this many of them.
        nodes: The least number of quadrature nodes. The default follows the number of sites.
        starts, optimizer, max_steps: As for `LeastSquares`.
    """

    _title: ClassVar[str] = "L2 calibration"
    kernel: Kernel
    tuning: str
    rank: int
    nodes: int | None

    def __init__(
        self,
        *,
        kernel: Kernel | None = None,
        tuning: str = "marginal_likelihood",
        rank: int = 200,
        nodes: int | None = None,
        starts: int = STARTS,
        optimizer: Any = None,
        max_steps: int = MAX_STEPS,
    ) -> None:
        self.kernel = read_kernel(kernel)
        self.tuning = one_of("tuning", tuning, ["marginal_likelihood", "cross_validation"])
        self.rank = whole_number("rank", rank, least=2)
        self.nodes = None if nodes is None else whole_number("nodes", nodes, least=2)
        self._set_search(starts, optimizer, max_steps)

    def _criterion(self, problem: Problem) -> Criterion:
        inputs, scatter = problem._inputs, problem._scatter
        _refuse_changing_trials(problem)
        layout = Layout(self.kernel, inputs.sites, inputs.site, self.rank)
        smoother = Smoother(
            layout, scatter.family, scatter.estimated, self.tuning == "cross_validation"
        )
        counts = (max(64, 2 * len(layout.knots)), 1024, 4096)
        rule = quadrature(problem._domain, inputs, problem._observations, self.nodes, counts)
        return Distance(problem, smoother, *rule)


class Distance(Criterion):
    """The squared L2 distance from the simulator to the smoothed data."""

    misfit: SumOfSquares
    smooths: Smooth

    def __init__(
        self, problem: Problem, smoother: Smoother, nodes: np.ndarray, weights: Array
    ) -> None:
        self.problem, self.x, self.smoother = problem, nodes, smoother
        self.layout = smoother.layout
        self.data, self.family = problem._observations, smoother.family
        self.sizes = sizes_at(nodes, problem._inputs, self.data.size)
        # The smooth becomes the target in `solve`.
        self.misfit = SumOfSquares(np.zeros(self.sizes.shape), weights * problem._output_weights)

    def start_compiling(self, territory: Territory, optimizer: Any) -> None:
        compile_ahead(Smoother.each, self.smoother, self.data)
        super().start_compiling(territory, optimizer)

    def solve(self, territory: Territory, optimizer: Any, watch: Any = None) -> Array:
        smooths = in_turn(Smoother.each, self.smoother, self.data)
        self.smooths = smooths if is_traced(smooths) else to_host(smooths)
        self.latent = smoothed_moments(self.layout, self.smooths, self.x)[0]
        if not is_traced(smooths) and not np.all(np.isfinite(self.latent)):
            raise RuntimeError(
                "The smoother failed on these data. Look for extreme values in y or in the noise "
                "settings, try another kernel, or use jc.LeastSquares()."
            )
        self.correction = SmoothedMean(self.layout, self.smooths, self.family)
        self.misfit = SumOfSquares(self.family.mean(self.latent, self.sizes), self.misfit.weights)
        return super().solve(territory, optimizer, watch)

    def noise_level(self, simulate: Callable[[], Array]) -> NoiseLevel:
        smooths, estimated = self.smooths, self.problem._scatter.estimated
        return NoiseLevel(self.family, self.data.size, smooths.scale, smooths.dof, estimated)

    def spread(self, optimum: MisfitOptimum, noise: NoiseLevel, seed: int) -> ScoreCovariance:
        residuals, precision = self.residuals()
        variance, influence = self._posterior_variance(optimum, precision)
        between = self.noise_correlation(residuals) - np.eye(len(influence))
        variance += np.einsum("kl,kni,lnj->ij", between, influence, influence, optimize=True)

        problem, seen = self.problem, self.data.observed
        on_estimate = influence.swapaxes(0, 1) @ (optimum.axes * ~optimum.gauss_newton.flat).T
        eta = self.smooths.at_sites.T[self.layout.site]
        means = self.family.mean(eta, self.data.size)
        remedy = "Choose a noise model that fits the scatter, or use jc.LeastSquares()."
        scatter_doubts = scatter_warnings(problem, on_estimate, residuals, means, seen, remedy)
        stretch = np.sqrt(precision) / self.family.slope(eta, self.data.size)
        flattening = find_smoothing_bias(
            optimum, variance, influence.swapaxes(0, 1), residuals, stretch
        )
        variance += flattening.covariance
        warnings = [
            *self._smoother_warnings(noise),
            *flattening.warnings,
            *self.gross_error_warnings(optimum, noise),
            *scatter_doubts,
        ]
        dof = float(np.min(noise.dof)) if noise.estimated else np.inf
        return ScoreCovariance(
            variance,
            dof,
            fragility=self._fragility(optimum),
            warnings=warnings,
            diagnostics={"smoother_freedom": per_output(seen.sum(axis=0) - noise.dof)},
            scatter_doubts=scatter_doubts,
            flattening=optimum.axes @ flattening.covariance @ optimum.axes.T,
        )

    def _fragility(self, optimum: MisfitOptimum) -> np.ndarray:
        """The gradient's variance if the sites, drawn at random, stood in for the domain.

        On a ridge or a bound, a slight change of domain moves θ* far more than the noise does. The
        simulator's error then counts as scatter too, as it does for least squares.
        """
        pulls = np.sum(optimum.terms.slope[..., None] * optimum.whitened.jacobian, axis=1)
        shares = self.misfit.weights.sum(axis=1) / self.misfit.weights.sum()
        pulls = pulls[shares > 0] / np.sqrt(shares[shares > 0, None])
        return pulls.T @ pulls / len(self.layout.sites)

    def _posterior_variance(self, optimum: MisfitOptimum, precision: Array) -> tuple[Array, Array]:
        """The smoother's posterior covariance, carried to the gradient of the distance.

        Also each observation's `(q, n, p)` effect on it, per standard deviation of its noise.
        """
        stretch = optimum.terms.weight * self.family.slope(self.latent, self.sizes)
        loadings = (stretch[..., None] * optimum.whitened.jacobian).swapaxes(0, 1)
        unit = self.layout.to_unit(self.x)
        own, with_sites = to_host(_functionals(self.smooths, unit, loadings, self.layout.sites))
        influence = np.sqrt(precision.T)[..., None] * with_sites[:, self.layout.site]
        return own.sum(axis=0, dtype=float), influence

    def gross_error_warnings(self, optimum: MisfitOptimum, noise: NoiseLevel) -> list[str]:
        noise_sd = self.family.noise_sd(self.misfit.target, self.sizes, noise.scale)
        ratio = np.sqrt(optimum.loss / np.sum(self.misfit.weights * noise_sd**2))
        if not (ratio > 10 and optimum.loss > 1e-3 * optimum.signal / 2):
            return []
        return [
            f"The simulator misses the data by {ratio:.0f} times their noise. The intervals of "
            f"{listed(self.problem._free)} locate the closest curve, but that curve is a poor "
            "description: improve the simulator before interpreting them."
        ]

    def residuals(self) -> tuple[np.ndarray, np.ndarray]:
        """Standardised residuals from the smooth, and each observation's precision."""
        (y, observed, size), family, scale = self.data, self.family, self.smooths.scale
        eta = self.smooths.at_sites.T[self.layout.site]
        residuals = family.residual(y, eta, size) / np.sqrt(family.variance(eta, size, scale))
        return observed * residuals, observed * family.information(eta, size, scale)

    def noise_correlation(self, residuals: np.ndarray) -> np.ndarray:
        known = self.problem._scatter.covariance
        products = residuals.T @ residuals if known is None else known
        sds = np.sqrt(np.diag(products)) + 1e-150
        return np.where(np.eye(len(sds)), 1.0, products / np.outer(sds, sds))

    def _smoother_warnings(self, noise: NoiseLevel) -> list[str]:
        names, warnings = listed(self.problem._free), []
        if not np.all(self.smooths.converged):
            warnings.append(
                f"The smoother's tuning did not converge, which makes {names} doubtful. "
                "Try another kernel, and compare with jc.LeastSquares()."
            )
        if np.any(noise.dof < np.maximum(2, 0.1 * self.data.observed.sum(axis=0))):
            warnings.append(
                f"The smoother passes almost through the data, so they cannot confirm the noise "
                f"level, on which the intervals of {names} rest. Add data or replicates, and check "
                "any noise level that you gave."
            )
        return warnings + extrapolation_warnings(self.problem)


@compiled
def _functionals(
    smooths: Smooth, unit: Array, loadings: Array, sites: Array
) -> tuple[Array, Array]:
    return jax.lax.map(lambda pair: pair[0].functionals(unit, pair[1], sites), (smooths, loadings))


def _refuse_changing_trials(problem: Problem) -> None:
    family, trials, *_ = problem._scatter
    if not isinstance(family, Binomial) or np.all(trials == trials[0]):
        return
    if problem._domain is not None or np.any(
        sizes_at(problem.x, problem._inputs, trials) != trials
    ):
        raise ValueError(
            "L2 compares mean counts at every x of the domain, but the trials change from row to "
            "row. Use domain='design', with equal trials at equal x, or jc.MaximumLikelihood()."
        )

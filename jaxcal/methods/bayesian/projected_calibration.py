"""Projected calibration (Xie and Xu 2021): an L2 fit to each draw of the smoothed data."""

from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from scipy import linalg

from jaxcal.gp.kernels import Kernel
from jaxcal.gp.smoother import Smooth
from jaxcal.inference.analysis import Analysis
from jaxcal.inference.criterion import named_sds
from jaxcal.inference.objective import SimulatorLoss
from jaxcal.inference.sampling.pilot import scattered
from jaxcal.inference.sampling.sampler import Drawn, Sampler, noise_prior_warnings, variance_draws
from jaxcal.methods.frequentist.l2.distance import Distance
from jaxcal.methods.frequentist.l2.method import L2, refuse_what_cannot_be_smoothed
from jaxcal.numerics.arrays import Array, group_sums, in_blocks, to_host
from jaxcal.numerics.checks import listed, whole_number
from jaxcal.numerics.compiling import compiled
from jaxcal.numerics.optimise.descent import Box
from jaxcal.numerics.optimise.driver import Plan, minimise
from jaxcal.numerics.optimise.levenberg_marquardt import LevenbergMarquardt
from jaxcal.numerics.progress import progress_bar
from jaxcal.problem.spec import ProblemSpec

_BLOCK, _CHAINS, _MOST_STARTS, _MAX_STEPS = 200, 4, 4, 200


class ProjectedCalibration(Sampler):
    """The posterior of θ*, from independent draws of reality. It takes what `L2` takes.

    The prior is on reality, not on the parameters: only their bounds play a part.

    Args:
        draws: How many.
        kernel, rank, nodes: Of the smoother and the distance, as for `L2`.
    """

    _title: ClassVar[str] = "Projected calibration"
    _rival_remedy: ClassVar[str] = (
        "The draws span both, so their mean may lie between them: look at fit.plot('pairs')."
    )
    _uses_prior: ClassVar[bool] = False
    _l2: L2

    def __init__(
        self,
        draws: int = 4000,
        *,
        kernel: Kernel | None = None,
        rank: int = 200,
        nodes: int | None = None,
    ) -> None:
        self.draws = whole_number("draws", draws, least=4 * _CHAINS)
        self._l2 = L2(kernel=kernel, rank=rank, nodes=nodes)

    def _draw(
        self, problem: ProblemSpec, seed: int, progress: bool | None, pilot: Analysis | None
    ) -> Drawn:
        refuse_what_cannot_be_smoothed("ProjectedCalibration", problem)
        l2, datasets = self._l2, problem.datasets
        if l2.nodes is None and all(
            d.domain is not None and d.inputs.dimension > 2 for d in datasets
        ):
            l2 = L2(kernel=l2.kernel, rank=l2.rank, nodes=1024)  # their covariance is factorised
        l2._refuse_unfit(problem)
        pilot = pilot or l2._analyse(problem, seed, progress)
        shape, sds = (_CHAINS, -(-self.draws // _CHAINS)), dict[str, Any]()
        variances = [variance_draws(noise, shape, seed + k) for k, noise in enumerate(pilot.noise)]
        for term, own in zip(pilot.criterion.terms, variances, strict=True):
            sds |= named_sds(term.dataset, own) if term.reports_sds else {}
        points, converged = _project(pilot, variances, seed, progress)
        return Drawn(
            pilot=pilot,
            points=points.reshape(*shape, -1),
            noise_sds=sds,
            predictors=pilot.predictors(points.mean(axis=0)),
            rivals=[end.point for end in pilot.diagnostics.rivals],
            warnings=[*pilot.score.warnings, *_own_warnings(problem, converged)],
        )


def _project(
    pilot: Analysis, variances: list[np.ndarray], seed: int, progress: bool | None
) -> tuple[np.ndarray, np.ndarray]:
    """Each draw's point, and whether its descent converged. `variances` are by data set."""
    distances: Any = pilot.criterion.terms
    samplers, rng = list(map(_latent_sampler, distances)), np.random.default_rng(seed)
    # An uncertain noise level makes the draws Student's t.
    factors = [
        (own.reshape(len(own), -1).T / noise.scale) ** (0.5 * noise.estimated)
        for own, noise in zip(variances, pilot.noise, strict=True)
    ]
    objective, starts, box = pilot.criterion.objective, _distinct_starts(pilot), pilot.optimum.box
    with progress_bar(progress, len(factors[0]), "draws") as bar:

        def block(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            targets = [
                own.family.mean(own.latent + factor[rows, None] * draw(rng, len(rows)), own.sizes)
                for own, factor, draw in zip(distances, factors, samplers, strict=True)
            ]
            each = [to_host(_descend(objective, box, targets, start)) for start in starts]
            points, losses, converged = map(np.array, zip(*each, strict=True))
            best = np.argmin(losses, axis=0), np.arange(len(rows))
            bar.update(len(rows))
            return points[best].astype(float), converged[best]

        points, converged = in_blocks(block, np.arange(len(factors[0])), _BLOCK)
    return scattered(points, pilot.score.smoothing_bias, box, rng), converged


def _distinct_starts(pilot: Analysis) -> list[np.ndarray]:
    """The best end, and any other that a draw might prefer."""
    starts = [pilot.optimum.point]
    for end in pilot.diagnostics.others:
        if min(np.linalg.norm(end.point - start) for start in starts) > 1e-3:
            starts.append(end.point)
    return starts[:_MOST_STARTS]


@compiled
def _descend(objective: SimulatorLoss, box: Box, targets: list[Array], start: Array) -> Any:
    plan = Plan(box, start[None], 0, 1, True, _MAX_STEPS)

    def one(targets: list[Array]) -> tuple[Array, Array, Array]:
        moved = eqx.tree_at(lambda loss: [own.target for own in loss.misfits], objective, targets)
        ends = minimise(moved, plan, LevenbergMarquardt()).ends
        return ends.point[0], ends.loss[0], ends.converged[0]

    return jax.vmap(one)(targets)


def _latent_sampler(distance: Distance) -> Any:
    """`draw(rng, count)`: `(count, nodes, q)` departures from the smooth.

    A draw is the smoother's response to fresh noise and a fresh prior draw, so that noise which is
    correlated between outputs makes their smooths so too.
    """
    layout, (residuals, precision) = distance.layout, distance.residuals()
    root_precision = np.sqrt(group_sums(precision, layout.site, len(layout.sites))).T
    sizes, axes = np.linalg.eigh(distance.noise_correlation(residuals))
    mix, unit = axes * np.sqrt(np.maximum(sizes, 0.0)), layout.to_unit(distance.x)
    to_noise, to_prior = [], []
    for k, weights in enumerate(root_precision):
        smooth = jax.tree.map(lambda part, k=k: part[k], distance.smooths)
        at_sites, at_nodes, unseen = (
            a.astype(float) for a in to_host(_features(smooth, layout.sites, unit))
        )
        response = linalg.cho_solve((smooth.factor.astype(float), True), at_nodes.T)
        to_noise.append(weights[:, None] * at_sites @ response)
        sizes, axes = np.linalg.eigh(response.T @ response + unseen)
        kept = sizes > 1e-10 * sizes[-1]
        to_prior.append((axes[:, kept] * np.sqrt(sizes[kept])).T)

    def draw(rng: np.random.Generator, count: int) -> np.ndarray:
        noise = np.tensordot(mix, rng.standard_normal((len(mix), count, len(layout.sites))), 1)
        parts = zip(noise, to_noise, to_prior, strict=True)
        return np.dstack([e @ a + rng.standard_normal((count, len(b))) @ b for e, a, b in parts])

    return draw


@compiled
def _features(smooth: Smooth, sites: Array, nodes: Array) -> tuple[Array, Array, Array]:
    """At the sites and at the nodes; and the prior covariance at the nodes that they leave out."""
    basis, at_nodes = smooth.basis, smooth.basis(nodes)
    seen = at_nodes[:, : len(basis.knots)]
    return basis(sites), at_nodes, basis.amplitude**2 * basis.kernel(nodes) - jnp.dot(seen, seen.T)


def _own_warnings(problem: ProblemSpec, converged: np.ndarray) -> list[str]:
    warnings = []
    if np.mean(converged) < 0.95:
        warnings.append(
            f"The fit to {1 - np.mean(converged):.0%} of the draws did not converge, so the "
            f"posterior of {problem.names} may be too narrow. Narrow the bounds, or fix a "
            "parameter."
        )
    if given := [name for name, one in problem.free.items() if one.prior is not None]:
        warnings.append(
            f"This method uses only the support of the prior of {listed(given)}. To apply the "
            "prior itself, use jc.PosteriorProjection() or jc.Bayes()."
        )
    return warnings + noise_prior_warnings(problem)

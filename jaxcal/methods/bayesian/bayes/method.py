"""Bayesian calibration by numpyro's No-U-Turn sampler."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from numpyro.infer.hmc import hmc
from numpyro.infer.util import ParamInfo

from jaxcal.emulators.emulator import Emulator
from jaxcal.gp.kernels import Kernel, read_kernel
from jaxcal.inference.analysis import Analysis
from jaxcal.inference.emulation import with_simulators_of
from jaxcal.inference.likelihood import Pilot
from jaxcal.inference.noise import noise_at
from jaxcal.inference.refusals import only_standard_dataset
from jaxcal.inference.residuals import extrapolation_warnings, trusting_warnings
from jaxcal.inference.sampling.chains import (
    CHUNK,
    by_draw,
    chunks,
    read_lengths,
    run_chains,
    thinned,
)
from jaxcal.inference.sampling.normal_noise import with_normal_noise
from jaxcal.inference.sampling.pointwise import pointwise
from jaxcal.inference.sampling.sampler import Drawn, Sampler, noise_prior_warnings
from jaxcal.inference.smoothing.dependence import ignored_dependence
from jaxcal.methods.bayesian.bayes.gp_likelihood import INSTEAD, Conditioned, GPLikelihood
from jaxcal.methods.bayesian.bayes.left_out import with_discrepancy
from jaxcal.methods.bayesian.bayes.modes import (
    Potential,
    find_modes,
    plan_search,
    start_compiling_search,
    start_near,
)
from jaxcal.methods.bayesian.bayes.target import Target, posterior_of, read_discrepancy
from jaxcal.methods.frequentist.l2.method import L2
from jaxcal.numerics.arrays import Array, in_blocks
from jaxcal.numerics.compiling import compiled
from jaxcal.numerics.optimise.driver import Plan
from jaxcal.numerics.parallel import compile_ahead
from jaxcal.numerics.streams import key_data
from jaxcal.problem.spec import ProblemSpec
from jaxcal.results.curves import DrawnCurve
from jaxcal.results.pointwise import PointwiseSource
from jaxcal.results.prediction import Predictor

_MOST_DENSE = 20  # unknowns whose correlations a short warm-up can learn better than the pilot fit


class Bayes(Sampler):
    """The posterior of the parameters, with the noise and the simulator's error integrated out.

    Args:
        discrepancy: The prior of the simulator's error. `"orthogonal"` (Plumlee 2017) estimates θ*.
            `"scaled"` (Gu and Wang 2018) comes near it. `"gp"` (Kennedy and O'Hagan 2001) leaves
            the parameters unidentified. These need one data set with standard noise. `None` takes
            the simulator to be right, for any problem. `"auto"` is `"orthogonal"`, but `None` if
            there are random effects, which then stand for what the simulator leaves out.
        draws: How many to keep, over all chains.
        chains: How many chains. They start near the best mode, and run side by side.
        warmup: The steps that each chain spends on tuning itself.
        target_accept: The acceptance rate that sets the step size. Raise it if steps diverge.
        kernel: The error's kernel. The default is `Matern52()`; a length scale in it is kept fixed.
        discrepancy_sd: The error's prior sd, or one per output, in place of a prior on it.
    """

    _title: ClassVar[str] = "Bayesian calibration"
    discrepancy: str | None
    chains: int
    warmup: int
    target_accept: float
    kernel: Kernel
    discrepancy_sd: Any
    # Whether random effects may take the discrepancy's place. It is no argument, for `replace`.
    _is_optional: bool = eqx.field(init=False, static=True, repr=False)

    def __init__(
        self,
        discrepancy: str | None = "auto",
        draws: int = 2000,
        *,
        chains: int = 4,
        warmup: int = 200,
        target_accept: float = 0.85,
        kernel: Kernel | None = None,
        discrepancy_sd: Any = None,
    ) -> None:
        kind = read_discrepancy(discrepancy, "auto")
        self.discrepancy = "orthogonal" if kind == "auto" else kind
        self._is_optional = kind == "auto" and kernel is None and discrepancy_sd is None
        self.draws, self.chains, self.warmup = read_lengths(draws, chains, warmup)
        if not 0 < target_accept < 1:
            raise ValueError(f"target_accept must lie between 0 and 1; got {target_accept!r}.")
        if discrepancy is None and not (kernel is None and discrepancy_sd is None):
            raise ValueError("With no discrepancy, leave kernel= and discrepancy_sd= out.")
        if discrepancy_sd is not None and not np.all(np.asarray(discrepancy_sd, float) > 0):
            raise ValueError(f"discrepancy_sd must be positive; got {discrepancy_sd!r}.")
        self.target_accept, self.kernel = float(target_accept), read_kernel(kernel)
        self.discrepancy_sd = discrepancy_sd

    def _draw(
        self, problem: ProblemSpec, seed: int, progress: bool | None, pilot: Analysis | None
    ) -> Drawn:
        kind, count = self._kind(problem), len(problem.space.names)
        working, is_normal = problem, True
        if kind is not None and not problem.is_external:
            dataset = only_standard_dataset(f"The discrepancy {kind!r}", problem, INSTEAD)
            is_normal = dataset.noise.family.is_additive
            if not is_normal or isinstance(dataset.simulator, Emulator):
                pilot = pilot or L2()._analyse(problem, seed, progress)
                working = with_simulators_of(pilot.criterion.problem, problem)
                working = working if is_normal else with_normal_noise(working, pilot)
        sampled, target = posterior_of(working, kind, self.kernel, self.discrepancy_sd)
        self._start_compiling(target)
        pilot = pilot or (Pilot() if kind is None else L2())._analyse(problem, seed, progress)
        # The orthogonal posterior also peaks where the simulator is furthest from reality.
        potential, plan = plan_search(target, pilot, kind != "orthogonal")
        modes = find_modes(potential, plan, count)
        positions, statistics = self._sample(potential, plan, modes[0], seed, progress)

        def values_at(rows: np.ndarray) -> np.ndarray:
            flat = in_blocks(potential.values, rows.reshape(-1, rows.shape[-1]), 500)
            return flat.astype(float).reshape(rows.shape)

        values = values_at(positions)
        extras = dict(zip(sampled.extra, np.moveaxis(values[..., count:], -1, 0), strict=True))
        sds = {name: draws for name, draws in extras.items() if name.startswith("noise_")}
        predictors, warnings = _predictors(sampled, target, values), _warnings(problem, kind, pilot)
        if not is_normal:
            predictors = [replace(predictors[0], noise=pilot.noise[0])]
            warnings += noise_prior_warnings(problem, "jc.Bayes(None)")
        points = problem.space.point(values[..., :count])
        return Drawn(
            pilot=pilot,
            points=points,
            noise_sds=sds,
            predictors=predictors,
            rivals=_unvisited(problem.space.point(values_at(modes)[1:, :count]), points),
            warnings=warnings,
            diagnostics={"simulations": int(np.sum(statistics["n_steps"]))},
            statistics=statistics,
            hidden={name: draws for name, draws in extras.items() if name not in sds},
            pointwise=_pointwise(sampled, target, values, seed) if is_normal else None,
            holds_emulator_error=kind is None,
        )

    def _kind(self, problem: ProblemSpec) -> str | None:
        return None if self._is_optional and problem.space.effects else self.discrepancy

    def _matrix_size(self, problem: ProblemSpec) -> int:
        sites = sum(len(one.inputs.sites) * one.outputs for one in problem.datasets)
        return sites * (self._kind(problem) is not None)

    def _start_compiling(self, target: Target) -> None:
        """The chain and the search for modes, which then compile while the pilot is fitted."""
        origin = np.zeros(len(target.prior.space.names))
        potential = Potential(target, origin, np.eye(len(origin)))
        compile_ahead(_advance, potential, self._tuning, self._first_state(origin, 0.0, 0))
        start_compiling_search(potential)

    @property
    def _tuning(self) -> tuple[int, float]:
        return chunks(self.warmup) * CHUNK, self.target_accept

    def _first_state(self, start: np.ndarray, energy: float, seed: int) -> Any:
        key = key_data(np.random.default_rng(seed))
        return _state_at(self._tuning, start, np.asarray(energy, float), key)

    def _sample(
        self, potential: Potential, plan: Plan, mode: np.ndarray, seed: int, progress: bool | None
    ) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        rng = np.random.default_rng(seed)
        starts = [start_near(mode, potential, plan, rng) for _ in range(self.chains)]
        outputs = run_chains(
            lambda state, _: _advance(potential, self._tuning, state),
            [self._first_state(*start, int(rng.integers(2**32))) for start in starts],
            chunks(self.warmup),
            chunks(self.draws / self.chains),
            progress,
        )
        return by_draw(outputs, self.draws)


def _unvisited(modes: np.ndarray, points: np.ndarray) -> list[np.ndarray]:
    """A mode is no rival if it is a mere bump, well inside the cloud of every chain."""

    def is_inside(mode: np.ndarray, chain: np.ndarray) -> bool:
        gaps = np.vstack([mode, chain]) - chain.mean(axis=0)
        distances = np.sum(gaps @ np.linalg.pinv(gaps.T @ gaps) * gaps, axis=1)
        return bool(distances[0] < np.quantile(distances, 0.9))

    return [mode for mode in modes if not all(is_inside(mode, chain) for chain in points)]


def _warnings(problem: ProblemSpec, kind: str | None, pilot: Analysis) -> list[str]:
    if kind == "gp":
        return [
            f"Under discrepancy='gp' the error can stand in for the simulator, so {problem.names} "
            "cannot be identified, and more data will not settle the posterior. Use it for "
            "prediction only, or use discrepancy='orthogonal'."
        ]
    if kind is not None:
        return _unmodelled(pilot) + extrapolation_warnings(problem, *problem.datasets)
    if problem.space.effects:
        return pilot.score.scatter_warnings
    warnings = []
    for fit, noise in zip(pilot.optimum.fits, pilot.noise, strict=True):  # type: ignore[attr-defined]
        if fit.misfit.is_rowwise:
            is_sampled = noise.family.is_quasi and not noise.family.has_trials
            remedy = "Use jc.ProjectedCalibration(), or a discrepancy."
            warnings += fit.dataset.about(trusting_warnings(fit, noise.scale**is_sampled, remedy))
    return warnings + pilot.score.scatter_warnings


def _unmodelled(pilot: Analysis) -> list[str]:
    """What the L2 fit found in the noise, and a discrepancy with plain noise leaves out."""
    criterion: Any = pilot.criterion
    (dataset,), last, space = criterion.problem.datasets, criterion.last, criterion.space
    varies = any(one.chance > 0.95 for one in last.variance_functions[0])
    uneven = [
        f"The noise's scatter varies with x, unlike the noise model's, so the posterior of "
        f"{space.listed()} may be too narrow. Use jc.PosteriorProjection(), which allows for it."
    ] * (varies and dataset.noise.family.is_additive)
    linear = criterion.at_rows(pilot.optimum, 0)
    dependent = ignored_dependence(dataset, linear, space, last.posteriors.each)
    return pilot.score.scatter_warnings + uneven + dependent


def _kernel(
    potential: Callable[[Array], Array], tuning: tuple[int, float], at: ParamInfo, key: Array
) -> Any:
    """numpyro builds its step and a first state together."""
    initialise, step = hmc(lambda u: potential(u), algo="NUTS")
    options = {
        "dense_mass": len(at.z) <= _MOST_DENSE,
        "target_accept_prob": tuning[1],
        "max_tree_depth": 9,
    }
    return step, initialise(at, tuning[0], step_size=0.5, rng_key=key, **options)


@compiled
def _state_at(tuning: tuple[int, float], start: Array, energy: Array, key: Array) -> Any:
    """With a gradient of zero, which spoils one step of the warm-up but saves compiling it."""
    state = _kernel(jnp.sum, tuning, ParamInfo(start, energy, 0 * start), key)[1]
    return jax.tree.map(lambda part: jnp.asarray(part).astype(jnp.result_type(part)), state)


@compiled
def _advance(potential: Potential, tuning: tuple[int, float], state: Any) -> tuple[Any, Any]:
    at = ParamInfo(state.z, state.potential_energy, state.z_grad)
    step = _kernel(potential.loss, tuning, at, state.rng_key)[0]

    def one(state: Any, _: None) -> tuple[Any, Any]:
        state = step(state)
        statistics = {
            "diverging": state.diverging,
            "energy": state.energy,
            "n_steps": state.num_steps,
            "acceptance_rate": state.accept_prob,
            "step_size": state.adapt_state.step_size,
        }
        return state, (state.z, statistics)

    return jax.lax.scan(one, state, length=CHUNK)


def _pointwise(
    sampled: ProblemSpec, target: Target, values: np.ndarray, seed: int
) -> PointwiseSource:
    likelihood, (dataset, *_) = target.likelihood, sampled.datasets
    if isinstance(likelihood, GPLikelihood):
        data, site = dataset.noise.data, dataset.inputs.site
        return partial(with_discrepancy, likelihood, data, site, values, seed)
    return partial(pointwise, likelihood, sampled.space.coordinates, values, seed)


def _predictors(sampled: ProblemSpec, target: Target, values: np.ndarray) -> list[Predictor]:
    likelihood, count, some = target.likelihood, len(sampled.coordinates.names), thinned(values)
    points = sampled.coordinates.point(some[:, :count])
    if isinstance(likelihood, GPLikelihood):
        curves = [
            DrawnCurve(likelihood.model, points, Conditioned(likelihood), (points, some[:, count:]))
        ]
    else:
        curves = [DrawnCurve(model, points) for model in likelihood.model.models]
    return [
        Predictor(dataset.inputs, curve, noise_at(sampled, k, np.concatenate(values)))
        for k, (dataset, curve) in enumerate(zip(sampled.datasets, curves, strict=True))
    ]

"""Bayesian calibration by numpyro's No-U-Turn sampler."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.infer.hmc import hmc
from numpyro.infer.util import ParamInfo

from jaxcal.gp.kernels import Kernel, read_kernel
from jaxcal.inference.analysis import Analysis
from jaxcal.inference.residuals import extrapolation_warnings, trusting_warnings
from jaxcal.inference.sampling.sampler import (
    CHUNK,
    Drawn,
    Sampler,
    by_draw,
    chunks,
    drawn_noise,
    read_lengths,
    run_chains,
    thinned,
)
from jaxcal.methods.bayesian.bayes.gp_likelihood import Conditioned, GPLikelihood
from jaxcal.methods.bayesian.bayes.modes import (
    Potential,
    find_modes,
    plan_search,
    start_compiling_search,
    start_near,
)
from jaxcal.methods.bayesian.bayes.target import Target, read_discrepancy, unknowns_and_target
from jaxcal.methods.frequentist.l2.method import L2
from jaxcal.methods.frequentist.maximum_likelihood import MaximumLikelihood
from jaxcal.numerics.arrays import Array, in_blocks
from jaxcal.numerics.checks import listed
from jaxcal.numerics.compiling import compiled
from jaxcal.numerics.optimise.driver import Plan
from jaxcal.numerics.parallel import compile_ahead
from jaxcal.numerics.streams import key_data
from jaxcal.observations.model import Poisson
from jaxcal.problem.problem import Problem
from jaxcal.results.curves import DrawnCurve
from jaxcal.results.prediction import Predictor


class Bayes(Sampler):
    """The posterior of the parameters, with the noise and the simulator's error integrated out.

    Args:
        discrepancy: The prior of the simulator's error. `"orthogonal"` (Plumlee 2017) estimates θ*.
            `"scaled"` (Gu and Wang 2018) comes near it. `"gp"` (Kennedy and O'Hagan 2001) leaves
            the parameters unidentified. These need Gaussian noise. `None` takes the simulator to be
            right, under any noise model.
        draws: How many to keep, over all chains.
        chains: How many chains. They start near the best mode, and run one per core.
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

    def __init__(
        self,
        discrepancy: str | None = "orthogonal",
        draws: int = 2000,
        *,
        chains: int = 4,
        warmup: int = 200,
        target_accept: float = 0.85,
        kernel: Kernel | None = None,
        discrepancy_sd: Any = None,
    ) -> None:
        self.discrepancy = read_discrepancy(discrepancy)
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
        self, problem: Problem, seed: int, progress: bool | None, pilot: Analysis | None
    ) -> Drawn:
        unknowns, target = unknowns_and_target(
            problem, self.discrepancy, self.kernel, self.discrepancy_sd
        )
        self._start_compiling(target)
        first = MaximumLikelihood() if self.discrepancy is None else L2()
        pilot = pilot or first._analyse(problem, seed, progress)
        # The orthogonal posterior also peaks where the simulator is furthest from reality.
        potential, plan = plan_search(target, unknowns, pilot, self.discrepancy != "orthogonal")
        modes = find_modes(potential, plan)
        positions, statistics = self._sample(potential, plan, modes[0], seed, progress)

        def split(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            values = in_blocks(potential.values, rows.reshape(-1, rows.shape[-1]), 500).astype(
                float
            )
            values, count = values.reshape(rows.shape), len(problem._free)
            return problem._space.point(values[..., :count]), values[..., count:]

        points, extras = split(positions)
        named = dict(
            zip(target.names[len(problem._free) :], np.moveaxis(extras, -1, 0), strict=True)
        )
        sds = {name: draws for name, draws in named.items() if name.startswith("noise_sd")}
        return Drawn(
            pilot=pilot,
            points=points,
            noise_sds=sds,
            predictor=_predictor(problem, target, points, extras),
            rivals=list(split(modes)[0][1:]),
            warnings=self._warnings(problem, pilot),
            diagnostics={"simulations": int(np.sum(statistics["n_steps"]))},
            statistics=statistics,
            hidden={name: draws for name, draws in named.items() if name not in sds},
        )

    def _matrix_size(self, problem: Problem) -> int:
        return len(problem._inputs.sites) * problem._y.shape[1] * (self.discrepancy is not None)

    def _start_compiling(self, target: Target) -> None:
        """The chain and the search for modes, which then compile while the pilot is fitted."""
        origin = np.zeros(len(target.names))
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

    def _warnings(self, problem: Problem, pilot: Analysis) -> list[str]:
        if self.discrepancy == "gp":
            return [
                f"Under discrepancy='gp' the error can stand in for the simulator, so "
                f"{listed(problem._free)} cannot be identified, and more data will not settle the "
                "posterior. Use it for prediction only, or use discrepancy='orthogonal'."
            ]
        if self.discrepancy is not None:
            return [*pilot.spread.scatter_doubts, *extrapolation_warnings(problem)]
        optimum: Any = pilot.optimum
        is_dispersed = isinstance(problem.noise, Poisson)
        expected = pilot.noise.scale if is_dispersed else np.ones_like(pilot.noise.scale)
        remedy = "Use jc.ProjectedCalibration(), or with Gaussian noise a discrepancy."
        return trusting_warnings(optimum, expected, remedy)


def _kernel(
    potential: Callable[[Array], Array], tuning: tuple[int, float], at: ParamInfo, key: Array
) -> Any:
    """numpyro builds its step and a first state together."""
    initialise, step = hmc(lambda u: potential(u), algo="NUTS")
    options = {"dense_mass": True, "target_accept_prob": tuning[1], "max_tree_depth": 9}
    return step, initialise(at, tuning[0], step_size=0.5, rng_key=key, **options)


@compiled
def _state_at(tuning: tuple[int, float], start: Array, energy: Array, key: Array) -> Any:
    """With a gradient of zero, which spoils one step of the warm-up but saves compiling it."""
    state = _kernel(jnp.sum, tuning, ParamInfo(start, energy, 0 * start), key)[1]
    return jax.tree.map(lambda part: jnp.asarray(part).astype(jnp.result_type(part)), state)


@compiled
def _advance(potential: Potential, tuning: tuple[int, float], state: Any) -> tuple[Any, Any]:
    at = ParamInfo(state.z, state.potential_energy, state.z_grad)
    step = _kernel(potential, tuning, at, state.rng_key)[0]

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


def _predictor(
    problem: Problem, target: Target, points: np.ndarray, extras: np.ndarray
) -> Predictor:
    likelihood = target.likelihood
    curve = DrawnCurve(likelihood.model, thinned(points))
    if isinstance(likelihood, GPLikelihood):
        curve = replace(
            curve, discrepancy=Conditioned(likelihood), extras=thinned((points, extras))
        )
    return Predictor(problem._inputs, curve, drawn_noise(problem, likelihood.scale(extras)))

"""The path that every sampler shares: a pilot, draws, and then their checks."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from threading import Event
from typing import Any, ClassVar

import jax
import numpy as np

from jaxcal.inference.analysis import Analysis
from jaxcal.inference.criterion import count_noise
from jaxcal.inference.diagnostics import on_ridges
from jaxcal.inference.failures import failure_cause
from jaxcal.inference.method import MeanMethod
from jaxcal.inference.refusals import refuse_whole_numbers
from jaxcal.inference.sampling.mixing import mixing
from jaxcal.inference.sampling.pilot import with_emulator_error
from jaxcal.inference.simulator_checks import failure_warnings
from jaxcal.numerics.arrays import Array, stacked, to_host
from jaxcal.numerics.checks import listed, whole_number
from jaxcal.numerics.parallel import cores, threads
from jaxcal.numerics.progress import progress_bar
from jaxcal.parameters.parameter import is_distribution
from jaxcal.problem.model import HostSimulator
from jaxcal.problem.problem import Problem
from jaxcal.results.fit import Fit
from jaxcal.results.posterior import Posterior
from jaxcal.results.prediction import NoiseLevel, Predictor

CHUNK = 25  # steps of a chain in one compiled call
PREDICTED = 200  # about how many draws predictions average over


@dataclass(frozen=True, eq=False)
class Drawn:
    """What a sampler hands back. Arrays begin with the axes `(chains, draws)`."""

    pilot: Analysis
    points: np.ndarray  # in search space
    noise_sds: Mapping[str, np.ndarray]
    predictor: Predictor
    rivals: list[np.ndarray]  # other modes, as points
    warnings: list[str] = field(default_factory=list)
    diagnostics: dict[str, Any] = field(default_factory=dict)
    statistics: dict[str, np.ndarray] = field(default_factory=dict)
    hidden: dict[str, np.ndarray] = field(default_factory=dict)


class Sampler(MeanMethod):
    _title: ClassVar[str]
    _rival_remedy: ClassVar[str] = (
        "The chains started at the best one, and may not weigh the two rightly. Narrow the bounds "
        "to each in turn."
    )
    _uses_prior: ClassVar[bool] = True
    draws: int

    def _draw(
        self, problem: Problem, seed: int, progress: bool | None, pilot: Analysis | None
    ) -> Drawn:
        """From this pilot; or, if there is none yet, from the method's own."""
        raise NotImplementedError

    def _fit(self, problem: Problem, seed: int, progress: bool | None) -> Fit:
        refuse_whole_numbers(self, problem)
        drawn = self._draw(problem, seed, progress, None)
        if (better := _better_pilot(drawn)) is not None:
            drawn = self._draw(problem, seed, progress, better)
        chains = plain = problem._quantities_of_each(drawn.points) | dict(drawn.noise_sds)
        diagnostics, warnings = mixing(chains, drawn.statistics)
        warnings = _with_causes(drawn, warnings, bool(diagnostics.get("divergences")))
        if drawn.pilot.of_emulator is not None:
            points = with_emulator_error(
                drawn.pilot, drawn.points, np.random.default_rng([seed, 2]), self._uses_prior
            )
            chains = plain | problem._quantities_of_each(points)
            diagnostics["emulator_share"] = {
                name: max(1 - float(np.var(plain[name]) / (np.var(chains[name]) + 1e-300)), 0.0)
                for name in [*problem._free, *problem._derived]
            }
        diagnostics |= {
            "rivals": tuple(_floats(problem._quantities(point)) for point in drawn.rivals),
            **count_noise(drawn.predictor.noise),
            **drawn.diagnostics,
        }
        return Fit(
            method=self._title,
            problem=problem,
            uncertainty=Posterior(chains, self.draws, drawn.statistics, drawn.hidden),
            predictor=drawn.predictor,
            warnings=[
                *drawn.pilot.simulator_warnings(),
                *warnings,
                *self._rival_warnings(problem, drawn.rivals),
                *_pilot_warnings(problem, drawn.pilot),
                *drawn.warnings,
            ],
            diagnostics=diagnostics,
        )

    def _rival_warnings(self, problem: Problem, rivals: list[np.ndarray]) -> list[str]:
        if not rivals:
            return []
        values = listed(f"{n} = {v:.4g}" for n, v in problem._space.reported(rivals[0]).items())
        return [f"A rival mode fits about as well, at {values}. {self._rival_remedy}"]


def read_lengths(draws: int, chains: int, warmup: int) -> tuple[int, int, int]:
    chains = whole_number("chains", chains)
    return whole_number("draws", draws, 4 * chains), chains, whole_number("warmup", warmup, 20)


def chunks(steps: float) -> int:
    return int(np.ceil(steps / CHUNK))


def run_chains(
    advance: Callable[[Any, int], tuple[Any, Any]],
    states: list[Any],
    warmup: int,
    kept: int,
    progress: bool | None,
) -> Any:
    """Run `state, output = advance(state, chunk)` for each chain, one per core.

    Returns the outputs after the `warmup` chunks, with the axes `(chains, kept chunks)` first.
    """
    stop, total = Event(), len(states) * (warmup + kept) * CHUNK

    def finish(state: Any, first: int) -> Any:
        outputs = []
        for chunk in range(first, warmup + kept):
            if stop.is_set():
                return None
            state, output = advance(state, chunk)
            outputs.append(to_host(output))
            bar.update(CHUNK)
        return stacked(outputs[-kept:])

    with progress_bar(progress, total, "draws") as bar, threads(min(cores(), len(states))) as pool:
        states[0] = advance(states[0], 0)[0]  # alone, so that it compiles once
        bar.update(CHUNK)
        firsts = [1] + [0] * (len(states) - 1)
        try:
            return stacked(list(pool.map(finish, states, firsts)))
        finally:
            stop.set()


def by_draw(tree: Any, draws: int) -> Any:
    """From `(chains, chunks, CHUNK)` to `(chains, draws per chain)`."""

    def join(part: Array) -> Array:
        return part.reshape(len(part), -1, *part.shape[3:])[:, : -(-draws // len(part))]

    return jax.tree.map(join, tree)


def thinned(tree: Any) -> Any:
    """About `PREDICTED` evenly spaced entries of the first two axes."""

    def thin(part: Array) -> Array:
        rows = np.concatenate(part)
        return rows[:: max(len(rows) // PREDICTED, 1)]

    return jax.tree.map(thin, tree)


def variance_draws(noise: NoiseLevel, shape: tuple[int, ...], seed: int) -> np.ndarray:
    """`(q, *shape)` variances about a plug-in estimate, from its degrees of freedom."""
    dof = np.maximum(noise.dof, 1.0)
    squares = np.random.default_rng([seed, 1]).chisquare(dof, (*shape, len(dof)))
    return np.moveaxis(noise.scale * dof / squares, -1, 0)


def drawn_noise(problem: Problem, scales: np.ndarray) -> NoiseLevel:
    """Draws of the noise's scale, as the scaled inverse chi-square that is most like them."""
    family, size, *_ = problem._scatter
    logs = np.log(scales).reshape(-1, size.shape[1])
    dof = 2 / np.maximum(logs.var(axis=0), 1e-9)
    return NoiseLevel(family, size, np.exp(np.median(logs, axis=0)), dof, True)


def noise_prior_warnings(problem: Problem) -> list[str]:
    if not any(is_distribution(value) for value in vars(problem.noise).values()):
        return []
    return [
        "This method estimates the noise beforehand, so the prior on it played no part. To apply "
        "it, use jc.Bayes()."
    ]


def _better_pilot(drawn: Drawn) -> Analysis | None:
    """If a chain has come upon an optimum that the search missed, all must start again there."""
    pilot, points = drawn.pilot, thinned(drawn.points)
    if isinstance(pilot.optimum.problem.simulator, HostSimulator):
        points = points[::10]
    losses = pilot.rough_losses(np.concatenate([pilot.optimum.point[None], points]))
    best = points[np.argmin(losses[1:])]
    fall = 2 * (losses[0] - np.min(losses)) / pilot.doubts.loss_unit(best - pilot.optimum.point)
    return pilot.improved(best) if fall > 2 else None


def _with_causes(drawn: Drawn, of_mixing: list[str], diverges: bool) -> list[str]:
    """A failing solver spoils both the search and the chains, so it is named in their place."""
    if of_mixing and diverges and (causes := _solver_warnings(drawn)):
        return causes
    causes, _ = failure_warnings(drawn.pilot.optimum, drawn.pilot.doubts.search)
    return [*(causes or drawn.pilot.doubts.search_warnings()), *of_mixing]


def _solver_warnings(drawn: Drawn) -> list[str]:
    """A step that runs into a failed solve counts as divergent, but no step size will mend it."""
    pilot, points = drawn.pilot, thinned(drawn.points)
    centre, optimum = points.mean(axis=0), pilot.optimum
    beyond = np.concatenate([centre + reach * (points - centre) for reach in (1.3, 2.0)])
    beyond = np.clip(beyond, *optimum.box)
    for point in beyond[np.isinf(pilot.rough_losses(beyond))][:1]:
        if cause := failure_cause(optimum.model, optimum.x, point):
            names = listed(optimum.space.names)
            return [
                f"The simulator fails inside the posterior of {names}, and so cuts it off. "
                f"{cause.text}"
            ]
    return []


def _pilot_warnings(problem: Problem, pilot: Analysis) -> list[str]:
    """A bound or a flat direction matters less once the user has given a prior."""
    doubts, optimum, sentences = pilot.doubts, pilot.optimum, []
    plain = np.array([one.prior is None for one in problem._free.values()])
    if len(idle := doubts.names[doubts.idle]):
        sentences.append(
            f"{listed(idle)} {'has' if len(idle) == 1 else 'have'} no effect on the simulator at "
            "the best fit, so the posterior may be little more than the prior. Check the spelling "
            "and the bounds, or give a fixed value."
        )
    if ridges := [one for one in doubts.ridges if np.any(plain[np.isin(doubts.names, one)])]:
        sentences.append(
            f"{on_ridges(ridges)}, so their bounds and priors, not the data, set their posterior. "
            "Fix one of them, or report a combination through derived=."
        )
    if np.any(pressed := doubts.on_bound & plain & ~doubts.idle):
        each = [
            f"{name} presses against its {'lower' if is_low else 'upper'} bound"
            for name, is_low in zip(doubts.names[pressed], optimum.at_low[pressed], strict=True)
        ]
        sentences.append(
            f"The posterior of {', and that of '.join(each)}, so the bound shapes it. Widen it if "
            "it is not a real limit."
        )
    return sentences


def _floats(values: Mapping[str, Any]) -> dict[str, float]:
    return {name: float(value) for name, value in values.items()}

"""What a fit keeps of a hidden process: its states, and the means to forecast it."""

import warnings
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxcal.filtering.paths import Smoother
from jaxcal.filtering.state_space import HiddenProcess
from jaxcal.observations.model import ObservationModel
from jaxcal.parameters.shapes import Shapes
from jaxcal.problem.record import ProblemRecord
from jaxcal.problem.transitions import Process
from jaxcal.results.band import Band
from jaxcal.results.prediction import Prediction


class Track(NamedTuple):
    """How one run of the filter follows the data, at the estimate.

    Attributes:
        mean: Of each observation, given the data up to its time.
        lower, upper: Its 95% interval, given the data before its time.
    """

    mean: Float[np.ndarray, "n q"]
    lower: Float[np.ndarray, "n q"]
    upper: Float[np.ndarray, "n q"]
    ess: Float[np.ndarray, " n"]


@dataclass(frozen=True, eq=False)
class HiddenStates:
    """Draws given all the data, which allow for the parameters' uncertainty.

    Attributes:
        states: In the state's own form, with the axes `(draws, n)` first.
        reports: New data along those paths.
        values: Draws of the free parameters, followed by the noise's unknown settings at `place`.
        process, noise: A file holds no process, and no noise that is the user's own function.
    """

    states: Any
    outputs: Float[np.ndarray, "draws n q"]
    reports: Float[np.ndarray, "draws n q"]
    track: Track
    values: Float[np.ndarray, "runs p"]
    place: tuple[int, int] | None
    particles: int
    noise: ObservationModel | None
    process: Process | None

    def band(self, level: float) -> Band:
        draws = getattr(self.states, "numbers", self.states)  # by path, if a file lost its classes
        draws = jax.tree.map(lambda part: np.asarray(part, float), draws)
        lower, upper = (jax.tree.map(lambda a, k=k: _ends(a, level)[k], draws) for k in (0, 1))
        return Band(jax.tree.map(lambda a: a.mean(axis=0), draws), lower, upper, draws, level)

    def predict(self, problem: ProblemRecord, x: np.ndarray, level: float) -> Prediction:
        """At new times, the filter is run again, and its particles go on past the data."""
        times, outputs, reports = problem.datasets[0].inputs.x.ravel(), self.outputs, self.reports
        if np.any(x < 0):
            raise ValueError(f"The process starts at time 0, but x goes back to {x.min():g}.")
        if len(new := np.unique(x[_rows(times, x) < 0])):
            hidden = self.hidden_process(problem)
            later = np.concatenate([new, hidden.process._times_between(new)])
            smoother = Smoother(hidden, self.particles, later)
            paths, reports = smoother.draw(self.values, np.random.default_rng(0), None)
            times, outputs = smoother.times, paths.outputs
        outputs, reports = outputs[:, _rows(times, x)], reports[:, _rows(times, x)]
        (lower, upper), mean, sd = _ends(reports, level), outputs.mean(axis=0), outputs.std(axis=0)
        ends = np.where(np.isnan(lower), -np.inf, lower), np.where(np.isnan(upper), np.inf, upper)
        parts = (mean, mean, 0 * mean, sd, _noise_sd(reports, outputs), *ends)
        return Prediction(*(np.array(a[:, 0] if a.shape[1] == 1 else a, float) for a in parts))

    def hidden_process(self, problem: ProblemRecord) -> HiddenProcess:
        if self.process is None or self.noise is None:
            raise ValueError(
                "A file does not hold the process, or a noise function of your own, which a "
                "forecast needs. Open it with jc.load(path, problem=...)."
            )
        shapes, x = Shapes(problem.shapes[n] for n in problem.free), problem.datasets[0].inputs.x
        parameters = (shapes, problem.whole_fixed(), self.place, self.values[0])
        return HiddenProcess(self.process, self.noise, x.ravel(), *parameters)


def _rows(times: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Where each is among the times, but for rounding error; or −1."""
    gaps = np.abs(wanted[:, None] - times)
    return np.where(gaps.min(axis=1) <= 1e-9 * times.max(), gaps.argmin(axis=1), -1)


def _ends(draws: np.ndarray, level: float) -> np.ndarray:
    with warnings.catch_warnings(action="ignore"):  # of a column that is all NaN
        return np.nanquantile(draws, [(1 - level) / 2, (1 + level) / 2], 0, method="inverted_cdf")


def _noise_sd(reports: np.ndarray, outputs: np.ndarray) -> np.ndarray:
    """About a line in the outputs, since a user's noise may put the reports on another scale."""
    reports, outputs = reports - reports.mean(axis=0), outputs - outputs.mean(axis=0)
    slope = np.sum(reports * outputs, axis=0) / np.maximum(np.sum(outputs**2, axis=0), 1e-30)
    return np.std(reports - slope * outputs, axis=0)

"""Adaptive population Monte Carlo ABC (Lenormand, Jabot and Deffuant 2013)."""

from collections.abc import Iterator
from typing import ClassVar

import numpy as np

from jaxcal.methods.likelihood_free.base import ParticleMethod
from jaxcal.methods.likelihood_free.experiment import Experiment
from jaxcal.methods.likelihood_free.population import PROPOSALS, Population, proposal, propose
from jaxcal.methods.likelihood_free.rejection import first_generation, read_tolerance
from jaxcal.numerics.checks import one_of

_MOST_GROWTH = 10  # a generation's simulations, per particle


class SequentialABC(ParticleMethod):
    """Propose near the best particles so far, pool old and new, and keep the closest.

    Args:
        draws: How many particles; at most a twentieth of the simulations, and then resampled.
        max_simulations: A hard limit.
        tolerance: Stop once the particles are all within this distance.
        min_acceptance: Stop once a smaller share of a generation beats the tolerance before it.
        proposal: `"global"`, with twice the particles' covariance; `"local"`, with that of each
            one's nearest quarter, for curved or split posteriors; or `"mixed"`, half of each.
    """

    _title: ClassVar[str] = "Sequential ABC"
    tolerance: float | None
    min_acceptance: float
    proposal: str

    def __init__(
        self,
        draws: int = 1000,
        max_simulations: int = 200_000,
        *,
        tolerance: float | None = None,
        min_acceptance: float = 0.002,
        proposal: str = "mixed",
    ) -> None:
        self._set_sizes(draws, max_simulations)
        if not 0 <= min_acceptance < 1:
            raise ValueError(
                f"min_acceptance must be at least 0 and below 1; got {min_acceptance!r}."
            )
        self.tolerance, self.min_acceptance = read_tolerance(tolerance), float(min_acceptance)
        self.proposal = one_of("proposal", proposal, PROPOSALS)

    def _populations(self, lab: Experiment, rng: np.random.Generator) -> Iterator[Population]:
        count = self._particles(lab, 20)
        points, distances, distance = first_generation(lab, rng, 2 * count)
        # Weights are prior over proposal, on one scale in all generations, since they are pooled.
        log_weights = np.full(len(points), lab.prior.log_normaliser(rng))
        # Whole-number statistics tie. A random second key lets the tolerance pass through a tie.
        lots = rng.random(len(points))
        tolerances: tuple[float, ...] = ()
        acceptance = (min(count, np.sum(distances < np.inf)) / len(points),)
        while True:
            best = np.lexsort((lots, distances))[: min(count, np.sum(distances < np.inf))]
            points, distances, log_weights, lots = (
                a[best] for a in (points, distances, log_weights, lots)
            )
            is_full = len(best) == count
            tolerances += (float(distances[-1]),)
            is_met = is_full and tolerances[-1] <= (self.tolerance or 0.0)
            is_stalled = acceptance[-1] < self.min_acceptance
            reason = (
                "the tolerance" if is_met else "min_acceptance" if is_stalled else "max_simulations"
            )
            converged = is_met or self.tolerance is None
            population = Population(
                points, log_weights, reason, converged, tolerances, acceptance, distance
            )
            yield population
            if is_met or is_stalled or not lab.left:
                return

            # When few are accepted, larger generations save rebuilding the proposal for little.
            size = int(count * np.clip(0.25 / (acceptance[-1] + 1e-9), 1, _MOST_GROWTH))
            mixture = proposal(rng, points, population.weights, self.proposal)
            new, log_prior = propose(
                rng, mixture, lab.prior, min(size, max(lab.batch, count), lab.left)
            )
            reached, drawn = distance(lab.statistics(new)), rng.random(len(new))
            limit = distances[-1] if is_full else np.inf
            wins = (reached < limit) | ((reached == limit) & (drawn < lots[-1]) & is_full)
            acceptance += (float(np.mean(wins)),)
            gained = (
                new[wins],
                reached[wins],
                log_prior[wins] - mixture.log_density(new[wins]),
                drawn[wins],
            )
            pairs = zip((points, distances, log_weights, lots), gained, strict=True)
            points, distances, log_weights, lots = map(np.concatenate, pairs)

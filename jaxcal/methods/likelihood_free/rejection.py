"""Rejection ABC (Pritchard, Seielstad, Perez-Lezaun and Feldman 1999)."""

from collections.abc import Iterator
from typing import ClassVar

import numpy as np

from jaxcal.inference.particles.experiment import Experiment
from jaxcal.inference.particles.method import ParticleMethod
from jaxcal.inference.particles.population import Population, ScaledDistance
from jaxcal.numerics.checks import positive_number


class RejectionABC(ParticleMethod):
    """Simulate from the prior, and keep the draws whose statistics come closest to the observed.

    Args:
        draws: How many to keep; at most a tenth of the simulations, which are then resampled.
        max_simulations: A hard limit, all of which is used unless the tolerance is met.
        tolerance: Stop once the kept draws are all within this distance.
    """

    _title: ClassVar[str] = "Rejection ABC"
    tolerance: float | None

    def __init__(
        self, draws: int = 1000, max_simulations: int = 200_000, *, tolerance: float | None = None
    ) -> None:
        self._set_sizes(draws, max_simulations)
        self.tolerance = read_tolerance(tolerance)

    def _populations(self, lab: Experiment, rng: np.random.Generator) -> Iterator[Population]:
        count = self._particles(lab, 10)
        points, statistics, distance = first_generation(lab, rng, min(5 * count, lab.left))
        distances = distance(statistics)
        while True:
            best = np.argsort(distances, kind="stable")[: min(count, np.sum(distances < np.inf))]
            points, distances = points[best], distances[best]
            is_met = len(best) == count and distances[-1] <= (self.tolerance or 0.0)
            yield Population(
                points,
                np.zeros(len(points)),
                "the tolerance" if is_met else "max_simulations",
                converged=is_met or self.tolerance is None,
                tolerances=(float(distances[-1]),),
                acceptance=(len(points) / lab.count,),
                distance=distance,
            )
            if is_met or not lab.left:
                return
            new = lab.prior.sample(rng, lab.next_batch())
            points = np.concatenate([points, new])
            distances = np.concatenate([distances, distance(lab.statistics(new))])


def read_tolerance(tolerance: float | None) -> float | None:
    return tolerance if tolerance in (None, 0) else positive_number("tolerance", tolerance)


def first_generation(
    lab: Experiment, rng: np.random.Generator, count: int
) -> tuple[np.ndarray, np.ndarray, ScaledDistance]:
    """Draws from the prior, their statistics, and the distance whose scales those fix."""
    points, statistics = lab.from_prior(rng, count, lab.statistics)
    return points, statistics, ScaledDistance.of(lab.observed, statistics)

"""Sampling importance resampling (Rubin 1988)."""

from collections.abc import Iterator
from typing import ClassVar

import numpy as np

from jaxcal.inference.particles.experiment import Experiment
from jaxcal.inference.particles.method import ParticleMethod
from jaxcal.inference.particles.population import Population

_NEGLIGIBLE = 30.0  # how far below the best a log weight may be dropped


class ImportanceResampling(ParticleMethod):
    """Simulate from the prior, weigh each draw by its likelihood, and resample.

    It needs a `Problem`, or a `StochasticProblem` with a `log_likelihood`.

    Args:
        draws: How many to resample.
        max_simulations: A hard limit, all of which is used.
    """

    _title: ClassVar[str] = "Importance resampling"
    _needs_likelihood: ClassVar[bool] = True

    def __init__(self, draws: int = 1000, max_simulations: int = 200_000) -> None:
        self._set_sizes(draws, max_simulations)

    def _populations(self, lab: Experiment, rng: np.random.Generator) -> Iterator[Population]:
        points, log_weights = lab.from_prior(rng, lab.next_batch(), lab.log_likelihoods)
        while True:
            kept = log_weights > np.max(log_weights) - _NEGLIGIBLE
            points, log_weights = points[kept], log_weights[kept]
            yield Population(points, log_weights, "max_simulations")
            if not lab.left:
                return
            new = lab.prior.sample(rng, lab.next_batch())
            points = np.concatenate([points, new])
            log_weights = np.concatenate([log_weights, lab.log_likelihoods(new)])

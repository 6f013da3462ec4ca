"""Incremental mixture importance sampling (Raftery and Bao 2010)."""

from collections.abc import Iterator
from typing import ClassVar

import numpy as np
from scipy import special

from jaxcal.methods.likelihood_free.base import ParticleMethod, refuse_no_particles
from jaxcal.methods.likelihood_free.experiment import Experiment
from jaxcal.methods.likelihood_free.population import Mixture, Population

_STEP_PER_PARAMETER, _FIRST_STEPS = 100, 10
_MOST_STEPS = 300  # the cost of the weights grows with the square of this


class IMIS(ParticleMethod):
    """Importance sampling that keeps adding a normal proposal where the weight is greatest.

    It needs a `Problem`, or a `StochasticProblem` with a `log_likelihood`. It stops once a resample
    would be as varied as one from equal weights.

    Args:
        draws: How many to resample.
        max_simulations: A hard limit.
    """

    _title: ClassVar[str] = "IMIS"
    _needs_likelihood: ClassVar[bool] = True

    def __init__(self, draws: int = 2000, max_simulations: int = 200_000) -> None:
        self._set_sizes(draws, max_simulations)

    def _populations(self, lab: Experiment, rng: np.random.Generator) -> Iterator[Population]:
        prior, dimension = lab.prior, len(lab.prior.parameters)
        step = max(min(_STEP_PER_PARAMETER * dimension, lab.budget // 30), dimension + 1)
        points = prior.sample(rng, min(_FIRST_STEPS * step, lab.left))
        normaliser, log_likelihood = prior.log_normaliser(rng), lab.log_likelihoods(points)
        refuse_no_particles(lab, int(np.sum(log_likelihood > -np.inf)))
        log_prior, first = prior.log_density(points) - normaliser, len(points)
        whiten = np.linalg.inv(Mixture(points[:1], np.atleast_2d(np.cov(points.T))[None]).roots[0])
        # The mixture's density, times the number of draws: each part counts as often as it is drawn.
        log_mixture, parts = log_prior + np.log(first), list[tuple[Mixture, int]]()
        while True:
            log_weights = log_likelihood + log_prior - log_mixture
            weights = special.softmax(log_weights)
            is_varied = _expected_distinct(weights, self.draws) >= (1 - 1 / np.e) * self.draws
            reason = "its rule for distinct draws" if is_varied else "max_simulations"
            yield Population(points[weights > 0], log_weights[weights > 0], reason, is_varied)
            if is_varied or not lab.left:
                return

            # A random likelihood needs many draws; later steps grow, so that there are not too many.
            size = min(max(step, len(points) // 20 * (len(parts) > _MOST_STEPS // 4)), lab.left)
            part = _at_heaviest(points, weights, whiten, step)
            new = part.sample(rng, size)
            new_prior = prior.log_density(new) - normaliser
            new, new_prior = new[new_prior > -np.inf], new_prior[new_prior > -np.inf]
            if len(new):
                earlier = [one.log_density(new) + np.log(count) for one, count in parts]
                new_mixture = special.logsumexp([new_prior + np.log(first), *earlier], axis=0)
                gained = (new, lab.log_likelihoods(new), new_prior, new_mixture)
                pairs = zip((points, log_likelihood, log_prior, log_mixture), gained, strict=True)
                points, log_likelihood, log_prior, log_mixture = map(np.concatenate, pairs)
            parts.append((part, size))
            log_mixture = np.logaddexp(log_mixture, part.log_density(points) + np.log(size))


def _expected_distinct(weights: np.ndarray, draws: int) -> float:
    with np.errstate(divide="ignore"):
        return float(-np.sum(np.expm1(draws * np.log1p(-weights))))


def _at_heaviest(
    points: np.ndarray, weights: np.ndarray, whiten: np.ndarray, count: int
) -> Mixture:
    """A normal shaped like the neighbours of the heaviest point, near in the prior's metric."""
    centre = points[np.argmax(weights)]
    gaps = points - centre
    near = np.argpartition(np.sum((gaps @ whiten.T) ** 2, axis=1), count)[:count]
    shares = weights[near] + 1 / len(points)
    covariance = gaps[near].T * (shares / shares.sum()) @ gaps[near]
    # As an unbiased weighted covariance does, allow for the share that the centre itself holds.
    return Mixture(centre[None], covariance[None] / (1 - np.sum((shares / shares.sum()) ** 2)))

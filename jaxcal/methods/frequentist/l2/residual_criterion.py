"""L2 calibration with the residual smoother: one global search, then smoothing and descents."""

import copy
from dataclasses import replace
from typing import Any

import numpy as np

from jaxcal.inference.criterion import Criterion
from jaxcal.inference.optimum import MisfitOptimum
from jaxcal.inference.score import ScoreCovariance, summed
from jaxcal.inference.searching import descent_in
from jaxcal.inference.smoothing.score import SmoothedScore
from jaxcal.inference.smoothing.smoother import Round
from jaxcal.inference.smoothing.uncertainty import draw_departures
from jaxcal.methods.frequentist.l2 import pilot
from jaxcal.methods.frequentist.l2.residual_distance import ResidualDistance
from jaxcal.numerics.arrays import Array, is_traced, namespace
from jaxcal.numerics.optimise.driver import Ends, choose
from jaxcal.numerics.optimise.exploration import descend_each, descend_once, distinct_ends
from jaxcal.numerics.optimise.territory import Territory
from jaxcal.results.covariance import carrying
from jaxcal.results.noise_level import NoiseLevel


class ResidualDistances(Criterion):
    """The search finds the distance's basins from the raw data, and descents finish each one."""

    terms: list[ResidualDistance]
    last: Round
    takes_measure = True

    def solve(self, territory: Territory, optimizer: Any, watch: Any = None) -> Array:
        found = super().solve(territory, optimizer, watch)
        if not is_traced(found) and np.any(np.isnan(found)):
            return found
        descent, xp = descent_in(territory, optimizer), namespace(found)
        starts, count = distinct_ends(self.explored.ends, territory.starts)
        starts = xp.concatenate([found[None], starts[1:]])
        smoothers = [term.smoother for term in self.terms]
        at = (self.objective, territory, descent)
        point, states, last = pilot.alternate(smoothers, *at, starts, count)
        for term, state in zip(self.terms, states, strict=True):
            term.aim_at(state)
        if last is not None:
            self._keep(point, last)
        starts = xp.concatenate([point[None], starts[:-1]])
        count = xp.minimum(count + 1, territory.starts)
        ends = descend_each(self.objective, territory, descent, starts, count)
        self.found = choose(self.objective, territory.box, ends)
        return self.found.point

    def improved(self, point: np.ndarray) -> Criterion:
        other, territory = copy.copy(self), self.territory
        at = (self.objective, territory, descent_in(territory, self.optimizer))
        pairs = zip(self.found.ends, descend_once(*at, point, territory.max_steps), strict=True)
        ends = Ends(*(np.concatenate([old, new[None]]) for old, new in pairs))
        other.found = choose(self.objective, territory.box, ends)
        other.terms = [copy.copy(term) for term in self.terms]
        return other

    def _keep(self, point: np.ndarray, last: Round) -> None:
        """On the host: the last round, about this pilot fit."""
        self.last, posteriors = last, last.posteriors
        for k, term in enumerate(self.terms):
            own = posteriors.each[last.of_dataset(k)]
            term.keep(own, last.variance_functions[k], point, posteriors.basis)

    def score(self, optimum: MisfitOptimum, noise: list[NoiseLevel], seed: int) -> ScoreCovariance:
        pairs, curvature = list(zip(self.terms, optimum.fits, strict=True)), optimum.gauss_newton
        self.loadings = [one for term, fit in pairs for one in term.loadings(fit)]
        self.smoothed = score = SmoothedScore(self.problem.datasets, self.last, self.loadings)
        for term, fit in pairs:
            if term.dataset.noise.is_cumulative:
                term.correct_totals(fit)
        each = [
            term.checks(fit, score.linear[self.last.of_dataset(k)])
            for k, (term, fit) in enumerate(pairs)
        ]

        def dof_along(direction: np.ndarray) -> float:
            return score.dof_along(curvature.in_whitened_steps(direction))

        whole = summed(self.problem.datasets, each, curvature)
        return replace(whole, variance=score.variance, dof_along=dof_along)

    def target_sampler(
        self, optimum: MisfitOptimum, noise: list[NoiseLevel], variances: Any
    ) -> Any:
        """`draw(rng, rows)`: for each data set, a draw of reality for each of these rows.

        Each is moved along the simulator's gradient, so that the scores have the fit's covariance.
        """
        score, fits = self.smoothed, optimum.fits
        change = carrying(score.posterior, score.variance) - np.eye(len(score.variance))
        dof = max(min(map(score.dof_along, np.eye(len(change)))), 0.5)

        def draw(rng: np.random.Generator, rows: np.ndarray) -> list[np.ndarray]:
            factors = np.sqrt(dof / rng.chisquare(dof, (len(rows), 1))) if dof < 1e6 else 1.0
            each = [factors * one for one in draw_departures(self.last.posteriors, rng, len(rows))]
            steps = sum(map(np.dot, each, self.loadings)) @ change.T
            targets = []
            for k, (term, fit) in enumerate(zip(self.terms, fits, strict=True)):
                slopes = term.smoother.link.mean_derivative(term.state.latent, term.smoother.sizes)
                moves = slopes * np.dstack(each[self.last.of_dataset(k)])
                targets.append(term.misfit.target + moves + np.inner(steps, fit.whitened.jacobian))
            return targets

        return draw

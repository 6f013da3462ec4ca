"""The path that every particle method shares: populations, a predictive check, and the `Fit`."""

from collections.abc import Iterator
from typing import Any, ClassVar

import numpy as np

from jaxcal.emulators.emulator import Emulator
from jaxcal.inference.method import Method
from jaxcal.inference.particles import checks
from jaxcal.inference.particles.experiment import Experiment, WithNoise, experiment
from jaxcal.inference.particles.population import Population, resample
from jaxcal.inference.sampling.pilot import with_emulator_error
from jaxcal.inference.sampling.sampler import drawn_noise, thinned
from jaxcal.methods.frequentist.maximum_likelihood import MaximumLikelihood
from jaxcal.numerics.checks import whole_number
from jaxcal.problem.problem import Problem
from jaxcal.problem.stochastic import StochasticProblem
from jaxcal.results.curves import DrawnCurve
from jaxcal.results.fit import Fit
from jaxcal.results.posterior import Posterior
from jaxcal.results.prediction import PredictedStatistics, Predictor

_MOST_CHECKS, _LEAST_BUDGET = 200, 40


class ParticleMethod(Method):
    _title: ClassVar[str]
    _needs_likelihood: ClassVar[bool] = False
    draws: int
    max_simulations: int

    def _set_sizes(self, draws: int, max_simulations: int) -> None:
        self.draws = whole_number("draws", draws, least=2)
        self.max_simulations = whole_number("max_simulations", max_simulations, _LEAST_BUDGET)

    def _populations(self, lab: Experiment, rng: np.random.Generator) -> Iterator[Population]:
        raise NotImplementedError

    def _particles(self, lab: Experiment, share: int) -> int:
        """As many as the draws, unless the budget is less than `share` times that."""
        return max(min(self.draws, lab.budget // share), 2)

    def run(self, problem: Problem | StochasticProblem, *, seed: int, progress: bool | None) -> Fit:
        if self._needs_likelihood and isinstance(problem, StochasticProblem) and not problem._score:
            raise ValueError(
                f"{type(self).__name__} weighs simulations by a likelihood. Give the problem "
                "log_likelihood=, or use jc.SequentialABC()."
            )
        rng, reserve = np.random.default_rng(seed), min(_MOST_CHECKS, self.max_simulations // 10)
        with experiment(problem, self._title, self.max_simulations, seed, progress) as lab:
            # A faulty derived quantity fails before the wait.
            problem._derive_each(_own(problem, lab.prior.values(lab.prior.sample(rng, 1))))
            lab.budget -= reserve
            last, predicted, is_whole = None, np.zeros((0, len(lab.observed))), False
            try:
                for last in self._populations(lab, rng):  # noqa: B007
                    continue
                lab.budget, is_whole = self.max_simulations, True
                assert last is not None
                # In pairs, whose differences show the simulator's own scatter.
                chosen = np.repeat(resample(rng, last.weights, reserve // 2), 2)
                predicted = lab.statistics(last.points[chosen])
            except KeyboardInterrupt:
                if last is None:
                    raise
        return self._report(lab, last, predicted, is_whole, rng)

    def _report(
        self, lab: Experiment, last: Population, predicted: np.ndarray, is_whole: bool, rng: Any
    ) -> Fit:
        problem, weights, particles = lab.problem, last.weights, lab.prior.values(last.points)
        chosen = resample(rng, weights, self.draws)
        draws = {name: values[None, chosen] for name, values in particles.items()}
        warnings = [
            *([] if is_whole else [checks.interrupted(lab)]),
            *checks.population_warnings(lab, last, is_whole),
            *checks.predictive_warnings(lab, last, predicted),
            *lab.runner.warnings(),
        ]
        free = _own(problem, draws)
        sds = {n: v for n, v in draws.items() if n.startswith("noise_sd")}
        predicted = predicted[~np.isnan(predicted[:, 0])]
        predictor: Any = PredictedStatistics(lab.labels, lab.observed, predicted)
        if isinstance(lab, WithNoise):
            points = problem._space.point(np.stack(list(free.values()), axis=-1))
            scales = lab.likelihood.scale(lab.unknown({name: v[0] for name, v in draws.items()}))
            curve = DrawnCurve(lab.likelihood.model, thinned(points))
            predictor = Predictor(problem._inputs, curve, drawn_noise(problem, scales))
            if isinstance(problem.simulator, Emulator):
                pilot = MaximumLikelihood()._analyse(problem, 0)
                moved = problem._quantities_of_each(with_emulator_error(pilot, points, rng))
                free, warnings = _own(problem, moved), warnings + pilot.simulator_warnings()
        chains = free | problem._derive_each(free) | sds
        ess = float(1 / np.sum(weights**2))
        return Fit(
            method=self._title,
            problem=problem,
            uncertainty=Posterior(
                chains, self.draws, {}, {n: v for n, v in draws.items() if n not in chains}
            ),
            predictor=predictor,
            warnings=warnings,
            diagnostics={
                "converged": is_whole and last.converged and ess >= checks.LEAST_ESS,
                "stopped_by": last.stopped_by if is_whole else "an interrupt",
                "simulations": min(lab.runner.count, self.max_simulations),
                "rejected": lab.failed,
                "ess": dict.fromkeys(chains, ess),
                "particles": particles,
                "weights": weights,
                "tolerances": last.tolerances,
                "acceptance": last.acceptance,
                "predictive": predicted,
            },
        )


def _own(problem: Any, values: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {name: values[name] for name in problem._free}

"""History matching (Craig and others 1997), and a posterior from its last emulator."""

from collections.abc import Iterator

import numpy as np

from jaxcal.inference.method import Method
from jaxcal.inference.particles.experiment import Experiment, experiment
from jaxcal.inference.particles.sampling_prior import Points
from jaxcal.methods.history_matching.archive import Archive
from jaxcal.methods.history_matching.design import first_design, spread_among, wave_size
from jaxcal.methods.history_matching.report import TITLE, report
from jaxcal.methods.history_matching.wave import Wave
from jaxcal.numerics.checks import whole_number
from jaxcal.numerics.parallel import one_blas_thread
from jaxcal.problem.problem import Problem
from jaxcal.problem.spec import spec_of
from jaxcal.problem.stochastic import StochasticProblem
from jaxcal.results.fit import Fit

_LEAST_BUDGET, _LEAST_PER_PARAMETER = 20, 5
_EXPLORED = 0.15  # the share of a wave for each of the two samples of what is left
_PRIOR_DRAWS, _PARTICLES, _LAST_PARTICLES = 4000, 200, 500


class HistoryMatching(Method):
    """A posterior for a slow simulator, from waves of runs where it can still match the data.

    The first wave fills the prior. After each wave, emulators rule out the parameters that cannot
    match the data, and the next wave runs among the rest. The posterior is that of the last
    emulator, and allows for its error. For a `StochasticProblem`, the statistics are taken to be
    normal, with the covariance that the runs show.

    `diagnostics["space_left"]` has the share of the prior that each wave left, and
    `diagnostics["wave_runs"]` its number of runs. If nothing can match, a warning names the outputs
    at fault, which are also in `diagnostics["unmatched"]`.

    Args:
        max_simulations: The number of runs in all, failed ones included. About 50 for each
            parameter is a good start. One run covers all the data sets of a joint problem.
        draws: How many posterior draws to give. They cost no runs.
    """

    max_simulations: int
    draws: int

    def __init__(self, max_simulations: int = 300, *, draws: int = 2000) -> None:
        self.max_simulations = whole_number("max_simulations", max_simulations, _LEAST_BUDGET)
        self.draws = whole_number("draws", draws, least=2)

    def run(self, problem: Problem | StochasticProblem, *, seed: int, progress: bool | None) -> Fit:
        spec, waves, is_whole = spec_of(problem), list[Wave](), False
        if self.max_simulations < (least := _LEAST_PER_PARAMETER * len(spec.space.names)):
            raise ValueError(
                f"An emulator in {len(spec.space.names)} parameters needs max_simulations of at "
                f"least {least}, and about {10 * least} to be accurate. Raise it, or fix the "
                "parameters that matter least, which jc.sensitivity finds."
            )
        rng = np.random.default_rng(seed)
        with experiment(spec, TITLE, self.max_simulations, seed, progress) as lab:
            try:
                for wave in _waves(lab, rng):
                    waves.append(wave)
                is_whole = True
            except KeyboardInterrupt:
                if not waves:
                    raise
        with one_blas_thread:
            return report(spec, waves, self.draws, is_whole, rng)


def _waves(lab: Experiment, rng: np.random.Generator) -> Iterator[Wave]:
    draws = lab.prior.sample(rng, _PRIOR_DRAWS)
    # A faulty derived quantity fails before the wait.
    lab.problem.elements_of_values(lab.prior.values(draws[:1]))
    archive, wave = Archive(lab, draws, rng), None
    _run_first_wave(archive, draws, rng)
    while True:
        size = wave_size(archive.count, lab.count, lab.budget)
        # Threads would change the rounding, and then a rerun would not find its runs in the store.
        with one_blas_thread:
            usual = max(_PARTICLES, 30 * archive.count, 4 * size)
            particles = usual if lab.left else max(_LAST_PARTICLES, usual)
            wave = Wave(archive, wave, rng, particles + particles % 2)
            points = _next_points(wave, size) if size else None
        yield wave
        if points is None:
            return
        archive.run(points)


def _run_first_wave(archive: Archive, draws: Points, rng: np.random.Generator) -> None:
    """It goes on while too few of its runs have worked."""
    lab, needed = archive.lab, archive.count + 4
    size = wave_size(archive.count, 0, lab.budget)
    while np.sum(~archive.has_failed) < needed and lab.left:
        points = first_design(draws, min(size, lab.left), rng)
        # Quantiles taken one by one may break a joint prior's constraint.
        is_allowed = lab.prior.log_density(points) > -np.inf
        archive.run(np.where(is_allowed[:, None], points, lab.prior.sample(rng, len(points))))
    lab.refuse_total_failure()
    if (worked := np.sum(~archive.has_failed)) < needed:
        raise RuntimeError(
            f"Only {worked} of {lab.count} simulations worked, and an emulator needs {needed}. "
            f"Narrow the priors of {lab.problem.names} to where the simulator works, or raise "
            "max_simulations."
        )


def _next_points(wave: Wave, count: int) -> Points:
    """Most are posterior draws. The rest go wherever a match is not ruled out."""
    archive, others = wave.archive, [one for one in wave.left if len(one) > count]
    share, chosen = int(_EXPLORED * count), archive.points
    shares = [count - share * len(others), *[share] * len(others)]
    for points, size in zip([wave.sampler.particles.points, *others], shares, strict=True):
        inputs = (archive.inputs(archive.target.free(one)) for one in (points, chosen))
        chosen = np.vstack([chosen, points[spread_among(next(inputs), next(inputs), size)]])
    return chosen[len(archive.points) :]

"""What every method provides."""

from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx

from jaxcal.numerics.arrays import Array
from jaxcal.numerics.mistakes import explained
from jaxcal.parameters.reading import describe
from jaxcal.problem.model import HostSimulator
from jaxcal.problem.problem import Problem
from jaxcal.problem.spec import ProblemSpec, spec_of
from jaxcal.problem.stochastic import StochasticProblem
from jaxcal.results.fit import Fit
from jaxcal.simulators.external.tasks import digest


class Method(eqx.Module):
    """A small immutable object that holds one method's settings.

    To add your own, subclass it, declare its settings as a dataclass's, and write `run`.
    """

    def run(self, problem: Problem | StochasticProblem, *, seed: int, progress: bool | None) -> Fit:
        """The work of `calibrate`, which checks the arguments and then calls this."""
        raise NotImplementedError(f"Write {type(self).__name__}.run(problem, *, seed, progress).")

    def _estimate(self, problem: ProblemSpec, key: Array | None) -> dict[str, Any]:
        raise TypeError(f"{type(self).__name__} has no pure point estimate. Use jc.calibrate.")

    def _matrix_size(self, problem: ProblemSpec) -> int:
        """The rows of the largest matrix that it factorises, if that grows with the data."""
        return 0


class MeanMethod(Method):
    """A method that calls the simulators of a `Problem` from compiled code."""

    def run(self, problem: Problem | StochasticProblem, *, seed: int, progress: bool | None) -> Fit:
        spec = spec_of(problem)
        if not spec.datasets:
            raise TypeError(
                f"{type(self).__name__} needs a jc.Problem, with a simulator of the mean and a "
                "noise model. For a StochasticProblem, use jc.SequentialABC() or "
                "jc.QuasiLikelihood(); or, if it has noise=, jc.ParticleMCMC()."
            )
        work = partial(self._fit, spec, seed, False if spec.is_external else progress)
        for simulator in spec.simulators:
            if isinstance(simulator, HostSimulator):
                x = next(one.x for one in spec.datasets if one.simulator is simulator)
                settings = {"x": digest(x), "parameters": describe(spec.parameters), "seed": seed}
                work = partial(_supervised, simulator, work, spec, settings, progress)
        return work()

    def _fit(self, problem: ProblemSpec, seed: int, progress: bool | None) -> Fit:
        raise NotImplementedError


def _supervised(
    simulator: HostSimulator,
    work: Callable[[], Fit],
    problem: ProblemSpec,
    settings: dict[str, Any],
    progress: bool | None,
) -> Fit:
    with explained("The simulator", problem.parameters):
        fit, warnings = simulator.supervise(work, {"job": "calibration", **settings}, progress)
    for warning in warnings:
        fit._add_warning(warning)
    return fit

"""What every method provides."""

import equinox as eqx

from jaxcal.numerics.arrays import Array
from jaxcal.numerics.mistakes import explained
from jaxcal.parameters.parameter import describe
from jaxcal.problem.model import HostSimulator
from jaxcal.problem.problem import Problem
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

    def _estimate(self, problem: Problem, key: Array | None) -> dict[str, Array]:
        raise TypeError(f"{type(self).__name__} has no pure point estimate. Use jc.calibrate.")

    def _matrix_size(self, problem: Problem) -> int:
        """The rows of the largest matrix that it factorises, if that grows with the data."""
        return 0


class MeanMethod(Method):
    """A method that calls the simulator of a `Problem` from compiled code."""

    def run(self, problem: Problem | StochasticProblem, *, seed: int, progress: bool | None) -> Fit:
        if not isinstance(problem, Problem):
            raise TypeError(
                f"{type(self).__name__} needs a jc.Problem, with a simulator of the mean and a "
                "noise model. For a StochasticProblem, use jc.SequentialABC() or "
                "jc.QuasiLikelihood()."
            )
        if not isinstance(problem.simulator, HostSimulator):
            return self._fit(problem, seed, progress)
        settings = {
            "x": digest(problem.x),
            "parameters": describe(problem.parameters),
            "seed": seed,
        }
        with explained("The simulator", problem.parameters):
            fit, warnings = problem.simulator.supervise(
                lambda: self._fit(problem, seed, False),
                {"job": "calibration", **settings},
                progress,
            )
        for warning in warnings:
            fit._add_warning(warning)
        return fit

    def _fit(self, problem: Problem, seed: int, progress: bool | None) -> Fit:
        raise NotImplementedError

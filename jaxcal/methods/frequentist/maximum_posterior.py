"""The posterior's mode: maximum likelihood, penalised by the priors."""

from typing import Any, ClassVar

from jaxcal.inference.criterion import Criterion
from jaxcal.inference.frequentist import MAX_STEPS, STARTS, Frequentist
from jaxcal.inference.likelihood import likelihood_criterion
from jaxcal.inference.refusals import refuse_kinked_laws
from jaxcal.parameters.parameter import is_distribution
from jaxcal.problem.spec import ProblemSpec


class MaximumPosterior(Frequentist):
    """Maximise the likelihood times the priors, with intervals from the curvature at that mode.

    The mode is that of the density in the parameters' own units, and bounds alone add nothing to
    it. Random effects are integrated out by Laplace's approximation. Like `MaximumLikelihood`, it
    takes the simulator and the noise model to be right.

    Args:
        starts, optimizer, max_steps: As for `LeastSquares`.
    """

    _title: ClassVar[str] = "Maximum posterior"

    def __init__(
        self, *, starts: int = STARTS, optimizer: Any = None, max_steps: int = MAX_STEPS
    ) -> None:
        self._set_search(starts, optimizer, max_steps)

    def _criterion(self, problem: ProblemSpec) -> Criterion:
        refuse_kinked_laws(problem)
        return likelihood_criterion(problem, is_sandwich=False, uses_priors=True)

    def _needed(self, problem: ProblemSpec) -> int:
        held = [name for name, one in problem.free.items() if is_distribution(one.prior)]
        space = problem.space
        return int((~space.shapes.mask([*held, *space.effects, *space.weights])).sum())

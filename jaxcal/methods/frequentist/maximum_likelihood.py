"""Maximum likelihood under the problem's noise model."""

from typing import Any, ClassVar

from jaxcal.inference.criterion import Criterion
from jaxcal.inference.frequentist import MAX_STEPS, STARTS, Frequentist
from jaxcal.inference.likelihood import likelihood_criterion
from jaxcal.inference.refusals import refuse_kinked_laws
from jaxcal.numerics.checks import one_of
from jaxcal.problem.spec import ProblemSpec


class MaximumLikelihood(Frequentist):
    """Maximise the likelihood. It is efficient if the simulator and the noise model are right.

    It takes any noise model and any number of data sets. Random effects are integrated out by
    Laplace's approximation. The fit's diagnostics hold its `log_likelihood` and `aic`.

    Args:
        covariance: `"classical"`, the inverse Fisher information times any estimated dispersion;
            or `"sandwich"`, which holds when the model is wrong.
        starts, optimizer, max_steps: As for `LeastSquares`.
    """

    _title: ClassVar[str] = "Maximum likelihood"
    covariance: str

    def __init__(
        self,
        *,
        covariance: str = "classical",
        starts: int = STARTS,
        optimizer: Any = None,
        max_steps: int = MAX_STEPS,
    ) -> None:
        self.covariance = one_of("covariance", covariance, ["sandwich", "classical"])
        self._set_search(starts, optimizer, max_steps)

    def _criterion(self, problem: ProblemSpec) -> Criterion:
        refuse_kinked_laws(problem)
        return likelihood_criterion(problem, self.covariance == "sandwich", uses_priors=False)

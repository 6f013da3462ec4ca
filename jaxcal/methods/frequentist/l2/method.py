"""L2 calibration (Tuo and Wu 2015; Sung and Hung 2020 for counts)."""

from typing import Any, ClassVar

from jaxcal.gp.kernels import Kernel, read_kernel
from jaxcal.gp.smoother import Layout, Smoother
from jaxcal.inference.criterion import Criterion
from jaxcal.inference.frequentist import MAX_STEPS, STARTS, Frequentist
from jaxcal.inference.refusals import can_be_smoothed, refuse_noise, refuse_random_effects
from jaxcal.methods.frequentist.l2.distance import Distance, has_changing_trials
from jaxcal.methods.frequentist.l2.smoothing_bias import SumOfDistances
from jaxcal.numerics.checks import one_of, whole_number
from jaxcal.problem.dataset import DataSpec
from jaxcal.problem.domain import quadrature
from jaxcal.problem.spec import ProblemSpec


class L2(Frequentist):
    """Smooth the data without the simulator, then bring the simulator closest to the smooth.

    It estimates θ*, the parameters that minimise ∫ (reality − simulator)² over the problem's
    domain. Its intervals hold when the simulator is wrong, and when the sites are uneven.

    In a joint problem, each output's integral is multiplied by its number of observations over its
    noise's variance, unless a data set gives `output_weights`.

    Args:
        kernel: The smoother's kernel, from `jaxcal.kernels`. The default is `Matern52()`, and a
            length scale is tuned unless the kernel has one.
        tuning: `"marginal_likelihood"`, or `"cross_validation"` (leave one site out).
        rank: With more distinct sites than this, the smoother is low-rank, on this many of them.
        nodes: The least number of quadrature nodes. The default follows the number of sites.
        starts, optimizer, max_steps: As for `LeastSquares`.
    """

    _title: ClassVar[str] = "L2 calibration"
    kernel: Kernel
    tuning: str
    rank: int
    nodes: int | None

    def __init__(
        self,
        *,
        kernel: Kernel | None = None,
        tuning: str = "marginal_likelihood",
        rank: int = 200,
        nodes: int | None = None,
        starts: int = STARTS,
        optimizer: Any = None,
        max_steps: int = MAX_STEPS,
    ) -> None:
        self.kernel = read_kernel(kernel)
        self.tuning = one_of("tuning", tuning, ["marginal_likelihood", "cross_validation"])
        self.rank = whole_number("rank", rank, least=2)
        self.nodes = None if nodes is None else whole_number("nodes", nodes, least=2)
        self._set_search(starts, optimizer, max_steps)

    def _criterion(self, problem: ProblemSpec) -> Criterion:
        refuse_what_cannot_be_smoothed("L2", problem)
        datasets = problem.datasets
        by_noise = len(datasets) > 1 and all(one.given_weights is None for one in datasets)
        return SumOfDistances(problem, [self._distance(one, by_noise) for one in datasets])

    def _distance(self, dataset: DataSpec, by_noise: bool) -> Distance:
        inputs, noise = dataset.inputs, dataset.noise
        layout = Layout(self.kernel, inputs.sites, inputs.site, self.rank)
        smoother = Smoother(
            layout, noise.family, noise.estimated, self.tuning == "cross_validation"
        )
        counts = (max(64, 2 * len(layout.knots)), 1024, 4096)
        rule = quadrature(dataset.domain, inputs, noise.data, self.nodes, counts)
        return Distance(dataset, smoother, *rule, by_noise)


def refuse_what_cannot_be_smoothed(who: str, problem: ProblemSpec) -> None:
    refuse_random_effects(who, problem)
    for dataset in problem.datasets:
        if not can_be_smoothed(dataset):
            refuse_noise(who, dataset, "noise under which it can smooth the data")
        if has_changing_trials(dataset):
            raise ValueError(
                f"{who} compares mean counts at every x of the domain, but the trials change from "
                "row to row. Use domain='design', with equal trials at equal x, or "
                "jc.MaximumLikelihood()."
            )

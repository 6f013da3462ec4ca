"""The method: a likelihood with a discrepancy process (Sung, Barber and Walker 2022)."""

from typing import Any, ClassVar

from jaxcal.gp.kernels import Kernel, read_kernel
from jaxcal.inference.criterion import Criterion
from jaxcal.inference.frequentist import MAX_STEPS, STARTS, Frequentist
from jaxcal.inference.refusals import only_gaussian_dataset, refuse_unsuited_to_a_gp
from jaxcal.methods.frequentist.discrepancy_gp.criterion import DiscrepancyCriterion
from jaxcal.numerics.checks import flag, whole_number
from jaxcal.problem.spec import ProblemSpec

MOST_SITES = 2000


class DiscrepancyGP(Frequentist):
    """Maximum likelihood, with a Gaussian process for the simulator's error.

    It suits Gaussian measurements, above all replicated ones whose scatter changes with x. Its cost
    depends on the distinct sites, of which there may be 2,000, counted once per output.

    Args:
        orthogonal: Keep the error orthogonal to the simulator's gradient, so that the parameters
            estimate θ*. Without this they are not identified, though predictions are still good.
        heteroscedastic: Let the noise vary with x. A noise level that the problem gives is used
            as it is.
        test_noise: Test whether the noise varies, for `diagnostics["heteroscedasticity_p"]`.
        kernel: The error's kernel, from `jaxcal.kernels`. The default is `Matern52()`, and a
            length scale is fitted unless the kernel has one.
        nodes: The least number of quadrature nodes. The default follows the number of sites.
        starts: How many least-squares descents seed the likelihood, which then runs up to 4.
        optimizer: An optax optimiser for the likelihood, in place of L-BFGS.
        max_steps: The limit on evaluations in each descent.
    """

    _title: ClassVar[str] = "Discrepancy GP"
    orthogonal: bool
    heteroscedastic: bool
    test_noise: bool
    kernel: Kernel
    nodes: int | None

    def __init__(
        self,
        orthogonal: bool = True,
        heteroscedastic: bool = True,
        test_noise: bool = True,
        *,
        kernel: Kernel | None = None,
        nodes: int | None = None,
        starts: int = STARTS,
        optimizer: Any = None,
        max_steps: int = MAX_STEPS,
    ) -> None:
        self.orthogonal = flag("orthogonal", orthogonal)
        self.heteroscedastic = flag("heteroscedastic", heteroscedastic)
        self.test_noise = flag("test_noise", test_noise)
        self.kernel = read_kernel(kernel)
        if nodes is not None and not orthogonal:
            raise ValueError("Only the orthogonal kernel has nodes: leave nodes= out.")
        self.nodes = None if nodes is None else whole_number("nodes", nodes, least=2)
        self._set_search(starts, optimizer, max_steps)

    def _matrix_size(self, problem: ProblemSpec) -> int:
        return sum(len(one.inputs.sites) * one.outputs for one in problem.datasets)

    def _criterion(self, problem: ProblemSpec) -> Criterion:
        dataset = only_gaussian_dataset("DiscrepancyGP", problem, "jc.L2()")
        refuse_unsuited_to_a_gp("DiscrepancyGP", dataset, MOST_SITES, "jc.L2()")
        sites, rule = len(dataset.inputs.sites), None
        if self.orthogonal:
            # Fewer nodes than L2 takes, since each evaluation forms their correlation matrix.
            counts = (min(max(32, 2 * sites), 256), min(max(144, 4 * sites), 1024), 512)
            rule = dataset.quadrature(self.nodes, counts)
        return DiscrepancyCriterion(
            problem, self.kernel, rule, self.heteroscedastic, self.test_noise
        )

"""One data set's part of L2 calibration: the distance from its simulator to its smoothed data."""

import numpy as np
from jaxtyping import Float

from jaxcal.inference.criterion import Term
from jaxcal.inference.misfit import SumOfSquares
from jaxcal.inference.optimum import DataFit
from jaxcal.inference.residuals import extrapolation_warnings
from jaxcal.numerics.arrays import Array
from jaxcal.problem.dataset import DataSpec
from jaxcal.results.noise_level import sizes_at

Nodes = tuple[np.ndarray, Array]  # and each output's weights at them


class Distance(Term):
    """The squared L2 distance, by quadrature. With `by_noise`, it is on the scale of chi-square."""

    misfit: SumOfSquares

    def __init__(self, dataset: DataSpec, x: np.ndarray, weights: Array, by_noise: bool) -> None:
        super().__init__(dataset, x)
        self.weights, self.by_noise = weights, by_noise

    def weights_given(self, variance: Float[Array, "m q"]) -> Float[Array, "m q"]:
        """For noise of this variance at x."""
        if not self.by_noise:
            return self.weights
        count = self.dataset.noise.data.observed.sum(axis=0)
        return self.weights * count / (self.weights * variance).sum(axis=0)

    def gross_error_warnings(self, fit: DataFit, variance: Float[Array, "m q"]) -> list[str]:
        ratio = np.sqrt(fit.derivatives.loss / np.sum(self.misfit.weights * variance))
        if not (ratio > 10 and fit.derivatives.loss > 1e-3 * fit.signal / 2):
            return []
        return [
            f"The simulator misses the data by {ratio:.0f} times their noise. The intervals of "
            f"{fit.optimum.problem.names} locate the closest curve, but that curve is a poor "
            "description: improve the simulator before interpreting them."
        ]

    def warnings(self, fit: DataFit, variance: Array, dof: Array, least_dof: float) -> list[str]:
        """For noise of this variance at x, of which the smooth leaves these degrees of freedom."""
        noise, problem, warnings = self.dataset.noise, fit.optimum.problem, []
        # Beside other data, a few values with a known noise level need no smoothing to be of use.
        is_trusted = self.dataset.name and not noise.estimated
        least = np.maximum(least_dof, 0.1 * noise.data.observed.sum(axis=0))
        if not is_trusted and np.any(dof < least):
            warnings.append(
                f"The smoother passes almost through the data, so they cannot confirm the noise "
                f"level, on which the intervals of {problem.names} rest. Add data or replicates, "
                "and check any noise level that you gave."
            )
        warnings += extrapolation_warnings(problem, self.dataset)
        return warnings + self.gross_error_warnings(fit, variance)


def has_changing_trials(dataset: DataSpec) -> bool:
    """Whether the trials are unknown somewhere in the domain."""
    trials = dataset.noise.data.size
    if not dataset.noise.family.has_trials or np.all(trials == trials[0]):
        return False
    if dataset.noise.is_cumulative:  # its distance is at the rows themselves
        return False
    return dataset.domain is not None or bool(
        np.any(sizes_at(dataset.x, dataset.inputs, trials) != trials)
    )

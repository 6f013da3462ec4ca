"""The statement of a problem whose simulator is random, and has no likelihood."""

from collections.abc import Callable, Mapping
from typing import Any

from jaxcal.numerics.arrays import Array
from jaxcal.problem.spec import BaseProblem, ProblemSpec
from jaxcal.problem.statistics import Statistics


class StochasticProblem(BaseProblem):
    """A random simulator, one observed data set, and the parameters to find.

    Args:
        simulate: `simulate(key, p)`, one random data set shaped like `observed`. If it is
            `external`, it takes a NumPy generator. It may return NaN where it fails.
        observed: An array, or a dict of arrays. NaN is a missing value, and is then put in the same
            place in every simulation.
        parameters: As for `Problem`. A prior may also be of whole numbers.
        summary: `summary(data)`, its statistics: an array, a list or a dict. The default is all
            the data. With a summary, data sets may differ in shape.
        log_likelihood: `log_likelihood(simulated, observed)`, for the importance samplers.
        derived: Named functions of `p`, which get estimates and intervals like parameters.
    """

    def __init__(
        self,
        simulate: Callable[..., Any],
        observed: Any,
        parameters: Mapping[str, Any],
        *,
        summary: Callable[..., Any] | None = None,
        log_likelihood: Callable[..., Any] | None = None,
        derived: Mapping[str, Callable[..., Any]] | None = None,
    ) -> None:
        if not callable(simulate):
            hint = " Call its .stochastic(times) to get one." * hasattr(simulate, "stochastic")
            raise TypeError(
                "simulate must be a function simulate(key, p); got "
                f"{type(simulate).__name__}.{hint}"
            )
        if not all(one is None or callable(one) for one in (summary, log_likelihood)):
            raise TypeError("summary and log_likelihood must be functions, or left out.")
        self._statistics = Statistics(simulate, observed, summary, log_likelihood)
        self._spec = ProblemSpec(parameters, derived, statistics=self._statistics)

    @property
    def simulate(self) -> Callable[..., Any]:
        """The simulator."""
        return self._statistics.simulate

    @property
    def observed(self) -> Any:
        """The data, as floats."""
        return self._statistics.observed

    def statistics(self, data: Any) -> Array:
        """The summary of one data set as a vector, which is all NaN if its simulation failed."""
        return self._statistics.summarise(data)

    def __repr__(self) -> str:
        count = len(self._statistics.values)
        return (
            f"<StochasticProblem: {count} statistic{'s' * (count > 1)}; to estimate: "
            f"{', '.join(self._spec.free)}>"
        )

"""The statement of a problem whose simulator is random."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxcal.numerics.arrays import Array, is_traced
from jaxcal.observations.model import Noise
from jaxcal.observations.reading import read_noise
from jaxcal.problem.columns import Inputs, spell_origin
from jaxcal.problem.dataset import DataSpec
from jaxcal.problem.limits import read_censored
from jaxcal.problem.outputs import days_counted
from jaxcal.problem.spec import BaseProblem, ProblemSpec
from jaxcal.problem.statistics import Statistics
from jaxcal.problem.transitions import is_process


class StochasticProblem(BaseProblem):
    """A random simulator, one observed data set, and the parameters to find.

    Args:
        simulate: `simulate(key, p)`, one random data set shaped like `observed`. If it is
            `external`, it takes a NumPy generator. It may return NaN where it fails.
        observed: An array, or a dict of arrays. NaN is a missing value, and is then put in the same
            place in every simulation.
        parameters: As for `Problem`. A prior may also be of whole numbers.
        noise: How the data scatter about the simulator's outputs, as for `Problem`. `observed` then
            has a row per time and a column per output. If the simulator is a `Markov` or a
            compartment model's `.stochastic`, a particle filter gives the likelihood.
        summary: `summary(data)`, its statistics: an array, a list or a dict. The default is all
            the data. With a summary, data sets may differ in shape.
        log_likelihood: `log_likelihood(simulated, observed)`, for the importance samplers.
        derived: Named functions of `p`, which get estimates and intervals like parameters.
        origin: With `noise`: the date that is time 0, so that a fit can forecast at dates.
    """

    def __init__(
        self,
        simulate: Callable[..., Any],
        observed: Any,
        parameters: Mapping[str, Any],
        *,
        noise: str | Noise | Callable[..., Any] | None = None,
        summary: Callable[..., Any] | None = None,
        log_likelihood: Callable[..., Any] | None = None,
        derived: Mapping[str, Callable[..., Any]] | None = None,
        origin: Any = None,
    ) -> None:
        if not callable(simulate):
            hint = " Call its .stochastic(times) to get one." * hasattr(simulate, "stochastic")
            raise TypeError(
                "simulate must be a function simulate(key, p); got "
                f"{type(simulate).__name__}.{hint}"
            )
        if not all(one is None or callable(one) for one in (summary, log_likelihood)):
            raise TypeError("summary and log_likelihood must be functions, or left out.")
        if noise is not None and log_likelihood is not None:
            raise ValueError("Give noise or log_likelihood, not both: the noise has a likelihood.")
        if noise is None and origin is not None:
            raise ValueError("Only a problem with noise= has times to date: leave origin= out.")
        reports = None if noise is None else _read_reports(simulate, observed, noise, origin)
        if reports is not None and reports.noise.censored is not None:
            observed = reports.record.y.reshape(np.shape(observed))  # as simulations are censored
        self._statistics = Statistics(simulate, observed, summary, log_likelihood)
        self._spec = ProblemSpec(parameters, derived, (), self._statistics, reports)

    @property
    def simulate(self) -> Callable[..., Any]:
        """The simulator."""
        return self._statistics.simulate

    @property
    def observed(self) -> Any:
        """The data, as floats."""
        return self._statistics.observed

    @property
    def origin(self) -> pd.Timestamp | None:
        """The date that is time 0, if there is one."""
        return self._spec.reports and self._spec.reports.inputs.origin

    def statistics(self, data: Any) -> Array:
        """The summary of one data set as a vector, which is all NaN if its simulation failed."""
        return self._statistics.summarise(data)

    def __repr__(self) -> str:
        count, reports = len(self._statistics.values), self._spec.reports
        data = reports.record.describe() if reports else f"{count} statistic{'s' * (count > 1)}"
        return f"<StochasticProblem: {data}; to estimate: {', '.join(self._spec.free)}>"


def _read_reports(simulate: Any, observed: Any, noise: Any, origin: Any) -> DataSpec:
    """Counts have a dispersion only if it was given: the process explains their scatter."""
    if isinstance(observed, Mapping) or np.ndim(observed) == 0:
        raise ValueError("With noise=, observed must have a row per time, and a column per output.")
    times = simulate.times if is_process(simulate) else np.arange(len(observed))
    if is_traced(times, observed):
        raise TypeError("State the problem outside jit, vmap and grad: only p may be traced.")
    if len(times) != len(observed):
        raise ValueError(
            f"The process has {len(times)} times, but observed has {len(observed)} rows. Give a "
            "row for each time, with NaN where there is no value."
        )
    inputs, noise = Inputs.read(times, origin, days_counted(simulate)), read_noise(noise)
    label = "time" if origin is None else f"days since {spell_origin(inputs.origin)}"
    inputs = replace(inputs, labels=(label,))
    y, labels, noise = read_censored(observed, inputs.x, noise)
    data = DataSpec("", simulate, inputs, y, labels, noise, None, None, {}, None, serial=False)
    return replace(data, has_dispersion=noise._prior is not None).checked(whole_counts=True)

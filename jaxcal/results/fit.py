"""The one kind of result."""

from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxcal.numerics.checks import one_of, probability_level
from jaxcal.problem.problem import Problem
from jaxcal.results.intervals import Intervals
from jaxcal.results.prediction import Prediction, Predictor
from jaxcal.results.profile import Profile
from jaxcal.results.region import Region
from jaxcal.results.report import report

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Fit:
    """The result of `calibrate`, which alone creates one. Print it for a report.

    Attributes:
        estimate: Floats by name: the free parameters, derived quantities, and `noise_sd` if it
            was estimated.
        stderr: Their standard errors; infinite for what the data do not determine.
        samples: Posterior draws by name; `None` for frequentist fits.
        warnings: Sentences on what makes this fit doubtful.
        diagnostics: Facts about the run, such as `"converged"`.
    """

    def __init__(
        self,
        *,
        method: str,
        problem: Problem,
        intervals: Intervals,
        predictor: Predictor,
        warnings: list[str],
        diagnostics: Mapping[str, Any],
    ) -> None:
        self._method, self._problem = method, problem
        self._intervals, self._predictor = intervals, predictor
        self.estimate = {name: one.estimate for name, one in intervals.walds.items()}
        self.stderr = {name: one.stderr for name, one in intervals.walds.items()}
        self.samples: dict[str, np.ndarray] | None = None
        self.warnings = warnings
        self.diagnostics = MappingProxyType(dict(diagnostics))

    @property
    def origin(self) -> pd.Timestamp | None:
        """The date that is day 0, if the problem has one."""
        return self._problem.origin

    def interval(self, name: str, level: float = 0.95) -> tuple[float, float]:
        """`(low, high)`. On a bound, on a ridge or among rival optima, it is the profile's."""
        return self._intervals.interval(self._known(name), probability_level(level))

    def region(self, names: Sequence[str] | None = None, level: float = 0.95) -> Region:
        """A joint confidence region for these quantities; by default, the free parameters."""
        names = [names] if isinstance(names, str) else names or list(self._problem._free)
        return self._intervals.region(tuple(map(self._known, names)), probability_level(level))

    def profile(self, name: str, level: float = 0.95) -> Profile:
        """The objective along one parameter or derived quantity, the rest being re-estimated."""
        return self._intervals.profile(self._known(name), probability_level(level))

    def predict(self, x: Any, level: float = 0.95) -> Prediction:
        """Predictions at `x`, which may hold dates, with a `level` interval for new data."""
        return self._predictor(self._problem._inputs.like(x), probability_level(level))

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """A row per name, with columns `estimate`, `stderr`, `lower` and `upper`."""
        rows = [(self.estimate[n], self.stderr[n], *self.interval(n, level)) for n in self.estimate]
        index = pd.Index(list(self.estimate), name="name")
        return pd.DataFrame(rows, index, ["estimate", "stderr", "lower", "upper"])

    def plot(self) -> "Figure":
        """The data, the calibrated simulator and the 95% band for new data, per output.

        A discrepancy GP adds panels for the discrepancy and the noise.
        """
        from jaxcal.results.figure import fit_figure  # matplotlib is slow to import

        title = self._method + (" (doubtful: see its warnings)" if self.warnings else "")
        return fit_figure(self._problem, self._predictor, title)

    def __repr__(self) -> str:
        problem = self._problem
        heading = (
            f"{self._method}: {np.sum(~np.isnan(problem._y))} observations at "
            f"{len(problem._inputs.sites)} sites, {type(problem.noise).__name__} noise"
        )
        if self.origin is not None:
            heading += f", day 0 is {self.origin:%Y-%m-%d}"
        profiled = [name for name in self.estimate if name in self._intervals.profiled]
        return report(heading, self.summary(), profiled, self.diagnostics, self.warnings)

    def _known(self, name: str) -> str:
        if name in self._problem._fixed:
            raise ValueError(
                f"{name!r} is fixed, so it has no interval. Give it bounds to estimate it."
            )
        return one_of("name", name, self.estimate)

"""The one kind of result."""

import copy
import os
import pickle
from collections.abc import Mapping, Sequence
from dataclasses import replace
from types import MappingProxyType
from typing import TYPE_CHECKING, Any
from warnings import warn

import numpy as np
import pandas as pd

from jaxcal.numerics.checks import one_of, probability_level
from jaxcal.numerics.parallel import one_blas_thread
from jaxcal.problem.problem import Problem
from jaxcal.problem.stochastic import StochasticProblem
from jaxcal.results.criterion_map import CriterionMap
from jaxcal.results.intervals import Intervals
from jaxcal.results.posterior import Posterior
from jaxcal.results.prediction import PredictedStatistics, Prediction, Predictor
from jaxcal.results.profile import Profile
from jaxcal.results.reference_outputs import reference_outputs
from jaxcal.results.region import Region
from jaxcal.results.report import Row, html_report, report
from jaxcal.results.walking import Walker
from jaxcal.storage import files

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from xarray import DataTree

_PRINTING_SECONDS = 10.0  # the most that a report spends on profiles


class Fit:
    """The result of `calibrate`. Its constructor is private. Print it for a report.

    Attributes:
        estimate: Floats by name: the free parameters, derived quantities, and `noise_sd` if it
            was estimated. For a sampler, their posterior means.
        stderr: Standard errors, infinite for what the data do not determine; or posterior sds.
        samples: Equally weighted posterior draws by name; `None` for frequentist fits.
        warnings: Sentences on what makes this fit doubtful.
        diagnostics: Facts about the run, such as `"converged"`.
    """

    def __init__(
        self,
        *,
        method: str,
        problem: Problem | StochasticProblem,
        uncertainty: Intervals | Posterior,
        predictor: Predictor | PredictedStatistics,
        warnings: list[str],
        diagnostics: Mapping[str, Any],
        criterion: CriterionMap | None = None,
        witness: np.ndarray | None = None,
        walker: Walker | None = None,
    ) -> None:
        self._walker, self._added = walker or Walker(), list[tuple[str, bool, bool]]()
        self._method, self._problem, self._criterion = method, problem, criterion
        self._witness = witness  # only a loaded fit has one
        self._uncertainty, self._predictor, moments = uncertainty, predictor, uncertainty.moments()
        self.estimate = {name: pair[0] for name, pair in moments.items()}
        self.stderr = {name: pair[1] for name, pair in moments.items()}
        self.samples = uncertainty.samples if isinstance(uncertainty, Posterior) else None
        self.warnings = warnings
        missing = (
            {"missing": int(np.isnan(problem._y).sum())} if isinstance(problem, Problem) else {}
        )
        self.diagnostics: Mapping[str, Any] = MappingProxyType({**diagnostics, **missing})

    @property
    def origin(self) -> pd.Timestamp | None:
        """The date that is day 0, if the problem has one."""
        return self._problem.origin if isinstance(self._problem, Problem) else None

    def interval(self, name: str, level: float = 0.95) -> tuple[float, float]:
        """`(low, high)`. It has equal tails for a sampler, and is a profile's if irregular.

        If a profile could not reach an end, this warns, and gives the bound or infinity there.
        """
        name, level = self._known(name), probability_level(level)
        self._walk([name], level)
        if name in self._uncertainty.profiled and not all(
            self._uncertainty.profile(name, level).reached
        ):
            message = (
                f"The profile of {name} could not be followed to an end of its interval, so that "
                "end is unknown. The simulator may fail there: narrow the bounds."
            )
            warn(message, RuntimeWarning, stacklevel=2)
        return self._uncertainty.interval(name, level)

    def region(self, names: Sequence[str] | None = None, level: float = 0.95) -> Region:
        """A joint confidence region for these quantities; by default, the free parameters."""
        names = [names] if isinstance(names, str) else names or list(self._problem._free)
        return self._uncertainty.region(tuple(map(self._known, names)), probability_level(level))

    def profile(self, name: str, level: float = 0.95) -> Profile:
        """The objective along one parameter or derived quantity, the rest being re-estimated.

        If it finds a better optimum, the fit moves there, with a warning.
        """
        name, level = self._known(name), probability_level(level)
        if name in self.diagnostics.get("from_draws", ()):
            raise ValueError(f"{name!r} is not smooth, so it has no profile. Use fit.interval.")
        self._walk([name], level, all_=True)
        return self._uncertainty.profile(name, level)

    def predict(self, x: Any, level: float = 0.95) -> Prediction:
        """Predictions at `x`, which may hold dates, with a `level` interval for new data."""
        if not isinstance(self._predictor, Predictor):
            raise TypeError(
                "A StochasticProblem has no x to predict at. Run the simulator at fit.samples, or "
                "see fit.plot() for its statistics."
            )
        with one_blas_thread:
            return self._predictor(self._predictor.inputs.like(x), probability_level(level))

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """A row per name, with columns `estimate`, `stderr`, `lower` and `upper`."""
        self._walk(list(self.estimate), probability_level(level))
        rows = [(self.estimate[n], self.stderr[n], *self.interval(n, level)) for n in self.estimate]
        index = pd.Index(list(self.estimate), name="name")
        return pd.DataFrame(rows, index, ["estimate", "stderr", "lower", "upper"])

    def plot(self, kind: str | None = None) -> "Figure":
        """A figure.

        Args:
            kind: `"fit"`, the default: the data, the calibrated simulator and the 95% band for new
                data; or a `StochasticProblem`'s observed and simulated statistics. For a sampler,
                also `"trace"` and `"pairs"`. For `QuasiLikelihood`, the default is `"criterion"`.
        """
        from jaxcal.results import figure  # matplotlib is slow to import

        title = self._method + (" (doubtful: see its warnings)" if self.warnings else "")
        kinds = ["criterion"] * (self._criterion is not None) + ["fit", "trace", "pairs"]
        kind = one_of("kind", kinds[0] if kind is None else kind, kinds)
        if kind == "criterion" and self._criterion is not None:
            return figure.criterion_figure(self._criterion, title)
        if kind == "fit":
            if isinstance(self._predictor, PredictedStatistics):
                return figure.statistics_figure(self._predictor, title)
            assert isinstance(self._problem, Problem)
            return figure.fit_figure(self._problem, self._predictor, title)
        if not isinstance(self._uncertainty, Posterior):
            raise ValueError(f"A {kind} plot shows draws, and this fit has none. Use plot().")
        return figure.draws_figure(self._uncertainty, kind, title)

    def to_datatree(self) -> "DataTree":
        """An `xarray.DataTree` in ArviZ's layout, with the summary and the data."""
        from jaxcal.results.datatree import datatree

        posterior = self._uncertainty if isinstance(self._uncertainty, Posterior) else None
        return datatree(self._method, self._problem, self.summary(), posterior)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a netCDF file for `jaxcal.load`. It holds no code, so not the simulator."""
        self._walk(list(self.estimate), 0.999)  # without the simulator, no profile can be walked
        uncertainty = self._uncertainty
        if isinstance(uncertainty, Intervals):
            uncertainty = replace(uncertainty, profilers={})
        parts = {
            "method": self._method,
            "problem": self._problem,
            "uncertainty": uncertainty,
            "predictor": self._predictor,
            "warnings": self.warnings,
            "diagnostics": dict(self.diagnostics),
            "criterion": self._criterion,
            "witness": reference_outputs(self._predictor)
            if self._witness is None
            else self._witness,
        }
        files.write(path, "fit", parts, self.to_datatree())

    def _repr_html_(self) -> str:
        return html_report(*self._report_parts())

    def __repr__(self) -> str:
        return report(*self._report_parts())

    def __getstate__(self) -> bytes:
        """Simulators and derived quantities are mostly lambdas, which only cloudpickle can hold."""
        import cloudpickle

        return cloudpickle.dumps(self._state())

    def __setstate__(self, state: bytes) -> None:
        self._restore(pickle.loads(state))

    def __copy__(self) -> "Fit":
        return object.__new__(Fit)._restore(self._state())

    def __deepcopy__(self, memo: dict[int, Any]) -> "Fit":
        return object.__new__(Fit)._restore(copy.deepcopy(self._state(), memo))

    def _state(self) -> dict[str, Any]:
        return vars(self) | {"diagnostics": dict(self.diagnostics)}

    def _restore(self, state: dict[str, Any]) -> "Fit":
        vars(self).update(state, diagnostics=MappingProxyType(state["diagnostics"]))
        return self

    def _add_warning(self, text: str, first: bool = False, explains_others: bool = False) -> None:
        """One that does not depend on the estimate, and so outlives a move to a better one."""
        self._added.append((text, first, explains_others))
        others = [] if explains_others else self.warnings
        self.warnings = [text, *others] if first else [*others, text]

    def _walk(
        self, names: Sequence[str], level: float, all_: bool = False, seconds: float = np.inf
    ) -> None:
        """Walk the profiles that these names' intervals need; or, with `all_`, those of all."""
        while isinstance(intervals := self._uncertainty, Intervals):
            wanted = [name for name in names if all_ or name in intervals.profiled]
            if (better := self._walker.walk(intervals, wanted, level, seconds)) is None:
                return
            self._move_to(better)

    def _move_to(self, better: "Fit") -> None:
        before, after, added = self.diagnostics["loss"], better.diagnostics["loss"], self._added
        self._restore(better._state())
        for warning in added:
            self._add_warning(*warning)
        message = (
            f"A profile found a better optimum, whose loss is {after:.6g} and not {before:.6g}. "
            "The fit has moved there, so read its estimates again."
        )
        warn(message, RuntimeWarning, stacklevel=4)

    def _report_parts(self) -> tuple[Any, ...]:
        self._walk(list(self.estimate), 0.95, seconds=_PRINTING_SECONDS)
        heading = f"{self._method}: {self._problem._describe()}"
        return heading, list(map(self._row, self.estimate)), self.diagnostics, self.warnings

    def _row(self, name: str) -> Row:
        uncertainty, row = self._uncertainty, Row(name, self.estimate[name], self.stderr[name])
        if not isinstance(uncertainty, Intervals) or name not in uncertainty.profiled:
            return row._replace(interval=uncertainty.interval(name, 0.95))
        if uncertainty.is_pending(name, 0.95):
            return row
        profile = uncertainty.profile(name, 0.95)
        source = "draws" if name in self.diagnostics.get("from_draws", ()) else "profile"
        return row._replace(interval=profile.interval, source=source, reached=profile.reached)

    def _known(self, name: str) -> str:
        if name in self._problem._fixed:
            raise ValueError(
                f"{name!r} is fixed, so it has no interval. Give it bounds to estimate it."
            )
        return one_of("name", name, self.estimate)

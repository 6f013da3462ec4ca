"""The one kind of result."""

import copy
import os
import pickle
from collections.abc import Callable, Mapping, Sequence
from types import MappingProxyType
from typing import TYPE_CHECKING, Any
from warnings import warn

import numpy as np
import pandas as pd

from jaxcal.numerics.checks import one_of, probability_level, whole_number
from jaxcal.numerics.parallel import one_blas_thread
from jaxcal.problem.problem import chosen_dataset
from jaxcal.problem.record import ProblemRecord
from jaxcal.results.band import Band
from jaxcal.results.criterion_map import CriterionMap
from jaxcal.results.hidden_states import HiddenStates
from jaxcal.results.intervals import Intervals
from jaxcal.results.naming import Names
from jaxcal.results.plausible import Drawer, Plausible, PlausibleValues
from jaxcal.results.pointwise import Pointwise, PointwiseSource
from jaxcal.results.posterior import Posterior
from jaxcal.results.prediction import PredictedStatistics, Prediction, Predictor
from jaxcal.results.profile import Profile
from jaxcal.results.propagation import Propagator
from jaxcal.results.region import Region
from jaxcal.results.report import Report, Row
from jaxcal.results.walking import Walker

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from xarray import DataTree

_PRINTING_SECONDS = 10.0  # the most that a report spends on profiles
_MOST_SAVED = 2_000_000  # a sampler's draws times its observations


class Fit:
    """The result of `calibrate`. Its constructor is private. Print it for a report.

    Attributes:
        estimate: By name: the free parameters, derived quantities, and `noise_sd` if it was
            estimated. Each is a float, or an array or pytree of the parameter's own shape. For a
            sampler, these are the posterior means.
        stderr: Standard errors, infinite for what the data do not determine; or posterior sds.
        samples: Equally weighted posterior draws by name, each `(draws, *shape)`; `None` for
            frequentist fits.
        warnings: Sentences on what makes this fit doubtful.
        diagnostics: Facts about the run, such as `"converged"`.
    """

    def __init__(
        self,
        *,
        method: str,
        problem: ProblemRecord,
        uncertainty: Intervals | Posterior,
        predictors: Sequence[Predictor] | PredictedStatistics | HiddenStates,
        warnings: list[str],
        diagnostics: Mapping[str, Any],
        criterion: CriterionMap | None = None,
        references: Sequence[np.ndarray | None] | None = None,
        walker: Walker | None = None,
        plausible: Drawer | Plausible | None = None,
        pointwise: PointwiseSource = None,
    ) -> None:
        self._plausible = PlausibleValues(problem, uncertainty, plausible)
        self._pointwise = pointwise
        self._walker, self._added = walker or Walker(), list[tuple[str, bool, bool]]()
        self._method, self._problem, self._criterion = method, problem, criterion
        self._references = references  # the simulators' saved outputs; only a loaded fit has them
        self._uncertainty, self._predictors = uncertainty, predictors
        self._moments = moments = uncertainty.moments()
        self._names = names = Names(problem, tuple(moments))
        self.estimate = names.whole({name: pair[0] for name, pair in moments.items()})
        self.stderr = names.whole({name: pair[1] for name, pair in moments.items()})
        is_drawn = isinstance(uncertainty, Posterior)
        self.samples = names.whole(uncertainty.samples) if is_drawn else None  # type: ignore[union-attr]
        self.warnings = warnings
        missing = int(sum(np.isnan(dataset.y).sum() for dataset in problem.datasets))
        counts = {"missing": missing} if problem.datasets else {}
        self.diagnostics: Mapping[str, Any] = MappingProxyType({**diagnostics, **counts})

    @property
    def origin(self) -> pd.Timestamp | None:
        """The date that is day 0, if the problem has one."""
        return self._problem.origin

    def interval(self, name: str, level: float = 0.95) -> tuple[Any, Any]:
        """`(low, high)`. It has equal tails for a sampler, and is a profile's if irregular.

        For an array, each end is an array; a name such as `"beta[2]"` gives one element's. If a
        profile could not reach an end, this warns, and gives the bound or infinity there.
        """
        elements, level = self._names.elements(name), probability_level(level)
        self._walk(elements, level)
        ends = np.array([self._interval(one, level) for one in elements])
        return self._names.build(name, ends[:, 0]), self._names.build(name, ends[:, 1])

    def region(self, names: Sequence[str] | None = None, level: float = 0.95) -> Region:
        """A joint confidence region for these quantities; by default, the free parameters."""
        names = [names] if isinstance(names, str) else names or self._problem.free
        elements = tuple(one for name in names for one in self._names.elements(name))
        region = self._uncertainty.region(elements, probability_level(level))
        vars(region)["_shapes"] = self._names.shapes
        return region

    def profile(self, name: str, level: float = 0.95) -> Profile:
        """The objective along one parameter or derived quantity, the rest being re-estimated.

        Of an array, name one element, such as `"beta[2]"`. If the profile finds a better optimum,
        the fit moves there, with a warning.
        """
        (name, *others), level = self._names.elements(name), probability_level(level)
        if others:
            raise ValueError(f"A profile is of one number. Name an element, such as {name!r}.")
        if name in self.diagnostics.get("from_draws", ()):
            raise ValueError(f"{name!r} is not smooth, so it has no profile. Use fit.interval.")
        self._walk([name], level, all_=True)
        return self._uncertainty.profile(name, level)

    def predict(self, x: Any, level: float = 0.95, *, dataset: str | None = None) -> Prediction:
        """Predictions at `x`, which may hold dates, with a `level` interval for new data.

        For a joint problem, `dataset` names the one whose simulator and noise to use.

        For a hidden process, x holds times. Those after the data are forecasts, which continue from
        the last filtered state.
        """
        if isinstance(self._predictors, HiddenStates):
            times = self._problem.datasets[self._place_of(dataset)].inputs.like(x).ravel()
            return self._predictors.predict(self._problem, times, probability_level(level))
        if isinstance(self._predictors, PredictedStatistics):
            raise TypeError(
                "A StochasticProblem has no x to predict at. Run the simulator at fit.samples, or "
                "see fit.plot() for its statistics."
            )
        predictor = self._predictors[self._place_of(dataset)]
        with one_blas_thread:
            return predictor(predictor.inputs.like(x), probability_level(level))

    def states(self, level: float = 0.95) -> Band:
        """The hidden states of a fit by a particle filter, given all the data.

        The band allows for the parameters' uncertainty. Its parts have the state's own form, with a
        row for each row of the data; its `draws` are whole paths.
        """
        if not isinstance(self._predictors, HiddenStates):
            raise TypeError(
                "Only jc.IteratedFiltering() and jc.ParticleMCMC() draw hidden states. For those "
                "of an ODE, use fit.propagate."
            )
        return self._predictors.band(probability_level(level))

    def propagate(
        self, function: Callable[..., Any], level: float = 0.95, *, draws: int = 1000, seed: int = 0
    ) -> Band:
        """Any function of the parameters with its interval: a scenario, a hidden state, a peak.

        The function need not be smooth. A sampler's own draws are used. Other fits get draws that
        respect their bounds, ridges and skew.

        Args:
            function: `function(p)`, which gives a number, an array or a dict of them. `p` holds the
                free and the fixed parameters. A random one is `function(key, p)`, and gets a new
                key for each draw.
            level: Of the interval.
            draws: How many values of the parameters to run it at.
            seed: The same seed gives the same result.
        """
        level, plausible = probability_level(level), self._plausible
        draws, seed = whole_number("draws", draws, 2), whole_number("seed", seed, 0)
        propagator = Propagator(function, plausible.shapes, self._problem.whole_fixed(), seed)
        return propagator.band(plausible(draws, level, seed), plausible.estimate, level)

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """A row per number, such as `beta[2]`, with `estimate`, `stderr`, `lower` and `upper`."""
        self._walk(self._names.all, probability_level(level))
        rows = [(*self._moments[name], *self._interval(name, level)) for name in self._names.all]
        index = pd.Index(self._names.all, name="name")
        return pd.DataFrame(rows, index, ["estimate", "stderr", "lower", "upper"])

    def plot(self, kind: str | None = None, *, dataset: str | None = None) -> "Figure":
        """A figure.

        Args:
            kind: `"fit"`, the default: the data, the calibrated simulator and the 95% band for new
                data; or a `StochasticProblem`'s observed and simulated statistics. `"residuals"`:
                those against x, their autocorrelation and their quantiles. For a sampler, also
                `"trace"` and `"pairs"`. For `QuasiLikelihood`, the default is `"criterion"`. For a
                particle filter, `"fit"` has the filtered mean and the effective sample size, and
                `"states"` the hidden states.
            dataset: Of a joint problem, the one to show. By default all are shown.
        """
        from jaxcal.results import figure  # matplotlib is slow to import

        title = self._method + (" (doubtful: see its warnings)" if self.warnings else "")
        kinds = ["criterion"] * (self._criterion is not None) + ["fit", "trace", "pairs"]
        is_hidden = isinstance(self._predictors, HiddenStates)
        kinds += ["states" if is_hidden else "residuals"] * bool(self._problem.datasets)
        kind = one_of("kind", kind or ("fit" if dataset else kinds[0]), kinds)
        if dataset is not None and (kind not in ("fit", "residuals") or not self._problem.datasets):
            raise ValueError(
                "Only a joint problem's fit is plotted by data set: leave dataset= out."
            )
        if kind == "criterion" and self._criterion is not None:
            return figure.criterion_figure(self._criterion, title)
        if kind == "states":
            inputs = self._problem.datasets[0].inputs
            return self.states().plot(pd.Index(inputs.x.ravel(), name=inputs.labels[0]))
        if kind in ("fit", "residuals"):
            if isinstance(self._predictors, HiddenStates):
                dataset_shown = self._problem.datasets[self._place_of(dataset)]
                return figure.filter_figure(dataset_shown, self._predictors, title)
            if isinstance(self._predictors, PredictedStatistics):
                return figure.statistics_figure(self._predictors, title)
            pairs = list(zip(self._problem.datasets, self._predictors, strict=True))
            draw = figure.fit_figure if kind == "fit" else figure.residuals_figure
            return draw([pairs[self._place_of(dataset)]] if dataset else pairs, title)
        if not isinstance(self._uncertainty, Posterior):
            raise ValueError(f"A {kind} plot shows draws, and this fit has none. Use plot().")
        return figure.draws_figure(self._uncertainty, self._names, kind, title)

    def to_datatree(self) -> "DataTree":
        """An `xarray.DataTree` in ArviZ's layout, with the summary and the data.

        A sampler's has its draws; and, where the method has them, the groups `log_likelihood` and
        `posterior_predictive`, for ArviZ's `loo` and predictive checks.
        """
        return self._datatree(self._pointwise_draws())

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a netCDF file for `jaxcal.load`. It holds no code, so not the simulator."""
        from jaxcal.storage.saving import SavedFit, save_fit

        self._walk(self._names.all, 0.999)  # without the simulator, no profile can be walked
        rows = sum(one.y.size for one in self._problem.datasets)
        is_small = rows * getattr(self._uncertainty, "total", 0) <= _MOST_SAVED
        pointwise = self._pointwise_draws() if is_small else None
        saved = SavedFit(
            method=self._method,
            problem=self._problem,
            uncertainty=self._uncertainty,
            predictors=self._predictors,
            warnings=self.warnings,
            diagnostics=self.diagnostics,
            criterion=self._criterion,
            references=self._references,
            plausible=self._plausible.to_save(),
            pointwise=pointwise,
        )
        save_fit(path, saved, self._datatree(pointwise))

    def _repr_html_(self) -> str:
        return self._report().html()

    def __repr__(self) -> str:
        return self._report().text()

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

    def _datatree(self, pointwise: Sequence[Pointwise] | None) -> "DataTree":
        from jaxcal.results.datatree import datatree  # xarray is slow to import

        posterior = self._uncertainty if isinstance(self._uncertainty, Posterior) else None
        return datatree(self._method, self._problem, self.summary(), posterior, pointwise)

    def _pointwise_draws(self) -> Sequence[Pointwise] | None:
        if callable(self._pointwise):
            self._pointwise = self._pointwise()
        return self._pointwise

    def _interval(self, name: str, level: float) -> tuple[float, float]:
        uncertainty = self._uncertainty
        if name in uncertainty.profiled and not all(uncertainty.profile(name, level).reached):
            message = (
                f"The profile of {name} could not be followed to an end of its interval, so that "
                "end is unknown. The simulator may fail there: narrow the bounds."
            )
            warn(message, RuntimeWarning, stacklevel=2)
        return uncertainty.interval(name, level)

    def _place_of(self, dataset: str | None) -> int:
        names = [one.name for one in self._problem.datasets]
        return names.index(chosen_dataset(dataset, names))

    def _report(self) -> Report:
        lines = self._names.abridged()
        self._walk(
            [name for name in lines if name in self._moments], 0.95, False, _PRINTING_SECONDS
        )
        rows = [self._row(name) if name in self._moments else name for name in lines]
        return Report(self._method, self._problem, rows, self.diagnostics, self.warnings)

    def _row(self, name: str) -> Row:
        uncertainty, row = self._uncertainty, Row(name, *self._moments[name])
        if not isinstance(uncertainty, Intervals) or name not in uncertainty.profiled:
            return row._replace(interval=uncertainty.interval(name, 0.95))
        if uncertainty.is_pending(name, 0.95):
            return row
        profile = uncertainty.profile(name, 0.95)
        source = "draws" if name in self.diagnostics.get("from_draws", ()) else "profile"
        return row._replace(interval=profile.interval, source=source, reached=profile.reached)

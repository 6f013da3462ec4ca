"""The statement of a calibration problem."""

import copy
from collections.abc import Callable, Mapping
from typing import Any

import pandas as pd

from jaxcal.numerics.checks import one_of
from jaxcal.observations.model import Noise
from jaxcal.problem.dataset import Dataset, DataSpec, on_one_clock
from jaxcal.problem.spec import BaseProblem, ProblemSpec


class Problem(BaseProblem):
    """A simulator, the data it should match, and the parameters to find.

    Args:
        simulator: `simulator(x, p)`, with `p` a dict of the parameters by name. It returns `(n,)`
            or `(n, q)`, and must accept any `x` in the domain, unsorted or repeated.
        x: `(n,)` or `(n, d)`. Equal rows are replicates. Dates become days since `origin`.
        y: `(n,)` or `(n, q)`. NaN is a missing value, and text such as `"<0.1"` a censored one.
        parameters: By name. To estimate one: `(low, high)`, a numpyro distribution, or a
            `Parameter`. For a random effect: a function of `p` that returns its distribution. To
            fix one: a number, or a `Fixed`.
        noise: `"gaussian"`, `"poisson"`, `"negative_binomial"`, `"lognormal"`, an object from
            `jaxcal.noise`, or a function `noise(mean, p)` that returns the numpyro distribution of
            y, given the simulator's values.
        domain: Where the simulator should match reality: `(low, high)`, one pair per input, or
            `"design"` for the observed sites. The default is the range of `x`, on the log scale
            for an input that spans decades evenly in its logarithm.
        derived: Named functions of `p`, each a number or an array, which get estimates and
            intervals like parameters.
        output_weights: The weight of each output's squared error. The default is 1 for all.
        origin: The date that is day 0. The default is the day before the first date in `x`; or,
            if the simulator counts over a longer period, that long before it.
        groups: A label for each row. The rows of one subject, plant or run share error, and the
            parameters are those of the population.
        serial: Whether errors are correlated along a single input. `"auto"` allows for that as far
            as the data show it, `False` takes rows as independent, and `True` as correlated.
    """

    def __init__(
        self,
        simulator: Callable[..., Any],
        x: Any,
        y: Any,
        parameters: Mapping[str, Any],
        *,
        noise: str | Noise | Callable[..., Any] = "gaussian",
        domain: Any = None,
        derived: Mapping[str, Callable[..., Any]] | None = None,
        output_weights: Any = None,
        origin: Any = None,
        groups: Any = None,
        serial: bool | str = "auto",
    ) -> None:
        options = {"domain": domain, "output_weights": output_weights, "origin": origin}
        dataset = Dataset(simulator, x, y, noise=noise, groups=groups, serial=serial, **options)
        self._spec = ProblemSpec(parameters, derived, (dataset._spec,))

    @classmethod
    def joint(
        cls,
        datasets: Mapping[str, Dataset],
        parameters: Mapping[str, Any],
        *,
        derived: Mapping[str, Callable[..., Any]] | None = None,
        origin: Any = None,
    ) -> "Problem":
        """A problem of several data sets, which are independent given the parameters.

        Its `simulator`, `x`, `y` and `noise` are dicts by data set.

        Args:
            datasets: A `Dataset` by name.
            parameters, derived: As for `Problem`. All the data sets share them.
            origin: The date that is day 0. The default is the day before the first date of all.
        """
        pairs = datasets.items() if isinstance(datasets, Mapping) else ()
        if not pairs or not all(
            isinstance(n, str) and n and isinstance(d, Dataset) for n, d in pairs
        ):
            raise TypeError(
                "datasets must be a dict of jc.Dataset by name, such as "
                "{'cases': jc.Dataset(simulator, x, y)}."
            )
        problem = object.__new__(cls)
        problem._spec = ProblemSpec(parameters, derived, on_one_clock(datasets, origin))
        return problem

    def with_data(
        self, x: Any = None, y: Any = None, *, dataset: str | None = None, groups: Any = None
    ) -> "Problem":
        """A copy with other data and the same origin. `y` may be traced by jit, vmap or grad.

        For a joint problem, `dataset` names the one to change. Any `groups` stay, row for row,
        unless new ones are given.
        """
        datasets, problem = self._spec.datasets, copy.copy(self)
        name = chosen_dataset(dataset, [one.name for one in datasets])
        changed = [one.with_data(x, y, groups) if one.name == name else one for one in datasets]
        problem._spec = self._spec.with_datasets(changed)
        return problem

    @property
    def simulator(self) -> Any:
        """The function of x and p."""
        return self._of_each(lambda one: one.simulator)

    @property
    def x(self) -> Any:
        """x as floats, with dates as days since `origin`."""
        return self._of_each(lambda one: one.x)

    @property
    def y(self) -> Any:
        """y as floats: `(n,)` for one output, else `(n, q)`."""
        return self._of_each(lambda one: one.y[:, 0] if one.outputs == 1 else one.y)

    @property
    def noise(self) -> Any:
        """The noise model, as an object from `jaxcal.noise`, or your own function."""
        return self._of_each(lambda one: getattr(one.given_noise, "function", one.given_noise))

    @property
    def origin(self) -> pd.Timestamp | None:
        """The date that is day 0, if there is one."""
        return self._spec.datasets[0].inputs.origin

    def __repr__(self) -> str:
        each = [
            f"{one.name}: "
            * bool(one.name)
            + f"{len(one.y)} rows at {len(one.inputs.sites)} sites, {one.outputs} output(s), "
            f"{one.noise_name} noise"
            for one in self._spec.datasets
        ]
        return f"<Problem: {'; '.join(each)}; to estimate: {', '.join(self._spec.free)}>"

    def _of_each(self, part: Callable[[DataSpec], Any]) -> Any:
        each = {one.name: part(one) for one in self._spec.datasets}
        return each.get("", each)


def chosen_dataset(given: str | None, names: list[str]) -> str:
    """The name that an argument `dataset` means."""
    if given is None and len(names) == 1:
        return names[0]
    if names == [""]:
        raise ValueError("This problem has one data set, without a name: leave dataset= out.")
    if given is None:
        raise ValueError(f"There are several data sets. Name one, as in dataset={names[0]!r}.")
    return one_of("dataset", given, names)

"""The statement of a calibration problem."""

import copy
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxcal.numerics.arrays import Array, is_traced
from jaxcal.observations.family import Observations
from jaxcal.observations.model import Noise, read_noise
from jaxcal.problem.calls import refuse_separate_parameters
from jaxcal.problem.columns import Inputs, read_outputs
from jaxcal.problem.domain import read_domain
from jaxcal.problem.model import Model
from jaxcal.problem.spec import Statement


class Problem(Statement):
    """A simulator, the data it should match, and the parameters to find.

    Args:
        simulator: `simulator(x, p)`, with `p` a dict of scalars by name. It returns `(n,)` or
            `(n, q)`, and must accept any `x` in the domain, unsorted or repeated.
        x: `(n,)` or `(n, d)`. Equal rows are replicates. Dates become days since `origin`.
        y: `(n,)` or `(n, q)`. NaN is a missing value.
        parameters: By name: `(low, high)`, a numpyro distribution, a `Parameter`, or a number to
            fix it.
        noise: `"gaussian"`, `"poisson"`, `"negative_binomial"`, `"lognormal"`, or an object from
            `jaxcal.noise`.
        domain: Where the simulator should match reality: `(low, high)`, one pair per input, or
            `"design"` for the observed sites. The default is the range of `x`.
        derived: Named functions of `p`, which get estimates and intervals like parameters.
        output_weights: The weight of each output's squared error. The default is 1 for all.
        origin: The date that is day 0. The default is the day before the first date in `x`.
    """

    def __init__(
        self,
        simulator: Callable[..., Any],
        x: Any,
        y: Any,
        parameters: Mapping[str, Any],
        *,
        noise: str | Noise = "gaussian",
        domain: Any = None,
        derived: Mapping[str, Callable[..., Any]] | None = None,
        output_weights: Any = None,
        origin: Any = None,
    ) -> None:
        self._simulator = read_simulator(simulator)
        super().__init__(parameters, derived)
        self._noise = read_noise(noise)
        self._noise_name = type(self._noise).__name__
        self._given_domain, self._given_weights = domain, output_weights
        self._set_x(x, origin)
        self._set_y(y, whole_counts=True)

    def with_data(self, x: Any = None, y: Any = None) -> "Problem":
        """A copy with other data and the same origin. `y` may be traced by jit, vmap or grad."""
        problem = copy.copy(self)
        if x is not None:
            problem._set_x(self._inputs.aligned(x), self.origin)
        # `calibrate` checks for whole counts, so that `estimate` can be differenced in y.
        problem._set_y(self._y if y is None else y, whole_counts=False)
        unlabelled = not isinstance(y, pd.Series | pd.DataFrame)
        if unlabelled and len(problem._output_labels) == len(self._output_labels):
            problem._output_labels = self._output_labels
        return problem

    @property
    def simulator(self) -> Callable[..., Any]:
        """The function of x and p."""
        return self._simulator

    @property
    def x(self) -> np.ndarray:
        """x as floats, with dates as days since `origin`."""
        return self._inputs.x

    @property
    def y(self) -> Array:
        """y as floats: `(n,)` for one output, else `(n, q)`."""
        return self._y[:, 0] if self._y.shape[1] == 1 else self._y

    @property
    def noise(self) -> Noise:
        """The noise model, as an object from `jaxcal.noise`."""
        return self._noise

    @property
    def origin(self) -> pd.Timestamp | None:
        """The date that is day 0, if there is one."""
        return self._inputs.origin

    def __repr__(self) -> str:
        rows, outputs = self._y.shape
        return (
            f"<Problem: {rows} rows at {len(self._inputs.sites)} sites, {outputs} output(s), "
            f"{self._noise_name} noise; to estimate: {', '.join(self._free)}>"
        )

    @property
    def _model(self) -> Model:
        return Model(self._simulator, self._space, self._fixed, self._y.shape[1])

    def _model_at(self, x: np.ndarray) -> Model:
        """Traced afresh, so that it follows whatever the user has changed."""
        return self._model.traced(x, self.x)

    @property
    def _observations(self) -> Observations:
        return self._scatter.observations(self._y)

    def _describe(self) -> str:
        text = (
            f"{np.sum(~np.isnan(self._y))} observations at {len(self._inputs.sites)} sites, "
            f"{self._noise_name} noise"
        )
        if self.origin is not None:
            return f"{text}, day 0 is {self.origin:%Y-%m-%d}"
        return ", ".join([text, *self._inputs.units])

    def _at_its_sites(self) -> "Problem":
        """A copy with domain="design"."""
        problem = copy.copy(self)
        problem._given_domain, problem._domain = "design", None
        return problem

    def _set_x(self, x: Any, origin: Any) -> None:
        self._inputs = Inputs.read(x, origin)
        self._domain = read_domain(self._given_domain, self._inputs)

    def _set_y(self, y: Any, whole_counts: bool) -> None:
        self._y, self._output_labels = read_outputs(y, len(self.x))
        self._scatter = self._noise._over(self._y.shape).beside(self._y)
        self._output_weights = _read_output_weights(self._given_weights, self._y.shape[1])
        if not is_traced(self._y):
            self._scatter.check(self._y, whole_counts)


def read_simulator(simulator: Any) -> Callable[..., Any]:
    if not callable(simulator):
        hint = " Call its .ode(observe=...) to get one." if hasattr(simulator, "ode") else ""
        raise TypeError(
            f"simulator must be a function simulator(x, p); got {type(simulator).__name__}.{hint}"
        )
    if getattr(simulator, "is_random", False):
        raise TypeError(
            "A Problem needs the simulator's mean, but this one is random. Emulate it, with "
            "jc.run_design and jc.emulate; or state a jc.StochasticProblem."
        )
    refuse_separate_parameters(simulator)
    return simulator


def _read_output_weights(given: Any, outputs: int) -> np.ndarray:
    weights = np.ones(outputs) if given is None else np.atleast_1d(np.asarray(given, dtype=float))
    if (
        weights.shape != (outputs,)
        or not np.all((weights >= 0) & (weights < np.inf))
        or not any(weights)
    ):
        raise ValueError(
            f"output_weights must hold {outputs} number(s), one per output, none negative and not "
            f"all zero; got {given!r}."
        )
    return weights

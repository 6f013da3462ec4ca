"""Noise models: how observations scatter about the simulator."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxcal.numerics.arrays import Array, is_traced, namespace
from jaxcal.numerics.checks import one_of
from jaxcal.observations import family as families
from jaxcal.parameters.parameter import is_distribution
from jaxcal.problem.columns import refuse_rows


class Scatter(NamedTuple):
    """A noise model laid over data of shape `(n, q)`, in the terms of `numerics.families`."""

    family: families.Family
    size: np.ndarray  # (n, q)
    estimated: bool  # whether the scale is unknown
    covariance: np.ndarray | None = None  # between outputs, if known

    def observations(self, y: Array) -> families.Observations:
        xp = namespace(y)
        observed = ~xp.isnan(y)
        return families.Observations(xp.where(observed, y, 1.0), observed, self.size)

    def beside(self, y: Array) -> "Scatter":
        """A setting may be NaN where y is missing. It then takes a neighbour's, for predictions."""
        unset = np.isnan(self.size)
        if not np.any(unset):
            return self
        if not is_traced(y):
            remedy = "The noise's setting there is NaN: give it, or write NaN for this y too."
            refuse_rows("y", y, unset & ~np.isnan(y), remedy)
        return self._replace(size=pd.DataFrame(self.size).ffill().bfill().fillna(1.0).to_numpy())

    def draw(self, rng: np.random.Generator, mean: np.ndarray) -> np.ndarray:
        """Synthetic data. An unknown dispersion counts as 1; other noise levels must be known."""
        if self.estimated and not isinstance(self.family, families.Poisson | families.Binomial):
            raise ValueError(
                "Simulating data needs a known noise level, such as "
                "noise=jc.noise.Gaussian(sd=0.2). Give one, or make the data yourself with "
                "generate=."
            )
        if self.covariance is not None:
            return mean + rng.standard_normal(mean.shape) @ np.linalg.cholesky(self.covariance).T
        return self.family.draw(rng, mean, self.size)

    def check(self, y: np.ndarray, whole_counts: bool) -> None:
        if isinstance(self.family, families.LogNormal):
            refuse_rows("y", y, y <= 0, "Log-normal noise needs positive data.")
        if self.family.counts:
            remedy = "Correct it, write NaN to leave it out, or use noise='gaussian'."
            refuse_rows("y", y, y < 0, f"Counts cannot be negative. {remedy}")
            if whole_counts:
                refuse_rows(
                    "y", y, np.abs(y - np.round(y)) > 1e-6, f"Counts must be whole. {remedy}"
                )
        if isinstance(self.family, families.Binomial):
            refuse_rows("y", y, y > self.size, "A binomial count cannot exceed its trials.")


class Noise:
    """Base of the noise models in `jaxcal.noise`."""

    def _over(self, shape: tuple[int, int]) -> Scatter:
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class Gaussian(Noise):
    """Additive noise with standard deviation `sd`, or known covariance `cov` between outputs."""

    sd: Any = None
    cov: Any = None

    def __post_init__(self) -> None:
        _check_positive("sd", self.sd)
        if self.cov is None:
            return
        if self.sd is not None:
            raise ValueError("Give sd or cov, not both: the diagonal of cov already sets the sds.")
        if is_distribution(self.cov):
            return
        cov = np.atleast_2d(np.asarray(self.cov, dtype=float))
        square = cov.shape == (len(cov),) * 2 and np.all(np.isfinite(cov))
        if square and np.all(np.diag(cov) > 0):
            correlation = cov / np.sqrt(np.outer(np.diag(cov), np.diag(cov)))
            if np.allclose(correlation, correlation.T) and np.linalg.eigvalsh(correlation)[0] > 0:
                return
        raise ValueError("cov must be a symmetric positive definite matrix, one row per output.")

    def _over(self, shape: tuple[int, int]) -> Scatter:
        if not _is_known(self.cov):
            return _scatter(families.Normal(), "sd", self.sd, -2, shape)
        cov = np.atleast_2d(np.asarray(self.cov, dtype=float))
        if len(cov) != shape[1]:
            raise ValueError(f"cov has shape {cov.shape}, but y has {shape[1]} output(s).")
        return Scatter(families.Normal(), np.ones(shape) / np.diag(cov), False, cov)


@dataclass(frozen=True, eq=False)
class LogNormal(Noise):
    """Multiplicative noise: the simulator gives the median, and log y has this `sd`."""

    sd: Any = None

    def __post_init__(self) -> None:
        _check_positive("sd", self.sd)

    def _over(self, shape: tuple[int, int]) -> Scatter:
        return _scatter(families.LogNormal(), "sd", self.sd, -2, shape)


@dataclass(frozen=True, eq=False)
class Poisson(Noise):
    """Counts with variance `dispersion` × mean. An estimated dispersion is never below 1."""

    dispersion: Any = None

    def __post_init__(self) -> None:
        _check_positive("dispersion", self.dispersion)

    def _over(self, shape: tuple[int, int]) -> Scatter:
        return _scatter(families.Poisson(), "dispersion", self.dispersion, -1, shape)


@dataclass(frozen=True, eq=False)
class NegativeBinomial(Noise):
    """Counts with variance mean + mean² / `concentration`."""

    concentration: Any = None

    def __post_init__(self) -> None:
        _check_positive("concentration", self.concentration)

    def _over(self, shape: tuple[int, int]) -> Scatter:
        return _scatter(families.NegativeBinomial(), "concentration", self.concentration, 1, shape)


@dataclass(frozen=True, eq=False)
class Binomial(Noise):
    """Successes in `trials` trials. The simulator gives the mean count, not the probability."""

    trials: Any

    def __post_init__(self) -> None:
        _check_positive("trials", self.trials)
        if not _is_known(self.trials) or np.any(np.asarray(self.trials) % 1 > 0):
            raise ValueError(f"trials must be known whole numbers; got {self.trials!r}.")

    def _over(self, shape: tuple[int, int]) -> Scatter:
        scatter = _scatter(families.Binomial(), "trials", self.trials, 1, shape)
        # Overdispersion is estimated, except for single trials, which cannot have any.
        return scatter._replace(estimated=bool(np.any(scatter.size > 1)))


_BY_NAME: dict[str, type[Noise]] = {
    "gaussian": Gaussian,
    "poisson": Poisson,
    "negative_binomial": NegativeBinomial,
    "lognormal": LogNormal,
}


def read_noise(noise: Any) -> Noise:
    if isinstance(noise, Noise):
        return noise
    if isinstance(noise, type) and issubclass(noise, Noise):
        raise TypeError(
            f"noise needs an object, not a class: write jc.noise.{noise.__name__}(...)."
        )
    if isinstance(noise, str) and noise == "binomial":
        raise ValueError("Binomial noise needs its trials: write noise=jc.noise.Binomial(trials).")
    return _BY_NAME[one_of("noise", noise, _BY_NAME)]()


def per_observation(name: str, values: Any, shape: tuple[int, int]) -> Array:
    """Spread one number, one per output, or one per row over data of this shape."""
    array = namespace(values).asarray(values, dtype=float)
    if array.shape == shape[:1] and shape[0] != shape[1]:
        array = array[:, None]
    if array.shape not in ((), (1,), shape[1:], (shape[0], 1), shape):
        raise ValueError(
            f"{name} has shape {array.shape}, but y has {shape[0]} rows and {shape[1]} output(s). "
            "Give one number, one per output, or one per observation."
        )
    return array * np.ones(shape)


def _scatter(
    family: families.Family, name: str, setting: Any, power: int, shape: tuple[int, int]
) -> Scatter:
    if not _is_known(setting):
        return Scatter(family, np.ones(shape), True)
    return Scatter(family, per_observation(name, setting, shape) ** power, False)


def _is_known(setting: Any) -> bool:
    return setting is not None and not is_distribution(setting)


def _check_positive(name: str, setting: Any) -> None:
    if _is_known(setting):
        if isinstance(setting, list | tuple) and any(map(is_distribution, setting)):
            raise ValueError(
                f"For a prior on each output's {name}, give one distribution with an array of "
                "parameters, such as HalfNormal(np.array([1.0, 2.0]))."
            )
        array = np.asarray(setting)
        # NaN may stand beside a missing y, which `Problem` checks.
        given = array[~np.isnan(array)] if array.ndim and array.dtype.kind == "f" else array
        if given.dtype.kind not in "iuf" or not (
            given.size and np.all((given > 0) & (given < np.inf))
        ):
            raise ValueError(f"{name} must be positive and finite; got {setting!r}.")

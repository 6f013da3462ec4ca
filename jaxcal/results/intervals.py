"""Confidence intervals for frequentist fits."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import special

from jaxcal.numerics.checks import listed
from jaxcal.parameters.space import Coordinates
from jaxcal.results.covariance import Covariance, Curvature
from jaxcal.results.profile import Profile, ProfilePaths, Profiler, Watch
from jaxcal.results.region import Region


def t_quantile(level: float, dof: float) -> float:
    return float(special.stdtrit(dof, (1 + level) / 2)) if dof > 0 else np.inf


@dataclass(frozen=True)
class Wald:
    """Estimate ± t · stderr, on the log scale if `log`, and cut at the bounds."""

    estimate: float
    stderr: float
    dof: float
    bounds: tuple[float, float] = (-np.inf, np.inf)
    log: bool = False

    @classmethod
    def of(cls, space: Coordinates, name: str, estimate: Any, stderr: Any, dof: float) -> "Wald":
        """For an element of the space, or else of a derived quantity."""
        if name not in space.names:
            return cls(float(estimate), float(stderr), dof)
        k = space.names.index(name)
        bounds = float(space.bounds.low[k]), float(space.bounds.high[k])
        return cls(float(estimate), float(stderr), dof, bounds, space.log[k])

    def interval(self, level: float) -> tuple[float, float]:
        low, high = self.moved(np.array([-1, 1]) * t_quantile(level, self.dof) * self.stderr)
        return float(low), float(high)

    def moved(self, steps: np.ndarray) -> np.ndarray:
        """The estimate, moved by these steps along its tangent."""
        centre = self.estimate
        with np.errstate(all="ignore"):
            return np.clip(
                centre * np.exp(steps / centre) if self.log else centre + steps, *self.bounds
            )


@dataclass(frozen=True)
class ScaleInterval(Wald):
    """The chi-square interval for a standard deviation."""

    def interval(self, level: float) -> tuple[float, float]:
        if not self.dof > 0:
            return 0.0, np.inf
        quantiles = special.chdtri(self.dof, [(1 - level) / 2, (1 + level) / 2])
        with np.errstate(divide="ignore"):
            low, high = self.estimate * np.sqrt(self.dof / quantiles)
        return float(low) if low < np.inf else 0.0, float(high)


@dataclass(frozen=True, eq=False)
class Intervals:
    """Wald intervals; or, where those would mislead, profile intervals, once they are walked.

    Its names are those of elements, such as `beta[2]`.
    """

    walds: Mapping[str, Wald]
    profilers: Mapping[str, Profiler]
    covariance: Covariance  # of the point in search space
    gradients: Mapping[str, np.ndarray]
    irregular: bool
    profiled: set[str]  # the names whose interval is their profile's
    paths: dict[tuple[str, float], ProfilePaths] = field(default_factory=dict)

    def moments(self) -> dict[str, tuple[float, float]]:
        return {name: (one.estimate, one.stderr) for name, one in self.walds.items()}

    def interval(self, name: str, level: float) -> tuple[float, float]:
        if name in self.profiled:
            return self.profile(name, level).interval
        return self.walds[name].interval(level)

    def is_pending(self, name: str, level: float) -> bool:
        """Whether a profile could be walked, and none that is long enough has been."""
        return name in self.profilers and not self._levels(name, level)

    def walk(self, name: str, level: float, watch: Watch) -> None:
        quantile = t_quantile(level, self.walds[name].dof)
        self.paths[name, level] = self.profilers[name].walk(quantile, watch)

    def profile(self, name: str, level: float) -> Profile:
        if not (levels := self._levels(name, level)):
            raise ValueError(
                f"{name!r} has no profile at this level. There is none for a random effect, a "
                "pytree or the noise level, without a finite standard error, or from simulations. "
                "A saved fit has only those that its intervals need, or that were asked for before "
                "it was saved."
            )
        wald = self.walds[name]
        profile = self.paths[name, min(levels)].profile(t_quantile(level, wald.dof))
        low, high = np.clip(profile.interval, *wald.bounds)
        return replace(profile, interval=(float(low), float(high)))

    def _levels(self, name: str, level: float) -> list[float]:
        return [kept for own, kept in self.paths if own == name and kept >= level]

    def region(self, names: tuple[str, ...], level: float) -> Region:
        if unfit := [n for n in names if n not in self.gradients or np.isinf(self.walds[n].stderr)]:
            raise ValueError(
                f"A region cannot hold {listed(unfit)}: it takes parameters and smooth derived "
                "quantities with a finite standard error."
            )
        covariance = self.covariance.between(np.array([self.gradients[name] for name in names]))
        if np.any(Curvature(covariance).flat):
            raise ValueError(f"Some of {listed(names)} determine the others. Name fewer of them.")
        if self.irregular:
            message = "This fit is irregular (see its warnings), so an ellipsoid may mislead."
            warnings.warn(message, RuntimeWarning, stacklevel=3)
        count, dof = len(names), min(self.walds[name].dof for name in names)
        radius = np.sqrt(count * special.fdtri(count, min(dof, 1e9), level))
        centre = np.array([self.walds[name].estimate for name in names])
        return Region(names, centre, covariance, float(radius))

"""Confidence intervals for frequentist fits."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import special

from jaxcal.results.profile import Profile, Profiler


def t_quantile(level: float, freedom: float) -> float:
    return float(special.stdtrit(freedom, (1 + level) / 2)) if freedom > 0 else np.inf


@dataclass(frozen=True)
class Wald:
    """Estimate ± t · stderr, on the log scale if `log`, and cut at the bounds."""

    estimate: float
    stderr: float
    freedom: float
    bounds: tuple[float, float] = (-np.inf, np.inf)
    log: bool = False

    def interval(self, level: float) -> tuple[float, float]:
        half = np.array([-1, 1]) * t_quantile(level, self.freedom) * self.stderr
        with np.errstate(all="ignore"):
            ends = (
                self.estimate * np.exp(half / self.estimate) if self.log else self.estimate + half
            )
        low, high = np.clip(ends, *self.bounds)
        return float(low), float(high)


@dataclass(frozen=True)
class ScaleInterval(Wald):
    """The chi-square interval for a standard deviation."""

    def interval(self, level: float) -> tuple[float, float]:
        if not self.freedom > 0:
            return 0.0, np.inf
        quantiles = special.chdtri(self.freedom, [(1 - level) / 2, (1 + level) / 2])
        with np.errstate(divide="ignore"):
            low, high = self.estimate * np.sqrt(self.freedom / quantiles)
        return float(low), float(high)


@dataclass(frozen=True, eq=False)
class Intervals:
    """Wald intervals; or profile intervals, found when first asked for, if the fit is irregular."""

    walds: Mapping[str, Wald]
    profilers: Mapping[str, Profiler]
    irregular: bool
    _profiles: dict[tuple[str, float], Profile] = field(default_factory=dict)

    def is_profiled(self, name: str) -> bool:
        return self.irregular and name in self.profilers

    def interval(self, name: str, level: float) -> tuple[float, float]:
        if self.is_profiled(name):
            return self.profile(name, level).interval
        return self.walds[name].interval(level)

    def profile(self, name: str, level: float) -> Profile:
        if name not in self.profilers:
            raise ValueError(
                f"{name!r} has no profile: it is the noise level, or has no finite standard error "
                "to scale one by. Use interval() instead."
            )
        if (name, level) not in self._profiles:
            wald = self.walds[name]
            profile = self.profilers[name].profile(t_quantile(level, wald.freedom))
            low, high = np.clip(profile.interval, *wald.bounds)
            self._profiles[name, level] = replace(profile, interval=(float(low), float(high)))
        return self._profiles[name, level]

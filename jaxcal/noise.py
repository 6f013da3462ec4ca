"""Noise models, for `Problem(noise=...)`. Scales are standard deviations.

A setting is `None` to estimate it; a number, one per output, or one per observation, if it is
known; or a numpyro distribution, its prior. Any other noise is a function `noise(mean, p)` that
returns the numpyro distribution of y.
"""

from jaxcal.observations.binomial import Binomial
from jaxcal.observations.censored import Censored
from jaxcal.observations.cumulative import Cumulative
from jaxcal.observations.gaussian import Gaussian
from jaxcal.observations.lognormal import LogNormal
from jaxcal.observations.negative_binomial import NegativeBinomial
from jaxcal.observations.poisson import Poisson
from jaxcal.observations.student_t import StudentT

__all__ = [
    "Binomial",
    "Censored",
    "Cumulative",
    "Gaussian",
    "LogNormal",
    "NegativeBinomial",
    "Poisson",
    "StudentT",
]

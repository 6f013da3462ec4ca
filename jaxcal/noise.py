"""Noise models, for `Problem(noise=...)`. Scales are standard deviations.

A setting is `None` to estimate it; a number, one per output, or one per observation, if it is
known; or a numpyro distribution, its prior.
"""

from jaxcal.observations.model import Binomial, Gaussian, LogNormal, NegativeBinomial, Poisson

__all__ = ["Binomial", "Gaussian", "LogNormal", "NegativeBinomial", "Poisson"]

"""Priors on the simulator's error, for `PosteriorProjection`; and the protocol for your own."""

from jaxcal.methods.bayesian.posterior_projection.priors import BART, BMARS, GP, Prior

__all__ = ["BART", "BMARS", "GP", "Prior"]

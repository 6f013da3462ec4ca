"""Reading a problem's `noise`."""

from typing import Any

from jaxcal.numerics.checks import one_of
from jaxcal.observations.custom import Custom
from jaxcal.observations.gaussian import Gaussian
from jaxcal.observations.lognormal import LogNormal
from jaxcal.observations.model import Noise
from jaxcal.observations.negative_binomial import NegativeBinomial
from jaxcal.observations.poisson import Poisson
from jaxcal.parameters.parameter import is_distribution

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
    if is_distribution(noise):
        raise TypeError(
            "noise needs a function that gives the distribution of y, such as "
            "lambda mean, p: dist.Normal(mean, p['sd'])."
        )
    if callable(noise):
        return Custom(noise)
    if isinstance(noise, str) and noise == "binomial":
        raise ValueError("Binomial noise needs its trials: write noise=jc.noise.Binomial(trials).")
    return _BY_NAME[one_of("noise", noise, _BY_NAME)]()

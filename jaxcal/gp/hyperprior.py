"""Priors on a process's length scales and amplitude.

With little signal in the data, the likelihood alone would let them run off to a flat function.
"""

from typing import NamedTuple

from jaxcal.numerics.arrays import Array, namespace


class Hyperprior(NamedTuple):
    """Independent log-normal priors, whose logarithms have the standard deviation `sd`.

    The median length scale is `length` times the range of x, and the median amplitude is the
    standard deviation of the data.
    """

    length: float
    sd: float

    def loss(self, hyper: Array) -> Array:
        """Minus the log prior density, up to a constant.

        Along its last axis, `hyper` is [log length scales, log amplitude, log noise].
        """
        lengths, amplitude = (
            hyper[..., :-2] - namespace(self.length).log(self.length),
            hyper[..., -2],
        )
        return ((lengths**2).sum() + (amplitude**2).sum()) / (2 * self.sd**2)


WEAK = Hyperprior(length=1.0, sd=2.0)
FLEXIBLE = Hyperprior(length=0.3, sd=1.0)

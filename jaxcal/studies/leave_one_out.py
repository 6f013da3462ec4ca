"""Leave-one-out prediction from one posterior, by Pareto-smoothed importance sampling.

The method is that of Vehtari, Gelman and Gabry (2017), with the smoothing of Vehtari et al. (2024).
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import special


class LeaveOneOut(NamedTuple):
    """For each observation.

    Attributes:
        elpd: The log density of its prediction from the others.
        in_sample: The same, from all the data.
        shape: Of the Pareto tail of its weights. Above 0.7, `elpd` is unreliable.
    """

    elpd: Float[np.ndarray, " n"]
    in_sample: Float[np.ndarray, " n"]
    shape: Float[np.ndarray, " n"]

    @classmethod
    def of(cls, log_likelihood: Float[np.ndarray, "draws n"], efficiency: float) -> "LeaveOneOut":
        """`efficiency` is the effective share of the draws."""
        count = len(log_likelihood)
        tail = int(np.ceil(min(count / 5, 3 * np.sqrt(count / efficiency))))
        logs, shapes = zip(*(_smoothed(-column, tail) for column in log_likelihood.T), strict=True)
        weights = special.log_softmax(np.transpose(logs), axis=0)
        elpd = special.logsumexp(log_likelihood + weights, axis=0)
        return cls(
            elpd, special.logsumexp(log_likelihood, axis=0) - np.log(count), np.array(shapes)
        )


def _smoothed(log_weights: np.ndarray, tail: int) -> tuple[np.ndarray, float]:
    """With the largest replaced by the quantiles of a Pareto law fitted to them; and its shape."""
    logs = log_weights - log_weights.max()
    order = np.argsort(logs)
    cut = np.exp(logs[order[-tail - 1]])
    largest = order[np.exp(logs[order]) > cut * (1 + 1e-12)]
    if len(largest) < 5:  # equal weights need no smoothing, and a few great ones allow none
        return logs, -np.inf if cut > 0.5 else np.inf
    shape, scale = _pareto_fit(np.exp(logs[largest]) - cut)
    shares = (np.arange(len(largest)) + 0.5) / len(largest)
    if np.isfinite(shape):
        quantiles = scale * special.boxcox(1 / (1 - shares), shape)
        logs[largest] = np.minimum(np.log(cut + quantiles), 0.0)
    return logs, shape if np.isfinite(shape) else np.inf


def _pareto_fit(excesses: np.ndarray) -> tuple[float, float]:
    """Shape and scale from ascending values, by the posterior mean of Zhang and Stephens (2009)."""
    count = len(excesses)
    nodes, quartile = 30 + int(np.sqrt(count)), excesses[int(count / 4 + 0.5) - 1]
    with np.errstate(all="ignore"):
        spread = 1 - np.sqrt(nodes / (np.arange(nodes) + 0.5))
        rates = 1 / excesses[-1] + spread / (3 * quartile)  # each is −shape / scale
        shapes = np.log1p(-np.outer(rates, excesses)).mean(axis=1)
        rate = special.softmax(count * (np.log(-rates / shapes) - shapes - 1)) @ rates
        shape = np.log1p(-rate * excesses).mean()
    return (count * shape + 5) / (count + 10), -shape / rate  # a weak prior draws the shape to 1/2

"""The residual smoother's posterior, cut down to what predictions need."""

from collections.abc import Sequence

import numpy as np

from jaxcal.gp.processes import Cube, Process
from jaxcal.inference.smoothing.regression import Posterior
from jaxcal.observations.working import Link
from jaxcal.results.corrections import ProcessPosterior, SmoothedResiduals


def smoothed_reality(
    cube: Cube,
    processes: Sequence[Process],
    pilot: np.ndarray,
    basis: np.ndarray,
    outputs: Sequence[Posterior],
    link: Link,
) -> SmoothedResiduals:
    parts = []
    for k, process in enumerate(processes):
        each = zip(*(_moments(one, k) for one in outputs), strict=True)
        parts.append(ProcessPosterior(process, *map(np.array, each)))
    seen = [
        np.append(one.departure[one.output.row[one.output.precision > 0]], 0) for one in outputs
    ]
    reach = np.array([[one.min() - 1 for one in seen], [one.max() + 1 for one in seen]])
    return SmoothedResiduals(np.asarray(pilot, float), basis, link, cube, tuple(parts), reach)


def _moments(posterior: Posterior, process: int) -> tuple[np.ndarray, ...]:
    """Given the process: its weight, its coefficients' mean and covariance, and its variance."""
    mixture, regression = posterior.mixture, posterior.regression
    given, logs = regression.given[process], mixture.log_weights[process]
    weights = np.exp(logs - logs.max())
    weights, levels = weights / weights.sum(), mixture.level[process]
    means = mixture.coefficients(process, given).reshape(weights.size, -1)
    mean = weights.ravel() @ means
    covariance = mixture.summed_covariance(process, given, weights * levels)
    covariance += (means - mean).T * weights.ravel() @ (means - mean)
    variance = np.sum(weights * levels * regression.sds**2) / posterior.output.typical_precision
    return np.exp(logs).sum(), mean, covariance, variance

"""The noise that a projection sampler takes as known, from its L2 pilot fit."""

from typing import Any, NamedTuple

import numpy as np

from jaxcal.inference.analysis import Analysis
from jaxcal.inference.smoothing.score import noise_correlation
from jaxcal.numerics.arrays import group_sums
from jaxcal.problem.dataset import DataSpec
from jaxcal.results.intervals import t_quantile


class PlugIn(NamedTuple):
    covariance: np.ndarray  # between the outputs, on average over the rows
    means: np.ndarray  # (sites, q), of the data
    precision: np.ndarray  # (sites, q, q), of those; zero for an output with no data there
    warnings: list[str]


def plug_in_noise(pilot: Analysis) -> PlugIn:
    criterion: Any = pilot.criterion
    (term,), (level,), warnings = criterion.terms, pilot.noise, list(pilot.score.scatter_warnings)
    dataset, (y, sds), widening = term.dataset, term.normal_data(), np.ones(term.dataset.outputs)
    residuals = np.column_stack([one.residuals for one in criterion.smoothed.linear])
    correlation, identity = noise_correlation(dataset, residuals), np.eye(dataset.outputs)
    if level.estimated:
        # Shrunk a little, so that it can be inverted however few the rows are.
        kept = np.min(level.dof) / (np.min(level.dof) + dataset.outputs)
        correlation = np.where(identity, 1.0, kept * correlation)
        # Widened as a t interval is, since the sampler does not see that the level is uncertain.
        widening *= [t_widening(dof) for dof in level.dof]
        warnings += [
            "The data can hardly tell noise from discrepancy, so the noise level, and with it the "
            f"posterior of {criterion.problem.names}, is a guess. Add replicates, or give the "
            "noise's sd."
        ] * bool(np.min(level.dof) < 2)
    elif dataset.noise.covariance is None:
        correlation = identity
    average = np.sqrt(np.mean(sds**2, axis=0, where=dataset.noise.data.observed))
    means, precision = _pool(dataset, y, sds * widening, correlation)
    return PlugIn(correlation * np.outer(average, average), means, precision, warnings)


def t_widening(dof: float) -> float:
    """How many times as wide a 95% t interval is as a normal one."""
    return t_quantile(0.95, max(dof, 1.0)) / t_quantile(0.95, 1e9)


def _pool(
    dataset: DataSpec, y: np.ndarray, sds: np.ndarray, correlation: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each site's best estimate of its mean, and that estimate's precision."""
    seen, inputs = dataset.noise.data.observed, dataset.inputs
    y, sds = np.where(seen, y, 0.0), np.where(seen, sds, np.mean(sds, axis=0, where=seen))
    both, identity = seen[:, :, None] & seen[:, None, :], np.eye(seen.shape[1])
    # In units of each output's typical noise, so that outputs of any size can be solved together.
    unit = sds.mean(axis=0)
    scaling = (sds / unit)[:, :, None] * (sds / unit)[:, None, :]
    rows = both * np.linalg.inv(np.where(both, correlation, identity)) / scaling
    count = len(inputs.sites)
    precision = group_sums(rows.reshape(len(y), -1), inputs.site, count).reshape(
        count, *identity.shape
    )
    totals = group_sums(np.einsum("ikl,il->ik", rows, y / unit), inputs.site, count)
    means = np.linalg.solve(precision + identity * (precision == 0), totals[..., None])[..., 0]
    return means * unit, precision / np.outer(unit, unit)

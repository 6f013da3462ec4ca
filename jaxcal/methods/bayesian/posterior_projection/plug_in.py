"""The noise that a projection sampler takes as known, from a smooth of the residuals."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxcal.inference.analysis import Analysis
from jaxcal.inference.residuals import scatter_warnings
from jaxcal.numerics.arrays import group_sums, to_host
from jaxcal.problem.dataset import DataSpec
from jaxcal.results.intervals import t_quantile
from jaxcal.results.noise_level import NoiseLevel


class PlugIn(NamedTuple):
    level: NoiseLevel
    covariance: np.ndarray  # between the outputs, on average over the rows
    means: np.ndarray  # (sites, q), of the data
    precision: np.ndarray  # (sites, q, q), of those; zero for an output with no data there
    warnings: list[str]


def plug_in_noise(pilot: Analysis) -> PlugIn:
    (dataset,), (level,), warnings = pilot.optimum.problem.datasets, pilot.noise, list[str]()
    correlation, variances = np.eye(dataset.outputs), 1 / level.size
    if dataset.noise.covariance is not None:
        correlation = dataset.noise.covariance / np.sqrt(np.outer(variances[0], variances[0]))
    if level.estimated:
        level, correlation, warnings = _estimate(pilot)
        # Widened as a t interval is, since the sampler does not see that the level is uncertain.
        widening = [t_quantile(0.95, max(df, 1.0)) / t_quantile(0.95, 1e9) for df in level.dof]
        variances = variances * level.scale * np.square(widening)
    sds = np.sqrt(np.mean(level.scale / level.size, axis=0))
    means, precision = _pool(dataset, np.sqrt(variances), correlation)
    return PlugIn(level, correlation * np.outer(sds, sds), means, precision, warnings)


def _estimate(pilot: Analysis) -> tuple[NoiseLevel, np.ndarray, list[str]]:
    """The residuals are far flatter than the data, so a smooth of them leaves cleaner noise."""
    distance: Any = pilot.criterion.terms[0]
    problem, dataset, data, layout = (
        pilot.optimum.problem,
        distance.dataset,
        distance.data,
        distance.layout,
    )
    values, jacobian = pilot.optimum.model.evaluate(0, dataset.x, pilot.optimum.point)
    # Unlike L2's, this smoother may flatten out, or in many inputs it would swallow the noise.
    smoother = replace(distance.smoother, shrinks=True)
    gaps = data._replace(y=np.where(data.observed, data.y - values, 1.0))
    smooths = to_host(smoother.each(gaps))
    noise = data.observed * (gaps.y - smooths.at_sites.T[layout.site]) / np.sqrt(smooths.scale)
    norms = np.linalg.norm(noise, axis=0) + 1e-150
    # Shrunk a little, so that it can be inverted however few the rows are.
    kept = np.min(smooths.dof) / (np.min(smooths.dof) + len(norms))
    correlation = np.where(np.eye(len(norms)), 1.0, kept * noise.T @ noise / np.outer(norms, norms))

    influence = np.sqrt(smooths.scale)[:, None] * jacobian @ pilot.optimum.gauss_newton.inverse()
    remedy = "Give the noise's sd for each row, or use jc.DiscrepancyGP()."
    warnings = scatter_warnings(
        dataset, problem.space, influence, noise, values, data.observed, remedy
    )
    if np.min(smooths.dof) < 5:
        warnings.append(
            "The data can hardly tell noise from discrepancy, so the noise level, and with it the "
            f"posterior of {problem.names}, is a guess. Add replicates, or give the "
            "noise's sd."
        )
    level = NoiseLevel(distance.family, data.size, smooths.scale, smooths.dof, True)
    return level, correlation, warnings


def _pool(
    dataset: DataSpec, sds: np.ndarray, correlation: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each site's best estimate of its mean, and that estimate's precision."""
    (y, seen, _), inputs = dataset.noise.data, dataset.inputs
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

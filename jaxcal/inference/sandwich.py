"""The score covariance from the residuals themselves, which holds when the model is wrong."""

from dataclasses import replace
from functools import partial

import numpy as np

from jaxcal.inference.optimum import DataFit
from jaxcal.inference.residuals import standardised
from jaxcal.inference.score import ScoreCovariance
from jaxcal.numerics.checks import listed


def sandwich(fit: DataFit) -> ScoreCovariance:
    """HC2 (MacKinnon and White 1985), with the outputs of one row taken together."""
    found, kept = fit.whitened, 1 - _leverages(fit)
    weighted = np.sqrt(found.weight)[..., None] * found.jacobian
    # A point that the fit must pass through shows no residual: credit it with the average one.
    pinned = kept < 1e-4
    residuals = np.where(pinned, 0.0, standardised(fit) / np.sqrt(np.maximum(kept, 1e-4)))
    scores = np.sum(residuals[..., None] * weighted, axis=1)
    pooled = np.sum(residuals**2, axis=0) / np.maximum(np.sum(~pinned & (found.weight > 0), 0), 1)
    variance = scores.T @ scores + found.gram(pinned * pooled * found.weight)
    shares = (np.sqrt(pooled * found.weight) * ~pinned)[..., None] * fit.derivatives.jacobian
    score = ScoreCovariance(variance, residual_dof(fit), partial(_satterthwaite, shares))
    return unless_interpolated(score, fit)


def residual_dof(fit: DataFit) -> float:
    counted = getattr(fit.misfit, "data", None)
    return float(
        np.sum(fit.derivatives.weight > 0 if counted is None else counted.observed) - fit.spent
    )


def unused_noise_warnings(fit: DataFit, score: ScoreCovariance, remedy: str) -> list[str]:
    """For intervals that come from the residuals: whether a given noise level says otherwise."""
    noise, found, optimum = fit.dataset.noise, fit.whitened, fit.optimum
    if noise.estimated or noise.family.has_trials or not score.dof > 0:
        return []
    with np.errstate(all="ignore"):
        # In the values' own units, from the weights of least squares or of a likelihood.
        sds = np.where(found.weight > 0, noise.family.noise_sd(fit.means, noise.data.size, 1.0), 0)
        both = (found.gram((sds * found.weight) ** 2), score.variance)
        stated, seen = (optimum.covariance(one).sd(np.eye(len(one))) for one in both)
        ratio = stated / seen
    if not np.any(differs := (ratio > 2) | (ratio < 1 / 2)):
        return []
    furthest = ratio[differs][np.argmax(np.abs(np.log(ratio[differs] + 1e-300)))]
    return [
        f"The sd or other noise level that you gave was not used: the intervals come from the "
        f"residuals. It would make those of {optimum.space.listed(differs)} "
        f"{float(f'{furthest:.3g}'):g} times as wide. {remedy}"
    ]


def unless_interpolated(score: ScoreCovariance, fit: DataFit) -> ScoreCovariance:
    """For a variance that comes from residuals: unknown, if the fit leaves an output with none."""
    used = fit.derivatives.weight > 0
    exact = np.any(used, axis=0) & (np.sum(used - _leverages(fit), axis=0) < 1e-3)
    if not np.any(exact) or not (score.dof > 0 or fit.dataset.name):
        return score
    warning = (
        f"The fit passes exactly through every value of "
        f"{listed(np.array(fit.dataset.labels)[exact])}, so its noise is unknown. Give the noise "
        f"level, with covariance='classical', for intervals on {fit.optimum.space.listed()}."
    )
    return replace(score, dof=0.0, warnings=[warning], explains_no_dof=True)


def _leverages(fit: DataFit) -> np.ndarray:
    found, flat = fit.whitened, fit.optimum.gauss_newton.flat
    return found.weight * np.sum(found.jacobian[..., ~flat] ** 2, axis=-1)


def _satterthwaite(shares: np.ndarray, direction: np.ndarray) -> float:
    """Degrees of freedom of a sum of squared residuals: few, if a few residuals decide it."""
    squares = (shares @ direction) ** 2
    if not np.max(squares) > 0:
        return np.inf
    squares /= np.max(squares)
    return float(np.sum(squares) ** 2 / np.sum(squares**2))

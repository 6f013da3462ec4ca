"""From a table to a response, whose error is calibrated on held-out rows."""

import numpy as np

from jaxcal.emulators.error_model import ErrorModel
from jaxcal.emulators.folds import folds_of
from jaxcal.emulators.holdout import Check, Predictions, check
from jaxcal.emulators.plane import blended
from jaxcal.emulators.response import Response
from jaxcal.emulators.scores import Sample, Scores, sample_of
from jaxcal.emulators.sites import Sites
from jaxcal.emulators.surface import HeldOut, Kind
from jaxcal.emulators.table import Table

_MOST_CURVES = 100  # that show how smooth the outputs are in x


def train(
    table: Table, kind: Kind, variances: np.ndarray | None, seed: int
) -> tuple[Response, Check]:
    """`variances` are those of one run's noise at each row and column, if they differ by row."""
    is_noisy = table.paths.dof > 0 or kind._expects_noise
    scores, sample = sample_of(table, variances, is_noisy, few=not kind._shares_fits)
    folds = folds_of(table, np.random.default_rng(seed))
    # Noise hides a small curvature from the hold-out, and a plane would not own up to missing it.
    is_trusted = is_noisy and kind._shares_fits
    surface, held, plane = blended(*kind._fit(sample, folds, seed), sample, folds, is_trusted)
    sites = None
    if table.is_shared:
        some = sample.points[:: -(-len(sample.points) // _MOST_CURVES)]
        curves = scores.columns(surface.mean(some))
        sites = Sites.of(table.sites, curves.reshape(len(some), -1, table.outputs))
    errs_in_scores = bool(is_noisy and scores.rotation is not None)
    errors, sds = _errors(scores, sample, held, table.run[held.rows], errs_in_scores)
    response = Response(surface, scores, errors, sites, errs_in_scores)
    columns = (
        scores.columns(held.mean),
        scores.columns(plane),
        scores.variances(held.variance),
        response.column_variances(sds),
        scores.variances(held.noise),
    )
    cells = (part.reshape(len(held.rows), -1, table.outputs) for part in columns)
    is_index = sites is not None and sites.is_index
    found = Predictions(held.rows, *cells)
    is_grid = table.is_shared and folds[0].is_block
    return response, check(table, found, is_index, _gain(response, table, found) if is_grid else 1)


def _gain(response: Response, table: Table, found: Predictions) -> np.ndarray:
    """By output, the error between a grid's levels over that in the wider gaps of the hold-out."""
    settings = np.random.default_rng(0).random((_MOST_CURVES, table.settings.shape[1]))
    variances = response.columns(settings)[1].reshape(-1, table.outputs).mean(axis=0)
    return np.sqrt(np.minimum(variances / (found.calibrated.mean(axis=(0, 1)) + 1e-300), 1.0))


def _errors(
    scores: Scores, sample: Sample, held: HeldOut, runs: np.ndarray, in_scores: bool
) -> tuple[ErrorModel, np.ndarray]:
    """The model of the errors, and the sds that it gives the held-out rows."""
    points, mean, own, noise = sample.points[held.rows], held.mean, held.variance, held.noise
    gaps = sample.values[held.rows] - mean
    if not in_scores:
        mean, gaps = scores.columns(mean), scores.differences(gaps)
        own, noise = scores.variances(own), scores.variances(noise)
    errors = ErrorModel.of(points, runs, mean, gaps, own, noise)
    return errors, np.sqrt(errors.variance(points, mean, own))

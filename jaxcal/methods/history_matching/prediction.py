"""Predictions that cost no runs: from an emulator of the near runs."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxcal.emulators.building import fitted
from jaxcal.emulators.emulator import Emulator
from jaxcal.emulators.runs import with_exact_shapes
from jaxcal.inference.noise import noise_at
from jaxcal.inference.particles.experiment import WithNoise
from jaxcal.inference.particles.sampling_prior import Points
from jaxcal.inference.sampling.chains import thinned
from jaxcal.methods.history_matching.regression import evenly
from jaxcal.methods.history_matching.wave import Wave
from jaxcal.observations.model import Batch
from jaxcal.problem.dataset import DataSpec
from jaxcal.problem.model import Model
from jaxcal.problem.spec import ProblemSpec
from jaxcal.results.curves import DrawnCurve
from jaxcal.results.prediction import PredictedStatistics, Predictor

_MOST_RUNS, _CHECKS = 120, 200


def predictors(
    problem: ProblemSpec, wave: Wave, values: Points, rng: np.random.Generator
) -> Sequence[Predictor] | PredictedStatistics:
    """`values` are the posterior draws."""
    archive, lab = wave.archive, wave.archive.lab
    if not isinstance(lab, WithNoise):
        simulated = wave.emulators[0].draws(archive.inputs(values[:_CHECKS]), rng)
        return PredictedStatistics(lab.labels, lab.observed, simulated)
    rows = wave.near[evenly(len(wave.near), _MOST_RUNS)]
    settings = problem.coordinates.shapes.split(archive.at(rows))
    points, each = thinned(problem.space.point(values[None, :, : archive.count])), []
    for k, dataset in enumerate(problem.datasets):
        is_log = bool(wave.emulators[k].last.scale.is_log)
        emulator = _emulator(dataset, settings, archive.outputs[k][rows], is_log)
        model = Model(emulator, problem.coordinates, problem.fixed | dataset.fixed, dataset.outputs)
        noise = noise_at(lab.problem, k, values)
        each.append(Predictor(dataset.inputs, DrawnCurve(model, points), noise))
    return each


def residual_warnings(wave: Wave, values: Points, rng: np.random.Generator) -> list[str]:
    """An estimated noise level can absorb any misfit, which then shows as a pattern."""
    lab, values = wave.archive.lab, values[:_CHECKS]
    if not isinstance(lab, WithNoise):
        return []
    drawn = []
    for part, emulator, seen in zip(lab.likelihood.parts, wave.emulators, lab.seen, strict=True):
        means = emulator.means(wave.archive.inputs(values), values).reshape(-1, *seen.shape)
        p = Batch(part.fixed, part.shapes.split(values))
        drawn.append(part.noise.draw(rng, means, part.setting(values), p)[:, seen])
    predicted = np.hstack(drawn)
    return lab.data_warnings(predicted[np.all(np.isfinite(predicted), axis=1)])


def _emulator(
    dataset: DataSpec, settings: dict[str, np.ndarray], outputs: np.ndarray, is_log: bool
) -> Emulator:
    """Where the data are missing, a run may be NaN without failing. It is filled in along x."""
    x, first = np.unique(dataset.x, axis=0, return_index=True)
    outputs = np.where(np.isfinite(outputs), outputs, np.nan)[:, first]
    table = pd.DataFrame(outputs.swapaxes(0, 1).reshape(len(x), -1)).ffill().bfill().fillna(0.0)
    y = table.to_numpy().reshape(-1, dataset.outputs)
    columns = {name: np.concatenate([column] * len(x)) for name, column in settings.items()}
    x = np.repeat(x, len(outputs), axis=0)
    inputs = pd.DataFrame(x.reshape(len(x), -1), columns=list(dataset.inputs.labels))
    runs = with_exact_shapes(inputs, columns, pd.DataFrame(y, columns=list(dataset.labels)))
    return fitted(runs, None, is_log and bool(np.all(y > 0)), 0)

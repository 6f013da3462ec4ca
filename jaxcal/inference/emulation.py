"""What an emulator's error adds to a fit: Var θ̂ = E Var[θ̂ | f] + Var E[θ̂ | f]."""

from typing import NamedTuple

import numpy as np

from jaxcal.emulators.emulator import Emulator
from jaxcal.numerics.linalg import positive_part
from jaxcal.problem.joint_model import JointModel
from jaxcal.problem.model import Model

_STEP = 0.05  # of the design's width, between the settings whose errors give the error's slope


class Sensitivity(NamedTuple):
    """How the loss's gradient, on the last axis, moves with the simulator at `x`."""

    x: np.ndarray
    to_values: np.ndarray  # (n, q, p)
    # (n, q, p, p), for its Jacobian. A wrong simulator leaves a gap that errors in slope act on.
    to_slopes: np.ndarray


def emulator_variance(model: Model, point: np.ndarray, sensitivity: Sensitivity) -> np.ndarray:
    """The variance that the emulator's error gives the loss's gradient at `point`."""
    emulator = model.simulator
    assert isinstance(emulator, Emulator)

    def setting(at: np.ndarray) -> np.ndarray:
        p = model.fixed | model.space.shapes.split(model.space.values(at[: len(model.space.log)]))
        return emulator._parameter_axes.to_unit(emulator._setting(p))[0]

    nudges = 1e-6 * np.eye(len(point))
    speeds = np.array([np.linalg.norm(setting(point + h) - setting(point)) / 1e-6 for h in nudges])
    steps = _STEP / 2 / np.where(speeds > 0, speeds, 1.0)
    settings = [setting(at) for at in (point, *(point + np.diag(steps)), *(point - np.diag(steps)))]
    on_differences = np.moveaxis(sensitivity.to_slopes / (2 * steps[:, None]), 2, 0)
    loadings = np.concatenate([sensitivity.to_values[None], on_differences, -on_differences])
    x = emulator._x_axes.to_unit(sensitivity.x.reshape(len(sensitivity.x), -1))
    variance = np.asarray(emulator._covariance(x, np.array(settings), loadings), float)
    return _not_negative(variance)


def emulator_warnings(joint: JointModel, point: np.ndarray) -> list[str]:
    sentences = []
    for model, x in zip(joint.models, joint.xs, strict=True):
        if isinstance(emulator := model.simulator, Emulator):
            sentences += [emulator._outside(x, model.p(point)), *emulator.warnings]
    return list(dict.fromkeys(filter(None, sentences)))


def _not_negative(variance: np.ndarray) -> np.ndarray:
    """For a very accurate emulator it is a difference of large numbers, and may be negative."""
    scale = np.sqrt(np.abs(np.diag(variance))) + 1e-150
    return positive_part(variance / np.outer(scale, scale)) * np.outer(scale, scale)

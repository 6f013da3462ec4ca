"""What an emulator's error adds to a fit: Var θ̂ = E Var[θ̂ | f] + Var E[θ̂ | f]."""

from typing import NamedTuple

import numpy as np

from jaxcal.emulators.emulator import Emulator
from jaxcal.emulators.uncertainty import Uncertainty
from jaxcal.problem.joint_model import JointModel
from jaxcal.problem.model import Model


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
        return emulator._parameter_axes.to_unit(emulator._setting(model.p(at)))[0]

    x = sensitivity.x.reshape(len(sensitivity.x), -1)
    rows, here = emulator._x_axes.to_unit(x), setting(point)
    speeds = np.array([(setting(point + h) - here) / 1e-6 for h in 1e-6 * np.eye(len(point))])
    speeds *= np.sqrt(emulator._response.roughness(rows, here))
    on_slopes = np.einsum("nqjp,jk->knqp", sensitivity.to_slopes, speeds)
    loadings = np.concatenate([sensitivity.to_values[None], on_slopes])
    loadings = loadings.reshape(len(loadings), -1, loadings.shape[-1])
    outputs = np.asarray(emulator._mean(rows, here))
    root, rest = Uncertainty.of(emulator, x).at(model.p(point), outputs)
    shared = root.T @ loadings
    return np.sum(shared.mT @ shared + loadings.mT @ (rest[:, None] * loadings), axis=0)


def emulator_warnings(joint: JointModel, point: np.ndarray) -> list[str]:
    sentences = []
    for model, x in zip(joint.models, joint.xs, strict=True):
        if isinstance(emulator := model.simulator, Emulator):
            sentences += [emulator._outside(x, model.p(point)), *emulator.warnings]
    return list(dict.fromkeys(filter(None, sentences)))

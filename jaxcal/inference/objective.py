"""The objective that a frequentist method hands to the optimiser driver."""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxcal.inference.misfit import Misfit, Terms
from jaxcal.numerics.arrays import Array, to_host
from jaxcal.numerics.optimise.descent import Descent, Expansion, Objective, square_root
from jaxcal.numerics.optimise.driver import Plan, search
from jaxcal.problem.model import Model


class QuadraticPenalty(NamedTuple):
    """Adds pull · (normal · point − level)² / 2. It is slack except in a profile."""

    normal: Array
    level: Array
    pull: Array

    @classmethod
    def of(cls, normal: np.ndarray, level: float = 0.0, pull: float = 0.0) -> "QuadraticPenalty":
        return cls(*(np.asarray(part, dtype=float) for part in (normal, level, pull)))

    def energy(self, point: Array) -> Array:
        return self.pull * (self.normal @ point - self.level) ** 2 / 2


def descend_from(
    start: np.ndarray, objective: Objective, plan: Plan, descent: Descent, steps: int = 200
) -> tuple[np.ndarray, float]:
    """One descent's end and loss, by the program that was compiled for `plan`."""
    plan = plan._replace(
        candidates=np.broadcast_to(start, plan.candidates.shape),
        screened=np.array(0),
        starts=np.array(1),
        max_steps=np.array(steps),
    )
    ends = search(objective, plan, descent).ends
    return np.asarray(ends.point, float)[0], float(np.asarray(ends.loss)[0])


class SimulatorLoss(eqx.Module):
    """A misfit of the simulator's values at the inputs `x`."""

    has_curvature: ClassVar[bool] = True
    model: Model
    x: Array
    misfit: Misfit
    penalty: QuadraticPenalty

    def expand(self, point: Array) -> Expansion:
        terms = self.misfit.terms(*self.model.linearise(self.x, point))
        normal, level, pull = self.penalty
        # The penalty's row, and zeros in case there are fewer values than parameters.
        extra = jnp.outer(np.arange(len(point)) == 0, jnp.sqrt(pull) * normal)
        return Expansion(
            loss=terms.loss + self.penalty.energy(point),
            gradient=terms.gradient() + pull * (normal @ point - level) * normal,
            root=square_root(jnp.concatenate([terms.rows(), extra])),
            size=terms.size,
        )

    def rough_loss(self, point: Array) -> Array:
        return self.misfit.rough_loss(self.model(self.x, point))

    def terms(self, values: np.ndarray, jacobian: np.ndarray) -> Terms:
        return Terms(*(part.astype(float) for part in to_host(self.misfit.terms(values, jacobian))))

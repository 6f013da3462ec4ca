"""The objective that a frequentist method hands to the optimiser driver."""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxcal.methods.frequentist.misfit import Misfit, Terms
from jaxcal.numerics.arrays import Array, to_host
from jaxcal.numerics.compiling import compiled
from jaxcal.numerics.optimise.descent import Expansion
from jaxcal.numerics.optimise.driver import minimise
from jaxcal.problem.model import Model

search = compiled(minimise)


class Spring(NamedTuple):
    """Adds pull · (normal · point − level)² / 2. It is slack except in a profile."""

    normal: Array
    level: Array
    pull: Array

    @classmethod
    def of(cls, normal: np.ndarray, level: float = 0.0, pull: float = 0.0) -> "Spring":
        return cls(*(np.asarray(part, dtype=float) for part in (normal, level, pull)))


class SimulatorLoss(eqx.Module):
    """A misfit of the simulator's values at the inputs `x`."""

    has_curvature: ClassVar[bool] = True
    model: Model
    x: Array
    misfit: Misfit
    spring: Spring

    def expand(self, point: Array) -> Expansion:
        terms = self.misfit.terms(*self.model.linearise(self.x, point))
        normal, level, pull = self.spring
        stretch = normal @ point - level
        return Expansion(
            loss=terms.loss + pull * stretch**2 / 2,
            gradient=terms.gradient() + pull * stretch * normal,
            curvature=terms.gram(terms.weight) + pull * jnp.outer(normal, normal),
            size=terms.size,
        )

    def simulate(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Values and Jacobian, on the host."""
        return self.model.evaluate(self.x, point, len(self.x))

    def terms(self, values: np.ndarray, jacobian: np.ndarray) -> Terms:
        return Terms(*(part.astype(float) for part in to_host(self.misfit.terms(values, jacobian))))

"""A fitted emulator, which stands in for its simulator."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxcal.emulators.holdout import Dependence, Holdout
from jaxcal.emulators.region import Axes
from jaxcal.emulators.surface import Surface
from jaxcal.emulators.table import Units
from jaxcal.numerics.arrays import Array, floats, in_blocks, is_traced, namespace
from jaxcal.numerics.checks import listed
from jaxcal.numerics.compiling import Callee, compiled
from jaxcal.numerics.mistakes import explained

_POOR, _BLOCK = 0.2, 256


@dataclass(frozen=True, eq=False)
class Emulated:
    """Arrays with a row per x: `(n,)` for one output, else `(n, q)`.

    Attributes:
        mean: The emulator's value.
        sd: The standard deviation of its error.
        noise_sd: That of one run of a random simulator, about its mean.
    """

    mean: np.ndarray
    sd: np.ndarray
    noise_sd: np.ndarray


class Emulator(Callee):
    """A simulator `emulator(x, p)` that any method accepts. `emulate` alone creates one.

    It works under `jit`, `vmap` and `grad`. Outside those, it warns if asked beyond its design.
    """

    _kind: str = eqx.field(static=True)
    _outputs: tuple[str, ...] = eqx.field(static=True)
    _constants: dict[str, Array]  # parameters that had one value in every run
    _parameter_axes: Axes
    _x_axes: Axes
    _units: Units
    _surface: Surface
    _holdout: Holdout
    _dependence: Dependence
    _failures: Array  # failed runs, and all runs

    @property
    def holdout(self) -> pd.DataFrame:
        """By output, how a fit to the other settings predicted a fifth of them."""
        return pd.DataFrame(self._holdout._asdict(), pd.Index(self._outputs, name="output"))

    @property
    def failed(self) -> int:
        """The number of runs that were dropped."""
        return int(self._failures[0])

    @property
    def warnings(self) -> list[str]:
        """Sentences on what makes this emulator doubtful. Fits through it repeat them."""
        sentences = [
            f"The emulator of {name} misses held-out runs by {error:.0%} of that output's spread. "
            "Add runs, narrow the design, or try log=True or another kind of emulator."
            for name, error in zip(self._outputs, self._holdout.relative_error, strict=True)
            if not error <= _POOR
        ]
        if np.any(self._dependence.along_x):
            sentences.append(
                "The runs' noise seems to be shared along x, but the rows do not show which belong "
                "to one path, so the emulator's error is understated. Give replicates, in the same "
                "order at every x."
            )
        if self.failed > 0.1 * self._failures[1]:
            sentences.append(
                f"{self.failed} of the emulator's {self._failures[1]} runs failed, and it cannot "
                "know the simulator where they lay. Narrow the design to where the simulator works."
            )
        return sentences

    def __call__(self, x: Any, p: Mapping[str, Any]) -> Array:
        values = self._mean(*self._read(x, p))
        return values[:, 0] if values.shape[1] == 1 else values

    def predict(self, x: Any, p: Mapping[str, Any]) -> Emulated:
        """The values at one set of parameters, with their uncertainty."""
        if is_traced(x, p):
            raise TypeError("predict cannot run under jit, vmap or grad. Call the emulator itself.")
        parts = self._predict(*self._read(x, p))
        return Emulated(*(part[:, 0] if part.shape[1] == 1 else part for part in parts))

    def __repr__(self) -> str:
        heading = (
            f"{self._kind} emulator in {listed([*self._x_axes.names, *self._parameter_axes.names])}"
            f", from {self._failures[1] - self.failed:,} runs ({self.failed:,} more failed)"
        )
        table = self.holdout.to_string(float_format="{:.3g}".format, index_names=False)
        cautions = [f"Warning: {text}" for text in self.warnings]
        return "\n\n".join([heading, f"Hold-out check:\n{table}", *cautions])

    def _read(self, x: Any, p: Mapping[str, Any]) -> tuple[Array, Array]:
        """x and the parameters in the unit cube."""
        rows, inputs = floats(x), len(self._x_axes.names)
        rows = rows.reshape(-1, 1) if rows.ndim < 2 and inputs == 1 else rows
        if rows.ndim != 2 or rows.shape[1] != inputs or not len(rows):
            raise ValueError(
                f"x has shape {np.shape(x)}, but the runs had {inputs} input(s). Give one row per "
                "point."
            )
        setting = self._setting(p)
        if not is_traced(rows, p, self) and (sentence := self._outside(rows, p)):
            warnings.warn(sentence, RuntimeWarning, stacklevel=3)
        return self._x_axes.to_unit(rows), self._parameter_axes.to_unit(setting)[0]

    def _setting(self, p: Mapping[str, Any]) -> Array:
        with explained("The emulator", p):
            values = [floats(p[name]) for name in self._parameter_axes.names]
        if any(value.ndim for value in values):
            raise ValueError("Each parameter must be one number. For many settings, use jax.vmap.")
        return namespace(values).array(values).reshape(1, -1)

    def _outside(self, x: np.ndarray, p: Mapping[str, Any]) -> str | None:
        phrases = [
            *self._parameter_axes.outside(self._setting(p)).values(),
            *self._x_axes.outside(x.reshape(len(x), -1)).values(),
            *(
                f"{name} = {p[name]:.6g}, where every run had {value:.6g}"
                for name, value in self._constants.items()
                if not np.isclose(p.get(name, value), value, 1e-6, 0)
            ),
        ]
        if not phrases:
            return None
        return (
            f"The emulator is used outside its design, at {'; and '.join(phrases)}. It cannot be "
            "trusted there: add runs that cover it."
        )

    @compiled
    def _mean(self, x: Array, setting: Array) -> Array:
        return self._units.values(self._surface.mean(x, setting))

    def _predict(self, x: np.ndarray, setting: np.ndarray) -> tuple[Array, Array, Array]:
        return in_blocks(lambda block: self._moments(block, setting), x, _BLOCK)

    @compiled
    def _moments(self, x: Array, setting: Array) -> tuple[Array, Array, Array]:
        """The mean, the standard deviation of its error, and that of one run's noise."""
        surface, standard = self._surface, self._surface.mean(x, setting)
        scale = self._units.derivative(standard)
        variance = self._holdout.widening**2 * surface.variance(x, setting)
        variance += 0.0 if surface.components is None else surface.components.variance(x)
        sd = scale * jnp.sqrt(variance)
        return self._units.values(standard), sd, scale * jnp.sqrt(surface.noise(x, setting))

    @compiled
    def _covariance(self, x: Array, settings: Array, loadings: Array) -> Array:
        """As `Surface.covariance`, for errors in the outputs' own units."""
        standard = jax.lax.map(lambda setting: self._surface.mean(x, setting), settings)
        loadings = loadings * self._units.derivative(standard)[..., None]
        widening = self._holdout.widening * jnp.sqrt(self._dependence.overlap)
        own = self._surface.covariance(x, settings, loadings * widening[:, None])
        components = self._surface.components
        return own if components is None else own + components.covariance(x, loadings.sum(axis=0))

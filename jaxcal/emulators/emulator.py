"""A fitted emulator, which stands in for its simulator."""

import functools
import os
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import equinox as eqx
import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxcal.emulators.holdout import Check
from jaxcal.emulators.noise import Field, variances_at
from jaxcal.emulators.region import Axes
from jaxcal.emulators.response import Response, with_setting
from jaxcal.emulators.table import Units
from jaxcal.emulators.uncertainty import Uncertainty
from jaxcal.numerics.arrays import Array, floats, in_blocks, is_traced, namespace
from jaxcal.numerics.checks import listed
from jaxcal.numerics.compiling import compiled
from jaxcal.numerics.mistakes import explained
from jaxcal.parameters.shapes import Shapes
from jaxcal.problem.emulator_error import Approximation

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_BLOCK = 256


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


class Emulator(Approximation):
    """A simulator `emulator(x, p)` that any method accepts. `emulate` alone creates one.

    It works under `jit`, `vmap` and `grad`. Outside those, it warns if asked beyond its design.
    """

    _kind: str = eqx.field(static=True)
    _outputs: tuple[str, ...] = eqx.field(static=True)
    _constants: dict[str, Array]  # parameters that had one value in every run
    _shapes: Shapes  # of the other parameters
    _parameter_axes: Axes
    _x_axes: Axes
    _design: Float[Array, "settings p"]  # some of those that were run, in the unit cube
    _units: Units
    _response: Response
    _noise: Field | Float[Array, "sites q"]  # one run's variance
    _check: Check
    _failures: Array  # failed runs, and all runs

    @property
    def holdout(self) -> pd.DataFrame:
        """By output, how well runs were predicted by fits to the other settings."""
        return pd.DataFrame(self._check.summary._asdict(), pd.Index(self._outputs, name="output"))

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
            for name, error in zip(self._outputs, self._check.missed, strict=True)
            if error
        ]
        if self._check.has_unseen_paths:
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
        rows, setting = self._read(x, p)
        parts = in_blocks(lambda block: self._moments(block, setting), rows, min(len(rows), _BLOCK))
        return Emulated(*(part[:, 0] if part.shape[1] == 1 else part for part in parts))

    def plot(self) -> "Figure":
        """Held-out predictions against the runs, with their 95% intervals."""
        from jaxcal.plots.emulators import plot_holdout

        sites = None
        if self._is_indexed:
            rows = self._x_axes.from_unit(self._sites)
            sites = [", ".join(map("{} = {:.4g}".format, self._x_axes.names, row)) for row in rows]
        return plot_holdout(self._check, self._outputs, sites)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a netCDF file, from which `jaxcal.load` restores it without a refit."""
        from jaxcal.storage.saving import save_emulator

        save_emulator(path, self)

    def __repr__(self) -> str:
        inputs = listed([*self._x_axes.names, *self._shapes.slices])
        heading = (
            f"{self._kind} emulator in {inputs}, from {self._failures[1] - self.failed:,} runs "
            f"({self.failed:,} more failed)"
        )
        if self._is_indexed and len(self._sites) > 1:
            heading += f". x is taken for an index of {len(self._sites):,} separate quantities."
        table = self.holdout.to_string(float_format="{:.3g}".format, index_names=False)
        cautions = [f"Warning: {text}" for text in self.warnings]
        return "\n\n".join([heading, f"Hold-out check:\n{table}", *cautions])

    @property
    def _is_indexed(self) -> bool:
        return self._response.sites is not None and self._response.sites.is_index

    @property
    def _sites(self) -> np.ndarray:
        assert self._response.sites is not None
        return np.asarray(self._response.sites.interpolator.sites)

    def _error(self, x: np.ndarray, copies: int) -> Uncertainty:
        return _uncertainty(self, np.asarray(x, float).tobytes(), len(x), copies)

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

    def _setting(self, p: Mapping[str, Any]) -> Float[Array, "1 p"]:
        with explained("The emulator", p):
            values = {name: floats(p[name]) for name in self._shapes.slices}
        for name, value in values.items():
            shape = self._shapes[name].shape
            # In a table of runs, a number and an array of shape (1,) look alike.
            if value.shape != shape and {value.shape, shape} != {(), (1,)}:
                raise ValueError(
                    f"{name} must be {f'of shape {shape}' if shape else 'one number'}, as in the "
                    f"runs; got shape {value.shape}. For many settings, use jax.vmap."
                )
        parts = [np.zeros(0), *(value.reshape(-1) for value in values.values())]
        return namespace(parts).concatenate(parts)[None]

    def _outside(self, x: np.ndarray, p: Mapping[str, Any]) -> str | None:
        rows = x.reshape(len(x), -1)
        phrases = [
            *self._parameter_axes.outside(self._setting(p)).values(),
            *(self._x_axes.outside(rows).values() or self._between_indices(rows)),
            *(
                f"{name} = {_shown(p[name])}, where every run had {_shown(value)}"
                for name, value in self._constants.items()
                if not np.allclose(p.get(name, value), value, 1e-6, 0)
            ),
        ]
        if not phrases:
            return None
        return (
            f"The emulator is used outside its design, at {'; and '.join(phrases)}. It cannot be "
            "trusted there: add runs that cover it."
        )

    def _between_indices(self, x: np.ndarray) -> list[str]:
        if (sites := self._response.sites) is None or not sites.is_index:
            return []
        between = x[~sites.interpolator.is_site(self._x_axes.to_unit(x))]
        return [
            f"x = {_shown(row)}, which no run had (and the runs' outputs are not smooth in x)"
            for row in between[:1]
        ]

    @compiled
    def _mean(self, x: Array, setting: Array) -> Array:
        return self._units.values(self._response.mean(x, setting))

    def _moments(self, x: np.ndarray, setting: np.ndarray) -> tuple[Array, Array, Array]:
        """The mean, the standard deviation of its error, and that of one run's noise."""
        standard = self._response.mean(x, setting)
        variances = (self._response.variance(x, setting), self._noise_variance(x, setting))
        error, noise = self._units.derivative(standard) * np.sqrt(variances)
        return self._units.values(standard), error, noise

    def _noise_variance(self, x: np.ndarray, setting: np.ndarray) -> Float[np.ndarray, "n q"]:
        if isinstance(self._noise, tuple):
            return variances_at(self._noise, with_setting(setting, x))
        if (sites := self._response.sites) is None:
            return np.tile(self._noise, (len(x), 1))
        return sites.interpolator.nearby(x, np.asarray(self._noise), count=1)


@functools.lru_cache(maxsize=8)  # a fit asks for it several times
def _uncertainty(emulator: Emulator, x: bytes, rows: int, copies: int) -> Uncertainty:
    return Uncertainty.of(emulator, np.frombuffer(x).reshape(rows, -1), copies)


def _shown(value: Any) -> str:
    return ", ".join(f"{one:.6g}" for one in np.ravel(value))

"""The x that all runs share: whether it is smooth or only an index, and what lies between."""

import equinox as eqx
import numpy as np
from jaxtyping import Float

from jaxcal.emulators.table import MOST_ROWS
from jaxcal.gp.interpolation import Interpolator
from jaxcal.numerics.arrays import Array

_MOST_RUNS = 100
_UNEXPLAINED = 0.5  # the share of the variation along x above which neighbours say little


class Sites(eqx.Module):
    """How the table's columns are carried to any x.

    Attributes:
        amplitudes: Near each site, each output's variance as a process in x, by cross-validation.
        is_index: Whether a site's neighbours fail to predict it.
    """

    interpolator: Interpolator
    amplitudes: Float[Array, "sites q"]
    is_index: bool = eqx.field(static=True)

    @classmethod
    def of(cls, sites: np.ndarray, fitted: Float[np.ndarray, "runs sites q"]) -> "Sites":
        if len(sites) > MOST_ROWS:
            raise ValueError(
                f"Runs may share up to {MOST_ROWS:,} x; got {len(sites):,}. Thin them out."
            )
        curves = fitted[:: -(-len(fitted) // _MOST_RUNS)].transpose(1, 2, 0)
        flat = curves.reshape(len(sites), -1)
        interpolator = Interpolator.of(sites, flat)
        errors, precision = interpolator.leave_one_out(flat)
        errors = errors.reshape(curves.shape)
        amplitudes = precision[:, None] * np.mean(errors**2, axis=2)
        return cls(interpolator, amplitudes, _is_index(sites, curves, errors))

    def __call__(self, x: Array, columns: Float[Array, "columns ..."]) -> Float[Array, "n q ..."]:
        values = self.interpolator(x, columns.reshape(len(self.amplitudes), -1))
        return values.reshape(len(x), -1, *columns.shape[1:])

    def error_sds(self, x: np.ndarray) -> Float[np.ndarray, "n q"]:
        """The amplitudes of the error of interpolating, which `interpolator.covariance` shapes."""
        return np.sqrt(self.interpolator.nearby(x, self.amplitudes))


def _is_index(sites: np.ndarray, curves: np.ndarray, errors: np.ndarray) -> bool:
    """Judged on the whole curves, and on how they differ from run to run. Ends are left out."""
    varying = sites[:, np.ptp(sites, axis=0) > 0]
    is_inner = np.all((varying > varying.min(axis=0)) & (varying < varying.max(axis=0)), axis=1)
    if len(sites) < 3:
        return True
    inner = errors[is_inner] if np.any(is_inner) else errors

    def unexplained(missed: np.ndarray, whole: np.ndarray) -> float:
        sizes = [np.mean(part**2, axis=(0, 2)) for part in (missed, whole)]
        return float(np.median(sizes[0] / (sizes[1] + 1e-12)))

    of_curves = unexplained(inner, curves - curves.mean(axis=0))
    of_runs = unexplained(*(part - part.mean(axis=2, keepdims=True) for part in (inner, curves)))
    return max(of_curves, of_runs) > _UNEXPLAINED

"""Emulators that are sums of simple terms: BART and MRFA.

If every run shares the same x, they fit only the principal components' scores, as functions of the
parameters, and the components are interpolated over x.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxcal.emulators.bart import bartz, fit_bart
from jaxcal.emulators.components import principal_components
from jaxcal.emulators.mrfa import fit_mrfa
from jaxcal.emulators.series import Series
from jaxcal.emulators.surface import Kind, Surface, Trainer
from jaxcal.emulators.table import Table
from jaxcal.numerics.arrays import Array
from jaxcal.numerics.checks import whole_number

_Regression = Callable[[np.ndarray, np.ndarray, np.ndarray], Series]


class BART(Kind):
    """A sum of regression trees, for a rough simulator or a large table. It needs the extra `bart`.

    The trees' steps are smoothed, so that methods can follow a derivative.
    """

    _is_smoothed: ClassVar[bool] = True
    trees: int

    def __init__(self, *, trees: int = 200) -> None:
        bartz("mcmcstep")  # if it is missing, say so before any work
        self.trees = whole_number("trees", trees)

    def _trainer(self, table: Table, seed: int) -> Trainer:
        return partial(_fit, table, partial(fit_bart, trees=self.trees, seed=seed))


class MRFA(Kind):
    """Multi-resolution functional ANOVA, for large tables with many inputs that interact little.

    Args:
        max_order: The most inputs in one interaction.
    """

    max_order: int

    def __init__(self, *, max_order: int = 4) -> None:
        self.max_order = whole_number("max_order", max_order)

    def _trainer(self, table: Table, seed: int) -> Trainer:
        return partial(_fit, table, partial(fit_mrfa, max_order=self.max_order, seed=seed))


class _Expansion(Surface):
    """Each column, an output or a component's score, is a plane plus `scale` times a series."""

    series: Series  # stacked by column
    planes: Float[Array, "1+inputs columns"]
    scales: Float[Array, " columns"]
    pooled_noise: Float[Array, " q"]

    def mean(self, x: Array, setting: Array) -> Array:
        own = self._own(x)
        points = jnp.hstack([jnp.ones((len(own), 1)), jnp.tile(setting, (len(own), 1)), own])
        sums = self._sums(x, setting, self.series.coefficients[..., None])[..., 0]
        columns = points @ self.planes + sums
        if self.components is None:
            return columns
        centre, shapes = self.components(x)
        return centre + shapes @ columns[0]

    def variance(self, x: Array, setting: Array) -> Array:
        columns = jnp.sum(self._sums(x, setting, self.series.deviations) ** 2, axis=-1)
        if self.components is None:
            return columns
        return self.components(x)[1] ** 2 @ columns[0]

    def noise(self, x: Array, setting: Array) -> Array:
        return jnp.tile(self.pooled_noise, (len(x), 1))

    def covariance(self, x: Array, settings: Array, loadings: Array) -> Array:
        errors = jax.lax.map(lambda at: self._sums(x, at, self.series.deviations), settings)
        if self.components is not None:
            loadings = jnp.einsum("jiok,ioc->jck", loadings, self.components(x)[1])[:, None]
        sums = jnp.einsum("jick,jicd->kcd", loadings, errors)
        return jnp.einsum("kcd,lcd->kl", sums, sums)

    def _own(self, x: Array) -> Array:
        """The part of x that the columns depend on."""
        return x if self.components is None else np.zeros((1, 0))

    def _sums(
        self, x: Array, setting: Array, coefficients: Float[Array, "columns terms m"]
    ) -> Array:
        """Each column's series at x, for m sets of coefficients, as `(n, columns, m)`."""

        def one_column(series: Series, coefficients: Array) -> Array:
            weighted = series.terms(setting[None]).T * coefficients
            if self.components is not None:
                return jnp.sum(weighted, axis=0)[None]
            return series.terms(x, len(setting)) @ weighted

        return jax.vmap(one_column, out_axes=1)(self.series, coefficients) * self.scales[:, None]


def _fit(table: Table, regression: _Regression, kept: np.ndarray) -> _Expansion:
    """Fit a plane to each column by weighted least squares, and `regression` to what is left."""
    weights = kept * table.counts.mean(axis=1)
    components: Any = None
    points, columns = table.points, table.means[:, 0]
    if table.is_shared:
        points = table.settings
        components, columns = principal_components(table.sites, table.means, kept)
    # Trees and bumps both flatten out towards the edges; a plane takes most of that error away.
    design, root = np.column_stack([np.ones(len(points)), points]), np.sqrt(weights)[:, None]
    planes = np.linalg.lstsq(root * design, root * columns, rcond=1e-10)[0]
    rest = columns - design @ planes
    scales = np.maximum(np.sqrt(weights @ rest**2 / np.sum(weights)), 1e-12)
    each = [regression(points, column, weights) for column in (rest / scales).T]
    series = type(each[0]).stack(each)
    return _Expansion(series, planes, scales, table.pooled_noise(), components=components)

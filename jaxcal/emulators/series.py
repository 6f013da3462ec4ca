"""Fitted functions that are sums of products of simple one-dimensional shapes."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Self

import equinox as eqx
import numpy as np
from jaxtyping import Float

from jaxcal.numerics.arrays import Array, namespace, stacked

EVERYWHERE = 1e6  # an edge or a radius that no input comes near


class Series(eqx.Module):
    """A sum of terms, Σ coefficient · Π shape(input), where a shape is given by two numbers.

    The coefficients' posterior covariance is deviations @ deviations.T.
    """

    shapes: Float[Array, "terms inputs 2"]
    coefficients: Float[Array, " terms"]
    deviations: Float[Array, "terms draws"]

    def shape(self, at: Float[Array, "n 1"], axis: int) -> Float[Array, "n terms"]:
        """Every term's factor for one input, at these values of that input."""
        raise NotImplementedError

    def terms(self, points: Array) -> Float[Array, "n terms"]:
        product = np.ones((len(points), 1))
        for k in range(points.shape[1]):
            product = product * self.shape(points[:, k, None], k)
        return product

    @classmethod
    def stack(cls, each: Sequence[Self]) -> Self:
        """Stack several series along a new first axis, padded with terms that are zero.

        Lengths are rounded up, so that similar fits share a compiled program.
        """
        length = 1 << (max(len(one.shapes) for one in each) - 1).bit_length()
        length -= (length - max(len(one.shapes) for one in each)) // 1024 * 1024

        def padded(one: Self) -> Self:
            more = (0, length - len(one.shapes))
            return replace(
                one,
                shapes=np.pad(one.shapes, (more, (0, 0), (0, 0)), constant_values=1.0),
                coefficients=np.pad(one.coefficients, more),
                deviations=np.pad(one.deviations, (more, (0, 0))),
            )

        return stacked([padded(one) for one in each])


class SoftBoxes(Series):
    """Shapes are intervals, whose edges rise smoothly over ± `softness` so as to have a slope."""

    softness: Array

    def shape(self, at: Array, axis: int) -> Array:
        def rise(edge: Array) -> Array:
            s = namespace(at, edge).clip((at - edge) / (2 * self.softness[axis]) + 0.5, 0.0, 1.0)
            return s**3 * (10 - 15 * s + 6 * s**2)

        return rise(self.shapes[:, axis, 0]) - rise(self.shapes[:, axis, 1])


class Bumps(Series):
    """Shapes are Wendland's (1995) twice differentiable bumps, with a centre and a radius."""

    def shape(self, at: Array, axis: int) -> Array:
        centre, radius = self.shapes[:, axis].T
        xp = namespace(at, centre)
        r = xp.minimum(xp.abs(at - centre) / radius, 1.0)
        return (1 - r) ** 4 * (4 * r + 1)

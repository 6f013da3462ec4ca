"""Draws for a fit whose objective is costly, from a few points on its profile along each axis.

The signed root of the rise in the loss is far nearer normal than the estimate is (Sweeting 1996).
So each axis gets a draw of that root, and the moves that the draws stand for are added. Random
effects follow their modes, and scatter about them as they do at those points, much as in Rue,
Martino and Chopin (2009).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import special

from jaxcal.inference.analysis import Analysis
from jaxcal.inference.optimum import Rung
from jaxcal.numerics.progress import progress_bar
from jaxcal.results.intervals import Wald, t_quantile
from jaxcal.results.plausible import standard_normals

_MOST_RUNGS, _REACH = 8, 0.99  # on each side; and the level that they try to reach


class _Axis(NamedTuple):
    """A `step` of one standard error raises `normal` · point by 1, and no other axis's."""

    step: Float[np.ndarray, " p"]
    normal: Float[np.ndarray, " p"]
    is_flat: bool
    dof: float


def draw(
    analysis: Analysis, walds: Sequence[Wald], count: int, seed: int, progress: bool | None
) -> np.ndarray:
    """Points of the whole space, with any random effects."""
    optimum, axes = analysis.optimum, _axes(analysis, walds)
    centre = optimum.first_rung()
    normals = standard_normals(count, len(axes) + centre.scatter.shape[1], seed)

    def drawn_at(rung: Rung) -> np.ndarray:
        return rung.whole + normals[:, len(axes) :] @ rung.scatter.T

    first = drawn_at(centre)
    total = first.copy()
    with progress_bar(progress, len(axes), "profiles") as bar:
        for axis, shares in zip(axes, special.ndtr(normals.T), strict=False):
            below, above = (_climb(analysis, centre, axis, side) for side in (-1, 1))
            roots, rungs = zip(*below[::-1], (0.0, centre), *above, strict=True)
            wanted = special.stdtrit(axis.dof, shares)
            if axis.is_flat:  # the data say nothing of it, so all places are alike
                roots = tuple(rung.point @ axis.normal for rung in rungs)
                wanted = roots[0] + shares * (roots[-1] - roots[0])
                # Between two rungs, a chord would leave a curved ridge.
                wanted = np.array(roots)[np.abs(wanted[:, None] - roots).argmin(axis=1)]
            for rung, own in zip(rungs, np.eye(len(rungs)), strict=True):
                total += np.interp(wanted, roots, own)[:, None] * (drawn_at(rung) - first)
            bar.update()
    return optimum.from_rungs(total)


def _axes(analysis: Analysis, walds: Sequence[Wald]) -> list[_Axis]:
    """Each moves one parameter, and those after it as they follow. Those nearest a bound lead."""
    optimum, covariance = analysis.optimum, analysis.covariance
    root, flat = covariance.root()[:, ~covariance.hessian.flat], covariance.unit * covariance.flat.T
    room = np.minimum(optimum.point - optimum.box.low, optimum.box.high - optimum.point)
    order = np.argsort(room / (np.linalg.norm(root, axis=1) + 1e-300))
    steps = (root @ np.linalg.qr(root[order].T)[0]).T if root.size else root.T
    steps = np.concatenate([steps, 0.02 * flat / np.linalg.norm(flat, axis=1, keepdims=True)])
    dofs = [max(walds[k].dof, 1.0) for k in order]
    each = zip(
        steps, np.linalg.pinv(steps).T, np.arange(len(steps)) >= root.shape[1], dofs, strict=True
    )
    return [_Axis(*parts) for parts in each]


def _climb(analysis: Analysis, centre: Rung, axis: _Axis, side: int) -> list[tuple[float, Rung]]:
    """Rungs about a standard error apart, with their signed roots; out to the reach, or a bound."""
    optimum, unit = analysis.optimum, analysis.diagnostics.loss_unit(axis.step)
    rungs, move, reach = [(0.0, centre)], side * axis.step, t_quantile(_REACH, axis.dof)
    for _ in range(_MOST_RUNGS):
        last, here = abs(rungs[-1][0]), rungs[-1][1]
        start = np.clip(here.point + move, *optimum.box)
        if last > reach or not side * (start - here.point) @ axis.normal > 1e-3:
            break
        rung = optimum.rung(here, start, axis.normal, unit)
        root = np.sqrt(2 * max(rung.loss - centre.loss, 0.0) / unit)
        if not root < last + 3 + last / 2:
            move = move / 3
            continue
        rungs.append((side * max(root, last + 1e-6), rung))
        move = (rung.point - here.point) * np.clip(
            max(1, root / 2) / max(root - last, 1e-6), 0.5, 2.5
        )
    return rungs[1:]

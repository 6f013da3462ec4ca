"""Levenberg-Marquardt inside a box, with Moré's (1978) scaling and Nielsen's (1999) damping."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_factor, cho_solve

from jaxcal.numerics.arrays import Array, epsilon, select
from jaxcal.numerics.optimise.descent import (
    Box,
    Expansion,
    Objective,
    Progress,
    decrease,
    is_worthwhile,
)

_LONGEST_CRAWL = 40


class _Memory(NamedTuple):
    damping: Array
    growth: Array  # the damping's factor at the next rejection
    scaling: Array  # the largest curvature seen per coordinate, which makes steps unit-free
    predicted: Array  # the decrease expected at the trial point
    crawling: Array  # how many steps have promised next to nothing


class LevenbergMarquardt(eqx.Module):
    def remember(self, start: Array) -> _Memory:
        one = jnp.ones((), start.dtype)
        return _Memory(3e-2 * one, 2 * one, jnp.zeros_like(start), one, jnp.array(0))

    def advance(
        self, state: Progress, found: Expansion, objective: Objective, box: Box
    ) -> Progress:
        memory = state.memory
        ratio = decrease(state, found) / memory.predicted
        accepted = (ratio > 1e-4) & (memory.predicted > 0) & ~_evaporates(state, found)
        point, at = select(accepted, (state.trial, found), (state.point, state.at))

        relief = jnp.maximum(0.1, 1 - (2 * jnp.minimum(ratio, 1.0) - 1) ** 3)
        damping = memory.damping * jnp.where(accepted, relief, memory.growth)
        damping = jnp.maximum(damping, epsilon())
        growth = jnp.where(accepted, 2.0, 2 * memory.growth)
        scaling = jnp.maximum(memory.scaling, jnp.diag(at.curvature))

        trial = _damped_step(point, at, box, scaling, damping)
        step = trial - point
        predicted = -step @ (at.gradient + at.curvature @ step / 2)
        # A step that the bounds spoilt predicts no gain; more damping turns it downhill.
        spoilt = ~(predicted >= 0) & (damping < 1 / epsilon())
        done = ~jnp.isfinite(at.loss) | ~(spoilt | is_worthwhile(predicted, at))
        # Along a nearly flat ridge, such steps could go on for thousands and change nothing.
        crawling = jnp.where(predicted < 1e-7 * at.size, memory.crawling + 1, 0)
        memory = _Memory(damping, growth, scaling, predicted, crawling)
        trial = jnp.where(spoilt, point, trial)
        return Progress(point, at, trial, done | (crawling > _LONGEST_CRAWL), memory)


def _evaporates(state: Progress, found: Expansion) -> Array:
    """Whether a coordinate leapt to where it hardly matters: there is no way back from there."""
    leapt = jnp.abs(state.trial - state.point) > jnp.maximum(jnp.abs(state.point), 1.0)
    return jnp.any(leapt & (jnp.diag(found.curvature) < 1e-2 * jnp.diag(state.at.curvature)))


def _damped_step(point: Array, at: Expansion, box: Box, scaling: Array, damping: Array) -> Array:
    """Minimise the damped quadratic model, holding on its bound each coordinate that meets one.

    The other coordinates are solved for again, so the step keeps to a narrow valley that runs
    along a bound; merely clipping it would not.
    """
    unit = jnp.where(scaling > 0, jax.lax.rsqrt(scaling), 1.0)
    identity = jnp.eye(point.size)
    matrix = unit[:, None] * at.curvature * unit + damping * identity

    def solve_again(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        trial, held, _ = carry
        forced = jnp.where(held, trial - point, 0.0)
        right = jnp.where(held, 0.0, unit * (at.gradient + at.curvature @ forced))
        free_matrix = jnp.where(held[:, None] | held, identity, matrix)
        wanted = point - unit * cho_solve(cho_factor(free_matrix, lower=True), right)
        trial, meets = box.walk(trial, jnp.where(held, 0.0, wanted - trial))
        return trial, held | meets, jnp.any(meets)

    start = (point, box.blocks(point, -at.gradient), jnp.array(True))
    return jax.lax.while_loop(lambda carry: carry[2], solve_again, start)[0]

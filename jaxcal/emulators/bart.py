"""Bayesian additive regression trees (Chipman, George and McCulloch 2010), sampled by bartz."""

import importlib
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxcal.emulators.series import EVERYWHERE, SoftBoxes
from jaxcal.numerics.arrays import Array, to_host
from jaxcal.numerics.compiling import compiled

_DEPTH, _MOST_CUTS = 6, 100
_SOFTNESS = 0.08  # of an input's range
_WARMUP, _DRAWS, _THINNING = 20, 40, 15  # the first two count thinned sweeps


def bartz(module: str) -> Any:
    try:
        return importlib.import_module(f"bartz.{module}")
    except ImportError as error:
        raise ImportError("BART needs bartz. Install jaxcal with the extra [bart].") from error


def _cut_points(points: np.ndarray) -> list[np.ndarray]:
    """For each input, where a tree may split: between its distinct values."""
    between = [(values[1:] + values[:-1]) / 2 for values in map(np.unique, points.T)]
    # An input that never varies gets one cut, with every point on the same side of it.
    between = [cuts if len(cuts) else np.array([EVERYWHERE / 2]) for cuts in between]
    return [
        cuts[np.linspace(0, len(cuts) - 1, min(len(cuts), _MOST_CUTS)).round().astype(int)]
        for cuts in between
    ]


def _in_float32(run: Callable[[tuple], Any], points: Array, cuts: list, *numbers: Array) -> Any:
    """Call `run` on the data as bartz takes them.

    They are the binned points, the number of cuts of each input, and the `numbers` in float32: the
    response, its weights, and the prior standard deviation of the sum of trees.
    """
    bins = np.array([np.searchsorted(*pair) for pair in zip(cuts, points.T, strict=True)], np.uint8)
    counts = np.array([len(one) for one in cuts], np.uint8)
    with jax.enable_x64(False):
        return to_host(run((bins, counts, *(np.asarray(one, np.float32) for one in numbers))))


def _first_state(data: tuple, trees: int, noise: Array) -> Any:
    """A forest of stumps. `noise` is a guess of the variance at weight 1. Needs float32 mode."""
    bins, cut_counts, y, weights, prior_sd = data
    step = bartz("mcmcstep")
    return step.init(
        X=bins,
        y=y,
        offset=0.0,
        max_split=cut_counts,
        num_trees=trees,
        p_nonterminal=step.make_p_nonterminal(_DEPTH),
        leaf_prior_cov_inv=step.Wishart(None, None, trees / prior_sd**2),
        error_cov_inv=step.Wishart(3.0, 3 * noise, 1 / noise),
        error_scale=jnp.where(weights > 0, weights, 1.0) ** -0.5,
        missing=weights == 0,
    )


def start_chain(
    points: np.ndarray, y: np.ndarray, precision: np.ndarray, trees: int
) -> tuple[np.ndarray, Any]:
    """The padded cuts and the first state of a chain whose noise is known, of variance about 1."""
    cuts, prior_sd = _cut_points(points), max(np.ptp(y[precision > 0]) / 4, 1.0)
    state = _in_float32(partial(_with_known_noise, trees), points, cuts, y, precision, prior_sd)
    padded = [np.pad(one, (0, _MOST_CUTS - len(one)), constant_values=np.inf) for one in cuts]
    return np.array(padded), state


@compiled
def _with_known_noise(trees: int, data: tuple) -> Any:
    state = _first_state(data, trees, jnp.ones(()))
    return eqx.tree_at(lambda s: s.error_cov_inv, state, bartz("mcmcstep").Wishart(None, None, 1.0))


def sweep(key: Array, state: Any, y: Array) -> tuple[Any, Array]:
    """The next state given a new response, and its values at the points."""
    y = y.astype(np.float32)
    with jax.enable_x64(False):
        resid = state.resid + (y - state.y) / state.resid_unit
        state = bartz("mcmcstep").step(
            key, eqx.tree_at(lambda s: (s.y, s.resid), state, (y, resid))
        )
        values = bartz("grove").evaluate_forest(state.X, state.forest, sum_batch_axis=0)
        # From the trees themselves, so that rounding in the running residuals cannot build up.
        return eqx.tree_at(lambda s: s.resid, state, (y - values) / state.resid_unit), values


class Trees(NamedTuple):
    """The part of a state that bartz evaluates."""

    var_tree: Array
    split_tree: Array
    leaf_tree: Array
    leaf_unit: Array
    offset: Array


def trees_of(state: Any) -> Trees:
    forest = state if isinstance(state, Trees) else state.forest
    return Trees(*(getattr(forest, field) for field in Trees._fields))


def evaluate(state: Any, cuts: Array, x: Array) -> Array:
    bins = jnp.sum(cuts[:, None] < x.T[..., None], axis=-1).astype(np.uint8)
    with jax.enable_x64(False):
        return bartz("grove").evaluate_forest(bins, trees_of(state), sum_batch_axis=0)


def _even_cuts(levels: np.ndarray) -> np.ndarray:
    """A step may lie anywhere between two levels, so on a grid the posterior is unsure there."""
    if len(levels) < 2:
        return np.array([EVERYWHERE / 2])
    ranks = (np.arange(_MOST_CUTS) + 0.5) / _MOST_CUTS * (len(levels) - 1)
    return np.interp(ranks, np.arange(len(levels)), levels)


def fit_bart(
    points: np.ndarray, y: np.ndarray, weights: np.ndarray, trees: int, seed: int
) -> SoftBoxes:
    """The posterior of a function of mean 0 and variance about 1, as a sum over distinct leaves."""
    cuts = [_even_cuts(np.unique(column)) for column in points.T]
    numbers = (y, weights / np.max(weights), max(np.ptp(y[weights > 0]) / 4, 0.5))
    forests = _in_float32(partial(_sample, jax.random.key(seed), trees), points, cuts, *numbers)
    boxes, values = _leaves(forests, points.shape[1])
    edges = [np.concatenate([[-EVERYWHERE], one, np.full(256, EVERYWHERE)]) for one in cuts]
    shapes = np.stack([edges[k][boxes[:, k]] for k in range(len(cuts))], axis=1)
    mean = values.mean(axis=1)
    softness = np.full(len(cuts), _SOFTNESS)
    return SoftBoxes(shapes, mean, (values - mean[:, None]) / np.sqrt(_DRAWS - 1), softness)


@compiled
def _sample(key: Array, trees: int, data: tuple) -> tuple[Array, Array, Array]:
    step = bartz("mcmcstep").step

    def draw(state: Any, keys: Array) -> tuple[Any, tuple[Array, Array, Array]]:
        state = jax.lax.scan(lambda state, key: (step(key, state), None), state, keys)[0]
        forest = state.forest
        return state, (forest.var_tree, forest.split_tree, forest.leaf_tree * forest.leaf_unit)

    state = _first_state(data, trees, jnp.asarray(0.01))
    forests = jax.lax.scan(draw, state, jax.random.split(key, (_WARMUP + _DRAWS, _THINNING)))[1]
    return jax.tree.map(lambda part: part[_WARMUP:], forests)


def _leaves(forests: tuple[Array, ...], inputs: int) -> tuple[np.ndarray, np.ndarray]:
    """The distinct leaves, as `(leaves, inputs, 2)` cut numbers, and each one's value in each draw.

    A tree is a heap: node k has the children 2k and 2k + 1, unless its split is 0.
    """
    axes, splits, values = forests
    draw, tree = (index.ravel() for index in np.indices(splits.shape[:2]))
    node, boxes = np.ones_like(draw), np.tile(np.array([0, 255], np.uint8), (len(draw), inputs, 1))
    splits, found = np.pad(splits, ((0, 0), (0, 0), (0, splits.shape[2]))), []
    while len(node):
        split = splits[draw, tree, node]
        found.append([part[split == 0] for part in (boxes, draw, values[draw, tree, node])])
        draw, tree, node, boxes, split = (
            np.repeat(part[split > 0], 2, axis=0) for part in (draw, tree, node, boxes, split)
        )
        rows, is_right = np.arange(len(node)), np.arange(len(node)) % 2
        boxes[rows, axes[draw, tree, node], 1 - is_right] = split
        node = 2 * node + is_right
    boxes, draw, value = map(np.concatenate, zip(*found, strict=True))
    boxes, leaf = np.unique(boxes, axis=0, return_inverse=True)
    totals = np.zeros((len(boxes), len(values)))
    np.add.at(totals, (leaf.ravel(), draw), value)
    return boxes, totals

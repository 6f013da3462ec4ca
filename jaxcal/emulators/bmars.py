"""Bayesian adaptive regression splines (Denison, Mallick and Smith 1998), with known noise.

The function is a plane plus products of hinges. There is a fixed number of slots for products, each
in use with a set prior probability; a Metropolis-Hastings move fills, empties or changes one, with
the coefficients integrated out. Inputs lie in the unit cube.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcal.gp import low_rank
from jaxcal.numerics import linalg
from jaxcal.numerics.arrays import Array, select

_MOVES, _IN_USE, _KNOT_STEP = 8, 0.25, 0.1
_PLANE_SD, _SCALE_FREEDOM = 10.0, 4


class Data(NamedTuple):
    points: Array
    precision: Array
    spread: Array  # the function's rough size


class Slots(NamedTuple):
    """A row per product. A hinge is (sign · (x[axis] − knot))₊, or 1 if its sign is 0."""

    used: Array
    axes: Array
    signs: Array
    knots: Array


class State(NamedTuple):
    slots: Slots
    coefficients: Array  # the products' first, then the plane's
    scale: Array  # the prior sd of a product's coefficient


def first_state(data: Data, count: int, order: int) -> State:
    """Nothing is in use. An empty slot's contents never count, since filling it draws new ones."""
    shape = (count, order)
    slots = Slots(np.zeros(count, bool), np.zeros(shape, int), np.zeros(shape), np.zeros(shape))
    return State(slots, np.zeros(count + 1 + data.points.shape[1]), 2 * data.spread)


def evaluate(state: State, x: Array) -> Array:
    return state.coefficients @ _terms(state.slots, x)


def sweep(key: Array, data: Data, state: State, y: Array) -> tuple[State, Array]:
    """The next state, and its values at the points."""
    count, order = state.slots.axes.shape
    keys = jax.random.split(key, 3)
    sds = jnp.where(
        np.arange(len(state.coefficients)) < count, state.scale, _PLANE_SD * data.spread
    )

    def integrate(terms: Array) -> tuple[Array, Array, Array]:
        """The log marginal likelihood, and the two factors of the coefficients' posterior."""
        scaled = sds[:, None] * terms
        root = low_rank.precision_root(scaled.T, data.precision)
        half = linalg.whiten(root, scaled @ (data.precision * y))
        return half @ half / 2 - linalg.half_log_determinant(root), root, half

    def move(carry: tuple[Slots, Array, tuple], uniforms: Array) -> tuple[tuple, None]:
        slots, terms, fit = carry
        k = (uniforms[0] * count).astype(int)
        row, log_odds = _propose(jax.tree.map(lambda part: part[k], slots), uniforms[2:], data)
        new_terms = terms.at[k].set(_product(row, data.points))
        new = (
            jax.tree.map(lambda a, b: a.at[k].set(b), slots, row),
            new_terms,
            integrate(new_terms),
        )
        return select(jnp.log(uniforms[1]) < new[2][0] - fit[0] + log_odds, new, carry), None

    terms = _terms(state.slots, data.points)
    uniforms = jax.random.uniform(keys[0], (_MOVES, 4 + 3 * order))
    (slots, terms, (_, root, half)), _ = jax.lax.scan(
        move, (state.slots, terms, integrate(terms)), uniforms
    )
    normals = jax.random.normal(keys[1], (len(sds) + count + _SCALE_FREEDOM,))
    coefficients = sds * linalg.whiten(root, half + normals[: len(sds)], transpose=True)
    # The scale's conjugate update: a chi-square with a degree of freedom for each product in use.
    squares = (
        jnp.sum(slots.used * coefficients[:count] ** 2) + _SCALE_FREEDOM * (2 * data.spread) ** 2
    )
    chi_square = jnp.append(slots.used, np.ones(_SCALE_FREEDOM)) @ normals[len(sds) :] ** 2
    return State(slots, coefficients, jnp.sqrt(squares / chi_square)), coefficients @ terms


def _propose(row: Slots, uniforms: Array, data: Data) -> tuple[Slots, Array]:
    """A new row, and the log of the ratio of priors and proposals.

    An empty slot is filled from the prior. A full one is emptied, redrawn or nudged, a third each.
    """
    order, choice = len(row.axes), uniforms[0]
    axes, signs, knots = uniforms[2:].reshape(3, order)
    signs = jnp.sign(signs - 0.5) * (np.arange(order) <= uniforms[1] * order)
    fresh = Slots(jnp.array(True), (axes * data.points.shape[1]).astype(int), signs, knots)
    nudged = row._replace(knots=(row.knots + _KNOT_STEP * (2 * knots - 1)) % 1)
    empties = row.used & (choice < 1 / 3)
    new = select(row.used & (choice > 2 / 3), nudged, fresh._replace(used=~empties))
    birth = np.log(_IN_USE / (1 - _IN_USE) / 3)
    return new, jnp.where(row.used, -birth * empties, birth)


def _product(row: Slots, x: Array) -> Array:
    """Each hinge is scaled to reach about 1 at its end of the cube."""
    reach = jnp.where(row.signs > 0, 1 - row.knots, row.knots) + 0.1
    hinges = jnp.maximum(row.signs * (x[:, row.axes] - row.knots), 0.0) / reach
    return row.used * jnp.prod(jnp.where(row.signs == 0, 1.0, hinges), axis=1)


def _terms(slots: Slots, x: Array) -> Array:
    products = jax.vmap(_product, (0, None))(slots, x)
    return jnp.vstack([products, jnp.ones(len(x)), (x - 0.5).T])

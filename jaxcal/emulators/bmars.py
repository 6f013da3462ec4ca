"""Bayesian adaptive regression splines (Denison, Mallick and Smith 1998), with known noise.

The function is a plane plus products of hinges. There is a fixed number of slots for products, each
in use with a set prior probability; a Metropolis-Hastings move fills, empties or changes one, with
the coefficients integrated out. Inputs lie in the unit cube.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxcal.gp import low_rank
from jaxcal.numerics import linalg
from jaxcal.numerics.arrays import Array, select

_MOVES, _IN_USE, _KNOT_STEP = 8, 0.25, 0.1
_PLANE_SD, _SCALE_DOF = 10.0, 4


class Data(NamedTuple):
    """The points, the precision of the noise at each, and `spread`, the function's rough size."""

    points: Float[Array, "n d"]
    precision: Float[Array, " n"]
    spread: Float[Array, ""]


class Slots(NamedTuple):
    """A row per product. A hinge is (sign · (x[axis] − knot))₊, or 1 if its sign is 0."""

    used: Bool[Array, " slots"]
    axes: Int[Array, "slots order"]
    signs: Float[Array, "slots order"]
    knots: Float[Array, "slots order"]


class State(NamedTuple):
    """One state of the Markov chain.

    Attributes:
        coefficients: Those of the products, and then those of the plane.
        scale: The prior standard deviation of a product's coefficient.
    """

    slots: Slots
    coefficients: Float[Array, " slots+1+d"]
    scale: Float[Array, ""]


def first_state(data: Data, count: int, order: int) -> State:
    """Nothing is in use. An empty slot's contents never count, since filling it draws new ones."""
    shape = (count, order)
    slots = Slots(np.zeros(count, bool), np.zeros(shape, int), np.zeros(shape), np.zeros(shape))
    return State(slots, np.zeros(count + 1 + data.points.shape[1]), 2 * data.spread)


def evaluate(state: State, x: Float[Array, "n d"]) -> Float[Array, " n"]:
    return state.coefficients @ _terms(state.slots, x)


def sweep(key: Array, data: Data, state: State, y: Array) -> tuple[State, Array]:
    """One sweep of the sampler. It returns the next state, and its values at the points.

    Several Metropolis-Hastings moves of the slots are followed by Gibbs draws of the coefficients
    and of their prior scale.
    """
    count, order = state.slots.axes.shape
    keys = jax.random.split(key, 3)
    sds = jnp.where(
        np.arange(len(state.coefficients)) < count, state.scale, _PLANE_SD * data.spread
    )

    def integrate(terms: Array) -> tuple[Array, Array, Array]:
        """The log marginal likelihood, and the two factors of the coefficients' posterior."""
        scaled = sds[:, None] * terms
        root = low_rank.precision_root(scaled.T, data.precision)
        whitened = linalg.whiten(root, scaled @ (data.precision * y))
        return whitened @ whitened / 2 - linalg.half_log_determinant(root), root, whitened

    def move(carry: tuple[Slots, Array, tuple], uniforms: Array) -> tuple[tuple, None]:
        slots, terms, fit = carry
        k = (uniforms[0] * count).astype(int)
        row, log_odds = _propose(jax.tree.map(lambda part: part[k], slots), uniforms[2:], data)
        new_terms = terms.at[k].set(_product(row, data.points))
        new_slots = jax.tree.map(lambda a, b: a.at[k].set(b), slots, row)
        new = (new_slots, new_terms, integrate(new_terms))
        return select(jnp.log(uniforms[1]) < new[2][0] - fit[0] + log_odds, new, carry), None

    terms = _terms(state.slots, data.points)
    uniforms = jax.random.uniform(keys[0], (_MOVES, 4 + 3 * order))
    (slots, terms, (_, root, whitened)), _ = jax.lax.scan(
        move, (state.slots, terms, integrate(terms)), uniforms
    )
    normals = jax.random.normal(keys[1], (len(sds) + count + _SCALE_DOF,))
    coefficients = sds * linalg.whiten(root, whitened + normals[: len(sds)], transpose=True)
    # The scale's conjugate update: a chi-square with a degree of freedom for each product in use.
    prior_squares = _SCALE_DOF * (2 * data.spread) ** 2
    squares = jnp.sum(slots.used * coefficients[:count] ** 2) + prior_squares
    chi_square = jnp.append(slots.used, np.ones(_SCALE_DOF)) @ normals[len(sds) :] ** 2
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


def _terms(slots: Slots, x: Float[Array, "n d"]) -> Float[Array, "slots+1+d n"]:
    products = jax.vmap(_product, (0, None))(slots, x)
    return jnp.vstack([products, jnp.ones(len(x)), (x - 0.5).T])

"""A user's own noise model: a function that gives a numpyro distribution."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import log_ndtr

from jaxcal.numerics.arrays import Array, epsilon, in_blocks, is_traced
from jaxcal.numerics.autodiff import frozen
from jaxcal.numerics.compiling import compiled
from jaxcal.numerics.indices import refuse_indices_past_the_end
from jaxcal.numerics.mistakes import explained
from jaxcal.numerics.streams import key_data
from jaxcal.numerics.tracing import Traced, trace
from jaxcal.observations.family import COUNT_FLOOR, Family
from jaxcal.observations.model import (
    Batch,
    Noise,
    ObservationModel,
    Setting,
    Table,
    observations,
)
from jaxcal.parameters.effects import expanded
from jaxcal.parameters.parameter import is_distribution

Function = Callable[..., Any]
_SYMMETRIC = ("Normal", "StudentT", "Logistic", "Cauchy", "Laplace")


@dataclass(frozen=True, eq=False)
class Custom(Noise):
    """`function(mean, p)` is the distribution of y, where `mean` has the shape of the user's y."""

    function: Function

    def _over(self, x: np.ndarray, y: Table) -> ObservationModel:
        data = observations(y, np.ones(y.shape))
        return _Custom(UnknownFamily(), data, False, None, self.function)

    @property
    def _name(self) -> str:
        return "custom"


class UnknownFamily(Family):
    """It offers nothing."""

    counts: ClassVar[bool] = False
    has_link: ClassVar[bool] = False


class _Custom(ObservationModel):
    """Once it is traced, it holds no function of the user's, and can go into a compiled program."""

    given: Function | None
    density: Traced | None = None
    tails: Traced | None = None  # if they are needed, and the distribution is continuous
    floor: float = 0.0  # what a mean of zero, or of zero less a solver's error, is raised to

    @property
    def function(self) -> Function:
        return self.given or self.density.code.function.args[0]  # type: ignore[union-attr]

    def traced(self, p: dict[str, Any], most: int | None = None) -> ObservationModel:
        (y, observed, _), found = self.data, []
        jax.eval_shape(lambda: found.append(_traits(self.function, jnp.ones(y.shape), _blank(p))))
        axes, is_discrete = found[0]
        if axes and not is_traced(observed):
            events = observed.reshape(-1, y.shape[1] if axes < _users(y).ndim else y.size)
            if most is not None or np.any(events.any(axis=1) & ~events.all(axis=1)):
                raise ValueError(
                    "The noise's distribution is a joint one of several values, so none of them "
                    "can be missing or censored. Drop those rows, or give each value its own."
                )
        if is_discrete and most == -1:
            raise ValueError(
                "The limits of counts must be at most 10,000. Censor a continuous law."
            )
        density = trace(partial(_log_density, self.function), y, (y, p))
        refuse_indices_past_the_end("The noise", density, y)
        is_needed = most is not None and not is_discrete
        tails = trace(partial(_log_tails, self.function), y, (y, p)) if is_needed else None
        floor = COUNT_FLOOR if is_discrete else epsilon() ** 2
        return replace(self, given=None, density=density, tails=tails, floor=floor)

    def log_density(self, means: Table, setting: Setting, p: dict[str, Any]) -> Table:
        return jnp.where(self.data.observed, self._call(self.density, means, p), 0.0)

    def strict_log_density(self, means: Table, setting: Setting, p: dict[str, Any]) -> Table:
        """A density that goes on falling below the floor is zero at zero."""
        floored = self.log_density(means, setting, p)
        below = self.log_density(jnp.full(means.shape, self.floor**2), setting, p)
        return jnp.where(self._is_zero(means) & (below < floored - 5), -np.inf, floored)

    def log_tails(self, means: Table, setting: Setting, p: dict[str, Any], most: int) -> Any:
        if self.tails is None:
            return self._summed_tails(means, setting, p, most)
        return self._call(self.tails, means, p)

    def _call(self, function: Any, means: Table, p: dict[str, Any]) -> Any:
        """A log density's derivative is 0 / 0 at a mean of zero, as at the start of an epidemic."""
        means = means + frozen(jnp.where(self._is_zero(means), self.floor - means, 0.0))
        return function(self._filled(self.data.y), (self._filled(means), p))

    def _is_zero(self, means: Table) -> Array:
        return (means <= 0) & (means > -self.floor)

    def draw(self, rng: np.random.Generator, means: np.ndarray, settings: Any, p: Batch) -> Any:
        return draw(self.function, rng, means, p)

    def _filled(self, table: Table) -> Table:
        """A missing row takes the place of an observed one, whose density has a finite gradient."""
        observed = jnp.asarray(self.data.observed)
        first = jnp.take_along_axis(table, jnp.argmax(observed, axis=0)[None], axis=0)
        return jnp.where(observed, table, first)


def accepts(function: Function, shape: tuple[int, int], p: dict[str, Any]) -> bool:
    try:
        jax.eval_shape(lambda: _traits(function, jnp.ones(shape), _blank(p)))
    except (TypeError, ValueError):
        return False
    return True


def tied_axes(function: Function, shape: tuple[int, int], p: dict[str, Any]) -> int:
    """0 if each value has a density of its own, 1 if each row has, and 2 if only the whole has."""
    found = []
    jax.eval_shape(lambda: found.append(_traits(function, jnp.ones(shape), _blank(p))[0]))
    return 2 if found[0] == _users(np.empty(shape)).ndim else found[0]


def draw(function: Function, rng: np.random.Generator, means: np.ndarray, p: Batch) -> np.ndarray:
    """A draw of y for each of `(batch, n, q)` means; NaN where the distribution is invalid."""

    def rows(at: Any) -> Any:
        return jax.tree.map(lambda a: a[at] if eqx.is_array(a) else a, p.free)

    def block(at: np.ndarray) -> Array:
        return _draw_each(one, key_data(rng), means[at], p.fixed, rows(at))

    key = jax.eval_shape(jax.random.key, 0)
    one = trace(partial(_sample, function), key, means[0], p.fixed | rows(0), derivatives=False)
    return in_blocks(block, np.arange(len(means)), int(np.clip(2**20 // means[0].size, 1, 500)))


@compiled
def _draw_each(one: Traced, key: Array, means: Array, fixed: dict, free: dict) -> Array:
    keys = jax.random.split(jax.random.wrap_key_data(key), len(means))
    return eqx.filter_vmap(lambda key, mean, own: one(key, mean, fixed | own))(keys, means, free)


def _users(table: Table) -> Array:
    return table[:, 0] if table.shape[1] == 1 else table


def _blank(p: dict[str, Any]) -> dict[str, Any]:
    """Traced stand-ins, so that numpyro does not judge these particular values."""
    return jax.tree.map(
        lambda a: jnp.ones(a.shape, jnp.result_type(a)) if eqx.is_array(a) else a, p
    )


def distribution(function: Function, means: Table, p: dict[str, Any]) -> Any:
    mean = _users(means)
    with explained("The noise", p):
        try:
            law = function(mean, p)
        except (TypeError, ValueError) as error:
            error.add_note(
                f"A noise function takes (mean, p): the simulator's values, of shape {mean.shape}, "
                "and the dict of parameters. An array that it holds needs a value for each row."
            )
            raise
    if not is_distribution(law):
        raise TypeError(
            f"noise(mean, p) must return a numpyro distribution; got {type(law).__name__}."
        )
    fits = zip(law.shape()[::-1], mean.shape[::-1], strict=False)
    if len(law.shape()) > mean.ndim or any(own not in (1, wanted) for own, wanted in fits):
        raise ValueError(
            f"The noise's distribution has shape {law.shape()}, but y has {mean.shape}. Give a "
            "distribution for each value of y."
        )
    return expanded(law, mean.shape)


def _traits(function: Function, means: Table, p: dict[str, Any]) -> tuple[int, bool]:
    law = distribution(function, means, p)
    return law.event_dim, law.support.is_discrete


def _log_density(function: Function, y: Table, arguments: tuple) -> Table:
    """A joint density of several values is shared equally among them."""
    law = distribution(function, *arguments)
    each = jnp.expand_dims(law.log_prob(_users(y)), range(-law.event_dim, 0))
    return jnp.broadcast_to(each / np.prod(law.event_shape), _users(y).shape).reshape(y.shape)


def _log_tails(function: Function, y: Table, arguments: tuple) -> list[Table]:
    law, at = distribution(function, *arguments), _users(y)
    while (kind := type(law).__name__) in ("ExpandedDistribution", "LogNormal"):
        law, at = law.base_dist, jnp.log(at) if kind == "LogNormal" else at
    try:
        shares = [law.cdf(at), law.cdf(2 * law.loc - at) if kind in _SYMMETRIC else 1 - law.cdf(at)]
    except NotImplementedError:
        raise ValueError(
            "Censored needs the noise's cdf, which numpyro lacks for this distribution. Choose "
            "another, or give it a cdf method."
        ) from None
    if kind == "Normal":
        return [log_ndtr(side * (at - law.loc) / law.scale).reshape(y.shape) for side in (1, -1)]
    # Where a share rounds to zero, the density still leads the search back.
    density = jnp.minimum(law.log_prob(at), np.log(epsilon()))
    logs = [jnp.where(s > 0, jnp.log(jnp.where(s > 0, s, 1.0)), density) for s in shares]
    return [one.reshape(y.shape) for one in logs]


def expectation(function: Function, means: np.ndarray, p: dict[str, Any]) -> np.ndarray:
    """Of y; NaN where numpyro has no formula for it."""

    def of(means: Table, p: dict[str, Any]) -> Table:
        return distribution(function, means, p).mean.reshape(means.shape)

    try:
        return np.asarray(_run(trace(of, means, p, derivatives=False), means, p), float)
    except NotImplementedError:
        return np.full(means.shape, np.nan)


_run = compiled(Traced.__call__)


def _sample(function: Function, key: Array, means: Table, p: dict[str, Any]) -> Table:
    law = distribution(function, means, p)
    drawn = law.sample(key)
    is_valid = jnp.expand_dims(jnp.isfinite(law.log_prob(drawn)), range(-law.event_dim, 0))
    return jnp.where(is_valid, drawn, np.nan).reshape(means.shape)

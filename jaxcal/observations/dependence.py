"""Errors that rows share: within a group, or along one input.

Both are an Ornstein-Uhlenbeck process, which is AR(1) at uneven times, beside white noise. It runs
through the rows in order, and starts afresh with each group.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxcal.numerics.arrays import Array, is_traced, namespace, scan
from jaxcal.numerics.checks import flag

_SERIAL_CHANCE, _GROUP_CHANCE = 0.5, 0.9
_FEWEST_SITES, _ENOUGH_SITES = 20, 44  # between these, serial="auto" comes into play
# The mean and sd of the log of the shared error's variance over the white noise's. Counts always
# have white noise of their own.
_RATIO, _RATIO_OF_COUNTS = (2.5, 1.8), (0.3, 2.0)


@dataclass(frozen=True, eq=False)
class Groups:
    """The distinct labels, and the index of each row's."""

    labels: tuple[Any, ...]
    of_row: Int[np.ndarray, " n"]


def read_groups(given: Any, rows: int) -> Groups | None:
    if given is None:
        return None
    if isinstance(given, pd.DataFrame) and given.shape[1] == 1:
        given = given.iloc[:, 0]
    if isinstance(given, str) or np.shape(given) != (rows,):
        raise ValueError(
            f"groups must hold one label for each of the {rows} rows, such as table['subject']; "
            f"got {given!r:.60}, of shape {np.shape(given)}."
        )
    column = given if isinstance(given, pd.Series | list | tuple) else np.asarray(given)
    of_row, labels = pd.factorize(pd.Series(column))
    if np.any(of_row < 0):
        raise ValueError(
            f"groups has no label in row {np.argmin(of_row)} (from 0). Give it one, or drop it."
        )
    return Groups(tuple(labels.tolist()), of_row)


def read_serial(given: Any, inputs: int) -> bool | None:
    """None stands for "auto"."""
    if isinstance(given, str):
        if given != "auto":
            raise ValueError(f"serial must be 'auto', True or False; got {given!r}.")
        return None
    if (serial := flag("serial", given)) and inputs > 1:
        raise ValueError(
            f"serial=True needs one input, such as time, but x has {inputs}. If the rows are "
            "several series, name each row's with groups=."
        )
    return serial


class Series(NamedTuple):
    """The order in which shared error runs through the rows.

    Attributes:
        gaps: From the row before, in that order, over the median gap. A group's first is infinite.
        chance: The prior probability that there is any shared error.
        mean, sd: Of the normal priors on the logs of its correlation time, in median gaps, and of
            its variance over the white noise's.
    """

    order: Int[Array, " n"]
    gaps: Float[Array, " n"]
    chance: Float[Array, ""]
    mean: Float[Array, " 2"]
    sd: Float[Array, " 2"]

    @classmethod
    def of(
        cls, x: np.ndarray, groups: Groups | None, serial: bool | None, sites: Array, counts: bool
    ) -> "Series | None":
        """None if the `(n, d)` rows, which have data at so many sites, are taken as independent."""
        time = x[:, 0] if x.shape[1] == 1 and serial is not False else np.zeros(len(x))
        most = len(np.unique(time))
        if not (
            serial or groups or (most if is_traced(sites) else min(most, sites)) > _FEWEST_SITES
        ):
            return None
        ramp = namespace(sites).clip(
            (sites - _FEWEST_SITES) / (_ENOUGH_SITES - _FEWEST_SITES), 0, 1
        )
        chance = 1.0 if serial else _GROUP_CHANCE if groups else _SERIAL_CHANCE * ramp**2
        group = np.zeros(len(x)) if groups is None else groups.of_row
        order = np.lexsort((time, group))
        gaps, is_first = np.diff(time[order], prepend=0), np.diff(group[order], prepend=-1) != 0
        apart = gaps[~is_first & (gaps > 1e-9 * np.ptp(time))]
        typical = np.median(apart) if len(apart) else 1.0
        span = max(np.ptp(time) / typical, 1.0)
        memory = [1.0, 10 * span] if groups else [0.7, max(min(span, 3 * most) / 10, 4.0)]
        gaps = np.where(is_first, np.inf, gaps / typical)
        (low, high), (mean, sd) = np.log(memory), _RATIO_OF_COUNTS if counts else _RATIO
        priors = np.array([[(low + high) / 2, mean], [(high - low) / 3.5, sd]])
        return cls(order, gaps, namespace(chance).asarray(chance), *priors)

    def decays(self, times: Float[Array, " c"]) -> Float[Array, "n c"]:
        """The process's correlation with the row before, for each correlation time."""
        xp = namespace(self, times)
        is_first = xp.isinf(self.gaps)[:, None]
        return ~is_first * xp.exp(-xp.where(is_first, 0.0, self.gaps[:, None]) / times)


class Errors(NamedTuple):
    """Several candidates for the covariance N = I + diag(loading) R diag(loading).

    R is the process's correlation matrix. Rows are in the series' order. Kalman's filter gives
    N^(-½) in time that is linear in their number.

    Attributes:
        variance: Of each row, given those before it.
        gain: What each row's innovation adds to the estimate of the process.
    """

    decay: Float[Array, "n c"]
    loading: Float[Array, "n c"]
    variance: Float[Array, "n c"]
    gain: Float[Array, "n c"]

    @classmethod
    def of(cls, decay: Array, loading: Array) -> "Errors":
        def predict(known: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            ahead = 1 + row[0] * (known - 1)
            return ahead / (1 + row[1] * ahead), ahead

        ahead = scan(predict, 1 + 0 * loading[0], (decay**2, loading**2))[1]
        variance = 1 + loading**2 * ahead
        return cls(decay, loading, variance, ahead * loading / variance)

    def pick(self, index: Any) -> "Errors":
        return Errors(*(part[:, index] for part in self))

    def log_determinant(self) -> Float[Array, " c"]:
        return namespace(self).log(self.variance).sum(axis=0)

    def whiten(
        self, columns: Float[Array, "rows m"], first: int = 0, before: Any = 0.0
    ) -> tuple[Float[Array, "c rows m"], Array]:
        """The innovations of the rows from `first` on; and `before` for the rows that follow."""
        xp = namespace(self, columns)
        decay, loading, variance, gain = (a[first : first + len(columns), :, None] for a in self)
        # What is known before each row, and after the last. On the host, one large array is made.
        factors = xp.concatenate([xp.ones_like(decay[:1]), decay / variance])
        gain, earlier = (xp.concatenate([xp.zeros_like(a[:1]), a]) for a in (gain, columns))
        added = gain * earlier[:, None]
        known = _recurrence(factors, added, before * xp.ones_like(added[0]))
        innovations = known[:-1]
        innovations *= -decay * loading
        innovations += columns[:, None]
        innovations *= variance**-0.5
        return innovations.swapaxes(0, 1), known[-1]

    def colour(self, columns: Float[np.ndarray, "n m"]) -> Float[np.ndarray, "c n m"]:
        """N times the columns."""
        decay, loading = self.decay[..., None], self.loading[..., None]
        loaded, zero = loading * columns[:, None], np.zeros(())
        forwards = _recurrence(decay, loaded.copy(), zero)
        backwards = _recurrence(np.roll(decay, -1, 0)[::-1], loaded[::-1].copy(), zero)[::-1]
        return (columns[:, None] + loading * (forwards + backwards - loaded)).swapaxes(0, 1)

    def design_effect(self, seen: Float[Array, " n"], power: int) -> Float[Array, " c"]:
        """How many rows it takes to match an independent one: for a mean, or at power 2 a variance.

        It is the average sum of a row's correlations, to that power, with all the rows.
        """
        xp = namespace(self, seen)
        share = (self.loading / (1 + self.loading**2) ** 0.5) ** power
        sums = _recurrence(self.decay**power, share + 0.0, xp.zeros_like(share[0]))
        return 1 + 2 * xp.sum(share * (sums - share), axis=0) / xp.maximum(xp.sum(seen), 1)


def _recurrence(factors: Array, terms: Array, before: Array) -> Array:
    """sᵢ = factorsᵢ · sᵢ₋₁ + termsᵢ. On the host it overwrites `terms`."""
    if is_traced(factors, terms, before):
        step = lambda last, row: (row[0] * last + row[1],) * 2  # noqa: E731
        return jax.lax.scan(step, before, (factors, terms))[1]
    for factor, term in zip(factors, terms, strict=True):
        term += factor * before
        before = term
    return terms

"""Running Markov chains side by side, in compiled chunks."""

from collections.abc import Callable
from threading import Event
from typing import Any

import jax
import numpy as np

from jaxcal.numerics.arrays import Array, stacked, to_host
from jaxcal.numerics.checks import whole_number
from jaxcal.numerics.parallel import side_by_side
from jaxcal.numerics.progress import progress_bar
from jaxcal.numerics.settings import platform

CHUNK = 25  # steps of a chain in one compiled call
PREDICTED = 200  # about how many draws predictions average over


def read_lengths(draws: int, chains: int, warmup: int) -> tuple[int, int, int]:
    chains = whole_number("chains", chains)
    return whole_number("draws", draws, 4 * chains), chains, whole_number("warmup", warmup, 20)


def chunks(steps: float) -> int:
    return int(np.ceil(steps / CHUNK))


def run_chains(
    advance: Callable[[Any, int], tuple[Any, Any]],
    states: list[Any],
    warmup: int,
    kept: int,
    progress: bool | None,
) -> Any:
    """Run `state, output = advance(state, chunk)` for each chain, side by side.

    Returns the outputs after the `warmup` chunks, with the axes `(chains, kept chunks)` first.
    """
    stop, total = Event(), len(states) * (warmup + kept) * CHUNK

    def finish(chain: tuple[Any, int]) -> Any:
        (state, first), outputs = chain, []
        for chunk in range(first, warmup + kept):
            if stop.is_set():
                return None
            state, output = advance(state, chunk)
            outputs.append(to_host(output))
            bar.update(CHUNK)
        return stacked(outputs[-kept:])

    with progress_bar(progress, total, "draws") as bar:
        chains = [(state, 0) for state in states]
        if platform() == "cpu":  # one chunk runs alone, so that the threads do not all compile it
            chains[0] = (advance(states[0], 0)[0], 1)
            bar.update(CHUNK)
        return stacked(side_by_side(finish, chains, stop=stop.set))


def by_draw(tree: Any, draws: int) -> Any:
    """From `(chains, chunks, CHUNK)` to `(chains, draws per chain)`."""

    def join(part: Array) -> Array:
        return part.reshape(len(part), -1, *part.shape[3:])[:, : -(-draws // len(part))]

    return jax.tree.map(join, tree)


def thinned(tree: Any) -> Any:
    """About `PREDICTED` evenly spaced entries of the first two axes."""

    def thin(part: Array) -> Array:
        rows = np.concatenate(part)
        return rows[:: max(len(rows) // PREDICTED, 1)]

    return jax.tree.map(thin, tree)

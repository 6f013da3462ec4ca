"""Finding a posterior's modes, in coordinates that suit a sampler."""

from collections.abc import Mapping
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from scipy import linalg

from jaxcal.inference.analysis import Analysis
from jaxcal.inference.criterion import count_noise, named_sds
from jaxcal.inference.objective import descend_from
from jaxcal.inference.sampling.pilot import rough_precision
from jaxcal.methods.bayesian.bayes.target import Target
from jaxcal.numerics.arrays import Array, to_host
from jaxcal.numerics.compiling import compiled
from jaxcal.numerics.optimise.descent import Box, Expansion
from jaxcal.numerics.optimise.driver import Plan, search
from jaxcal.numerics.optimise.optax_descents import LBFGS
from jaxcal.numerics.parallel import compile_ahead
from jaxcal.parameters.parameter import Parameter

_RIVAL = 5.0  # the most by which a rival's log density may fall short
_MOST_STARTS, _SEARCH_STEPS, _DESCENT = 10, 300, LBFGS(1e-6)


class Potential(eqx.Module):
    """Minus the log density of u, where centre + root @ u are the unknowns without their bounds."""

    has_curvature: ClassVar[bool] = False
    target: Target
    centre: Array
    root: Array

    @compiled
    def __call__(self, u: Array) -> Array:
        values, log_slope = self.target.constrain(self.centre + self.root @ u)
        return -(self.target.log_likelihood(values) + self.target.log_prior(values) + log_slope)

    def expand(self, point: Array) -> Expansion:
        return Expansion(*jax.value_and_grad(self)(point), None, jnp.asarray(100.0))

    @compiled
    def values(self, rows: Array) -> Array:
        return jax.vmap(lambda u: self.target.constrain(self.centre + self.root @ u)[0])(rows)


def plan_search(
    target: Target, unknowns: Mapping[str, Parameter], pilot: Analysis, from_prior: bool
) -> tuple[Potential, Plan]:
    """The potential, and the search for its modes.

    The descents start where those of the pilot ended, and `from_prior` also at the prior's middle.
    """
    optimum, space = pilot.optimum, pilot.optimum.space
    ends = [optimum.point, *(end.point for end in pilot.doubts.others)]
    if from_prior:  # the prior may favour a mode that the data alone do not
        finished = optimum.found.ends.point[np.isfinite(optimum.found.ends.loss)]
        # A descent that ran off without a prior is brought back to the prior's bulk.
        ends = [optimum.point, space.start, *np.clip(finished, *space.table[:, [0, -1]].T)]
    precision = rough_precision(pilot)
    scaled = np.array(ends, float) * space.unit
    margins = np.diag(precision) ** -0.5 * space.unit / 2
    pairs = [
        one.unconstrain(v, m)
        for one, v, m in zip(target.marginals, scaled.T, margins, strict=False)
    ]
    free, slopes = (np.column_stack([pair[k] for pair in pairs]) for k in (0, 1))
    others = _starts(target, unknowns, pilot)
    free = np.hstack([free, np.tile(others, (len(free), 1))])
    half = linalg.solve_triangular(linalg.cholesky(precision), np.eye(len(precision)))
    root = linalg.block_diag((slopes[0] * space.unit)[:, None] * half, 0.3 * np.eye(len(others)))
    potential = Potential(target, free[0], root)
    return potential, _plan(linalg.solve_triangular(root, (free - free[0]).T).T)


def _plan(starts: np.ndarray) -> Plan:
    candidates = starts[np.arange(_MOST_STARTS) % len(starts)]
    box = Box(*(np.full(starts.shape[1], side * np.inf) for side in (-1, 1)))
    counts = map(np.array, (0, min(len(starts), _MOST_STARTS), True, _SEARCH_STEPS))
    return Plan(box, candidates, *counts)


def start_compiling_search(potential: Potential) -> None:
    compile_ahead(search, potential, _plan(potential.centre[None]), _DESCENT)


def find_modes(potential: Potential, plan: Plan) -> np.ndarray:
    """A row for each mode worth knowing of, the best first."""
    found = to_host(search(potential, plan, _DESCENT).ends)
    count = len(potential.target.likelihood.model.space.names)
    if not np.any(np.isfinite(found.loss)):
        raise RuntimeError(
            "The posterior density, or its derivative, is not finite near the best fit. Check that "
            "the priors allow it, and that the simulator is smooth there; or use jc.L2()."
        )
    modes: list[np.ndarray] = []
    for row in np.argsort(found.loss):
        gaps = [np.linalg.norm((found.point[row] - mode)[:count]) for mode in modes]
        is_settled = found.evaluations[row] < _SEARCH_STEPS
        is_high = found.loss[row] < np.min(found.loss) + _RIVAL
        if not modes or (is_settled and is_high and min(gaps) > 2):
            modes.append(found.point[row])
    return np.array(modes)


def start_near(
    mode: np.ndarray, potential: Potential, plan: Plan, rng: np.random.Generator
) -> tuple[np.ndarray, float]:
    """A random start for a chain, and its potential."""
    for reach in (1.0, 0.1, 0.0):  # the mode may lie next to where the simulator fails
        start = mode + reach * rng.standard_normal(len(mode))
        if np.isfinite(energy := descend_from(start, potential, plan, _DESCENT, steps=1)[1]):
            break
    return start, energy


def _starts(target: Target, unknowns: Mapping[str, Parameter], pilot: Analysis) -> np.ndarray:
    """For the unknowns beyond the parameters, without their bounds."""
    noise, count = pilot.noise, len(pilot.optimum.point)
    guesses = named_sds(noise.scale)
    guesses |= {name.replace("noise", "discrepancy"): sd for name, sd in guesses.items()}
    for name, each in count_noise(noise).items():
        guesses |= (
            {name: each} if np.ndim(each) == 0 else {f"{name}[{k}]": v for k, v in enumerate(each)}
        )
    starts = []
    for name, marginal in zip(target.names[count:], target.marginals[count:], strict=True):
        middle = unknowns[name].start or float(np.median(unknowns[name]._search_table))
        guess = guesses.get(name, np.nan) if noise.estimated else np.nan
        guess = guess if guess > 1e-9 * middle else middle
        starts.append(marginal.unconstrain(np.asarray(guess, float), 0.1 * guess)[0])
    return np.array(starts)

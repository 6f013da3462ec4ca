"""Where to simulate next, and when to stop."""

import itertools
from collections.abc import Sequence

import numpy as np
from scipy import special

from jaxcal.methods.likelihood_free.quasi.roots import Root, criterion
from jaxcal.methods.likelihood_free.quasi.scoring import Surrogate
from jaxcal.numerics import designs

_CANDIDATES, _GLOBAL_WEIGHTS = 256, (10.0, 5.0, 1.0)
_FIRST_WEIGHT, _WEIGHT_STEP, _IN_A_ROW = 0.5, 0.1, 3


class Selector:
    """Chooses each next design point, and keeps the history of roots that says when to stop."""

    def __init__(
        self, rule: str, weights: Sequence[float] | None, rng: np.random.Generator
    ) -> None:
        self.rule, self.rng = rule, rng
        self.pattern = None if weights is None else itertools.cycle(weights)
        self.global_weights, self.weight = itertools.cycle(_GLOBAL_WEIGHTS), _FIRST_WEIGHT
        self.history: list[Root] = []
        self.phases: list[str] = []

    def note(self, root: Root) -> None:
        """Record the latest root.

        The adaptive weight rises while the score's kriging error falls, to sample nearer the root.
        """
        if self.history:
            fell = root.error_ratio < self.history[-1].error_ratio
            self.weight = float(np.clip(self.weight + _WEIGHT_STEP * (2 * fell - 1), 0.1, 0.7))
        self.history.append(root)

    def reason_to_stop(self, tolerance: float, step_tolerance: float) -> str | None:
        recent = self.history[-_IN_A_ROW - 1 :]
        if len(recent) <= _IN_A_ROW or not all(root.converged for root in recent):
            return None
        if all(root.error_ratio < tolerance for root in recent[1:]):
            return "tolerance"
        steps = [b.distance_to(a.point) ** 0.5 for a, b in itertools.pairwise(recent)]
        return "step_tolerance" if max(steps) < step_tolerance else None

    def choose(
        self, surrogate: Surrogate, observed: np.ndarray, roots: list[Root], visited: np.ndarray
    ) -> np.ndarray:
        """The next point to simulate.

        It is near a root, if one fits. Otherwise it is a random point with a low criterion, far
        from the points already visited.
        """
        best, is_turn = roots[0], len(self.phases) % 3 == 2
        # A root that fits badly may be the wrong one, so every third point then looks elsewhere.
        dof = max(len(observed) - len(best.point), 1)
        fits = best.reading.mahalanobis < special.chdtri(dof, 1e-3)
        is_local = best.converged and (fits or not is_turn)
        self.phases.append("local" if is_local else "global")
        if is_local:
            return self._local(surrogate, observed, roots[-1] if is_turn else best, visited)
        candidates = self.rng.random((_CANDIDATES, len(best.point)))
        heights = _normalised(np.log1p(criterion(surrogate, surrogate.read(candidates, observed))))
        distances = designs.nearest(visited, candidates)[0]
        return candidates[np.argmax(np.exp(-next(self.global_weights) * heights) * distances)]

    def _local(
        self, surrogate: Surrogate, observed: np.ndarray, root: Root, visited: np.ndarray
    ) -> np.ndarray:
        """The best of some candidates drawn from the normal approximation at the root.

        Distance from the visited points is weighed against the size of the score relative to its
        kriging error; or, under the rule "trace", multiplied by the size of that error.
        """
        whiten = np.linalg.cholesky(root.precision)
        normals = self.rng.standard_normal((_CANDIDATES, len(root.point)))
        candidates = 1 - np.abs((root.point + normals @ np.linalg.inv(whiten)) % 2 - 1)  # reflected
        readings = surrogate.read(candidates, observed)
        distances = _normalised(designs.nearest(visited @ whiten, candidates @ whiten)[0])
        errors = readings.score_error.astype(float)
        if self.rule == "trace":
            sizes = np.trace(np.linalg.solve(root.precision, errors), axis1=1, axis2=2)
            return candidates[np.argmax(distances * sizes)]
        solved = np.einsum("nij,nj->ni", np.linalg.pinv(errors, hermitian=True), readings.score)
        weight = self.weight if self.pattern is None else next(self.pattern)
        sizes = _normalised(np.sum(readings.score * solved, axis=1))
        return candidates[np.argmin(weight * sizes + (1 - weight) * (1 - distances))]


def _normalised(values: np.ndarray) -> np.ndarray:
    values = np.nan_to_num(values, nan=np.nanmax(values))
    return (values - values.min()) / np.ptp(values) if np.ptp(values) > 0 else np.ones_like(values)

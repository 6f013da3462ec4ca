"""What every method provides."""

import equinox as eqx

from jaxcal.numerics.arrays import Array
from jaxcal.problem.problem import Problem
from jaxcal.results.fit import Fit


class Method(eqx.Module):
    """A small immutable object that holds one method's settings."""

    def _fit(self, problem: Problem, seed: int, progress: bool | None) -> Fit:
        raise NotImplementedError

    def _estimate(self, problem: Problem, key: Array | None) -> dict[str, Array]:
        raise TypeError(f"{type(self).__name__} has no pure point estimate. Use jc.calibrate.")

    def _refuse_whole_numbers(self, problem: Problem) -> None:
        for name, parameter in problem._free.items():
            if parameter._is_whole:
                raise ValueError(
                    f"{name!r} takes whole numbers, but {type(self).__name__} follows derivatives. "
                    "Give it bounds (low, high), or fix it at each value in turn."
                )

"""Problems that a method cannot take, each refused in the same words by all."""

import numpy as np

from jaxcal.observations.family import Normal
from jaxcal.problem.problem import Problem
from jaxcal.problem.spec import Statement


def refuse_whole_numbers(who: object, problem: Statement) -> None:
    for name, parameter in problem._free.items():
        if parameter._is_whole:
            raise ValueError(
                f"{name!r} takes whole numbers, but {type(who).__name__} follows derivatives. "
                "Give it bounds (low, high), fix it at each value in turn, or use jc.IMIS()."
            )


def refuse_other_noise(who: str, problem: Problem, instead: str) -> None:
    if type(problem._scatter.family) is not Normal:
        raise ValueError(
            f"{who} needs Gaussian noise, but the problem has {problem._noise_name} noise. "
            f"Use {instead}."
        )


def refuse_unsuited_to_a_gp(who: str, problem: Problem, most_sites: int, instead: str) -> None:
    covariance = problem._scatter.covariance
    sites = len(problem._inputs.sites)
    outputs = problem._y.shape[1]
    if covariance is not None and np.count_nonzero(covariance) > outputs:
        raise ValueError(
            f"{who} takes the outputs' noise to be independent, but cov says that it is not. "
            f"Use {instead}."
        )
    if sites * outputs > most_sites:
        raise ValueError(
            f"{who} takes up to {most_sites:,} distinct sites, counted once per output, but there "
            f"are {sites:,} sites and {outputs} output(s). Use {instead}."
        )

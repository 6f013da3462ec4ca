"""Problems that a method cannot take, each refused in the same words by all."""

import numpy as np

from jaxcal.numerics.checks import listed
from jaxcal.parameters.parameter import is_whole
from jaxcal.problem.dataset import DataSpec
from jaxcal.problem.spec import ProblemSpec

LIKELIHOODS = "jc.MaximumLikelihood() or jc.Bayes(None)"  # which take every problem with a density


def refuse_whole_numbers(who: object, problem: ProblemSpec) -> None:
    for name, parameter in problem.free.items():
        if is_whole(parameter):
            raise ValueError(
                f"{name!r} takes whole numbers, but {type(who).__name__} follows derivatives. "
                "Give it bounds (low, high), fix it at each value in turn, or use jc.IMIS()."
            )


def refuse_random_effects(who: str, problem: ProblemSpec, instead: str = LIKELIHOODS) -> None:
    if effects := problem.space.effects:
        raise ValueError(
            f"{who} cannot integrate out the random effect {listed(effects)}. Use {instead}."
        )


def refuse_noise(who: str, dataset: DataSpec, needs: str, instead: str = LIKELIHOODS) -> None:
    whose = f"the data set {dataset.name!r}" if dataset.name else "the problem"
    raise ValueError(
        f"{who} needs {needs}, but {whose} has {dataset.noise_name} noise. Use {instead}."
    )


def can_be_smoothed(dataset: DataSpec) -> bool:
    return dataset.noise.has_link and not dataset.noise.is_cumulative


def only_gaussian_dataset(who: str, problem: ProblemSpec, instead: str) -> DataSpec:
    """The data set of a problem that has just one, with Gaussian noise and no random effect."""
    refuse_random_effects(who, problem)
    for dataset in problem.datasets:
        if not can_be_smoothed(dataset):
            refuse_noise(who, dataset, "Gaussian noise")
    if len(problem.datasets) > 1:
        raise ValueError(f"{who} takes one data set, but there are several. Use {instead}.")
    if not dataset.noise.family.is_additive:
        refuse_noise(who, dataset, "Gaussian noise", instead)
    return dataset


def refuse_unsuited_to_a_gp(who: str, dataset: DataSpec, most_sites: int, instead: str) -> None:
    covariance, sites, outputs = (
        dataset.noise.covariance,
        len(dataset.inputs.sites),
        dataset.outputs,
    )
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

"""The two entry points: `calibrate` for a full result, `estimate` for use inside JAX."""

from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any

import jax

from jaxcal._collection import collecting_seldom
from jaxcal.inference.failures import explain_timing
from jaxcal.inference.method import Method
from jaxcal.inference.refusals import can_be_smoothed, has_standard_noise, kinked_laws
from jaxcal.inference.small_counts import SmallCounts
from jaxcal.methods.frequentist.l2.distance import has_changing_trials
from jaxcal.methods.frequentist.l2.method import L2
from jaxcal.methods.frequentist.maximum_likelihood import MaximumLikelihood
from jaxcal.numerics.arrays import is_traced
from jaxcal.numerics.checks import whole_number
from jaxcal.numerics.compiling import is_inside_trace
from jaxcal.numerics.parallel import one_blas_thread
from jaxcal.problem.problem import Problem
from jaxcal.problem.spec import ProblemSpec, spec_of
from jaxcal.problem.stochastic import StochasticProblem
from jaxcal.problem.transitions import is_process
from jaxcal.results.fit import Fit

_SMALL_MATRIX = 500


def calibrate(
    problem: Problem | StochasticProblem,
    method: Method | None = None,
    *,
    seed: int = 0,
    progress: bool | None = None,
) -> Fit:
    """Find the problem's parameters, with their uncertainty.

    Args:
        problem: What to calibrate.
        method: How. The default is `L2()` wherever that applies, and otherwise
            `MaximumLikelihood()`, or `Bayes(None)` if that cannot integrate the random effects
            out, or if an emulator's x is only an index. For a `StochasticProblem`, it is
            `ParticleMCMC()` if a particle filter applies, and otherwise `SequentialABC()`.
        seed: The same seed gives the same result.
        progress: Whether a long run shows a progress bar; by default, only on a terminal or in a
            notebook. It also applies to the fit's profiles.
    """
    spec = spec_of(problem)
    if spec.datasets and is_traced(spec.inputs, method):
        raise TypeError("jc.calibrate cannot run under jit, vmap or grad. Use jc.estimate there.")
    method, seed = read_method(method, spec), whole_number("seed", seed, least=0)
    for dataset in spec.datasets:
        dataset.checked(whole_counts=True)
    with _blas_limit(spec, method), collecting_seldom:
        small_counts = SmallCounts(spec)
        fit = method.run(problem, seed=seed, progress=progress)
        if not isinstance(fit, Fit):
            raise TypeError(
                f"{type(method).__name__}.run returned {type(fit).__name__}, not a Fit. Make one "
                "with jc.fit_from_samples or jc.fit_from_estimate."
            )
        explain_timing(fit, spec)
        for warning in small_counts.warnings(fit):
            fit._add_warning(warning)
    return fit


def estimate(
    problem: Problem, method: Method | None = None, key: jax.Array | None = None
) -> dict[str, Any]:
    """The point estimate, as a dict of arrays. It works under `jit`, `vmap` and `grad`.

    Derivatives come from the implicit function theorem, and include the smoother's tuning. There
    are no warnings here, and the estimate is NaN if the simulator fails everywhere.

    Args:
        problem: What to calibrate, usually `problem.with_data(y=y)` for a traced `y`.
        method: A frequentist method. The default is that of `calibrate`, or
            `MaximumLikelihood()` if an emulator's x is only an index.
        key: Moves the screened points. Without one, the result is that of `calibrate` at seed 0.
    """
    spec = spec_of(problem, either_kind=False)
    if method is None and _is_indexed(spec):  # the default of `calibrate` would be a sampler
        method = MaximumLikelihood()
    method = read_method(method, spec)
    work = partial(method._estimate, spec, key)
    if is_inside_trace((spec.inputs, method, key)):
        return work()
    for dataset in spec.datasets:
        work = partial(spec.model(dataset).supervised, work)
    with _blas_limit(spec, method), collecting_seldom:
        return work()


def _blas_limit(problem: ProblemSpec, method: Method) -> AbstractContextManager:
    """Threads are left to the user's own code, and to factorisations large enough to gain."""
    is_large = method._matrix_size(problem) > _SMALL_MATRIX
    return nullcontext() if problem.is_external or is_large else one_blas_thread


def read_method(method: Any, problem: ProblemSpec | None = None) -> Method:
    if isinstance(method, type) and issubclass(method, Method):
        raise TypeError(f"method needs an object, not a class: write jc.{method.__name__}().")
    if not isinstance(method, Method | None):
        raise TypeError(f"method must be an object such as jc.L2(); got {method!r}.")
    return _default_method(problem) if method is None else method


def _is_indexed(problem: ProblemSpec) -> bool:
    """With no curve along x, a smoother cannot tell the simulator's error from the noise."""
    return any(dataset.is_indexed for dataset in problem.datasets)


def _default_method(problem: ProblemSpec | None) -> Method:
    if problem is None:
        return L2()
    if problem.reports and is_process(problem.reports.simulator):
        from jaxcal.methods.filtering.mcmc import ParticleMCMC  # it imports blackjax

        return ParticleMCMC()
    if problem.statistics:
        from jaxcal.methods.likelihood_free.sequential import SequentialABC  # it imports numpyro

        return SequentialABC()
    if kinked_laws(problem) or _is_indexed(problem):
        from jaxcal.methods.bayesian.bayes.method import Bayes

        return Bayes(None)
    applies = has_standard_noise if problem.space.weights else can_be_smoothed
    is_smooth = all(applies(d) and not has_changing_trials(d) for d in problem.datasets)
    return L2() if is_smooth and not problem.space.effects else MaximumLikelihood()

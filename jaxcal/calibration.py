"""The two entry points: `calibrate` for a full result, `estimate` for use inside JAX."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import jax

from jaxcal.inference.failures import explain_timing
from jaxcal.inference.method import Method
from jaxcal.methods.frequentist.l2.method import L2
from jaxcal.numerics.arrays import is_traced
from jaxcal.numerics.checks import whole_number
from jaxcal.numerics.compiling import is_inside_trace
from jaxcal.numerics.parallel import one_blas_thread
from jaxcal.problem.model import HostSimulator
from jaxcal.problem.problem import Problem
from jaxcal.problem.stochastic import StochasticProblem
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
        method: How. The default is `L2()`, or `SequentialABC()` for a `StochasticProblem`.
        seed: The same seed gives the same result.
        progress: Whether a long run shows a progress bar; by default, only on a terminal or in a
            notebook. It also applies to the fit's profiles.
    """
    check_problem(problem, either_kind=True)
    method, seed = read_method(method, problem), whole_number("seed", seed, least=0)
    if isinstance(problem, Problem):
        if is_traced(problem._y, problem._fixed, method):
            raise TypeError(
                "jc.calibrate cannot run under jit, vmap or grad. Use jc.estimate there."
            )
        problem._scatter.check(problem._y, whole_counts=True)
    with _blas_limit(problem, method):
        fit = method.run(problem, seed=seed, progress=progress)
    if not isinstance(fit, Fit):
        raise TypeError(
            f"{type(method).__name__}.run returned {type(fit).__name__}, not a Fit. Make one with "
            "jc.fit_from_samples or jc.fit_from_estimate."
        )
    if isinstance(problem, Problem):
        explain_timing(fit, problem)
    return fit


def estimate(
    problem: Problem, method: Method | None = None, key: jax.Array | None = None
) -> dict[str, jax.Array]:
    """The point estimate, as a dict of arrays. It works under `jit`, `vmap` and `grad`.

    Derivatives come from the implicit function theorem, and include the smoother's tuning. There
    are no warnings here, and the estimate is NaN if the simulator fails everywhere.

    Args:
        problem: What to calibrate, usually `problem.with_data(y=y)` for a traced `y`.
        method: A frequentist method. The default is `L2()`.
        key: Moves the screened points. Without one, the result is that of `calibrate` at seed 0.
    """
    method = read_method(method)
    check_problem(problem)
    if is_inside_trace((problem._y, problem._fixed, method, key)):
        return method._estimate(problem, key)
    with _blas_limit(problem, method):
        return problem._model.supervised(lambda: method._estimate(problem, key))


def _blas_limit(problem: Problem | StochasticProblem, method: Method) -> AbstractContextManager:
    """Threads are left to the user's own code, and to factorisations large enough to gain."""
    is_users = isinstance(problem._simulator, HostSimulator)
    is_large = isinstance(problem, Problem) and method._matrix_size(problem) > _SMALL_MATRIX
    return nullcontext() if is_users or is_large else one_blas_thread


def read_method(method: Any, problem: Any = None) -> Method:
    if isinstance(method, type) and issubclass(method, Method):
        raise TypeError(f"method needs an object, not a class: write jc.{method.__name__}().")
    if not isinstance(method, Method | None):
        raise TypeError(f"method must be an object such as jc.L2(); got {method!r}.")
    if method is None and isinstance(problem, StochasticProblem):
        from jaxcal.methods.likelihood_free.sequential import SequentialABC  # it imports numpyro

        return SequentialABC()
    return L2() if method is None else method


def check_problem(problem: Any, either_kind: bool = False) -> None:
    if not isinstance(problem, Problem | StochasticProblem if either_kind else Problem):
        other = " or a jc.StochasticProblem" * either_kind
        raise TypeError(f"problem must be a jc.Problem{other}; got {type(problem).__name__}.")

"""The method: a search by IF2, a finish by gradients, and noisy profiles."""

from typing import Any, ClassVar

import numpy as np

from jaxcal.filtering.derivatives import why_no_gradient
from jaxcal.filtering.paths import Smoother
from jaxcal.filtering.state_space import HiddenProcess
from jaxcal.inference.filtering.likelihood import Filters, Rng, filters_of
from jaxcal.inference.filtering.reporting import hidden_states, record_of, refuse_collapse
from jaxcal.inference.filtering.scale import Scale
from jaxcal.inference.filtering.search import Optimum, is_confirmed, search
from jaxcal.inference.filtering.surface import refined
from jaxcal.inference.filtering.swarm import Swarm
from jaxcal.inference.ignored_priors import prior_warnings
from jaxcal.inference.method import Method
from jaxcal.inference.refusals import refuse_random_effects, refuse_whole_numbers
from jaxcal.methods.filtering.iterated import ascent
from jaxcal.methods.filtering.iterated.draws import likely_positions
from jaxcal.methods.filtering.iterated.intervals import Uncertainty
from jaxcal.methods.filtering.iterated.profiles import Quantity, Trace, trace_all
from jaxcal.numerics.checks import whole_number
from jaxcal.problem.problem import Problem
from jaxcal.problem.spec import ProblemSpec, spec_of
from jaxcal.problem.stochastic import StochasticProblem
from jaxcal.results.fit import Fit

_PARTICLES, _WANTED_SD, _MOST_SD = 250, 1.25, 2.0
_MOST_PROFILED = 4  # elements of one derived quantity
_NOTICEABLE, _MOST_ROUNDS = 0.5, 3


class IteratedFiltering(Method):
    """Maximum likelihood for a hidden Markov process, by IF2 (Ionides et al. 2015).

    Where the process has a gradient, optax finishes the search. Intervals come from profiles, and
    allow for their Monte Carlo error (Ionides et al. 2017). `diagnostics` holds `log_likelihood`
    and that error, `log_likelihood_stderr`.

    Args:
        particles: Of each filter. The default is 250, or more if the log likelihood is too noisy.
        starts: How many swarms search side by side, from points spread over the bounds.
        iterations: How often each swarm passes through the data.
    """

    _title: ClassVar[str] = "Iterated filtering"
    particles: int | None
    starts: int
    iterations: int

    def __init__(
        self, particles: int | None = None, *, starts: int = 8, iterations: int = 30
    ) -> None:
        self.particles = None if particles is None else whole_number("particles", particles, 10)
        self.starts = whole_number("starts", starts)
        self.iterations = whole_number("iterations", iterations, 5)

    def run(self, problem: Problem | StochasticProblem, *, seed: int, progress: bool | None) -> Fit:
        spec, rng = spec_of(problem).with_noise_settings(sampled=False), np.random.default_rng(seed)
        hidden, scale = HiddenProcess.of(spec, "IteratedFiltering"), Scale(spec.space)
        refuse_whole_numbers(self, spec, "moves it in small steps")
        refuse_random_effects("IteratedFiltering", spec, "jc.ParticleMCMC()")
        _ = spec.shapes  # a faulty derived quantity fails before the wait
        with filters_of(hidden.state_space(), scale, progress) as filters:
            filters.use(self.particles or _PARTICLES)
            sd = _WANTED_SD if self.particles is None else None
            optima = search(filters, rng, spec.space, self.starts, self.iterations, sd)
            smoother = Smoother(hidden, filters.particles)
            if np.isinf(optima[0].height.value):
                refuse_collapse(spec, smoother, scale.values(optima[0].swarm.centre))
            has_gradient = not why_no_gradient(filters.model, spec.space, [*spec.free])
            best, traces, is_best = _profile(filters, rng, spec, optima, has_gradient)
            own = [trace for name in spec.space.names for trace in traces[name]]
            sample = likely_positions(filters, rng, own, best.swarm.covariance)
            top = filters.replicated(rng, best.swarm.centre, 60)  # afresh, since `best` was chosen
        found = Uncertainty(spec, scale, best.swarm.centre, top, traces, sample, rng)
        facts = {
            "start_losses": tuple(-one.height.value for one in optima),
            "filter_particles": filters.particles,
            "finished_by_gradient": has_gradient,
        }
        return self._report(
            found, smoother, _doubts(spec, optima, is_best, top.sd), facts, progress
        )

    def _report(
        self,
        found: Uncertainty,
        smoother: Smoother,
        doubts: list[str],
        facts: dict[str, Any],
        progress: bool | None,
    ) -> Fit:
        problem, top, intervals = found.problem, found.top, found.intervals()
        estimate, draws = map(found.scale.values, (found.estimate, found.draws))
        states, of_filter = hidden_states(problem, smoother, estimate, draws, found.rng, progress)
        symptoms, instead = found.warnings() * (top.sd <= _MOST_SD), "jc.ParticleMCMC()"
        of_priors = prior_warnings(problem, found.near.point, intervals.covariance, instead)
        diagnostics = {
            "converged": not doubts,
            "log_likelihood": top.value,
            "log_likelihood_stderr": top.stderr,
            "log_likelihood_sd": top.sd,
            "aic": 2 * (len(estimate) - top.value),
            "loss": -top.value,
            "filter_ess": states.track.ess,
        }
        return Fit(
            method=self._title,
            problem=record_of(problem),
            uncertainty=intervals,
            predictors=states,
            warnings=[*of_filter, *doubts, *symptoms, *of_priors],
            diagnostics=diagnostics | facts | found.diagnostics(),
            plausible=found.plausible(),
        )


def _profile(
    filters: Filters, rng: Rng, problem: ProblemSpec, optima: list[Optimum], has_gradient: bool
) -> tuple[Optimum, dict[str, list[Trace]], bool]:
    """The best optimum, its profiles, and whether it is as high as they are.

    A higher point on a profile is taken instead. From a far higher one, all starts again.
    """
    start, others = optima[0].swarm, optima[1:]
    for _ in range(_MOST_ROUNDS):
        best = _finish(filters, rng, start, has_gradient)
        quantities = _quantities(problem, filters.scale, best.swarm)
        traces = trace_all(filters, rng, quantities, [best, *others])
        each = [trace for own in traces.values() for trace in own]
        heights = np.concatenate([trace.smoothed - trace.stderr for trace in each])
        highest = [stop for trace in each for stop in trace.stops][np.argmax(heights)]
        start = best.swarm._replace(centre=highest.swarm.centre)
        if heights.max() < best.height.value or filters.sd > _MOST_SD:
            return best, traces, True
        rival = Optimum(start, filters.replicated(rng, start.centre))
        if (gain := rival.height.value - best.height.value) < _NOTICEABLE:
            return rival if gain > 2 * rival.height.stderr else best, traces, True
        others = [best, *others]
    return rival, traces, False


def _finish(filters: Filters, rng: Rng, start: Swarm, has_gradient: bool) -> Optimum:
    """An ascent by gradients is kept unless it has lost height."""
    if has_gradient:
        ascent.prepare(filters)
    pair = filters.each(lambda rng, one: refined(filters, rng, one, (2, 8)), rng, [start] * 2)
    middle = Swarm.halfway(*pair)
    best = Optimum(middle, filters.replicated(rng, middle.centre))
    for other in [ascent.ascended(filters, rng, middle)] if has_gradient else ():
        height = filters.replicated(rng, other.centre)
        best = Optimum(other, height) if height.value > best.height.value else best
    return best


def _quantities(problem: ProblemSpec, scale: Scale, near: Swarm) -> list[Quantity]:
    """Those to profile: all but long derived arrays, and derived quantities with no gradient."""
    blocks = (problem.shapes[name] for name in problem.derived)
    derived = [name for one in blocks if one.size <= _MOST_PROFILED for name in one.elements()]
    quantities = (Quantity(problem, scale, name) for name in (*problem.space.names, *derived))
    return [one for one in quantities if np.any(one.normal(near.centre))]


def _doubts(problem: ProblemSpec, optima: list[Optimum], is_best: bool, sd: float) -> list[str]:
    cause = "only one start reached it" if is_best else "its profiles kept finding higher points"
    of_search = (
        f"The search may not have found the maximum in {problem.names}: {cause}. Raise starts and "
        "iterations, or narrow the bounds."
    )
    of_noise = (
        f"One filter's log-likelihood has an sd of {sd:.2g}, so the maximum and the intervals of "
        f"{problem.names} are rough. Raise particles, or give the noise more spread."
    )
    if sd > _MOST_SD:  # which explains all else
        return [of_noise]
    return [] if is_best and is_confirmed(optima) else [of_search]

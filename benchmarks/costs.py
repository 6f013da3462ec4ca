"""What each method costs, from a fresh process to a warm call, beside its peer."""

import contextlib
import importlib
import json
import statistics
import subprocess
import sys
import time
from functools import partial
from typing import NamedTuple

from measuring import (
    IS_QUICK,
    duration,
    peak_gigabytes,
    program,
    python,
    seconds,
    side_by_side,
    some,
    timed,
)


class Job(NamedTuple):
    label: str
    function: str  # with any arguments after the size
    size: int
    smaller: int  # growth is timed from this size to ten times it
    unit: str

    @property
    def is_own(self):
        return self.function.startswith("own")


class Stated(NamedTuple):
    label: str
    seconds: float


def abc(name):
    return Job(f"`{name}`", f"own_jobs.particles {name}", 50_000, 5000, "runs")


EXAMPLES = {
    "influenza": [
        Job("`LeastSquares`, one start", "own_jobs.least_squares", 14, 14, "rows"),
        Job("lmfit and SciPy", "peer_jobs.lmfit", 14, 14, "rows"),
        Job("`MaximumLikelihood`", "own_jobs.maximum_likelihood", 14, 14, "rows"),
    ],
    "counts-1": [Job("`L2`", "own_jobs.l2", 50, 50, "sites"), Stated("its authors' R code", 5.0)],
    "hetero-1": [
        Job("`DiscrepancyGP`", "own_jobs.discrepancy_gp", 8, 8, "sites"),
        Stated("HetCalibrate", 3.1),
    ],
    "linear-bias": [
        Job("`Bayes`", "own_jobs.bayes", 100, 10, "sites"),
        Job("plain numpyro", "peer_jobs.plain_numpyro", 100, 10, "sites"),
        Job("`PosteriorProjection`", "own_jobs.projection", 100, 100, "sites"),
        Job("the same, with BMARS", "own_jobs.projection BMARS", 100, 100, "sites"),
        Job("the same, with BART", "own_jobs.projection BART", 100, 100, "sites"),
        Stated("OCal, for an ESS of 820", 31),
        Job("`ProjectedCalibration`", "own_jobs.projected", 100, 100, "sites"),
    ],
    "random SIR": [
        abc("SequentialABC"),
        Job("pyABC", "peer_jobs.pyabc", 50_000, 5000, "runs"),
        *map(abc, ["RejectionABC", "PartialLeastSquaresABC", "ImportanceResampling", "IMIS"]),
    ],
    "normal": [
        Job("`QuasiLikelihood`", "own_jobs.quasi_likelihood", 1100, 1100, "runs"),
        Stated("qle", 48),
    ],
    "counts-3's table": [
        Job("`HetGP`", "own_jobs.emulator HetGP", 300, 30, "sites"),
        Job("hetgpy", "peer_jobs.hetgpy", 300, 30, "sites"),
        Job("`MRFA`", "own_jobs.emulator MRFA", 300, 30, "sites"),
    ],
    "sinusoid's table": [
        Job("`GP`, then `Bayes(None)`", "own_jobs.through_an_emulator", 49, 49, "runs"),
        Job("surmise", "peer_jobs.surmise", 49, 49, "runs"),
    ],
    "SEIR, N = 1,000": [
        Job("Gillespie", "own_jobs.epidemics", 2000, 2000, "paths"),
        Job("rebop", "peer_jobs.rebop", 2000, 2000, "paths"),
    ],
}


def prepare(job, size):
    function, *arguments = job.function.split()
    module, name = function.split(".")
    return getattr(importlib.import_module(module), name)(size, *arguments)


def covered(spans):
    """The length of their union: traces nest, and threads overlap."""
    total, reached = 0.0, 0.0
    for start, end in sorted(spans):
        total, reached = total + max(end - max(start, reached), 0.0), max(reached, end)
    return total


def first_call(run):
    """Its result, and how its time divides."""
    spans = []
    if "jax" in sys.modules:
        listen = sys.modules["jax"].monitoring.register_event_time_span_listener
        listen(lambda event, start, end, **_: spans.append((event, start, end)))
    result, first = timed(run)
    tracing = covered(span for event, *span in spans if "backend_compile" not in event)
    waiting = covered(span for _, *span in spans)
    parts = {"tracing": tracing, "compiling": waiting - tracing, "running": first - waiting}
    return result, {"first": first, **parts, "peak": peak_gigabytes()}


def warm(run, guess):
    return side_by_side([run], 5 if guess < 1 else 1)[0]


def measure(job, goes_on):
    """In the job's own process. It prints one line at its first answer, and one at its end."""
    with contextlib.redirect_stdout(sys.stderr):
        run, score = prepare(job, job.smaller if IS_QUICK else job.size)
        result, found = first_call(run)
    print(json.dumps(found), flush=True)
    with contextlib.redirect_stdout(sys.stderr):
        found = later_calls(job, run, found) | {"accuracy": score(result)} if goes_on else {}
    print(json.dumps(found), flush=True)


def later_calls(job, run, parts):
    times = {job.size: warm(run, parts["running"])}
    for size in {job.smaller, 10 * job.smaller} - {job.size}:
        other = prepare(job, size)[0]
        first = seconds(other)
        times[size] = warm(other, first - parts["tracing"] - parts["compiling"])
    return {"warm": times[job.size], "growth": times[10 * job.smaller] / times[job.smaller]}


def in_its_own_process(job, goes_on):
    """The whole process is the time to its first answer, and the time that it takes to exit."""
    start = time.perf_counter()
    command = program(f"from costs import *; measure({job!r}, {goes_on})")
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        found = json.loads(process.stdout.readline())
        answered = time.perf_counter() - start
        found |= json.loads(process.stdout.readline())
        leaving = seconds(process.wait)
    return found | {"whole": answered + leaving, "importing": answered - found["first"] + leaving}


def rows(example, job):
    """For the two tables. The job and the baseline take turns, since speed drifts."""
    baselines, runs = [], []
    for turn in range(3 if job.is_own and not IS_QUICK else 1):
        baselines.append(seconds(partial(python, "import diffrax")))
        runs.append(in_its_own_process(job, goes_on=turn == 0))
    baseline = statistics.median(baselines)
    found = runs[0] | sorted(runs, key=lambda run: run["whole"])[len(runs) // 2]
    parts = {
        name: duration(found[name]) for name in ("importing", "tracing", "compiling", "running")
    }
    parts |= {"over importing diffrax": f"{found['whole'] / baseline:.1f}"}
    return {
        "example": example,
        "job": job.label,
        "whole process": duration(found["whole"]),
        "first call": duration(found["first"]),
        "warm call": duration(found["warm"]),
        "GB": f"{found['peak']:.2f}",
        "ten times the size": f"× {found['growth']:.1f}, from {job.smaller:,} {job.unit}",
        "accuracy": found["accuracy"],
    }, {"job": job.label, **parts}


def methods():
    splits = []
    for example in some(EXAMPLES):
        for job in some(EXAMPLES[example]):
            if isinstance(job, Stated):
                yield {
                    "example": example,
                    "job": job.label,
                    "warm call": f"{job.seconds} s, stated",
                }
                continue
            row, split = rows(example, job)
            splits += [split] * job.is_own
            yield row
    for job in (job for jobs in EXAMPLES.values() for job in jobs if IS_QUICK):
        # pyABC forks, which is not safe beside JAX; and another study runs it.
        if isinstance(job, Job) and job.function.split()[-1] not in ("BART", "peer_jobs.pyabc"):
            run, score = prepare(job, min(job.smaller, 1000))
            yield {"job": job.label, "accuracy": score(run())}
    yield "The same whole processes, by part:"
    yield from splits

"""The five particle methods: accuracy against simulations spent, time, memory, and pyABC."""

import argparse
import json
import resource
import time
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import sbibm
from abc_peer import BOX, OBSERVED, SIZE, STEPS
from timing import python, seconds

import jaxcal as jc

METHODS = [
    jc.RejectionABC,
    jc.SequentialABC,
    jc.PartialLeastSquaresABC,
    jc.ImportanceResampling,
    jc.IMIS,
]


def epidemic(key, p):
    def step(state, key):
        (susceptible, infected), (first, second) = state, jax.random.split(key)
        risk = -jnp.expm1(-p["beta"] * infected / SIZE / STEPS)
        cases = jc.random.binomial(first, susceptible, risk)
        infected += cases - jc.random.binomial(second, infected, -jnp.expm1(-p["gamma"] / STEPS))
        return (susceptible - cases, infected), infected

    keys = jax.random.split(key, STEPS * len(OBSERVED))
    return jax.lax.scan(step, (SIZE - 1.0, 1.0), keys)[1][STEPS - 1 :: STEPS]


def counted(key, p):
    """Counts are seen with an error of sd 20, so that all five methods have one posterior."""
    path, error = jax.random.split(key)
    return epidemic(path, p) + 20 * jax.random.normal(error, OBSERVED.shape)


def log_likelihood(simulated, observed):
    return -jnp.sum((simulated - observed) ** 2) / (2 * 20**2)


EXACT = jc.models.sir().stochastic(np.arange(1, 15), observe="I", method="gillespie")
FLU = {
    "gillespie": jc.StochasticProblem(EXACT, OBSERVED, {**BOX, "N": SIZE, "I_init": 1}),
    "chain": jc.StochasticProblem(epidemic, OBSERVED, BOX),
}


def random_sir(with_likelihood):
    if with_likelihood:
        return jc.StochasticProblem(epidemic, OBSERVED, BOX, log_likelihood=log_likelihood)
    return jc.StochasticProblem(counted, OBSERVED, BOX)


def accuracy():
    exact = jc.calibrate(random_sir(True), jc.ImportanceResampling(4000, 2_000_000), seed=1)
    print(f"random SIR reference: {exact.diagnostics['ess']['beta']:.0f} effective draws")
    tasks = {
        "random SIR": lambda scored: (
            random_sir(scored),
            np.column_stack(list(exact.samples.values())),
        ),
        "sir": lambda scored: sbibm.sir(1),
        "two_moons": lambda scored: sbibm.two_moons(1, scored),
    }
    for task, make in tasks.items():
        for method in METHODS:
            (problem, reference), cells = make(method._needs_likelihood), []
            for budget in (20_000, 100_000 if task == "two_moons" else 200_000):
                start = time.perf_counter()
                fit = jc.calibrate(problem, method(max_simulations=budget))
                took = time.perf_counter() - start
                if task == "two_moons":
                    share = np.mean(fit.samples["theta1"] + fit.samples["theta2"] > 0)
                    error = f"{sbibm.classifier_score(fit, reference):.2f}, {share:.0%}"
                else:
                    error = "{:.2f}, {:.0%}".format(*sbibm.errors(fit, reference))
                cells += [error, f"{fit.diagnostics['simulations']:,}"]
            print(
                f"| {task} | `{method.__name__}` | {' | '.join(cells)} | {took:.1f} |", flush=True
            )


def peer():
    for model, problem in FLU.items():
        start = time.perf_counter()
        count, running, tolerance = json.loads(
            python(Path(__file__).with_name("abc_peer.py"), model)
        )
        middle = time.perf_counter()
        print(model, python(__file__, f"--model={model}", f"--tolerance={tolerance}"), end="")
        ours, theirs = time.perf_counter() - middle, middle - start
        print(f"  to {tolerance:.2f}: {ours:.1f} s against {theirs:.1f} s ({count:,} runs)")
        run = partial(jc.calibrate, problem, jc.SequentialABC(1000, 100_000, min_acceptance=0))
        rate, their_rate = (
            100_000 / np.median([seconds(run) for _ in range(4)][1:]),
            count / running,
        )
        print(
            f"  {rate:,.0f} runs a second against {their_rate:,.0f}: {rate / their_rate:.0f} times"
        )


def memory():
    problem = sbibm.two_moons(1)[0]
    for method in (jc.RejectionABC(1000, 10**7), jc.SequentialABC(20_000, 10**6)):
        took = seconds(lambda method=method: jc.calibrate(problem, method))
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
        print(f"{type(method).__name__}: {took:.0f} s, peak so far {peak:.2f} GB", flush=True)


STUDIES = {study.__name__: study for study in (memory, peer, accuracy)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=list(STUDIES), help=", ".join(STUDIES))
    parser.add_argument("--tolerance", type=float, help=argparse.SUPPRESS)
    parser.add_argument("--model", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.tolerance:
        found = jc.calibrate(
            FLU[arguments.model], jc.SequentialABC(tolerance=arguments.tolerance)
        ).diagnostics
        print(f"{found['simulations']:,} runs, stopped by {found['stopped_by']}")
    for name in () if arguments.tolerance else arguments.studies:
        STUDIES[name]()

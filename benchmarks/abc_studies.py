"""The five particle methods' accuracy against simulations spent, and their speed beside pyABC."""

import json
from functools import partial

import jax
import numpy as np
import sbibm
from job_data import ABC_BOX, BOYS, IN_BED
from measuring import duration, python, side_by_side, size, some, timed
from own_jobs import epidemic, log_likelihood

import jaxcal as jc

METHODS = [
    "RejectionABC",
    "SequentialABC",
    "PartialLeastSquaresABC",
    "ImportanceResampling",
    "IMIS",
]
EXACT = jc.models.sir().stochastic(np.arange(1, 15), observe="I", method="gillespie")
FLU = {
    "chain": jc.StochasticProblem(epidemic, IN_BED, ABC_BOX),
    "gillespie": jc.StochasticProblem(EXACT, IN_BED, {**ABC_BOX, "N": BOYS, "I_init": 1}),
}


def counted(key, p):
    """Counts are seen with an error of sd 20, so that all five methods have one posterior."""
    path, error = jax.random.split(key)
    return epidemic(path, p) + 20 * jax.random.normal(error, IN_BED.shape)


def random_sir(with_likelihood):
    if with_likelihood:
        return jc.StochasticProblem(epidemic, IN_BED, ABC_BOX, log_likelihood=log_likelihood)
    return jc.StochasticProblem(counted, IN_BED, ABC_BOX)


def error(task, fit, reference):
    if task != "two_moons":
        return "{:.2f}, {:.0%}".format(*sbibm.errors(fit, reference))
    share = np.mean(fit.samples["theta1"] + fit.samples["theta2"] > 0)
    return f"{sbibm.classifier_score(fit, reference):.2f}, {share:.0%}"


def accuracy():
    exact = jc.calibrate(
        random_sir(True), jc.ImportanceResampling(4000, size(2 * 10**6, 2000)), seed=1
    )
    exact = np.column_stack(list(exact.samples.values()))
    tasks = {
        "two_moons": lambda scored: sbibm.two_moons(1, scored),
        "sir": lambda scored: sbibm.sir(1),
        "random SIR": lambda scored: (random_sir(scored), exact),
    }
    for task, make in some(tasks.items()):
        for name in some(METHODS):
            problem, reference = make(name in METHODS[3:])
            row = {"task": task, "method": f"`{name}`"}
            for label, budget in some([("within 20,000", 20_000), ("within 100,000", 100_000)]):
                method = getattr(jc, name)(size(1000, 50), budget)
                fit, took = timed(partial(jc.calibrate, problem, method))
                row[label] = error(task, fit, reference)
            yield row | {"runs used": f"{fit.diagnostics['simulations']:,}", "time": duration(took)}


def reach(model, tolerance):
    fit = jc.calibrate(
        FLU[model], jc.SequentialABC(size(1000, 100), tolerance=tolerance, min_acceptance=0)
    )
    assert fit.diagnostics["stopped_by"] == "the tolerance"


def pyabc():
    for model, problem in some(FLU.items()):
        job = f"p.pyabc({size(50_000, 500)}, p.{model})[0]"
        code = f"import json, measuring, peer_jobs as p; print(json.dumps(measuring.timed({job})))"
        printed, theirs = timed(partial(python, code))
        (count, tolerance), running = json.loads(printed)
        ours = timed(partial(python, f"import abc_studies as a; a.reach({model!r}, {tolerance})"))[
            1
        ]
        run = partial(
            jc.calibrate, problem, jc.SequentialABC(1000, size(10**5, 500), min_acceptance=0)
        )
        rate = run().diagnostics["simulations"] / side_by_side([run], 3)[0]
        yield {
            "model": model,
            "runs a second, warm": f"{rate:,.0f}",
            "pyABC's": f"{count / running:,.0f}",
            "ratio": f"{rate * running / count:.0f}",
            "whole process, to pyABC's tolerance": duration(ours),
            "pyABC's process": f"{duration(theirs)}, {count:,} runs",
        }

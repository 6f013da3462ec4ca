"""pyABC on a random SIR model of `abc_studies.py`. It imports no JAX, and prints JSON."""

import json
import math
import random
import sys
import tempfile
import time

import numpy as np

# Four steps a day, in the boarding school of 763 boys.
STEPS, SIZE, BOX = 4, 763, {"beta": (0.5, 4.0), "gamma": (0.1, 1.0)}
OBSERVED = np.array([3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4.0])


def chain(p):
    susceptible, infected, path = SIZE - 1, 1, []
    recovery = -np.expm1(-p["gamma"] / STEPS)
    for _ in range(STEPS * len(OBSERVED)):
        cases = np.random.binomial(susceptible, -np.expm1(-p["beta"] * infected / SIZE / STEPS))
        susceptible, infected = (
            susceptible - cases,
            infected + cases - np.random.binomial(infected, recovery),
        )
        path.append(infected)
    return np.array(path[STEPS - 1 :: STEPS], float)


def gillespie(p):
    susceptible, infected, t, path = SIZE - 1, 1, 0.0, []
    beta, gamma = p["beta"] / SIZE, p["gamma"]
    while len(path) < len(OBSERVED):
        rate = (beta * susceptible + gamma) * infected
        t += random.expovariate(rate) if infected else math.inf
        while len(path) < len(OBSERVED) and t > len(path) + 1:
            path.append(infected)
        is_case = random.random() * (beta * susceptible + gamma) > gamma
        susceptible, infected = susceptible - is_case, infected + 2 * is_case - 1
    return np.array(path, float)


if __name__ == "__main__":
    import pyabc

    simulate = {"chain": chain, "gillespie": gillespie}[sys.argv[1]]

    # jaxcal's distance: each day's count in units of its standard deviation under the prior.
    draws = [{name: np.random.uniform(*ends) for name, ends in BOX.items()} for _ in range(2000)]
    scale = np.std([simulate(p) for p in draws], axis=0)
    abc = pyabc.ABCSMC(
        lambda p: {"y": simulate(p)},
        pyabc.Distribution(**{n: pyabc.RV("uniform", a, b - a) for n, (a, b) in BOX.items()}),
        lambda a, b: np.linalg.norm((a["y"] - b["y"]) / scale),
        population_size=1000,
        sampler=pyabc.MulticoreEvalParallelSampler(n_procs=2),
    )
    with tempfile.TemporaryDirectory() as folder:
        abc.new(f"sqlite:///{folder}/run.db", {"y": OBSERVED})
        start = time.perf_counter()
        history = abc.run(max_total_nr_simulations=50_000)
        seconds, last = time.perf_counter() - start, history.get_all_populations().iloc[-1]
        print(json.dumps([history.total_nr_simulations, seconds, last["epsilon"]]))

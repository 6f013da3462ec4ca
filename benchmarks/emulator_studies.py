"""Emulators of synthetic simulators: accuracy, time, memory, and calibration through them."""

import argparse
import resource
import time

import jax
import numpy as np
import pandas as pd
import synthetic
from timing import python, seconds

import jaxcal as jc

CASES = {"counts-1": synthetic.COUNTS_1, "counts-3": synthetic.COUNTS_3}
# Sites and replicates, as in Tables 1 and 2 of Sung and Hung (2020).
SIZES = {
    "counts-1": [(100, 50), (100, 100), (200, 50), (300, 50)],
    "counts-3": [(300, 50), (300, 100), (500, 5), (500, 50)],
}
COUNTERS = {
    name: lambda key, x, p, mean=case.simulator: jc.random.poisson(key, mean(x, p))
    for name, case in CASES.items()
}


def count_runs(name, sites, replicates, seed=0):
    case = CASES[name]
    options = {"domain": case.options["domain"], "runs": sites, "replicates": replicates}
    return jc.run_design(COUNTERS[name], case.parameters, seed=seed, **options)


def new_points(case, count=10_000):
    """x in the first column, then the parameters; and the true mean there."""
    low, high = np.array([case.options["domain"], *case.parameters.values()]).T
    points = np.random.default_rng(1).uniform(low, high, (count, len(low)))
    return points, at_points(case.simulator, case, points)


def at_points(simulator, case, points):
    def one(row):
        return simulator(row[:1], dict(zip(case.parameters, row[1:], strict=True)))[0]

    return np.asarray(jax.lax.map(one, points, batch_size=100))


def rmspe(emulator, case):
    points, truth = new_points(case)
    return np.sqrt(np.mean((at_points(emulator, case, points) - truth) ** 2))


def tables(_):
    for name, case in CASES.items():
        for sites, replicates in SIZES[name]:
            runs, row = count_runs(name, sites, replicates), []
            for kind in (jc.emulators.HetGP(), jc.emulators.MRFA(), jc.emulators.BART()):
                start = time.perf_counter()
                emulator = jc.emulate(runs, kind)
                took = time.perf_counter() - start
                row.append(f"{type(kind).__name__} {rmspe(emulator, case):.3f} in {took:.0f} s")
            print(f"{name}, {sites} x {replicates}: {'; '.join(row)}", flush=True)


def hetgpy(_):
    from hetgpy import hetGP

    case = CASES["counts-3"]
    points, truth = new_points(case)
    for seed in range(3):
        runs, peer = count_runs("counts-3", 300, 100, seed), hetGP()
        inputs = np.column_stack([runs.x, *runs.parameters.values()])
        first = seconds(lambda runs=runs: jc.emulate(runs, jc.emulators.HetGP()))
        start = time.perf_counter()
        emulator = jc.emulate(runs, jc.emulators.HetGP())
        middle = time.perf_counter()
        peer.mleHetGP(X=inputs, Z=runs.y.copy(), covtype="Matern5_2")
        ours, theirs = middle - start, time.perf_counter() - middle
        error = np.sqrt(np.mean((peer.predict(points)["mean"] - truth) ** 2))
        print(
            f"RMSPE {rmspe(emulator, case):.3f} against {error:.3f}; first {first:.1f} s, warm "
            f"{ours:.2f} s against {theirs:.1f} s: {theirs / ours:.1f} times as fast",
            flush=True,
        )


def coverage(replicates):
    """Each data set gets a fresh design and emulator, since their errors are part of the claim."""
    for name, sites in (("counts-1", 100), ("counts-3", 300)):
        case, rows = CASES[name], []
        for seed in range(replicates):
            emulator = jc.emulate(count_runs(name, sites, 100, seed), jc.emulators.HetGP())
            x, y = case.generate(np.random.default_rng(seed))
            problem = jc.Problem(emulator, x, y, case.parameters, **case.options)
            for method in (jc.L2(), jc.LeastSquares()):
                fit = jc.calibrate(problem, method)
                for parameter, true in case.truth.items():
                    low, high = fit.interval(parameter)
                    error, share = fit.estimate[parameter] - true, fit.diagnostics["emulator_share"]
                    label = type(method).__name__
                    rows.append((label, parameter, error**2, low <= true <= high, share[parameter]))
        table = pd.DataFrame(rows, columns=["method", "name", "mse", "coverage", "emulator_share"])
        print(f"{name}\n{table.groupby(['method', 'name']).mean().round(3)}", flush=True)


def memory(_):
    for kind in ("GP", "HetGP", "BART", "MRFA"):
        print(python(__file__, f"--large-table={kind}"), end="", flush=True)


def large_table(kind):
    runs = jc.run_design(synthetic.galaxy, synthetic.GALAXY_BOX, x=synthetic.GALAXY_SITES, runs=476)
    start = time.perf_counter()
    emulator = jc.emulate(runs, getattr(jc.emulators, kind)())
    took, peak = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    error = emulator.holdout["relative_error"].max()
    print(f"{kind}: {took:.0f} s, {peak / 1e6:.2f} GB, worst relative error {error:.1e}")


STUDIES = {study.__name__: study for study in (tables, hetgpy, coverage, memory)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=list(STUDIES), help=", ".join(STUDIES))
    parser.add_argument("--replicates", type=int, default=200)
    parser.add_argument("--large-table", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.large_table:
        large_table(arguments.large_table)
    for study in () if arguments.large_table else arguments.studies:
        STUDIES[study](arguments.replicates)

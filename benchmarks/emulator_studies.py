"""Emulators of synthetic simulators: accuracy, memory, and calibration through them."""

import json

import jax
import numpy as np
import pandas as pd
import synthetic
from measuring import duration, joined, peak_gigabytes, python, size, some, timed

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


def tables():
    for name, case in some(CASES.items()):
        for sites, replicates in some(SIZES[name]):
            runs, row = count_runs(name, sites, replicates), {}
            for kind in some(["HetGP", "MRFA", "BART"]):
                row[kind] = f"{rmspe(jc.emulate(runs, getattr(jc.emulators, kind)()), case):.3f}"
            yield {"simulator": name, "sites × replicates": f"{sites} × {replicates}", **row}


def coverage():
    """Each data set gets a fresh design and emulator, since their errors are part of the claim."""
    for name, sites in some([("counts-1", 100), ("counts-3", 300)]):
        case, rows = CASES[name], []
        for seed in range(size(100, 1)):
            emulator = jc.emulate(count_runs(name, sites, 100, seed), jc.emulators.HetGP())
            x, y = case.generate(np.random.default_rng(seed))
            problem = jc.Problem(emulator, x, y, case.parameters, **case.options)
            for label, method in {
                "L2": jc.L2(smoother="data"),
                "least squares": jc.LeastSquares(),
            }.items():
                fit = jc.calibrate(problem, method)
                for parameter, true in case.truth.items():
                    low, high = fit.interval(parameter)
                    square = (fit.estimate[parameter] - true) ** 2
                    rows.append((label, parameter, square, low <= true <= high))
        table = pd.DataFrame(rows, columns=["method", "name", "MSE", "coverage"])
        for label, own in table.groupby("method"):
            means = own.groupby("name").mean(numeric_only=True)
            yield {
                "simulator": name,
                "method": label,
                **{n: joined(means[n], ".3f") for n in means},
            }


def memory():
    for kind in some(["GP", "BART", "MRFA"]):
        yield json.loads(python(f"import emulator_studies; emulator_studies.large_table({kind!r})"))


def large_table(kind):
    box, x = synthetic.GALAXY_BOX, synthetic.GALAXY_SITES
    runs = jc.run_design(synthetic.galaxy, box, x=x, runs=size(476, 20))
    emulator, took = timed(lambda: jc.emulate(runs, getattr(jc.emulators, kind)()))
    row = {"emulator": kind, "first call": duration(took), "GB": f"{peak_gigabytes():.2f}"}
    print(
        json.dumps(
            row | {"worst relative error": f"{emulator.holdout['relative_error'].max():.2g}"}
        )
    )

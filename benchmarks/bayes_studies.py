"""Replicate studies of the samplers on synthetic data, after Chakraborty et al.'s Tables 1 to 4.

Each fit keeps 1,000 draws from two chains, to save time.
"""

import argparse
import time
import warnings
from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import sbibm
import synthetic

import jaxcal as jc

SHORT = {"draws": 1000, "chains": 2}
KERNELS = {"1/2": jc.kernels.Matern12(), "3/2": jc.kernels.Matern32(), "5/2": None}
QUICK = {
    **{
        f"GP {order}": jc.PosteriorProjection(jc.priors.GP(kernel=kernel), **SHORT)
        for order, kernel in KERNELS.items()
    },
    "projected": jc.ProjectedCalibration(1000),
}
SLOW = {
    "BART": jc.PosteriorProjection(jc.priors.BART(), **SHORT),
    "BMARS": jc.PosteriorProjection(jc.priors.BMARS(), **SHORT),
    "orthogonal": jc.Bayes(warmup=100, draws=600, chains=2),
    "scaled": jc.Bayes("scaled", warmup=100, draws=600, chains=2),
}


def one_output(k):
    case = synthetic.TWO_OUTPUT
    return replace(
        case,
        simulator=lambda x, p: case.simulator(x, p)[:, k],
        reality=lambda x: case.reality(x)[:, k],
        scatter=synthetic.gaussian,
        truth={"theta": (3.56528, 3.57246)[k]},
    )


def emulated_sinusoid():
    """Table 4: the simulator is known only on a 7 by 7 grid, through BART."""
    case = synthetic.SINUSOID
    axes = [np.linspace(0, 1, 100), *(np.linspace(*ends, 7) for ends in case.parameters.values())]
    x, *columns = (axis.ravel() for axis in np.meshgrid(*axes))
    p = dict(zip(case.parameters, columns, strict=True))
    return replace(
        case, simulator=jc.emulate(jc.Runs(x, p, case.simulator(x, p)), jc.emulators.BART())
    )


STUDIES = {
    "linear-bias": (lambda: synthetic.LINEAR_BIAS, [*QUICK, *SLOW]),
    "sinusoid": (lambda: synthetic.SINUSOID, [*QUICK, "BART", "orthogonal"]),
    "friedman": (lambda: synthetic.FRIEDMAN, [*list(QUICK)[:3], "BART", "BMARS", "orthogonal"]),
    "emulated": (emulated_sinusoid, ["GP 5/2", "BART"]),
    "two-output": (lambda: synthetic.TWO_OUTPUT, ["GP 5/2", "projected", "BART"]),
    "second-output": (lambda: one_output(1), ["GP 5/2"]),
    "uneven-sites": (lambda: synthetic.UNEVEN_SITES, ["GP 5/2", "projected"]),
    "counts-3": (lambda: synthetic.COUNTS_3, ["projected"]),
}


def study(case, method, replicates):
    problem, rows, start = case.problem(), [], time.perf_counter()
    for seed in range(replicates):
        fit = jc.calibrate(
            problem.with_data(*case.generate(np.random.default_rng(seed))), method, seed=seed
        )
        for name, true in case.truth.items():
            low, high = fit.interval(name)
            error = fit.estimate[name] - true
            rows.append((name, error, fit.stderr[name], low <= true <= high, bool(fit.warnings)))
    groups = pd.DataFrame(rows, columns=["name", "error", "sd", "covered", "warned"]).groupby(
        "name"
    )
    return (
        "; ".join(
            f"{name}: RMSE {np.sqrt(np.mean(rows.error**2)):.3g}, sd {rows.sd.mean():.3g} "
            f"({rows.sd.min():.2g} to {rows.sd.max():.2g}), coverage {rows.covered.mean():.3f}"
            for name, rows in groups
        )
        + f"; warned {np.mean([row[-1] for row in rows]):.2f}; {time.perf_counter() - start:.0f} s"
    )


def stand_in():
    """A synthetic stand-in for the Schwarzschild application: its shape, not its physics."""
    x, box, rng = synthetic.GALAXY_SITES, synthetic.GALAXY_BOX, np.random.default_rng(0)
    emulator = jc.emulate(jc.run_design(synthetic.galaxy, box, x=x, runs=476))
    exact = np.asarray(synthetic.galaxy(x, {"mass": 2.0, "core": 1.1, "flattening": 0.7}))
    sizes = exact.std(axis=0)
    reality = exact + 0.1 * sizes * np.cos(3 * x[:, :1] + 2 * x[:, 1:] + np.arange(4))
    noise = rng.multivariate_normal(np.zeros(4), 0.7 * np.eye(4) + 0.3, len(x))
    options = {"domain": "design", "output_weights": sizes**-2}
    target = jc.calibrate(
        jc.Problem(synthetic.galaxy, x, reality, box, **options), jc.LeastSquares()
    )
    problem = jc.Problem(emulator, x, reality + 0.1 * sizes * noise, box, **options)
    start = time.perf_counter()
    print(jc.calibrate(problem, jc.PosteriorProjection(jc.priors.BART())))
    print(
        f"{time.perf_counter() - start:.0f} s; the target is",
        [round(target.estimate[n], 3) for n in box],
    )


def sir():
    for number in (1, 2):
        problem, reference = sbibm.sir(number)
        shift, spread = sbibm.errors(jc.calibrate(problem, jc.Bayes(None)), reference)
        print(f"sbibm sir {number}: means within {shift:.3f} sd, sds within {spread:.1%}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    names = [*STUDIES, "stand-in", "sir"]
    parser.add_argument("studies", nargs="*", default=names, help=", ".join(names))
    parser.add_argument("--replicates", type=int, default=200, help="a quarter for slow methods")
    parser.add_argument("--methods", nargs="*", default=[*QUICK, *SLOW])
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in arguments.studies:
        if name not in STUDIES:
            {"stand-in": stand_in, "sir": sir}[name]()
            continue
        case = STUDIES[name][0]()
        for label in filter(arguments.methods.__contains__, STUDIES[name][1]):
            count = arguments.replicates // (4 if label in SLOW else 1)
            print(f"{name}, {label}: {study(case, (QUICK | SLOW)[label], count)}", flush=True)
            jax.clear_caches()

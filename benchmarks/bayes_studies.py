"""Replicate studies of the samplers on synthetic data, after Chakraborty et al.'s Tables 1 to 4.

Each fit keeps at most 1,000 draws, from two chains, to save time.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
import sbibm
import synthetic
from measuring import joined, size, some

import jaxcal as jc

SHORT = {"draws": 1000, "chains": 2}
KERNELS = {"1/2": jc.kernels.Matern12(), "3/2": jc.kernels.Matern32(), "5/2": None}
METHODS = {
    **{
        f"GP {order}": jc.PosteriorProjection(jc.priors.GP(kernel=kernel), **SHORT)
        for order, kernel in KERNELS.items()
    },
    "projected": jc.ProjectedCalibration(1000, smoother="data"),
    "BART": jc.PosteriorProjection(jc.priors.BART(), **SHORT),
    "BMARS": jc.PosteriorProjection(jc.priors.BMARS(), **SHORT),
    "orthogonal": jc.Bayes(warmup=100, draws=600, chains=2),
    "scaled": jc.Bayes("scaled", warmup=100, draws=600, chains=2),
}
FULL = ("GP 5/2", "projected")  # these get 200 data sets, and the rest 50
GPS = list(METHODS)[:3]


def one_output(k):
    case = synthetic.TWO_OUTPUT
    return replace(
        case,
        simulator=lambda x, p: case.simulator(x, p)[:, k],
        reality=lambda x: case.reality(x)[:, k],
        scatter=synthetic.gaussian,
        truth={"theta": (3.56528, 3.57246)[k]},
    )


def emulated_sinusoid(kind):
    """Table 4: the simulator is known only on a 7 by 7 grid, through an emulator."""
    case = synthetic.SINUSOID
    axes = [np.linspace(0, 1, 100), *(np.linspace(*ends, 7) for ends in case.parameters.values())]
    x, *columns = (axis.ravel() for axis in np.meshgrid(*axes))
    p = dict(zip(case.parameters, columns, strict=True))
    return replace(case, simulator=jc.emulate(jc.Runs(x, p, case.simulator(x, p)), kind()))


STUDIES = {
    "linear-bias": (lambda: synthetic.LINEAR_BIAS, list(METHODS)),
    "sinusoid": (lambda: synthetic.SINUSOID, [*GPS, "projected", "BART"]),
    "friedman": (lambda: synthetic.FRIEDMAN, [*GPS, "BART", "BMARS"]),
    "through BART": (lambda: emulated_sinusoid(jc.emulators.BART), ["GP 5/2", "BART"]),
    "through GP": (lambda: emulated_sinusoid(jc.emulators.GP), ["GP 5/2"]),
    "two-output": (lambda: synthetic.TWO_OUTPUT, ["GP 5/2", "projected", "BART"]),
    "second-output": (lambda: one_output(1), ["GP 5/2"]),
    "uneven-sites": (lambda: synthetic.UNEVEN_SITES, ["GP 5/2", "projected"]),
    "counts-3": (lambda: synthetic.COUNTS_3, ["projected"]),
}


def study(case, method, replicates):
    problem, rows = case.problem(), []
    for seed in range(replicates):
        data = case.generate(np.random.default_rng(seed))
        fit = jc.calibrate(problem.with_data(*data), method, seed=seed)
        for name, true in case.truth.items():
            low, high = fit.interval(name)
            rows.append(
                (name, (fit.estimate[name] - true) ** 2, fit.stderr[name], low <= true <= high)
            )
    means = pd.DataFrame(rows, columns=["name", "square", "sd", "covered"]).groupby("name").mean()
    return {
        "data sets": replicates,
        "RMSE": joined(means["square"] ** 0.5),
        "posterior sd": joined(means["sd"]),
        "coverage": joined(means["covered"], ".3f"),
    }


def studies(names, most=200):
    for name in some(names):
        make, labels = STUDIES[name]
        case = make()
        for label in some(labels):
            found = study(case, METHODS[label], size(most if label in FULL else 50, 1))
            yield {"problem": name, "sampler": label, **found}


def linear_bias():
    return studies(["linear-bias"])


def sinusoid():
    return studies(["sinusoid"])


def emulated():
    return studies(["through BART", "through GP"], most=50)


def many_inputs():
    return studies(["friedman"])


def two_outputs():
    return studies(["two-output"])


def other_data():
    return studies(["second-output", "uneven-sites", "counts-3"], most=50)


def stand_in():
    """A synthetic stand-in for the Schwarzschild application: its shape, not its physics."""
    x, box, rng = synthetic.GALAXY_SITES, synthetic.GALAXY_BOX, np.random.default_rng(0)
    emulator = jc.emulate(jc.run_design(synthetic.galaxy, box, x=x, runs=size(476, 20)))
    exact = np.asarray(synthetic.galaxy(x, {"mass": 2.0, "core": 1.1, "flattening": 0.7}))
    sizes = exact.std(axis=0)
    reality = exact + 0.1 * sizes * np.cos(3 * x[:, :1] + 2 * x[:, 1:] + np.arange(4))
    noise = rng.multivariate_normal(np.zeros(4), 0.7 * np.eye(4) + 0.3, len(x))
    options = {"domain": "design", "output_weights": sizes**-2}
    target = jc.estimate(
        jc.Problem(synthetic.galaxy, x, reality, box, **options), jc.LeastSquares()
    )
    problem = jc.Problem(emulator, x, reality + 0.1 * sizes * noise, box, **options)
    fit = jc.calibrate(problem, size(jc.PosteriorProjection(jc.priors.BART()), METHODS["GP 5/2"]))
    for name in box:
        yield {
            "parameter": name,
            "θ*": f"{target[name]:.3f}",
            "posterior mean": f"{fit.estimate[name]:.3f}",
            "95% interval": "{:.3f} to {:.3f}".format(*fit.interval(name)),
            "R-hat": f"{fit.diagnostics['rhat'][name]:.3f}",
        }


def sir():
    for number in some([1, 2]):
        problem, reference = sbibm.sir(number)
        fit = jc.calibrate(problem, jc.Bayes(None, size(2000, 100)))
        shift, spread = sbibm.errors(fit, reference)
        yield {
            "observation": number,
            "means within": f"{shift:.3f} sd",
            "sds within": f"{spread:.1%}",
        }

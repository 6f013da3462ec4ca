"""The four discrepancy GPs and weighted least squares on synthetic data with varying noise.

The predictive score is that of Gneiting and Raftery (2007, equation 27), averaged over the domain
and over the true distribution of a new observation. Higher is better.
"""

import argparse
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import synthetic
from scipy.stats import qmc

import jaxcal as jc

METHODS = {
    "weighted least squares": jc.LeastSquares("replicates"),
    "plain, constant": jc.DiscrepancyGP(False, False, test_noise=False),
    "orthogonal, constant": jc.DiscrepancyGP(True, False, test_noise=False),
    "plain, varying": jc.DiscrepancyGP(False, True, test_noise=False),
    "orthogonal, varying": jc.DiscrepancyGP(True, True, test_noise=False),
}
LINE, SQUARE = np.linspace(0, 2 * np.pi, 101), qmc.Sobol(2, rng=1).random(256)


def fits_of(case, method, replicates):
    problem, rng = case.problem(), np.random.default_rng(0)
    problems = {k: problem.with_data(*case.generate(rng)) for k in range(replicates)}
    fits = jc.calibrate_many(problems, method)
    if fits.errors:
        raise next(iter(fits.errors.values()))
    return fits.values()


def scores(case, fit, x, true_sd):
    prediction = fit.predict(x)
    squares, variance = (
        (prediction.mean - case.reality(x)) ** 2,
        prediction.sd**2 + prediction.noise_sd**2,
    )
    with warnings.catch_warnings(action="ignore"):  # an irregular fit's region counts as it is
        joint = fit.region().contains(case.truth)
    for name, true in case.truth.items():
        low, high = fit.interval(name)
        yield {
            "name": name,
            "bias": fit.estimate[name] - true,
            "rmse": (fit.estimate[name] - true) ** 2,
            "coverage": low <= true <= high,
            "joint coverage": joint,
            "prediction error": np.sqrt(np.mean(squares)),
            "score": -np.mean((squares + true_sd**2) / variance + np.log(variance)),
            "warned": bool(fit.warnings),
        }


def comparison(case, x, true_sd, replicates, methods):
    tables = {}
    for label in methods:
        fits = fits_of(case, METHODS[label], replicates)
        rows = pd.DataFrame([row for fit in fits for row in scores(case, fit, x, true_sd)])
        table = rows.groupby("name").mean()
        # The median score: a single overconfident fit can swamp the mean.
        tables[label] = table.assign(rmse=table["rmse"] ** 0.5, score=rows["score"].median())
    return pd.concat(tables).round(3).to_string()


def rejections(replicates):
    single = replace(synthetic.CONSTANT_1, sites=lambda rng: np.linspace(0, 2 * np.pi, 40))
    cases = {
        "constant noise": synthetic.CONSTANT_1,
        "constant noise, no replicates": single,
        "hetero-1": synthetic.HETERO_1,
        "hetero-1, no replicates": replace(single, scatter=synthetic.HETERO_1.scatter),
    }
    for label, case in cases.items():
        fits = fits_of(case, jc.DiscrepancyGP(), replicates)
        rate = np.mean([fit.diagnostics["heteroscedasticity_p"] <= 0.05 for fit in fits])
        lows, highs = np.transpose([fit.interval("theta") for fit in fits])
        coverage = np.mean((lows <= case.truth["theta"]) & (case.truth["theta"] <= highs))
        print(f"{label}: the test rejects {rate:.3f}; coverage {coverage:.3f}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["hetero-1", "hetero-3", "test"])
    parser.add_argument("--replicates", type=int, default=300)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    given = parser.parse_args()
    rest = (given.replicates, given.methods)
    if given.study == "hetero-1":
        print(comparison(synthetic.HETERO_1, LINE, synthetic.hetero_1_sd(LINE), *rest))
    elif given.study == "hetero-3":
        for per_site in (2, 5, 10):
            table = comparison(
                synthetic.hetero_3(per_site), SQUARE, synthetic.hetero_3_sd(SQUARE), *rest
            )
            print(f"\n{per_site} replicates a site\n{table}", flush=True)
    else:
        rejections(given.replicates)

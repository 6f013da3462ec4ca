"""The four discrepancy GPs and weighted least squares on synthetic data with varying noise.

The predictive score is that of Gneiting and Raftery (2007, equation 27), averaged over the domain
and over the true distribution of a new observation. Higher is better.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
import synthetic
from measuring import joined, size, some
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


def fits_of(case, method):
    problem, rng = case.problem(), np.random.default_rng(0)
    problems = {k: problem.with_data(*case.generate(rng)) for k in range(size(300, 2))}
    fits = jc.calibrate_many(problems, method)
    if fits.errors:
        raise next(iter(fits.errors.values()))
    return fits.values()


def scores(case, fit, x, true_sd):
    prediction = fit.predict(x)
    squares = (prediction.mean - case.reality(x)) ** 2
    variance = prediction.sd**2 + prediction.noise_sd**2
    for name, true in case.truth.items():
        low, high = fit.interval(name)
        yield {
            "name": name,
            "bias": fit.estimate[name] - true,
            "rmse": (fit.estimate[name] - true) ** 2,
            "coverage": low <= true <= high,
            "prediction error": np.sqrt(np.mean(squares)),
            "score": -np.mean((squares + true_sd**2) / variance + np.log(variance)),
        }


def comparison(case, x, true_sd):
    for label, method in some(METHODS.items()):
        rows = pd.DataFrame(
            [r for fit in fits_of(case, method) for r in scores(case, fit, x, true_sd)]
        )
        table = rows.groupby("name").mean()
        yield {
            "method": label,
            "bias": joined(table["bias"], ".3f"),
            "RMSE": joined(table["rmse"] ** 0.5, ".3f"),
            "coverage": joined(table["coverage"], ".2f"),
            "prediction error": f"{rows['prediction error'].mean():.3f}",
            # The median: a single overconfident fit can swamp the mean.
            "score": f"{rows['score'].median():.2f}",
        }


def hetero_1():
    yield from comparison(synthetic.HETERO_1, LINE, synthetic.hetero_1_sd(LINE))


def hetero_3():
    for count in some([2, 5, 10]):
        for row in comparison(synthetic.hetero_3(count), SQUARE, synthetic.hetero_3_sd(SQUARE)):
            yield {"replicates": count, **row}


def rejections():
    for label, case in some(
        {"constant, sd 0.5": synthetic.CONSTANT_1, "hetero-1's": synthetic.HETERO_1}.items()
    ):
        single = replace(case, sites=lambda rng: np.linspace(0, 2 * np.pi, 40))
        row = {"noise": label}
        for design, one in some({"8 sites × 5": case, "40 sites × 1": single}.items()):
            p_values = [
                fit.diagnostics["heteroscedasticity_p"] for fit in fits_of(one, jc.DiscrepancyGP())
            ]
            row[design] = f"{np.mean(np.array(p_values) <= 0.05):.3f}"
        yield row

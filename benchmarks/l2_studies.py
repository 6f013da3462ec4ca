"""Replicate studies of L2 against least squares, on synthetic data."""

import synthetic
from measuring import joined, size, some

import jaxcal as jc

CASES = {
    "counts-1": synthetic.COUNTS_1,
    "counts-3": synthetic.COUNTS_3,
    "linear-bias": synthetic.LINEAR_BIAS,
    "uneven-sites": synthetic.UNEVEN_SITES,
    "overdispersed": synthetic.OVERDISPERSED,
    "sparse-overdispersed": synthetic.SPARSE_OVERDISPERSED,
    "weak-slope": synthetic.WEAK_SLOPE,
    "weak-wave": synthetic.WEAK_WAVE,
    "rare-counts": synthetic.RARE_COUNTS,
    "two-output": synthetic.TWO_OUTPUT,
}


def against_least_squares():
    for name in some(CASES):
        case, methods = CASES[name], {"L2": jc.L2(), "least squares": jc.LeastSquares()}
        table = jc.replicate_study(
            case.problem(),
            methods,
            truth=case.truth,
            generate=case.generate,
            replicates=size(300, 2),
        )
        yield {
            "problem": name,
            **{f"{label} RMSE": joined(table["rmse"][label]) for label in methods},
            **{f"{label} coverage": joined(table["coverage"][label], ".2f") for label in methods},
        }

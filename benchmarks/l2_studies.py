"""Replicate studies of L2 against least squares, on synthetic data."""

import argparse

import synthetic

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

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES), help=", ".join(CASES))
    parser.add_argument("--replicates", type=int, default=300)
    arguments = parser.parse_args()
    for name in arguments.cases:
        case = CASES[name]
        table = jc.replicate_study(
            case.problem(),
            [jc.L2(), jc.LeastSquares()],
            truth=case.truth,
            generate=case.generate,
            replicates=arguments.replicates,
        )
        table.insert(1, "mse", table["rmse"] ** 2)
        print(f"\n{name}\n{table.round(4).to_string()}", flush=True)

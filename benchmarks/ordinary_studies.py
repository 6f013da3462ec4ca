"""The default method on synthetic data like users', with only the options that state the data."""

from functools import partial

import easy
import numpy as np
import ordinary
import synthetic
import unseen
from measuring import duration, joined, peak_gigabytes, side_by_side, size, some

import jaxcal as jc


def study(case, **methods):
    options = {"truth": case.truth, "generate": case.generate, "replicates": size(300, 2)}
    return jc.replicate_study(case.problem(), {"L2": jc.L2(), **methods}, **options)


def row(name, table):
    own = table.loc["L2"]
    return {
        "problem": name,
        "parameters": ", ".join(own.index),
        "coverage": joined(own["coverage"], ".3f"),
        "median width": joined(own["width"]),
        "warn": f"{own['warned'].iloc[0]:.2f}",
    }


def against_likelihood(cases):
    for name in some(cases):
        table = study(cases[name], ML=jc.MaximumLikelihood())
        ratios = table["width"]["L2"] / table["width"]["ML"]
        yield row(name, table) | {"over maximum likelihood's": joined(ratios, ".2f")}


def sound():
    return against_likelihood(ordinary.SOUND)


def fast():
    return against_likelihood({"fast oscillation": ordinary.FAST}) if size(True, False) else []


def unsound():
    for name in some(ordinary.UNSOUND):
        table = study(ordinary.UNSOUND[name], LS=jc.LeastSquares())
        yield row(name, table) | {"least squares' coverage": joined(table["coverage"]["LS"], ".2f")}


def remedies():
    cases = {
        "running totals": (ordinary.TOTALS, "jc.noise.Cumulative"),
        "outliers": (ordinary.OUTLIERS, "jc.noise.StudentT"),
        "12 subjects": (ordinary.SUBJECTS, "groups="),
    }
    for name in some(cases):
        (case, remedy), streams = cases[name], np.random.default_rng(0).spawn(size(300, 2))
        problem = case.problem()
        fits = (jc.calibrate(problem.with_data(*case.generate(rng))) for rng in streams)
        share = np.mean([any(remedy in warning for warning in fit.warnings) for fit in fits])
        yield {
            "given as plain data": name,
            "remedy": f"`{remedy}`",
            "fits that name it": f"{share:.2f}",
        }


def other_problems():
    for name in some(unseen.CASES):
        yield row(name, study(unseen.CASES[name]))


def speed():
    """The papers' smoother gets `serial=False`, which spares it the check of its residuals."""
    makers = {
        "a decay at 100 points": ordinary.DECAY.problem,
        "counts-1": synthetic.COUNTS_1.problem,
        "influenza": lambda **options: easy.influenza(),
        "linear-bias at 10,000 sites": ordinary.even_bias(10_000).problem,
    }
    for name in some(makers):
        default = partial(jc.calibrate, makers[name]())
        papers = partial(jc.calibrate, makers[name](serial=False), jc.L2(smoother="data"))
        default()
        gigabytes = peak_gigabytes()
        papers()
        new, old = side_by_side([default, papers], 1 if "10,000" in name else 21)
        times = {"default": duration(new), '`smoother="data"`': duration(old)}
        yield {"fit": name, **times, "ratio": f"{new / old:.2f}", "peak GB": f"{gigabytes:.2f}"}

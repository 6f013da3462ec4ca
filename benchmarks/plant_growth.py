"""Relative growth rates of Arabidopsis, beside those of Sung, Barber and Walker (2022)."""

import argparse
from pathlib import Path

import jax.numpy as jnp
import pandas as pd

import jaxcal as jc

# The paper's 95% intervals.
PUBLISHED = {
    ("ambient", "Glyk"): (0.1512, 0.1668),
    ("ambient", "PLGG"): (0.1515, 0.1647),
    ("ambient", "WT"): (0.1697, 0.1864),
    ("high", "Glyk"): (0.1947, 0.2308),
    ("high", "PLGG"): (0.2364, 0.2493),
    ("high", "WT"): (0.2197, 0.2394),
}


def exponential(day, p):
    return jnp.exp(p["rate"] * day)


def fits():
    problems = {
        group: jc.Problem(exponential, rows["day"], rows["area"], {"rate": (0, 1)})
        for group, rows in jc.datasets.plant_growth().groupby(["co2", "genotype"])
    }
    return jc.calibrate_many(problems, jc.DiscrepancyGP())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path(__file__).parent / "output")
    folder = parser.parse_args().out
    folder.mkdir(parents=True, exist_ok=True)
    rows = {}
    for group, fit in fits().items():
        p_value = fit.diagnostics["heteroscedasticity_p"]
        rows[group] = {**fit.summary().loc["rate"], "published": PUBLISHED[group], "p": p_value}
        fit.plot().savefig(folder / "plant_{}_{}.png".format(*group), dpi=90)
        for warning in fit.warnings:
            print(group, warning)
    print(pd.DataFrame.from_dict(rows, orient="index").round(4).to_string())

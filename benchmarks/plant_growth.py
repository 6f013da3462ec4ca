"""Relative growth rates of Arabidopsis, beside those of Sung, Barber and Walker (2022)."""

import jax.numpy as jnp
from measuring import figure_path, some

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
        for group, rows in some(jc.datasets.plant_growth().groupby(["co2", "genotype"]))
    }
    return jc.calibrate_many(problems, jc.DiscrepancyGP())


def rates():
    for group, fit in fits().items():
        fit.plot().savefig(figure_path("plant_{}_{}.png".format(*group)), dpi=90)
        yield {
            "CO2": group[0],
            "genotype": group[1],
            "rate": f"{fit.estimate['rate']:.4f}",
            "95% interval": "{:.3f} to {:.3f}".format(*fit.interval("rate")),
            "published interval": "{} to {}".format(*PUBLISHED[group]),
            "p of constant noise": fit.diagnostics["heteroscedasticity_p"],
        }

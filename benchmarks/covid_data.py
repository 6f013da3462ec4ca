"""The data and bounds of the COVID-19 study. It imports no JAX, so the SciPy peer can share it."""

from measuring import size

import jaxcal as jc

FIRST, LAST = "2020-03-01", "2020-06-15"
BOUNDS = {
    "beta": (0.01, 2),
    "kappa": (1 / 14, 1 / 2),
    "gamma": (1 / 30, 1 / 2),
    "I_init": (1, 1e5),
    "E_init": (1, 1e6),
}


def countries():
    """The 20 countries with most confirmed cases on the last day, and each one's rows."""
    table = jc.datasets.covid19()
    table = table[table["date"].between(FIRST, LAST)]
    largest = table[table["date"] == LAST].nlargest(size(20, 1), "confirmed")["country"]
    return {country: table[table["country"] == country] for country in largest}

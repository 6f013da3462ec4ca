"""Data sets that ship in the package."""

from importlib import resources

import pandas as pd


def boarding_school() -> pd.DataFrame:
    """Influenza in an English boarding school of 763 boys, 1978: `day`, `in_bed`."""
    return _read("boarding_school.csv", "British Medical Journal, 4 March 1978")


def baltimore_1918() -> pd.DataFrame:
    """New influenza cases in Baltimore, 1918: `day`, `cases`."""
    return _read(
        "flu1918.csv",
        "Frost and Sydenstricker (1919), Public Health Reports 34; "
        "as tabulated in the R package EpiEstim",
    )


def sars_2003() -> pd.DataFrame:
    """New SARS cases in Hong Kong, 2003: `day`, `cases`."""
    return _read(
        "sars2003.csv",
        "Cori et al. (2009), PLoS Computational Biology 5(8); as tabulated in the R package "
        "EpiEstim",
    )


def redwood() -> pd.DataFrame:
    """The positions of 62 redwood seedlings, in the window [0, 1] × [−1, 0]: `x`, `y`."""
    return _read(
        "redwood.csv", "Strauss (1975) and Ripley (1977), as in the R package spatstat.data"
    )


def _read(name: str, source: str) -> pd.DataFrame:
    with (resources.files("jaxcal.datasets") / "files" / name).open("rb") as file:
        table = pd.read_csv(file)
    table.attrs["source"] = source
    return table

import re
import sys

import pandas as pd
import pytest
from click.testing import CliRunner
from processes import fresh_python

import jaxcal as jc
from jaxcal.cli.main import main


def test_demo(tmp_path, influenza):
    result = CliRunner().invoke(main, ["demo", "--out", str(tmp_path / "new")])
    assert str(jc.calibrate(influenza)) in result.output
    assert (tmp_path / "new" / "jaxcal-demo.png").read_bytes().startswith(b"\x89PNG")


def test_importing_is_light_and_keeps_the_users_flags():
    program = (
        "import jaxcal.cli.main, os, sys; print('jax' in sys.modules, os.environ.get('XLA_FLAGS'))"
    )
    assert re.match("False --own --xla_backend_extra", fresh_python(program, XLA_FLAGS="--own"))
    assert fresh_python(program, JAXCAL_XLA_FLAGS="0") == "False None"


@pytest.mark.parametrize("imports", ["jax, jaxcal", "jaxcal, jax"])
def test_float64_is_on(imports):
    assert fresh_python(f"import {imports}; print(jax.config.jax_enable_x64)") == "True"


def test_float32_lands_near_float64():
    import single_precision

    names = ["L2", "LeastSquares", "MaximumLikelihood", "DiscrepancyGP", "QuasiLikelihood"]
    for row in single_precision.against_float64(names):
        assert float(row["shift, in standard errors"]) < 0.2, row
        # A simulated stderr has a Monte Carlo sd of 5%, and each precision draws its own numbers.
        limit = 3 * 5 * 2**0.5 if "Quasi" in row["method or emulator"] else 5
        assert float(row["change in stderr"].strip("%")) < limit, row
        assert row["further warnings"] == 0, row


def test_covid_fits_match_scipy_and_own_up_to_their_ridges(reference_data):
    import covid

    fits = jc.calibrate_many(covid.problems(), jc.LeastSquares())
    best = pd.read_csv(
        reference_data / "reference" / "covid_least_squares.csv", index_col="country"
    )
    assert list(fits) == list(best.index)
    for country, fit in fits.items():
        assert fit.diagnostics["rmse"] < 1.005 * best["rmse"][country]
        assert fit.diagnostics["on_bound"]
    low, high = fits["India"].interval("R0")
    assert low < 1.25 < 3.4 < high
    assert fits["India"].diagnostics["ridges"]


@pytest.mark.parametrize("module", ["priors", "emulators"])
def test_a_missing_extra_is_named(monkeypatch, module):
    monkeypatch.setitem(sys.modules, "bartz.mcmcstep", None)
    with pytest.raises(ImportError, match=r"extra \[bart\]"):
        getattr(jc, module).BART()

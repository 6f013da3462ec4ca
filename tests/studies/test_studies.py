import numpy as np
import pandas as pd
import pytest
from curves import BOX, X, line, line_problem, noisy

import jaxcal as jc

LS = jc.LeastSquares()


def test_calibrate_many_equals_separate_fits_and_keeps_what_succeeded():
    problems = {("site", k): line_problem().with_data(y=noisy(k * X, seed=k)) for k in range(5)}
    broken = jc.Problem(line, X, X, {"a": (0, 1)})
    with pytest.warns(RuntimeWarning, match="'broken' failed.*'b'"):
        fits = jc.calibrate_many({"broken": broken, **problems}, LS)
    assert list(fits) == list(problems)
    assert list(fits.errors) == ["broken"]
    for label, problem in problems.items():
        assert fits[label].estimate == jc.calibrate(problem, LS).estimate
    assert fits.summary()["estimate"][("site", 3), "b"] == fits["site", 3].estimate["b"]
    with pytest.raises(ValueError, match="'b'"):
        jc.calibrate_many({"broken": broken}, LS)


def test_compare_labels_its_methods():
    table = jc.compare(line_problem(), [LS, jc.LeastSquares(X), jc.L2()])
    assert list(table.index.unique("method")) == ["LeastSquares 1", "LeastSquares 2", "L2"]
    pd.testing.assert_frame_equal(
        table.loc["L2"].iloc[:, :4], jc.calibrate(line_problem()).summary()
    )


def test_replicate_study_matches_linear_theory():
    count = 400
    problem = line_problem(noise=jc.noise.Gaussian(0.3), derived={"twice": lambda p: 2 * p["b"]})
    methods = {"classical": jc.LeastSquares(covariance="classical")}
    table = jc.replicate_study(
        problem, methods, truth={"a": 1, "b": 2}, replicates=count, level=0.8
    )
    row, sd = table.loc["classical", "b"], 0.3 / np.sqrt(30 * X.var())
    assert abs(row["bias"]) < 3 * sd / np.sqrt(count)
    assert row["rmse"] == pytest.approx(sd, rel=3 / np.sqrt(2 * count))
    assert row["coverage"] == pytest.approx(0.8, abs=3 * np.sqrt(0.16 / count))
    assert row["width"] == pytest.approx(2 * 1.28155 * sd, rel=1e-4)
    assert table.loc["classical", "twice"]["rmse"] == pytest.approx(2 * row["rmse"])


def test_replicate_study_is_seeded_and_counts_failures():
    def generate(rng):
        return X, np.where(np.arange(30) < rng.choice([1, 30]), rng.normal(X), np.nan)

    def study():
        with pytest.warns(RuntimeWarning, match="fewer observations"):
            return jc.replicate_study(
                line_problem(), [LS], truth={"b": 1}, generate=generate, replicates=12
            )

    pd.testing.assert_frame_equal(study(), study())
    assert 0 < study()["failed"].item() < 12


def test_replicate_study_needs_a_way_to_make_data():
    with pytest.raises(ValueError, match="known noise level"):
        jc.replicate_study(jc.Problem(line, X, X, BOX), [LS], truth={"a": 0, "b": 1})

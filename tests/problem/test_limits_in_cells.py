"""Values of y such as "<0.1" are censored."""

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats

import jaxcal as jc

X = np.array([1.0, 2, 3, 4])


def problem(y, noise):
    return jc.Problem(lambda x, p: p["a"] * x, X, y, {"a": (0, 1)}, noise=noise)


def log_likelihood(stated):
    return float(jc.log_density(stated)({"a": 0.9}))  # the prior's density is 1


def test_each_cell_has_its_own_limit():
    law = stats.norm(0.9 * X, 0.5)
    expected = law.logcdf(1)[0] + law.logpdf(0.7)[1] + law.logcdf(2.5)[2] + law.logsf(3)[3]
    stated = problem(["<1", "0.7", "≤ 2.5", ">3"], jc.noise.Gaussian(0.5))
    assert log_likelihood(stated) == pytest.approx(expected)


def test_a_count_below_five_is_at_most_four():
    law = stats.poisson(0.9 * X)
    expected = law.logcdf(4)[0] + law.logcdf(2)[1] + law.logpmf(3)[2] + law.logsf(6)[3]
    assert log_likelihood(problem(["<5", "<=2", 3, ">6"], "poisson")) == pytest.approx(expected)
    with pytest.raises(ValueError, match="Write each limit with <="):
        problem(["<5", 7, 8, 9], lambda mean, p: dist.Poisson(mean))


def test_a_shared_limit_holds_for_every_row_and_stated_ones_stay():
    noise = problem(
        pd.Series(["<1", "2", None, "<1"]), jc.noise.Censored("lognormal", upper=9)
    ).noise
    assert isinstance(noise, jc.noise.Censored)
    assert (np.shape(noise.lower), np.unique(noise.lower), np.unique(noise.upper)) == ((1,), 1, 9)


def test_other_data_bring_their_own_limits():
    noise, other = jc.noise.Gaussian(0.5), ["0.5", "2", ">3", "4"]
    changed = problem(["<1", "2", "3", "4"], noise).with_data(y=other)
    assert log_likelihood(changed) == log_likelihood(problem(other, noise))


def test_other_words_are_still_refused():
    with pytest.raises(ValueError, match="y is 'BLQ' in row 1"):
        problem(["<1", "BLQ", "3", "4"], "gaussian")

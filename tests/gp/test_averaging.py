"""The residual smoother's algebra, against dense matrices."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, special, stats

from jaxcal.gp.averaging import GivenShift, Mixture
from jaxcal.gp.variance_function import VarianceFunction
from jaxcal.numerics import designs
from jaxcal.numerics.spacing import Warp
from jaxcal.observations.dependence import Errors, Series, read_groups
from jaxcal.results.covariance import matched_covariance

SEEDS = st.integers(0, 2**16)


@given(SEEDS, st.booleans())
def test_the_filter_whitens_the_dense_covariance(seed, is_grouped):
    rng = np.random.default_rng(seed)
    x, labels = rng.integers(0, 15, 20) * 0.3, np.arange(20) % (3 if is_grouped else 1)
    series = Series.of(x[:, None], read_groups(labels, 20) if is_grouped else None, True, 15, False)
    x, labels, loading = x[series.order], labels[series.order], rng.uniform(0, 3, 20)
    gaps = np.diff(x)[(np.diff(labels) == 0) & (np.diff(x) > 0)]
    process = np.exp(-np.abs(x - x[:, None]) / np.median(gaps) / 2.5) * (labels == labels[:, None])
    dense, columns = np.eye(20) + loading * process * loading[:, None], rng.normal(size=(20, 3))
    errors = Errors.of(series.decays(np.array([2.5])), loading[:, None])
    first, before = errors.whiten(columns[:8])
    white = np.vstack([first[0], errors.whiten(columns[8:], 8, before)[0][0]])
    np.testing.assert_allclose(
        white, np.linalg.solve(np.linalg.cholesky(dense), columns), atol=1e-9
    )
    np.testing.assert_allclose(errors.colour(columns)[0], dense @ columns, atol=1e-9)
    assert errors.log_determinant()[0] == pytest.approx(np.linalg.slogdet(dense)[1])
    correlation = dense / np.sqrt(np.outer(np.diag(dense), np.diag(dense)))
    assert errors.design_effect(np.ones(20), 1)[0] == pytest.approx(correlation.sum() / 20)


@pytest.mark.parametrize("is_traced", [False, True])
def test_components_are_generalised_least_squares_weighed_by_restricted_likelihood(is_traced):
    rng, sds = np.random.default_rng(0), np.array([0, 0.3, 2])
    features, gradient, z = rng.normal(size=(12, 4)), rng.normal(size=(12, 2)), rng.normal(size=12)
    columns = np.column_stack([features, gradient, z])

    def average(gram):
        own = GivenShift.of(gram, np.eye(6, 4), sds, 2)
        logs, flat = -own.log_determinant[None] / 2, np.zeros((3, 3))
        mixture = Mixture.of(own.squares[None], logs, flat, 10, (0, np.inf))
        spread = mixture.summed_covariance(0, own, np.array([[0, 1.0, 0]]))
        return mixture.weights.ravel(), mixture.coefficients(0, own)[0], spread

    weights, means, spread = (jax.jit(average) if is_traced else average)(
        (columns.T @ columns)[None]
    )
    logs = []
    for sd, mean in zip(sds, means, strict=True):
        inverse = np.linalg.inv(np.eye(12) + sd**2 * features @ features.T)
        information = gradient.T @ inverse @ gradient
        shift = np.linalg.solve(information, gradient.T @ inverse @ z)
        gaps = z - gradient @ shift
        np.testing.assert_allclose(mean, [*sd**2 * features.T @ inverse @ gaps, *shift], atol=1e-9)
        determinants = np.linalg.slogdet(inverse)[1] - np.linalg.slogdet(information)[1]
        logs.append(determinants / 2 - 5 * np.log(gaps @ inverse @ gaps))
    np.testing.assert_allclose(weights, special.softmax(logs), rtol=1e-8)
    precision = columns[:, :6].T @ columns[:, :6] + np.diag([0.3**-2] * 4 + [0, 0])
    np.testing.assert_allclose(spread, np.linalg.inv(precision), atol=1e-9)


def test_a_trace_keeps_its_digits_with_more_features_than_rows():
    columns = np.random.default_rng(0).normal(size=(8, 15))

    def squares(gram):
        return GivenShift.of(gram, np.eye(14, 12), np.array([3e3]), 2).squares[0, 0]

    features, rest = columns[:, :12], columns[:, 12:]
    exact = rest.T @ np.linalg.solve(np.eye(8) + 9e6 * features @ features.T, rest)
    np.testing.assert_allclose(jax.jit(squares)((columns.T @ columns)[None]), exact, rtol=1e-3)


def test_a_matched_covariance_has_the_mixtures_interval():
    weights, sds, means = np.array([0.9, 0.1]), np.array([1.0, 5.0]), np.array([0.2, -1.8])

    def outside(end):
        return weights @ (stats.norm.cdf(-end, means, sds) + stats.norm.sf(end, means, sds)) - 0.05

    matched = matched_covariance(weights, sds[:, None, None] ** 2, means[:, None])
    assert 1.959964 * matched.item() ** 0.5 == pytest.approx(optimize.brentq(outside, 0, 20), 1e-5)


@pytest.mark.parametrize("slope", [0, 2])
def test_the_variance_function_finds_a_power_of_the_mean(slope):
    trend, none = np.linspace(-1, 1, 2000), np.zeros((2000, 1))
    squares = np.exp(slope * trend) * np.random.default_rng(0).chisquare(1, 2000)
    found = VarianceFunction.of(squares, np.ones(2000), trend, none, VarianceFunction.start(none))
    error = np.sqrt(2 / 2000) / trend.std()
    assert np.polyfit(trend, np.log(found.factors), 1)[0] == pytest.approx(slope, abs=3 * error)
    assert (found.chance > 0.5) == (slope > 0)


@given(SEEDS)
def test_panels_integrate_polynomials_wherever_the_sites_are(seed):
    nodes, weights = designs.panels(64, np.random.default_rng(seed).normal(0.5, 0.5, 9) ** 3)
    assert weights @ nodes**7 == pytest.approx(1 / 8)


@pytest.mark.parametrize(
    ("x", "is_log"),
    [
        (np.logspace(-3, 3, 9), True),
        (np.array([0, 0.1, 0.3, 1, 3, 10, 30]), True),
        (np.arange(1.0, 1000), False),
        (np.random.default_rng(0).beta(1, 2, 200), False),
        (np.logspace(0, 1, 9), False),
        (np.logspace(-3, 3, 9) - 1, False),
    ],
)
def test_log_spacing_is_recognised(x, is_log):
    warp = Warp.of(x)
    assert warp.is_log.tolist() == [is_log]
    np.testing.assert_allclose(warp.inverse(warp(x)).ravel(), x, atol=1e-12)

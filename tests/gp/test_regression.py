import jax
import numpy as np
import pytest
from scipy import stats

from jaxcal.gp import low_rank
from jaxcal.gp.regression import Regression, data_covariance, normal_loss

X, NEW = np.linspace(0, 1, 7), np.array([-0.1, 0.4, 0.75])
Y = np.column_stack([np.sin(5 * X), X**2])


def kernel(a, b):
    return np.exp(-8 * (a[:, None] - b) ** 2)


COVARIANCE = kernel(X, X) + np.diag(0.05 + X / 10)


def dense_leave_one_out(i):
    rest = np.arange(len(X)) != i
    gain = np.linalg.solve(COVARIANCE[np.ix_(rest, rest)], COVARIANCE[rest, i])
    return Y[i] - gain @ Y[rest], 1 / (COVARIANCE[i, i] - gain @ COVARIANCE[rest, i])


@pytest.mark.parametrize("inverted", [False, True])
@pytest.mark.parametrize("traced", [False, True])
def test_exact_regression_is_the_dense_one(traced, inverted, compilations):
    def ours(covariance, cross, y):
        fit = Regression.of(covariance, y, inverted)
        return (
            fit.mean(cross),
            fit.variance(cross, 1.0),
            fit.covariance(cross, kernel(NEW, NEW)),
            fit.covariance(cross, kernel(NEW, NEW[:2]), cross[:, :2]),
            *fit.leave_one_out(),
            fit.precision(),
            Regression.of(covariance, y[:, 0], inverted).loss(y[:, 0]),
        )

    with compilations() as names:
        found = (jax.jit(ours) if traced else ours)(COVARIANCE, kernel(X, NEW), Y)
    assert len(names) == traced

    gain = np.linalg.solve(COVARIANCE, kernel(X, NEW)).T
    posterior = kernel(NEW, NEW) - gain @ kernel(X, NEW)
    expected = (
        gain @ Y,
        np.diag(posterior),
        posterior,
        posterior[:, :2],
        *zip(*map(dense_leave_one_out, range(len(X))), strict=True),
        np.linalg.inv(COVARIANCE),
        -stats.multivariate_normal(cov=COVARIANCE).logpdf(Y[:, 0]) - len(X) * np.log(2 * np.pi) / 2,
    )
    for one, other in zip(found, expected, strict=True):
        np.testing.assert_allclose(one, other, atol=1e-12)


def test_unobserved_data_drop_out_of_the_density_and_its_gradient():
    seen = np.arange(len(X)) != 2

    def ours(noise):
        return normal_loss(data_covariance(kernel(X, X), noise, seen, 0.0), seen * Y[:, 0])

    def dense(noise):
        covariance = kernel(X[seen], X[seen]) + noise * np.eye(6)
        density = jax.scipy.stats.multivariate_normal.logpdf(Y[seen, 0], np.zeros(6), covariance)
        return -density - 3 * np.log(2 * np.pi)

    np.testing.assert_allclose(*(jax.jit(jax.value_and_grad(f))(0.1) for f in (ours, dense)))


def test_low_rank_regression_is_the_exact_one_with_that_prior():
    features, weights = np.vander(X, 3), 1 + X
    prior, root = features @ features.T, low_rank.precision_root(features, weights)
    exact = Regression.of(prior + np.diag(1 / weights), Y)
    variance = exact.variance(prior, np.diag(prior))
    np.testing.assert_allclose(low_rank.variance(root, features), variance)
    assert low_rank.effective_dof(root) == pytest.approx(np.trace(prior @ exact.precision()))

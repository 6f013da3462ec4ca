import jax
import numpy as np
import pytest
from curves import X, growth, line, noisy, two_lines
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

import jaxcal as jc
from jaxcal.kernels import Matern52, Orthogonal

KERNEL, P = Matern52(0.5), {"a": 0.3, "b": 0.8}


def test_it_is_plumlees_formula():
    kernel = Orthogonal(KERNEL, growth, P, (0, 2), nodes=40)
    z = kernel.nodes
    weighted = (kernel.weights * np.exp(0.3 + 0.8 * z))[:, None] * np.c_[np.ones(40), z]
    h = KERNEL(X, z) @ weighted
    expected = KERNEL(X) - h @ np.linalg.solve(weighted.T @ KERNEL(z) @ weighted, h.T)
    np.testing.assert_allclose(kernel(X), expected, atol=1e-9)
    np.testing.assert_allclose(kernel(X[:3], X), expected[:3], atol=1e-9)


@given(a=st.floats(-20, 20), b=st.floats(-3, 3), scale=st.floats(0.2, 2))
def test_draws_are_orthogonal_to_the_gradient(a, b, scale):
    grid = (np.arange(400) + 0.5) / 200  # not the kernel's own nodes
    sizes, axes = np.linalg.eigh(
        Orthogonal(Matern52(scale), growth, {"a": a, "b": b}, (0, 2))(grid)
    )
    assert sizes[0] > -1e-9
    draws = axes * np.sqrt(np.maximum(sizes, 0)) @ np.random.default_rng(0).normal(size=(400, 5))
    gradient = np.exp(b * grid) * np.array([np.ones(400), grid])
    cosines = (
        gradient @ draws / np.outer(np.linalg.norm(gradient, axis=1), np.linalg.norm(draws, axis=0))
    )
    assert np.max(np.abs(cosines)) < 2e-3


def test_zero_and_collinear_gradients_add_no_constraint():
    def redundant(x, p):
        return (p["a"] + 1e9 * p["b"]) * x + 0 * p["c"]

    alone = Orthogonal(KERNEL, line, {"b": 1}, (0, 2), fixed={"a": 0})(X)
    np.testing.assert_allclose(
        Orthogonal(KERNEL, redundant, P | {"c": 1}, (0, 2))(X), alone, atol=1e-8
    )
    np.testing.assert_allclose(
        Orthogonal(KERNEL, redundant, {"c": 1}, (0, 2), fixed=P)(X), KERNEL(X)
    )


@pytest.mark.parametrize("simulator", [growth, two_lines])
@pytest.mark.parametrize("orthogonal", [False, True])
def test_the_reduced_likelihood_is_the_dense_one(simulator, orthogonal):
    x = np.random.default_rng(0).choice(X[::4], 25)
    y = noisy(simulator(x, P), sd=0.5)
    y[x == x[0]] = y.flat[7] = np.nan

    def noise_sd(x):
        return 0.1 + x

    if orthogonal:
        loss = jc.objectives.orthogonal_gp(P, simulator, x, y, KERNEL, 1.5, noise_sd, (0, 2))
        prior = Orthogonal(KERNEL, simulator, P, (0, 2))(x)
    else:
        loss = jc.objectives.gp(P, simulator, x, y, KERNEL, 1.5, noise_sd)
        prior = np.kron(np.eye(y.ndim), KERNEL(x))
    covariance = 1.5**2 * np.asarray(prior) + np.diag(np.tile(noise_sd(x) ** 2, y.ndim))
    gaps = np.asarray(y - simulator(x, P)).T.ravel()
    seen = ~np.isnan(gaps)
    dense = stats.multivariate_normal(cov=covariance[np.ix_(seen, seen)]).logpdf(gaps[seen])
    assert loss == pytest.approx(-dense, rel=1e-9)


def test_the_likelihoods_gradient_follows_the_kernel_too():
    y = noisy(3 + np.sin(3 * X))

    def loss(v):
        p, kernel = {"a": v[0], "b": v[1]}, Matern52(v[2])
        return jc.objectives.orthogonal_gp(p, growth, X, y, kernel, v[3], v[4], (0, 2))

    at = np.array([1.1, -0.2, 0.5, 0.8, 0.3])
    np.testing.assert_allclose(
        jax.jit(jax.grad(loss))(at), optimize.approx_fprime(at, loss, 1e-7), rtol=1e-3
    )

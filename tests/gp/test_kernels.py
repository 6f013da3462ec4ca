import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import spatial, special

from jaxcal.kernels import Gaussian, Matern12, Matern32, Matern52

KERNELS = [Matern12, Matern32, Matern52, Gaussian]


@pytest.mark.parametrize(("kernel", "nu"), [(Matern12, 0.5), (Matern32, 1.5), (Matern52, 2.5)])
def test_matern_matches_the_bessel_form(kernel, nu):
    a, b = np.random.default_rng(0).normal(size=(2, 6, 2))
    s = np.sqrt(2 * nu) * spatial.distance.cdist(a / [0.5, 2], b / [0.5, 2])
    expected = 2 ** (1 - nu) / special.gamma(nu) * s**nu * special.kv(nu, s)
    np.testing.assert_allclose(kernel([0.5, 2])(a, b), expected, rtol=1e-10)


def test_gaussian():
    np.testing.assert_allclose(Gaussian(2)([0, 2], [0]), [[1], [np.exp(-0.5)]])


@pytest.mark.parametrize("kernel", KERNELS)
@given(x=arrays(float, (6, 2), elements=st.floats(-5, 5)), scale=st.floats(0.01, 100))
def test_matrices_are_correlations(kernel, x, scale):
    matrix = np.asarray(kernel(scale)(x))
    assert np.all(np.diag(matrix) == 1)
    assert np.array_equal(matrix, matrix.T)
    assert np.linalg.eigvalsh(matrix)[0] > -1e-12


@pytest.mark.parametrize(("kernel", "bend"), list(zip(KERNELS, [0, -3, -5 / 3, -1], strict=True)))
def test_derivatives_at_distance_zero(kernel, bend):
    def correlation(x, scale):
        return kernel(scale)(x[None], np.zeros(1))[0, 0]

    zero = jax.numpy.zeros(())
    assert jax.grad(correlation, (0, 1))(zero, 1.0) == (0, 0)
    assert jax.grad(jax.grad(correlation))(zero, 1.0) == pytest.approx(bend)


def test_bad_length_scales():
    with pytest.raises(ValueError, match="positive"):
        Matern52(0)
    with pytest.raises(ValueError, match="one per input"):
        Matern52([1, 2, 3])(np.zeros((4, 2)))

"""The linear-time likelihood against the dense one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcal as jc
from jaxcal.gp import semiseparable
from jaxcal.methods.bayesian.bayes.gp_likelihood import GPLikelihood
from jaxcal.problem.spec import spec_of


def two_curves(x, p):
    return jnp.stack([p["a"] * jnp.sin(p["b"] * x), p["a"] + p["b"] * x], axis=1)


@pytest.mark.parametrize(
    ("kind", "kernel"),
    [
        ("orthogonal", jc.kernels.Matern52()),
        ("scaled", jc.kernels.Matern32()),
        ("gp", jc.kernels.Matern12(0.7)),
    ],
)
def test_with_replicates_missing_values_and_nearly_equal_sites(kind, kernel, monkeypatch):
    rng = np.random.default_rng(0)
    sites = np.append(rng.uniform(0, 3, 44), [1.0, 1.0 + 1e-9])
    x = rng.permutation(np.append(sites, sites[:9]))
    y = rng.normal(np.column_stack([np.cos(x), x**2]), 0.3)
    y[rng.random(y.shape) < 0.2] = np.nan
    problem = jc.Problem(two_curves, x, y, {"a": (0, 3), "b": (0, 3)})
    sampled, likelihood = GPLikelihood.of(spec_of(problem), kind, kernel, None)
    values = rng.uniform(0.2, 1.5, (6, len(sampled.space.names)))

    def each():
        density = jax.value_and_grad(lambda at: likelihood(sampled.space.point(at), at))
        return jax.jit(lambda: jax.lax.map(density, values))()

    assert semiseparable.is_quicker(kernel, sites)
    quick = each()
    monkeypatch.setattr(semiseparable, "is_quicker", lambda *_: False)
    for found, dense in zip(quick, each(), strict=True):
        np.testing.assert_allclose(found, dense, rtol=1e-7, atol=1e-7)


def test_it_is_not_taken_where_it_would_be_wrong():
    assert not semiseparable.is_quicker(jc.kernels.Gaussian(), np.zeros(100))
    assert not semiseparable.is_quicker(jc.kernels.Matern52(), np.zeros((100, 2)))

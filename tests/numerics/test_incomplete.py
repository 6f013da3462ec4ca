"""The incomplete gamma and beta functions' derivatives, against differences of SciPy's."""

import jax
import numpy as np
import pytest
from scipy import special

from jaxcal.numerics.tracing import trace


@pytest.mark.parametrize(
    ("name", "at"),
    [("gammainc", [2.5, 3.0]), ("gammaincc", [40, 35.0]), ("betainc", [2, 0.5, 0.7])],
)
def test_a_traced_function_has_first_and_second_derivatives(name, at):
    at, exact = np.array(at), getattr(special, name)
    function = trace(lambda v: getattr(jax.scipy.special, name)(*v), at)
    direction = np.linspace(1, 0.2, len(at))

    def first(step):
        return jax.jvp(lambda step: function(at + step * direction), (step,), (1.0,))[1]

    found = jax.jit(lambda: jax.jvp(first, (0.0,), (1.0,)))()
    low, middle, high = (exact(*at + step * direction) for step in (-1e-3, 0, 1e-3))
    np.testing.assert_allclose(found, [(high - low) / 2e-3, (high - 2 * middle + low) / 1e-6], 1e-4)

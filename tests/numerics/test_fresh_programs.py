"""Whatever the user changes, the next fit sees it; and if nothing changed, nothing compiles."""

import pickle
import types

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from curves import X
from hypothesis import given
from hypothesis import strategies as st

import jaxcal as jc
from jaxcal.numerics.tracing import trace

LS = jc.LeastSquares()


class Scale(eqx.Module):
    n: jax.Array


def slope_of(simulator, method=LS):
    return jc.calibrate(jc.Problem(simulator, X, 6 * X, {"a": (0, 20)}), method).estimate["a"]


def jitted(n):
    return jax.jit(lambda x: x * jnp.mean(np.full(3, n)))


# How to make a thing that holds n, and how to read it.
HOLDERS = {
    "dict": (lambda n: {"n": n}, lambda c, x: c["n"] * x),
    "tuple": (lambda n: (n, 0), lambda c, x: c[0] * x),
    "frame": (lambda n: pd.DataFrame({"n": [n]}), lambda c, x: x * c["n"].to_numpy()),
    "module": (lambda n: Scale(jnp.array(n)), lambda c, x: c.n * x),
    "attribute": (lambda n: types.SimpleNamespace(n=n), lambda c, x: c.n * x),
    "jitted helper": (jitted, lambda c, x: c(x)),
    "callback": (
        lambda n: lambda x: np.asarray(x) * n,
        lambda c, x: jax.pure_callback(c, x, x, vmap_method="sequential"),
    ),
}


@pytest.mark.parametrize("kind", HOLDERS)
def test_a_rebound_variable_gives_the_new_answer(kind, compilations):
    make, read = HOLDERS[kind]

    def simulator(x, p):
        return p["a"] * read(held, x)

    for n in (1.0, 2.0):
        held = make(n)
        assert slope_of(simulator) == pytest.approx(6 / n)
    held = make(2.0)
    with compilations() as names:
        assert slope_of(simulator) == pytest.approx(3)
    assert names == []


@pytest.mark.parametrize("kind", [np.float64, np.float32, np.int64])
def test_a_table_changed_in_place_is_an_argument_and_the_old_fit_keeps_its_own(kind, compilations):
    table = np.ones(4, kind)
    problem = jc.Problem(lambda x, p: p["a"] * x * jnp.mean(table), X, 6 * X, {"a": (0, 20)})
    first = jc.calibrate(problem, LS)
    table[:] = 2
    with compilations() as names:
        assert jc.calibrate(problem, LS).estimate["a"] == pytest.approx(3)
    assert names == []
    assert first.predict([1.0]).mean == pytest.approx(6)


def test_an_equal_function_defined_again_compiles_nothing(compilations):
    def stated():
        return jc.ODE(lambda t, y, p: p["a"] * jax.nn.softplus(9.0 + 0 * y) / 9, lambda p: 0.0)

    slope_of(stated())
    with compilations() as names:
        assert slope_of(stated()) == pytest.approx(6, rel=1e-3)
    assert names == []


def test_every_part_of_a_dynamic_model_is_read_again():
    c = {}
    ode = jc.ODE(
        lambda t, y, p: c["rate"], lambda p: c["start"], observe=lambda y, p: c["gain"] * y
    )
    model = jc.Compartments([(None, "A", lambda t, s, p: c["rate"])], lambda p: {"A": c["start"]})
    random = model.stochastic([2.0], lambda s, p: c["gain"] * s["A"])
    for rate, start, gain in [(1e4, 0, 1), (2e4, 0, 1), (2e4, 3e4, 1), (2e4, 3e4, 5)]:
        c.update(rate=rate, start=start, gain=gain)
        assert ode([2.0], {}) == pytest.approx(gain * (start + 2 * rate))
        assert model.ode()([2.0], {}) == pytest.approx(start + 2 * rate)
        assert random(jax.random.key(0), {}) == pytest.approx(gain * (start + 2 * rate), rel=0.03)


def test_a_changed_derivative_rule_is_seen():
    @jax.custom_jvp
    def identity(a):
        return a

    identity.defjvp(lambda primals, tangents: (primals[0], claimed[0] * tangents[0]))

    def simulator(x, p):
        return identity(p["a"]) * x

    for claimed in ([1.0], [2.0]):
        gradient = jax.grad(jc.objectives.least_squares)({"a": 1.0}, simulator, X, 0 * X)
        assert gradient["a"] == pytest.approx(2 * claimed[0] * X @ X)


def test_samplers_and_simulations_see_a_change_too():
    c = {}

    def simulator(x, p):
        return p["a"] * x * c["n"]

    def random(key, p):
        return simulator(X, p) + 0.1 * jax.random.normal(key, X.shape)

    noisy = jc.Problem(simulator, X, 6 * X, {"a": (0, 20)}, noise=jc.noise.Gaussian(0.1))
    stochastic = jc.StochasticProblem(random, 6 * X, {"a": (0, 20)}, summary=jnp.mean)
    for n in (1.0, 2.0):
        c["n"] = n
        fits = [
            jc.calibrate(noisy, jc.IMIS(100, 3000)),
            jc.calibrate(stochastic, jc.RejectionABC(20, 4000)),
        ]
        assert [fit.estimate["a"] for fit in fits] == pytest.approx([6 / n] * 2, rel=0.02)
        density = jc.log_density(noisy)
        assert density({"a": 6 / n}) > max(density({"a": 6.1 / n}), density({"a": 5.9 / n}))


@given(
    st.lists(
        st.tuples(st.sampled_from([jnp.add, jnp.multiply]), st.integers(1, 2)),
        min_size=2,
        max_size=2,
    )
)
def test_traces_are_equal_just_when_the_functions_are(pair):
    def traced(operation, number):
        return trace(lambda x: jax.lax.map(lambda row: operation(row, number), x), X).code

    assert (traced(*pair[0]) == traced(*pair[1])) == (pair[0] == pair[1])


def test_a_pickle_keeps_the_fitted_table_and_owns_up_to_a_changed_number():
    read = {"table": np.ones(2), "number": 1.0}

    def simulator(x, p):
        return p["a"] * x * jnp.mean(read["table"]) * read["number"]

    fit = jc.calibrate(jc.Problem(simulator, X, 6 * X, {"a": (0, 20)}), LS)
    read["table"] = np.full(2, 2.0)
    assert pickle.loads(pickle.dumps(fit)).predict([1]).mean == pytest.approx([6])
    read["number"] = 2.0
    with pytest.warns(RuntimeWarning, match="has changed since this fit"):
        pickle.dumps(fit)

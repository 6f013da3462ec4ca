import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import jaxcal as jc

SEIR = {"beta": 0.5, "kappa": 0.2, "gamma": 0.2, "N": 1e6, "E_init": 10, "I_init": 5}
DECAY = jc.ODE(lambda t, y, p: -p["k"] * y, lambda p: p["y0"])


def seir_by_scipy(times):
    def change(t, y):
        infections = 0.5 * y[0] * y[2] / 1e6
        return [-infections, infections - 0.2 * y[1], 0.2 * (y[1] - y[2]), 0.2 * y[2], 0.2 * y[1]]

    start = [1e6 - 15, 10, 5, 0, 0]
    return solve_ivp(change, (0, 200), start, rtol=1e-12, atol=1e-12, dense_output=True).sol(times)


def test_prevalence_and_incidence_match_scipy():
    times = np.array([90.0, 0.0, 3.0, 90.0, 150.0, 40.5])
    values = jc.models.seir().ode(["I", "E->I", "S"], period=7)(times, SEIR)
    now, before = seir_by_scipy(times), seir_by_scipy(np.maximum(times - 7, 0))
    np.testing.assert_allclose(values.T, [now[2], now[4] - before[4], now[0]], rtol=1e-5)


@given(beta=st.floats(0.01, 5), gamma=st.floats(0.01, 2), people=st.floats(10, 1e9))
def test_population_is_conserved_and_susceptibles_fall(beta, gamma, people):
    p = {"beta": beta, "gamma": gamma, "N": people, "I_init": 1}
    states = np.asarray(jc.models.sir().ode()(np.linspace(0, 100, 11), p))
    np.testing.assert_array_equal(states[0], [people - 1, 1, 0])
    np.testing.assert_allclose(states.sum(axis=1), people, rtol=1e-10)
    assert np.all(np.diff(states[:, 0]) < 1e-6)


@given(
    times=st.lists(st.sampled_from([0.0, 0.5, 1.0, 2.5]), min_size=5, max_size=5),
    size=st.sampled_from([1e-9, 1.0, 1e9]),
)
def test_any_times_in_any_units(times, size):
    expected = size * np.exp(-2 * np.array(times))
    np.testing.assert_allclose(DECAY(times, {"k": 2, "y0": size}), expected, rtol=1e-5)


def test_births_deaths_and_a_function_of_flows():
    model = jc.Compartments(
        [(None, "A", lambda t, s, p: p["births"]), ("A", None, lambda t, s, p: 0.5)],
        lambda p: {"A": 0},
    )
    simulator = model.ode(lambda s, p: [sum(s.values()), p["seen"] * s["->A"]])
    times = np.array([0.5, 4.0])
    expected = [6 * (1 - np.exp(-times / 2)), [0.15, 0.3]]
    np.testing.assert_allclose(simulator(times, {"births": 3, "seen": 0.1}).T, expected, rtol=1e-6)


def test_a_brief_intervention_is_not_stepped_over_and_its_time_is_differentiable():
    def rate(t, s, p):
        return jnp.where((t >= p["when"]) & (t < 50.01), 100.0, 0.0)

    model = jc.Compartments([("A", "B", rate)], lambda p: {"A": 1, "B": 0}, jumps=["when", 50.01])
    simulator, times = model.ode("A"), np.array([100, 50, 50.01, 50.005])
    values, slopes = jax.jvp(lambda when: simulator(times, {"when": when}), (50.0,), (1.0,))
    np.testing.assert_allclose(values, np.exp([-1, 0, -1, -0.5]), rtol=1e-5)
    assert slopes[0] == pytest.approx(100 * np.exp(-1), rel=1e-4)


def test_every_mode_of_differentiation():
    def value(k):
        return DECAY(np.array([1.5]), {"k": k, "y0": 3.0})[0]

    exact = 3 * np.exp(-1.5 * 0.7)
    for first in (jax.grad, jax.jacfwd):
        assert first(value)(0.7) == pytest.approx(-1.5 * exact, rel=1e-5)
    for second in (jax.hessian(value), jax.grad(jax.grad(value))):
        assert second(0.7) == pytest.approx(1.5**2 * exact, rel=1e-5)


def test_gradient_in_a_closed_over_value_and_in_time():
    def value(k, t):
        return jc.ODE(lambda t, y, p: -k * y, lambda p: 1.0, t0=1)(t[None], {})[0]

    slopes = jax.vmap(jax.grad(value, (0, 1)))(jnp.array([0.5]), jnp.array([3.0]))
    np.testing.assert_allclose(np.ravel(slopes), np.exp(-1) * np.array([-2, -0.5]), rtol=1e-5)


def test_stiff_solver_succeeds_where_the_default_gives_nan():
    def robertson(t, y, p):
        slow, back, fast = p["k"] * y[0], 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
        return jnp.stack([back - slow, slow - back - fast, fast])

    def solve(**options):
        return jc.ODE(robertson, lambda p: jnp.array([1, 0, 0]), **options)([40, 4e3], {"k": 0.04})

    assert np.all(np.isnan(solve()))
    # The known solution of Robertson's problem.
    np.testing.assert_allclose(solve(solver="stiff")[:, 0], [0.7158271, 0.1832023], rtol=1e-4)


def test_dict_states_keep_their_written_order():
    ode = jc.ODE(
        lambda t, s, p: {"a": 1.0, "z": 0.0}, lambda p: {"z": 5, "a": 0}, solver=diffrax.Heun()
    )
    np.testing.assert_allclose(ode([2.0], {}), [[5, 2]])


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: DECAY([-1, 2], {"k": 1, "y0": 1}), "starts at time 0"),
        (lambda: DECAY(np.ones((3, 2)), {"k": 1, "y0": 1}), "shape"),
        (lambda: jc.ODE(lambda t, y, p: y[0], lambda p: jnp.ones(2))([1], {}), "must match"),
        (lambda: jc.models.seir().ode("i")([1], SEIR), "Unknown compartment 'i'"),
        (lambda: jc.models.seir().ode("S->I"), "Unknown flow 'S->I'.*'S->E'"),
        (lambda: jc.models.sir().ode("I", solver="stif"), "Did you mean 'stiff'"),
        (lambda: jc.Compartments([("S", "I")], dict), "source, target, rate"),
        (lambda: jc.Compartments([("S", "I", max)], lambda p: {"S": 1}).ode()([1], {}), "no size"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises(ValueError, match=message):
        mistake()

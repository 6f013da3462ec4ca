"""The lean loop against `diffeqsolve`, SciPy and C."""

import shutil

import cloudpickle
import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import seir_in_c
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import jaxcal as jc
from jaxcal.simulators import newton

TIMES, RATES = np.array([0.0, 0.3, 0.3, 1.0, 1.01, 4.0, 9.0]), np.array([1.3, 0.7, 2.0])
TOLERANCES = {"rtol": 1e-6, "atol": 1e-8}


def predation(t, y, k):
    return jnp.array([k[0] * y[0] - y[0] * y[1], y[0] * y[1] - k[1] * y[1] + 0.1 * (t > 2.5)])


def ours(solver, k, x=TIMES, **options):
    field, initial = (lambda t, y, p: predation(t, y, p["k"])), lambda p: p["k"][2] * np.ones(2)
    return jc.ODE(field, initial, solver=solver, jumps=[2.5], **TOLERANCES | options)(x, {"k": k})


def theirs(solver, k):
    controller = diffrax.PIDController(**TOLERANCES, jump_ts=np.array([2.5]))
    span, saveat = (0.0, TIMES[-1], None, k[2] * np.ones(2), k), diffrax.SaveAt(ts=TIMES)
    options = {"stepsize_controller": controller, "adjoint": diffrax.ForwardMode()}
    return diffrax.diffeqsolve(
        diffrax.ODETerm(predation), solver, *span, saveat=saveat, **options
    ).ys


@pytest.mark.parametrize("solver", [diffrax.Tsit5, diffrax.Dopri5, diffrax.Dopri8, diffrax.Bosh3])
def test_it_takes_the_steps_of_diffeqsolve(solver):
    """Any other steps would differ by about the tolerance, which is a thousand times as much."""
    found, expected = (
        jax.jvp(lambda k, solve=solve: solve(solver(), k), (RATES,), (RATES[::-1].copy(),))
        for solve in (ours, theirs)
    )
    np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("solver", ["nonstiff", "stiff"])
def test_a_batch_is_its_members_though_they_end_at_different_steps(solver):
    rates = RATES * np.array([[1.0], [4.0], [np.nan], [300.0], [0.2]])
    x = TIMES[::-1] * np.array([[1.0], [0.5], [1.0], [1.0], [0.0]])
    solve = jax.jit(lambda k, x: ours(solver, k, x, max_steps=400))
    alone = np.array([solve(*row) for row in zip(rates, x, strict=True)])
    assert np.isnan(alone).any(axis=(1, 2)).tolist() == [False, False, True, True, False]
    np.testing.assert_allclose(jax.vmap(solve)(rates, x), alone, rtol=1e-7)


def robertson(t, y, k):
    first, second, third = k[0] * y[0], k[1] * y[1] ** 2, k[2] * y[1] * y[2]
    return [third - first, first - second - third, second]


@pytest.mark.parametrize("copies", [1, 9])  # with nine, LAPACK does the linear algebra
def test_a_stiff_system_and_its_sensitivities_match_radau(copies):
    times, rates, start = np.geomspace(1e-3, 1e4, 8), np.array([0.04, 3e7, 1e4]), [1.0, 0, 0]

    def by_radau(k):
        options = {"t_eval": times, "args": (k,), "rtol": 1e-11, "atol": 1e-16}
        return solve_ivp(robertson, (0, times[-1]), start, "Radau", **options).y.T

    ode = jc.ODE(
        lambda t, y, p: jnp.array(robertson(t, y, p["k"])),
        lambda p: np.outer(start, np.ones(copies)),
        observe=lambda y, p: y[:, -1],
        solver="stiff",
        atol=1e-13,
    )
    step = rates * [1, -1, 0.5]
    values, change = jax.jvp(lambda k: ode(times, {"k": k}), (rates,), (step,))
    np.testing.assert_allclose(values, by_radau(rates), rtol=1e-4)
    differences = (by_radau(rates + 1e-4 * step) - by_radau(rates - 1e-4 * step)) / 2e-4
    np.testing.assert_allclose(change / values, differences / values, atol=1e-4)


def test_second_derivatives_through_implicit_stages():
    """y′ = −k y² has the solution 1 / (1 + k t)."""
    ode = jc.ODE(lambda t, y, p: -p["k"] * y**2, lambda p: 1.0, solver="stiff")
    found = jax.hessian(lambda k: ode(TIMES, {"k": k}))(3.0)
    np.testing.assert_allclose(found, 2 * TIMES**2 / (1 + 3 * TIMES) ** 3, rtol=1e-3)


@pytest.mark.parametrize("solver", ["stiff", diffrax.Kvaerno5()], ids=["ours", "diffrax's"])
def test_no_stage_looks_past_a_jump(solver):
    """The state rises to 1 + k and then decays. So many inputs make `grad` take the adjoint."""

    def field(t, y, p):
        return jnp.where(t < p["k"], 1.0, -y * p["w"].mean())

    ode = jc.ODE(field, lambda p: 1.0, jumps=["k"], solver=solver)
    for derivative in (jax.jacfwd, jax.grad):
        found = derivative(lambda p: ode([2.0], p)[0])({"k": 1.0, "w": np.ones(17)})
        assert found["k"] == pytest.approx(3 / np.e, rel=1e-4)


@pytest.mark.parametrize("solver", ["stiff", diffrax.Kvaerno5()], ids=["ours", "diffrax's"])
def test_an_implicit_solver_survives_the_journey_to_a_worker(solver):
    ode = jc.ODE(lambda t, y, p: -y, lambda p: 1.0, solver=solver)
    copy = cloudpickle.loads(cloudpickle.dumps(ode))
    assert copy([1.0], {}) == pytest.approx(1 / np.e, rel=1e-5)


@given(st.integers(0, 2**31), st.permutations(range(5)))
def test_elimination_inverts_a_matrix_that_needs_pivots(seed, order):
    rng = np.random.default_rng(seed)
    matrix = np.triu(rng.uniform(0.5, 2, (5, 5)))[order] * 10.0 ** rng.integers(-6, 6, 5)
    expected = np.linalg.inv(matrix)
    error = np.abs(jax.jit(newton._inverse)(matrix) - expected)
    assert np.all(error <= 1e-10 * np.abs(expected).max(axis=1, keepdims=True))


@pytest.mark.parametrize("observe", ["R", ["S", "R"], ["E->I", "I"]])
def test_leaving_compartments_out_changes_none_of_the_rest(observe):
    p = dict(zip(seir_in_c.NAMES, seir_in_c.POINT, strict=True), N=1e4)
    every = jc.models.seir().ode(lambda s, p: [s[name] for name in np.atleast_1d(observe)])
    np.testing.assert_allclose(
        jc.models.seir().ode(observe)(TIMES, p), every(TIMES, p), rtol=1e-5, atol=1e-6
    )


@pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler")
def test_the_baseline_in_c_gives_the_same_jacobian():
    (expected,) = seir_in_c.in_c(seir_in_c.POINT[None])()
    error = np.abs(seir_in_c.jacobian(seir_in_c.POINT) - expected)
    assert np.all(error < 1e-9 * np.abs(expected).max(axis=0))

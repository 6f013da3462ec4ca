"""A user's own diffeqsolve, or custom derivative, is a simulator like any other."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from curves import decay, noisy, own_solve, vector, warned

import jaxcal as jc

T = np.linspace(0, 4, 12)
BOX = {"a": (0.5, 9), "b": (0.05, 3)}
Y = noisy(decay(T, {"a": 3, "b": 0.7}), 0.05)
LS = jc.LeastSquares()


@jax.custom_vjp
def exponential(z):
    """With no derivative but its rule."""
    return jax.pure_callback(np.exp, jax.typeof(z), z, vmap_method="expand_dims")


exponential.defvjp(lambda z: (exponential(z),) * 2, lambda value, cotangent: (value * cotangent,))


def by_rule(x, p):
    return p["a"] * exponential(-p["b"] * x)


SIMULATORS = {
    "default": own_solve(),
    "forward": own_solve(adjoint=diffrax.ForwardMode()),
    "direct": own_solve(adjoint=diffrax.DirectAdjoint()),
    "backsolve": own_solve(adjoint=diffrax.BacksolveAdjoint()),
    "custom_vjp": by_rule,
    "rule_in_an_ode": jc.ODE(lambda t, y, p: -p["b"] * y * exponential(0 * t), lambda p: p["a"]),
}


def problem_of(simulator, parameters=BOX, x=T, y=Y):
    return jc.Problem(simulator, x, y, parameters)


@pytest.mark.parametrize("kind", SIMULATORS)
def test_any_adjoint_gives_the_closed_forms_fit_and_derivatives(kind):
    fit, exact = (jc.calibrate(problem_of(one), LS) for one in (SIMULATORS[kind], decay))
    assert not fit.warnings
    np.testing.assert_allclose(fit.summary(), exact.summary(), rtol=1e-4)
    x = [3.0, 0.5, 3.0, 1.5]
    np.testing.assert_allclose(fit.predict(x).upper, exact.predict(x).upper, rtol=1e-4)

    if kind in ("forward", "direct", "backsolve"):  # as "default" or "custom_vjp" from here on
        return

    def gradient(simulator):  # it takes second derivatives of the simulator
        arguments = (simulator, T, Y, jc.kernels.Matern52(1.0), 0.1, 0.05, (0, 4))
        return vector(jax.grad(jc.objectives.orthogonal_gp)({"a": 3.0, "b": 0.6}, *arguments))

    np.testing.assert_allclose(gradient(SIMULATORS[kind]), gradient(decay), rtol=2e-3)


def test_an_unchanged_solve_compiles_nothing(compilations):
    jc.calibrate(problem_of(own_solve()), LS)
    with compilations() as names:
        jc.calibrate(problem_of(own_solve(), y=Y + 0.1), LS)
    assert names == []


@pytest.mark.parametrize("direction", [1, -1])
@pytest.mark.parametrize("wrap", [lambda f: f, jc.external], ids=["traced", "external"])
def test_checks_give_a_simulator_only_rows_of_the_data_in_their_order(wrap, direction):
    seen = []

    def simulator(x, p):
        jax.debug.callback(seen.append, x) if isinstance(x, jax.Array) else seen.append(x)
        return decay(x, p)

    fit = jc.calibrate(
        problem_of(wrap(simulator), x=T[::direction], y=Y[::direction]), jc.LeastSquares(starts=1)
    )
    jax.effects_barrier()
    assert not fit.warnings
    assert min(map(len, seen)) < len(T)
    assert all(np.all(direction * np.diff(x) > 0) and np.all(np.isin(x, T)) for x in seen)


def test_a_solve_that_raises_at_some_points_is_rejected_there_and_counted():
    def simulator(x, p):
        return eqx.error_if(decay(x, p), p["b"] > 2, "b is too large")

    for method in (LS, jc.ImportanceResampling(50, 2000)):
        fit = jc.calibrate(problem_of(simulator), method)
        assert fit.estimate["b"] == pytest.approx(0.7, abs=0.15)
        # The share of the box, so one failure does not take its whole batch with it.
        assert 0.25 < fit.diagnostics["rejected"] / fit.diagnostics["simulations"] < 0.4
    with pytest.raises(RuntimeError, match=r"every point.*b is too large"):
        jc.calibrate(problem_of(simulator, BOX | {"b": (2.5, 3)}), LS)
    with pytest.raises(RuntimeError, match="b is too large"):  # the user's own calls still raise
        simulator(T, {"a": 1.0, "b": jnp.array(2.5)})


def test_a_users_step_limit_is_named():
    with pytest.warns(RuntimeWarning, match="slow.*max_steps"):
        fit = jc.calibrate(problem_of(own_solve(max_steps=60), BOX | {"b": (0.05, 300)}), LS)
    assert fit.estimate["b"] == pytest.approx(0.7, abs=0.05)
    assert warned(fit, "step limit", "max_steps")

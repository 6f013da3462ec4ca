"""Derivatives of ODEs with many parameters."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcal as jc
from jaxcal.numerics.adjoint import with_adjoint
from jaxcal.problem.spec import spec_of

X = np.array([0.5, 1.0, 2.5, 3.0])


def rate(t, n, p):
    return -n * (p["w"] @ jnp.cos(t * np.linspace(0.1, 2, len(p["w"]))))


def exact(x, p, since=0.0):
    speeds = np.linspace(0.1, 2, len(p["w"]))
    return jnp.exp(-(jnp.sin(x[:, None] * speeds) - jnp.sin(since * speeds)) / speeds @ p["w"])


def own_solve(x, p):
    options = {
        "saveat": diffrax.SaveAt(ts=x),
        "stepsize_controller": diffrax.PIDController(1e-9, 1e-9),
    }
    return diffrax.diffeqsolve(
        diffrax.ODETerm(rate), diffrax.Tsit5(), 0, 3, None, 1.0, p, **options
    ).ys


def test_the_adjoint_through_an_event_matches_the_closed_form():
    dose = jc.Event(lambda p: 1.5 + p["w"][0], lambda t, n, p: n + 2)
    ode, w = jc.ODE(rate, lambda p: 1.0, events=[dose]), np.sin(np.arange(40.0)) / 10

    def dosed(x, p):
        return exact(x, p) + 2 * (x > 1.5) * exact(x, p, 1.5 + p["w"][0])

    def derivatives(simulator):
        gradient = jax.grad(lambda w: jnp.sum(simulator(X, {"w": w}) ** 2))
        return jax.jit(lambda w: jax.jvp(gradient, (w,), (w,)))(w)

    for found, expected in zip(derivatives(ode), derivatives(dosed), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-5 * np.abs(expected).max())


def test_no_jacobian_is_formed():
    ode = jc.ODE(rate, lambda p: 1.0)
    text = jax.jit(jax.grad(lambda w: ode(X, {"w": w}).sum())).lower(np.zeros(333)).as_text()
    assert "333x333" not in text


@pytest.mark.parametrize(
    "transform",
    [
        jax.jacfwd,
        jax.jacrev,
        jax.hessian,
        lambda f: jax.jacrev(jax.jacrev(f)),
        lambda f: jax.jacrev(jax.jacfwd(f)),
        lambda f: lambda v: jax.vmap(jax.jacrev(f))(jnp.stack([v, 2 * v])),
    ],
)
def test_every_order_of_the_two_modes(transform):
    def plain(v):
        return jnp.sin(jnp.sin(v)).reshape(2, -1).prod(axis=1)

    def looped(v):  # it has no reverse mode
        twice = jax.lax.while_loop(lambda c: c[0] < 2, lambda c: (c[0] + 1, jnp.sin(c[1])), (0, v))
        return twice[1].reshape(2, -1).prod(axis=1)

    v = np.linspace(1, 2, 20)
    found = jax.jit(transform(with_adjoint(looped, plain)))(v)
    np.testing.assert_allclose(found, jax.jit(transform(plain))(v), atol=1e-12)


@pytest.mark.parametrize("simulator", [jc.ODE(rate, lambda p: 1.0), own_solve], ids=["ours", "own"])
def test_methods_take_the_adjoint_for_many_parameters(simulator):
    w = np.sin(np.arange(120.0)) / 100
    spec = spec_of(jc.Problem(simulator, X, X, {"w": jc.Parameter(-0.02, 0.02, shape=120)}))
    model, point = spec.joint_model(), spec.space.point(w)
    expected = jax.jacfwd(lambda at: exact(X, spec.p(at)))(jnp.asarray(point))
    np.testing.assert_allclose(model.at(point)[0][1][:, 0], expected, atol=1e-6)
    assert model.for_gradients(spec.space).models[0].is_direct

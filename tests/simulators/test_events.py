"""Doses, imports and vaccination days."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcal as jc

DOSES = 12.0 * np.arange(5)
X = np.array([30.0, 0, 0.5, 1, 2, 5, 11.9, 12.5, 13, 24.2, 37, 49, 60, 72, 2])
ORAL = jc.ODE(
    lambda t, s, p: {
        "gut": -p["ka"] * s["gut"],
        "blood": p["ka"] * s["gut"] - p["ke"] * s["blood"],
    },
    lambda p: {"gut": 0.0, "blood": 0.0},
    observe=lambda s, p: s["blood"],
    events=[jc.Event(lambda p: DOSES + p["lag"], lambda t, s, p: {"gut": s["gut"] + p["dose"]})],
)


def named(v):
    return dict(zip(["ka", "ke", "lag", "dose"], v, strict=True))


def bateman(x, p):
    since = x[:, None] - DOSES - p["lag"]
    each = jnp.exp(-p["ke"] * since) - jnp.exp(-p["ka"] * since)
    return p["dose"] * p["ka"] / (p["ka"] - p["ke"]) * jnp.sum(each * (since >= 0), axis=1)


def derivatives(simulator):
    def values(v):
        return simulator(X, named(v))

    return jax.jit(lambda v: (values(v), jax.jacfwd(values)(v), jax.jacrev(values)(v)))


def test_oral_doses_with_a_lag_match_the_closed_form():
    """In any unit; with a dose at the start, at an x, and at the last x."""
    ours, exact = derivatives(ORAL), derivatives(bateman)
    for lag, dose in [(0.7, 3.0), (0.7, 3e-9), (0.0, 3.0), (1.0, 3.0), (24.0, 3.0)]:
        v = jnp.array([1.3, 0.15, lag, dose])
        for found, expected in zip(ours(v), exact(v), strict=True):
            scale = np.abs(expected).max(axis=0)
            np.testing.assert_allclose(found / scale, expected / scale, atol=1e-5)
    assert np.all(np.isnan(ours(jnp.array([1.3, 0.15, -0.1, 3.0]))[0]))


def test_events_at_one_time_happen_in_order_and_an_x_there_sees_them():
    add, double = jc.Event([0, 1], lambda t, n, p: n + 1), jc.Event(1, lambda t, n, p: 2 * n)
    never = [jc.Event(9, lambda t, n, p: jnp.nan), jc.Event([], lambda t, n, p: 0.0)]
    decay = jc.ODE(lambda t, n, p: -n, lambda p: 0.0, events=[add, double, *never])
    expected = [1, 2 * (np.exp(-1) + 1), np.exp(-0.5)]
    np.testing.assert_allclose(decay([0, 1, 0.5], {}), expected, rtol=1e-6)


def test_a_jump_at_the_time_of_a_dose_keeps_its_derivative():
    dose = jc.Event(1.5, lambda t, n, p: n + 1)
    decay = jc.ODE(
        lambda t, n, p: -jnp.where(t < p["T"], 0.1, 1.0) * n,
        lambda p: 1.0,
        jumps=["T"],
        events=[dose],
    )
    value, slope = jax.jvp(lambda at: decay([3.0], {"T": at}), (1.5,), (1.0,))
    np.testing.assert_allclose(slope, 0.9 * value, rtol=1e-5)


@pytest.mark.parametrize("moving", ["dose", "jump"])
def test_a_moving_time_keeps_its_derivatives_through_many_later_jumps(moving):
    knots, x = np.linspace(0, 10, 20), np.linspace(2, 9, 8)
    rates = np.exp(np.linspace(-0.5, 0.2, 20))

    def hazard(t):
        return jnp.clip(jnp.asarray(t)[..., None] - knots, 0, knots[1]) @ rates

    def field(t, n, p):
        rate = jnp.asarray(rates)[jnp.searchsorted(knots, t, side="right") - 1]
        return -rate * n * (t > p["T"] if moving == "jump" else 1)

    if moving == "dose":
        options = {"jumps": knots, "events": [jc.Event(lambda p: p["T"], lambda t, n, p: n + 1)]}
    else:
        options = {"jumps": [*knots, "T"]}
    decay = jc.ODE(field, lambda p: float(moving == "jump"), **options)

    def slope(at):
        return jax.jvp(lambda at: decay(x, {"T": at}), (at,), (1.0,))[1]

    found = jax.jit(lambda at: jax.jvp(slope, (at,), (1.0,)))
    for at in (0.7, 1.5, 1.57):
        rate = rates[int(at / knots[1])]
        expected = np.outer([rate, rate**2], np.exp(hazard(at) - hazard(x)))
        np.testing.assert_allclose(found(at), expected, atol=1e-5)


def test_a_stiff_solve_with_an_event_can_be_batched():
    dose = jc.Event(2, lambda t, n, p: n + 1)
    decay = jc.ODE(lambda t, n, p: -p["k"] * n, lambda p: 1.0, t0=1, events=[dose], solver="stiff")
    rates = np.array([0.5, 1.0])
    found = jax.vmap(lambda k: decay([3.0], {"k": k})[0])(rates)
    np.testing.assert_allclose(found, np.exp(-2 * rates) + np.exp(-rates), rtol=1e-5)


def vaccinated(day):
    shot = jc.Event(day, lambda t, s, p: {"S": 0.7 * s["S"], "V": s["V"] + 0.3 * s["S"]})
    return jc.Compartments(
        [("S", "D", lambda t, s, p: p["rate"])],
        lambda p: {"S": np.array([101.0, 2003.0]), "V": 0, "D": 0},
        events=[shot],
    )


@pytest.mark.parametrize("method", ["gillespie", "binomial", "diffusion"])
def test_a_vaccination_day_in_each_engine(method):
    model, p = vaccinated(lambda p: p["day"]), {"rate": 0.1, "day": 2.0}
    simulate = model.stochastic([1, 2, 5], ["S", "V", "D"], method, step=0.1)
    keys = jax.random.split(jax.random.key(0), 500)
    paths = np.asarray(jax.jit(jax.vmap(simulate, (0, None)))(keys, p)).reshape(500, 3, 3, 2)
    sizes = np.array([101, 2003])
    np.testing.assert_allclose(paths.sum(axis=2), np.broadcast_to(sizes, (500, 3, 2)))
    assert np.all(paths % 1 == 0) == (method != "diffusion")
    expected = np.outer([0, 1, 1], 0.3 * np.exp(-0.2) * sizes)
    errors = paths[:, :, 1].std(axis=0) / np.sqrt(500)
    assert np.all(np.abs(paths[:, :, 1].mean(axis=0) - expected) <= 4 * errors)


@pytest.mark.parametrize(
    ("event", "message"),
    [
        (lambda: jc.Event(["2020-03-01"], lambda t, s, p: s), "days since the problem's origin"),
        (lambda: jc.Event(1, 100), "must be a function"),
        (lambda: (1, lambda t, s, p: s), "list of jc.Event"),
        (lambda: jc.Event(-1, lambda t, s, p: s), "before the start"),
        (lambda: jc.Event(1, lambda t, s, p: {"i": 5}), "Unknown compartment 'i'"),
        (lambda: jc.Event(1, lambda t, s, p: s["I"] + 5), "dict by compartment"),
        (lambda: jc.Event(1, lambda t, s, p: {"I": np.ones(3)}), r"I has shape \(3,\)"),
    ],
)
def test_a_faulty_event_gets_a_sentence(event, message):
    p = {"beta": 1, "gamma": 1, "N": 9, "I_init": 1}
    with pytest.raises((TypeError, ValueError), match=message):
        jc.models.sir().ode("I", events=[event()])([2.0], p)

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import jaxcal as jc

DAYS = np.arange(108.0)
METHODS = ["gillespie", "binomial", "diffusion"]
KEYS = jax.random.split(jax.random.key(0), 1000)
# Arrivals at a rate that jumps, and two ways out: every count is Poisson, with a known mean.
QUEUE = jc.Compartments(
    flows=[
        (None, "A", lambda t, s, p: jnp.where(t < p["end"], p["arrive"], 0.0)),
        ("A", "B", lambda t, s, p: p["move"]),
        ("A", None, lambda t, s, p: p["leave"]),
    ],
    initial=lambda p: {"A": p["first"], "B": 0},
    jumps=["end"],
)


def seir(size):
    first = 5 if size == 1e3 else 100
    return {"beta": 0.5, "kappa": 0.2, "gamma": 0.2, "N": size, "E_init": first, "I_init": first}


@functools.cache
def seir_paths(method):
    simulate = jc.models.seir().stochastic(DAYS, method=method)
    return jax.jit(jax.vmap(simulate, (0, None)))


def paths(method, p, keys=KEYS):
    return np.asarray(seir_paths(method)(keys, {name: float(v) for name, v in p.items()}))


@pytest.mark.parametrize(
    ("method", "size"),
    [("gillespie", 1e3), ("binomial", 1e3), ("binomial", 1e6), ("diffusion", 1e6)],
)
def test_moments_agree_with_siminf(reference_data, method, size):
    table = pd.read_csv(reference_data / "reference" / "siminf_seir.csv").query("N == @size")
    ours = paths(method, seir(size))[:, table["day"]]
    means, sds = (table[[f"{c}_{part}" for c in "SEIR"]].to_numpy() for part in ("mean", "sd"))
    error = np.sqrt(1 / len(ours) + 1 / table["trajectories"].iloc[0])
    assert np.max(np.abs(ours.mean(axis=0) - means) / sds) < 4 * error
    sd_error = error * np.sqrt(stats.kurtosis(ours, fisher=False) - 1) / 2
    assert np.max(np.abs(np.log(ours.std(axis=0) / sds)) / sd_error) < 4


@pytest.mark.parametrize("method", METHODS[1:])
@pytest.mark.parametrize("speed", [1, 12])
def test_default_steps_keep_the_mean_within_two_percent_of_the_peak(method, speed):
    """A population this large follows the ODE, however fast its rates are in the unit of time."""
    beta, kappa, gamma, size, first = 0.5 * speed, 0.2 * speed, 0.2 * speed, 1e9, 1e5

    def field(t, state):
        s, e, i, _ = state
        moved = np.array([beta * s * i / size, kappa * e, gamma * i])
        return np.append(0, moved) - np.append(moved, 0)

    start = [size - 2 * first, first, first, 0]
    exact = integrate.solve_ivp(field, (0, 107), start, t_eval=DAYS, rtol=1e-9).y[2]
    p = {"beta": beta, "kappa": kappa, "gamma": gamma, "N": size, "E_init": first, "I_init": first}
    assert np.max(np.abs(paths(method, p)[..., 2].mean(axis=0) - exact)) < 0.02 * exact.max()


@pytest.mark.parametrize("method", METHODS)
@given(st.floats(0, 3), st.floats(0, 2), st.floats(0, 20), st.integers(30, 100))
def test_sizes_are_never_negative_and_keep_their_total(method, beta, gamma, first, size):
    p = {"beta": beta, "kappa": 0.5, "gamma": gamma, "N": size, "E_init": 1.5, "I_init": first}
    sizes = paths(method, p, KEYS[:4])
    assert np.all(sizes >= 0)
    np.testing.assert_allclose(sizes.sum(axis=2), size, rtol=1e-9)
    assert method == "diffusion" or np.all(sizes % 1 == 0)


@pytest.mark.parametrize("method", METHODS)
def test_births_competing_exits_jumps_and_counted_flows(method):
    p = {"arrive": 900.0, "move": 2.0, "leave": 1.0, "end": 1.37, "first": 0.0}
    simulate = QUEUE.stochastic([2, 1, 2, 0], ["A", "B", "->A", "A->"], method, period=0.8)
    seen = np.asarray(jax.vmap(simulate, (0, None))(KEYS, p))
    np.testing.assert_array_equal(seen[:, 0], seen[:, 2])
    assert np.all(seen[:, 3] == 0)

    def waiting(t):
        return 300 * -np.expm1(-3 * min(t, 1.37)) * np.exp(-3 * max(t - 1.37, 0))

    def gone(t):
        return 900 * min(t, 1.37) - waiting(t)

    means = np.array([waiting(2), gone(2) * 2 / 3, 900 * 0.17, (gone(2) - gone(1.2)) / 3])
    assert np.max(np.abs(seen[:, 0].mean(axis=0) - means) / np.sqrt(means / len(seen))) < 4
    np.testing.assert_allclose(seen[:, 0].var(axis=0), means, rtol=4 * np.sqrt(2 / len(seen)))


def test_one_huge_step_splits_the_exits_by_their_rates():
    p = {"arrive": 0.0, "move": 30.0, "leave": 10.0, "end": 0.0, "first": 1e8}
    waiting, moved = jax.jit(QUEUE.stochastic([5], step=5))(KEYS[0], p)[0]
    assert waiting == 0
    assert abs(moved - 0.75e8) < 4 * np.sqrt(1e8 * 0.75 * 0.25)


def test_the_diffusions_gradient_matches_finite_differences():
    simulate = QUEUE.stochastic([1, 2], "B", "diffusion")
    p = {"arrive": 900.0, "move": 2.0, "leave": 1.0, "end": 1.3713, "first": 200.0}
    total = jax.jit(jax.value_and_grad(lambda p: jnp.sum(simulate(KEYS[0], p))))
    for name, slope in total(p)[1].items():
        above, below = (total(p | {name: p[name] + step})[0] for step in (1e-6, -1e-6))
        assert slope == pytest.approx(float(above - below) / 2e-6, rel=1e-5)


def test_an_unfinished_path_is_reported():
    simulate = jc.models.seir().stochastic(
        [1, 50], lambda s, p: s["I"] > 0, "gillespie", max_events=1000
    )
    with pytest.warns(RuntimeWarning, match="limit of 1,000 events"):
        np.testing.assert_array_equal(simulate(KEYS[0], seir(1e6)), [1, np.nan])
    with pytest.warns(RuntimeWarning, match="negative or not finite"):
        assert np.all(np.isnan(simulate(KEYS[0], seir(1e6) | {"gamma": -1})))
    for method in METHODS:
        assert np.all(np.isnan(paths(method, seir(1e3) | {"gamma": -1}, KEYS[:4])[:, 1:]))


SIR = jc.models.sir()


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: SIR.stochastic([-1, 2]), "starts at time 0"),
        (lambda: SIR.stochastic([1], "I", "gilespie"), "Did you mean 'gillespie'"),
        (lambda: SIR.stochastic([1], max_events=5), "leave max_events= out"),
        (lambda: SIR.stochastic([1])(KEYS, {}), "use jax.vmap"),
        (lambda: SIR.stochastic([1])(KEYS[0], {"N": 9}), "asks for 'I_init'"),
        (lambda: jc.Problem(SIR.stochastic([1]), [1], [1], {"a": (0, 1)}), "Emulate it"),
        (
            lambda: jax.grad(lambda p: SIR.stochastic([1], "I", "gillespie")(KEYS[0], p)[0])(
                {"beta": 1.0, "gamma": 1.0, "N": 9.0, "I_init": 1.0}
            ),
            "method='diffusion'",
        ),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises((ValueError, TypeError), match=message):
        mistake()


@pytest.mark.parametrize("method", METHODS[1:])
def test_default_steps_see_rates_that_change_within_them(method):
    """Crowding that starts from nothing, and a fixed number of doses a day that runs out."""
    model = jc.Compartments(
        flows=[
            (None, "X", lambda t, s, p: 1e6),
            ("X", None, lambda t, s, p: 1e-5 * s["X"]),
            ("S", "V", lambda t, s, p: 1000 / s["S"]),
        ],
        initial=lambda p: {"X": 0, "S": 19_500, "V": 0},
    )
    crowd, unvaccinated, _ = model.stochastic([3, 365], method=method)(KEYS[0], {}).T
    np.testing.assert_allclose(crowd, np.sqrt(1e11), rtol=0.01)
    np.testing.assert_allclose(unvaccinated, [16_500, 0], rtol=0.02)

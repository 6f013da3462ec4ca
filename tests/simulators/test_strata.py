"""Compartments that are arrays."""

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from saved import assert_reloads
from scipy import stats

import jaxcal as jc

AGES = ["young", "adult", "old"]
CONTACTS = np.array([[3.0, 1.0, 0.2], [0.6, 2.0, 0.4], [0.3, 1.0, 0.8]])
SIZES = np.array([3e4, 5e4, 2e4])
TRUTH = {"beta": 0.12, "gamma": 0.2, "contacts": CONTACTS, "N": SIZES, "seed": 5.0}


def sir(**options):
    return jc.Compartments(
        [
            ("S", "I", lambda t, s, p: p["beta"] * p["contacts"] @ (s["I"] / p["N"])),
            ("I", "R", lambda t, s, p: p["gamma"]),
        ],
        lambda p: {"S": p["N"] - p["seed"], "I": p["seed"], "R": 0},
        **options,
    )


def test_final_sizes_solve_their_fixed_point_equation():
    removed = np.asarray(sir().ode("R")([2000.0], TRUTH))[0]
    force = TRUTH["beta"] / TRUTH["gamma"] * CONTACTS @ (removed / SIZES)
    assert np.all(removed > 0.3 * SIZES)
    np.testing.assert_allclose(SIZES - removed, (SIZES - 5) * np.exp(-force), rtol=1e-6)


@pytest.mark.parametrize("method", ["ode", "gillespie", "binomial", "diffusion"])
def test_equal_strata_add_up_to_the_unstratified_model(method):
    times, observe = [5.0, 12.0, 40.0], ["I", "S->I"]
    split = {"contacts": np.full((4, 4), 0.25), "N": np.full(4, 500.0), "seed": 10.0}
    cases = [(sir(), split), (jc.models.sir(), {"N": 2000.0, "I_init": 40.0})]

    def run(model, p, seed):
        p = p | {"beta": 0.5, "gamma": 0.2}
        if method == "ode":
            return np.asarray(model.ode(observe, period=5)(times, p))[None]
        simulate = jax.vmap(model.stochastic(times, observe, method, period=5), (0, None))
        return np.asarray(jax.jit(simulate)(jax.random.split(jax.random.key(seed), 300), p))

    parts, whole = (run(*case, seed) for seed, case in enumerate(cases))
    parts = parts.reshape(-1, 3, 2, 4)
    if method == "ode":
        return np.testing.assert_allclose(parts, np.repeat(whole[..., None] / 4, 4, -1), rtol=1e-5)
    assert stats.ks_2samp(parts.sum(axis=-1), whole).pvalue.min() > 1e-3
    assert stats.ks_2samp(parts[..., 0], parts[..., 3]).pvalue.min() > 1e-3
    assert np.std(parts[:, 1, 1, 0] - parts[:, 1, 1, 1]) > 5  # each has randomness of its own


@pytest.mark.parametrize("method", ["ode", "gillespie", "binomial", "diffusion"])
def test_the_program_does_not_grow_with_the_strata(method):
    def lines(count):
        p = TRUTH | {"contacts": np.eye(count), "N": np.full(count, 100.0)}
        if method == "ode":
            return str(jax.make_jaxpr(sir().ode("I"))(np.ones(2), p)).count(" = ")
        simulate = sir().stochastic([1, 2], "I", method)
        return str(jax.make_jaxpr(simulate)(jax.random.key(0), p)).count(" = ")

    assert lines(16) <= 1.02 * lines(5)


def test_labels_reach_reports_plots_and_files():
    simulator, days = sir(strata=AGES).ode("S->I", period=7), 7.0 * np.arange(1, 13)
    y = np.random.default_rng(0).normal(simulator(days, TRUTH), 30)
    stated = TRUTH | {"beta": (0.05, 0.3), "contacts": jc.Fixed(CONTACTS), "N": jc.Fixed(SIZES)}
    fit = jc.calibrate(jc.Problem(simulator, days, y, stated), jc.MaximumLikelihood())
    assert abs(fit.estimate["beta"] - 0.12) < 3 * fit.stderr["beta"]
    assert list(fit.estimate) == ["beta", *(f"noise_sd[{age}]" for age in AGES)]
    labels = [f"S->I[{age}]" for age in AGES]
    loaded = assert_reloads(fit, simulator, days)
    assert [axes.get_ylabel() for axes in loaded.plot().axes] == labels
    assert ", ".join(labels) in repr(fit)
    assert list(fit.to_datatree()["observed_data"]["output"]) == labels
    plt.close("all")
    with pytest.raises(ValueError, match="another order"):
        jc.Problem(simulator, days, pd.DataFrame(y, columns=sorted(AGES)), stated)


def test_strata_on_two_axes():
    model = jc.Compartments(
        [("A", None, lambda t, s, p: np.array([1.0, 2.0, 3.0]))],
        lambda p: {"A": np.array([[1000.0], [2000.0]])},
        strata=[["f", "m"], AGES],
    )
    expected = np.outer([1000, 2000], np.exp([-1, -2, -3])).reshape(1, 6)
    np.testing.assert_allclose(model.ode()([1.0], {}), expected, rtol=1e-5)
    simulate = model.stochastic([1.0])
    assert np.all(np.abs(simulate(jax.random.key(0), {}) - expected) < 4 * np.sqrt(expected))
    problem = jc.StochasticProblem(simulate, expected, {"a": (0, 1)})
    fit = jc.fit_from_estimate(problem, {"a": 0.5}, 0.01, method="Mine")
    assert fit._predictors.labels[4] == "A[m,adult] at 1"


@pytest.mark.parametrize(
    ("model", "changes", "message"),
    [
        (sir(), {"seed": np.ones(1), "gamma": np.ones(2)}, r"rate of I->R has shape \(2,\)"),
        (sir(strata=["a", "b"]), {}, r"do not broadcast to that of strata, \(2,\)"),
    ],
)
def test_shapes_that_disagree_are_named(model, changes, message):
    with pytest.raises(ValueError, match=message):
        model.ode("I")([1.0], TRUTH | changes)

import pickle

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import jaxcal as jc
from jaxcal.studies import sensitivity as study
from jaxcal.studies.marginals import Marginals

pytestmark = pytest.mark.filterwarnings("error")

ANGLES = dict.fromkeys("abc", (-np.pi, np.pi))
ISHIGAMI = np.array([[0.313905, 0.442411, 0.0], [0.557589, 0.442411, 0.243684]])
UNIT = {"a": (0, 1), "b": (0, 1)}


def ishigami(x, p):
    return jnp.sin(p["a"]) * (1 + 0.1 * p["c"] ** 4) + 7 * jnp.sin(p["b"]) ** 2


def line(x, p):
    return p["a"] + p["b"] * x


def in_errors(table, truth):
    """The distance of each first-order and total index from the truth."""
    stderr = table[["first_order_stderr", "total_stderr"]].to_numpy().T
    return np.abs(table[["first_order", "total"]].to_numpy().T - truth) / (stderr + 1e-9)


def assert_matches(table, truth, precision=0.02):
    assert np.all(in_errors(table, truth) < 4)
    assert np.all(table.filter(like="stderr") < precision)


def test_ishigami_and_a_parameter_without_effect():
    table = jc.sensitivity(ishigami, ANGLES | {"idle": (0, 1), "fixed": 3}, x=0)
    assert list(table.index) == ["a", "b", "c", "idle"]
    assert list(table) == ["first_order", "first_order_stderr", "total", "total_stderr"]
    assert_matches(table.iloc[:3], ISHIGAMI)
    assert np.all(table.loc["idle"] == 0)


def test_g_function_of_an_array():
    def g(x, p):
        return jnp.prod((jnp.abs(4 * p["u"] - 2) + p["w"]) / (1 + p["w"]))

    weights = np.array([0, 1, 4.5, 99])
    table = jc.sensitivity(g, {"u": jc.Parameter(0, 1, shape=4), "w": jc.Fixed(weights)}, x=0)
    alone = 1 / (3 * (1 + weights) ** 2)
    product = np.prod(1 + alone)
    assert table.index[2] == "u[2]"
    assert_matches(table, np.array([alone, alone * product / (1 + alone)]) / (product - 1))


def test_two_errors_cover_the_truth_about_95_times_in_100():
    tables = [
        jc.sensitivity(ishigami, ANGLES, x=0, max_simulations=2560, seed=seed) for seed in range(40)
    ]
    assert 0.9 < np.mean([in_errors(table, ISHIGAMI) < 2 for table in tables]) < 0.985


def test_a_random_simulator_gets_the_indices_of_its_mean():
    def simulate(key, p):
        return p["a"] + 2 * p["b"] + p["sd"] * jax.random.normal(key, (1,))

    table = jc.sensitivity(simulate, UNIT | {"sd": (0, 1), "idle": (0, 1)})
    assert_matches(table, [0.2, 0.8, 0, 0], precision=0.03)
    assert np.all(table.loc["idle"].iloc[:4] == 0)
    assert table.loc["a", "noise_share"] == pytest.approx(4 / 9, abs=0.02)


def test_pure_noise_has_no_indices():
    simulate = jc.external(lambda rng, x, p: rng.normal())
    with pytest.warns(RuntimeWarning, match="own randomness"):
        table = jc.sensitivity(simulate, UNIT, x=0, max_simulations=1024)
    assert table["total"].isna().all()


@pytest.mark.parametrize(
    ("parameter", "reference"),
    [
        (jc.Parameter(1e-3, 10, log=True), stats.loguniform(1e-3, 10)),
        (jc.Parameter(prior=dist.Normal(3.0, 2.0), shape=2), stats.norm(3, 2)),
        (jc.Parameter(-1, 2, prior=dist.Normal(0.0, 1.0)), stats.truncnorm(-1, 2)),
        (jc.Parameter(10, prior=dist.Normal(0.0, 1.0)), stats.truncnorm(10, np.inf)),
        (jc.Parameter(prior=dist.LogNormal(0.0, 3.0), log=True), stats.lognorm(3)),
        (jc.Parameter(prior=dist.DiscreteUniform(1, 3)), stats.randint(1, 4)),
    ],
)
def test_draws_follow_the_prior_into_its_tails(parameter, reference):
    levels = np.array([1e-7, 0.01, 0.3, 0.6, 0.7, 0.99, 1 - 1e-7])
    marginals = Marginals({"a": parameter})
    values = marginals.values(np.tile(levels[:, None], len(marginals.shapes.names)))
    np.testing.assert_allclose(values[:, -1], reference.ppf(levels), rtol=1e-3)


@settings(max_examples=10)
@given(st.floats(-1e8, 1e8), st.integers(-200, 200))
def test_offset_and_units_change_nothing(offset, power):
    def run(offset, unit):
        parameters = UNIT | {"offset": offset, "unit": unit}
        return jc.sensitivity(rescaled, parameters, x=2, max_simulations=512)

    np.testing.assert_allclose(run(offset, 10.0**power), run(0, 1), atol=1e-6)


def rescaled(x, p):
    return (line(x, p) + p["offset"]) * p["unit"]


def pair(x, p):
    return jnp.stack([line(x, p), p["b"] + 0 * x], axis=1)


def test_rows_by_output_x_and_parameter_whatever_the_blocks(monkeypatch):
    x = pd.Series([2.0, 0.5, 1.0], name="dose")
    table = jc.sensitivity(pair, UNIT, x=x, max_simulations=4096)
    assert table.index.names == ["output", "dose", "parameter"]
    assert_matches(table.loc["y[0]"], [0.2, 0.8, 0.8, 0.2, 0.5, 0.5], precision=0.03)
    assert table.loc[("y[1]", 0.5, "a"), "total"] == 0
    assert type(table.iloc[:2]) is type(table[["total"]]) is pd.DataFrame
    monkeypatch.setattr(study, "_MOST_NUMBERS", 500)
    np.testing.assert_allclose(jc.sensitivity(pair, UNIT, x=x, max_simulations=4096), table)


def test_an_external_simulator_keeps_to_the_budget_and_resumes(tmp_path):
    calls = []

    def counted(x, p):
        calls.append(p)
        return line(x, p)

    simulator = jc.external(counted, store=tmp_path, version="1")
    table = jc.sensitivity(simulator, UNIT, x=2, max_simulations=303)
    assert len(calls) == 296
    np.testing.assert_allclose(table, jc.sensitivity(line, UNIT, x=2, max_simulations=303))
    jc.sensitivity(simulator, UNIT, x=2, max_simulations=400)
    assert len(calls) == 400


def awkward(x, p):
    value = line(x, p)
    columns = [value, 0 * x + 5, 1e17 + 20 * value, jnp.where(p["b"] < 0.5, value, jnp.nan)]
    return jnp.stack([*columns, value / p["a"] ** 2], axis=1)


def test_constant_failed_and_heavy_tailed_outputs_are_named():
    with pytest.warns(RuntimeWarning) as caught:
        table = jc.sensitivity(awkward, UNIT, x=2)
    failed, constant, heavy = (str(one.message) for one in caught)
    assert "runs failed, the first at a = " in failed
    assert "rounding error in y[1] and y[2]," in constant
    assert "variance of y[4]," in heavy
    assert table.loc[["y[1]", "y[2]"]].isna().all(axis=None)
    assert_matches(table.loc["y[0]"], [0.2, 0.8])
    assert_matches(table.loc["y[3]"], [0.5, 0.5], precision=0.05)  # those where b is below 0.5


def test_observed_compartments_name_the_outputs():
    def simulator(x, p):
        return pair(x, p)

    simulator.observer = jc.models.sir().ode(observe=["I", "R"]).observer  # spares an ODE's compile
    table = jc.sensitivity(simulator, UNIT, x=1, max_simulations=512)
    assert list(table.index.unique("output")) == ["I", "R"]


def test_a_simulator_that_always_fails():
    with pytest.raises(RuntimeError, match="Call it with a = "):
        jc.sensitivity(jc.external(lambda x, p: x * np.nan), UNIT, x=[1, 2], max_simulations=128)


def test_an_emulator_warns_outside_its_design():
    emulator = jc.emulate(jc.run_design(line, UNIT, x=[2.0], runs=20), jc.emulators.GP())
    assert_matches(jc.sensitivity(emulator, UNIT, x=2, max_simulations=4096), [0.2, 0.8], 0.03)
    with pytest.warns(RuntimeWarning, match="outside its design, at b = "):
        jc.sensitivity(emulator, UNIT | {"b": (0, 2)}, x=2, max_simulations=4096)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"b": lambda p: dist.Normal(p["a"], 1)}, {"x": 1}, "'b' is a random effect"),
        ({"b": dist.GaussianRandomWalk(1.0, 3)}, {"x": 1}, "'b' has a joint prior"),
        ({"b": (0, np.inf)}, {"x": 1}, "finite bounds, or a prior, for 'b'"),
        ({}, {"x": 1, "max_simulations": 100}, "at least 128"),
        ({}, {}, "Give x="),
    ],
)
def test_refusals(change, options, message):
    with pytest.raises(ValueError, match=message):
        jc.sensitivity(line, UNIT | change, **options)


@pytest.mark.parametrize(("count", "panels"), [(1, 1), (2, 2), (9, 1)])
def test_the_plot_shows_names_as_text(count, panels):
    name = r"_$\bad$"
    x = pd.Series(np.arange(1.0, count + 1), name=name)
    simulator = jc.external(lambda x, p: p["a"] + p[name] * x)
    table = jc.sensitivity(simulator, {"a": (0, 1), name: (0, 1)}, x=x, max_simulations=256)
    figure = pickle.loads(pickle.dumps(table)).plot()
    figure.canvas.draw()
    assert len(figure.axes) == panels
    assert name in [text.get_text() for text in figure.findobj(plt.Text)]
    plt.close(figure)

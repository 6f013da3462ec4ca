import jax
import numpy as np
import pytest
import synthetic
from curves import BOX, X, growth, line, line_problem, noisy

import jaxcal as jc

COUNTS = np.random.default_rng(0).negative_binomial(3, 3 / (5 + 9 * np.sin(1.4 * X))).astype(float)


def check_gradient(problem, method, name):
    def estimate(y):
        return jc.estimate(problem.with_data(y=y), method)[name]

    y = np.array(problem.y)
    gradient = jax.grad(estimate)(y)
    assert np.all(gradient[np.isnan(y)] == 0)
    for seed in range(2):
        step = 1e-3 * np.random.default_rng(seed).normal(size=y.shape) * (y != 0)
        expected = (estimate(y + step) - estimate(y - step)) / 2
        size = np.linalg.norm(gradient * step)
        assert gradient @ step == pytest.approx(float(expected), abs=1e-4 * size)


@pytest.mark.parametrize(
    ("method", "noise"),
    [
        (jc.LeastSquares(), "gaussian"),
        (jc.MaximumLikelihood(), "negative_binomial"),
        (jc.L2(), "poisson"),
    ],
)
def test_gradient_in_the_data_matches_finite_differences(method, noise):
    y = np.where(np.arange(30) == 7, np.nan, COUNTS)
    check_gradient(jc.Problem(growth, X, y, BOX, noise=noise), method, "b")


def test_gradient_through_an_ode(influenza):
    check_gradient(influenza, jc.LeastSquares(), "R0")


def test_second_derivatives_and_fixed_parameters():
    y = line_problem().y

    def slope(power):
        problem = jc.Problem(lambda x, p: p["b"] * x ** p["k"], X, y, {"b": (0, 9), "k": power})
        return jc.estimate(problem, jc.LeastSquares(starts=1))["b"]

    def exact(power):
        return X**power @ y / (X**power @ X**power)

    assert jax.hessian(slope)(1.3) == pytest.approx(float(jax.hessian(exact)(1.3)), rel=1e-6)


@pytest.mark.parametrize("method", [jc.LeastSquares(), jc.L2()], ids=["ls", "l2"])
def test_vmap_agrees_with_a_loop_of_calibrations(method):
    problem = line_problem(derived={"sum": lambda p: p["a"] + p["b"]})
    ys = noisy(np.tile(np.sin(3 * X), (3, 1)))
    ys[1, 4] = np.nan
    batched = jax.vmap(lambda y: jc.estimate(problem.with_data(y=y), method))
    batch, in_threads = jax.jit(batched)(ys), batched(ys)
    np.testing.assert_allclose(in_threads["sum"], batch["sum"], rtol=1e-6)
    for k, y in enumerate(ys):
        expected = jc.calibrate(problem.with_data(y=y), method).estimate
        assert {name: values[k] for name, values in batch.items()} == pytest.approx(
            expected, rel=1e-5
        )


def test_a_traced_key_and_a_problem_with_no_traced_part():
    problem = line_problem()
    expected = np.polyfit(X, problem.y, 1)[0]
    with_key = jax.jit(lambda key: jc.estimate(problem, jc.LeastSquares(), key))
    assert with_key(jax.random.key(1))["b"] == pytest.approx(expected)
    without = jax.jit(lambda: jc.estimate(problem, jc.L2()))
    assert without()["b"] == pytest.approx(expected, abs=0.05)


@pytest.mark.parametrize("method", [jc.LeastSquares, jc.L2], ids=["ls", "l2"])
def test_new_data_and_settings_of_the_same_shape_compile_nothing(method, compilations):
    def refit(people, missing):
        x = np.arange(1, 15) * people / 763
        y = np.where(np.arange(14) == missing, np.nan, jc.datasets.boarding_school()["in_bed"])
        parameters = {"beta": (0.1, people / 400), "gamma": (0.05, 2), "N": people, "I_init": 1}
        derived = {"R0": lambda p: p["beta"] / p["gamma"]}
        problem = jc.Problem(
            jc.models.sir().ode("I"), x, y, parameters, noise="poisson", derived=derived
        )
        fit = jc.calibrate(problem, method(), seed=missing)
        return fit.profile("R0"), fit.predict(x[:missing]), jc.estimate(problem, method())

    refit(763, 3)
    with compilations() as names:
        refit(900.0, 5)
        assert names == []
        jax.jit(lambda: 1)()
    assert len(names) == 1  # the watcher does see compilations


def test_the_same_seed_gives_the_same_fit():
    problem = synthetic.COUNTS_1.problem()
    first, again, other = (jc.calibrate(problem, jc.LeastSquares(), seed=s) for s in (1, 1, 2))
    assert first.diagnostics == again.diagnostics != other.diagnostics


def test_what_cannot_be_traced_says_so():
    problem = line_problem()
    with pytest.raises(TypeError, match=r"jc\.estimate"):
        jax.jit(lambda y: jc.calibrate(problem.with_data(y=y)))(problem.y)
    with pytest.raises(TypeError, match="x must be concrete"):
        jax.jit(lambda x: problem.with_data(x=x))(X)


def test_objective_refuses_to_broadcast():
    with pytest.raises(ValueError, match=r"\(30,\).*\(30, 2\)"):
        jc.objectives.least_squares({"a": 1, "b": 1}, line, X, np.ones((30, 2)))

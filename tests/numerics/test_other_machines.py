"""The user's settings, and those of machines that are not this one."""

import os
import sys

import jax
import jax.numpy as jnp
import pytest
import threadpoolctl
from curves import BOX, X, line, line_problem, noisy
from jax.extend.core import Jaxpr
from processes import fresh_python

import jaxcal as jc
from jaxcal.numerics import compiling, jaxprs, memory_maps
from jaxcal.numerics.settings import platform

CHAINS = {"draws": 200, "chains": 2, "warmup": 50}


@pytest.mark.parametrize(
    "method",
    [
        jc.Bayes(None, **CHAINS),
        jc.PosteriorProjection(**CHAINS),
        jc.SequentialABC(200, 4000),
        jc.QuasiLikelihood(600),
    ],
    ids=lambda method: type(method).__name__,
)
def test_another_generator(method):
    with jax.default_prng_impl("rbg"):
        fit = jc.calibrate(line_problem(noise=jc.noise.Gaussian(0.2)), method)
    assert abs(fit.estimate["b"] - 2) < 4 * fit.stderr["b"] < 2


@pytest.mark.parametrize(
    "choice",
    [
        "import jax; jax.config.update('jax_enable_x64', False)",
        "from jax import config; wanted = False; config.update('jax_enable_x64', wanted)",
        "import os; os.environ['JAX_ENABLE_X64'] = '0'",
    ],
)
def test_single_precision_chosen_before_the_import_is_kept(choice):
    program = f"{choice}; import jaxcal, jax; jaxcal.Problem; print(jax.config.jax_enable_x64)"
    assert fresh_python(program) == "False"


def test_the_default_device_is_used_and_decides_the_branches(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert platform() == "gpu"
    for device in (jax.devices("cpu")[0], "cpu"):
        with jax.default_device(device):
            assert platform() == "cpu"


def test_an_option_that_xla_has_dropped_takes_no_other_with_it(monkeypatch):
    known = {"xla_embed_ir_in_executable": False}
    monkeypatch.setattr(compiling, "_QUICK", {"xla_cpu_is_long_gone": False} | known)
    assert compiling.quick_options() == known


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux limits memory maps")
def test_model_after_model_stays_within_the_limit_on_memory_maps():
    program = """
import jaxcal as jc
from curves import BOX, X, line
from jaxcal.numerics import memory_maps

def fit(power):
    problem = jc.Problem(lambda x, p: line(x**power, p), X, 1 + 2 * X**power, BOX)
    assert abs(jc.calibrate(problem, jc.LeastSquares()).estimate["b"] - 2) < 1e-6
    return memory_maps.maps_in_use()

first, second = fit(2), fit(3)
limit = second + 3 * (second - first)
memory_maps.maps_allowed, memory_maps._SECONDS_BETWEEN_COUNTS = lambda: limit, 0
print(limit - max(fit(power) for power in range(4, 9)))
"""
    assert int(fresh_python(program)) > 0


def test_programs_are_kept_if_dropping_them_would_not_help(monkeypatch):
    used, drops, room = [740], [], memory_maps.Room()
    monkeypatch.setattr(memory_maps, "maps_allowed", lambda: 1000)
    monkeypatch.setattr(memory_maps, "maps_in_use", lambda: used[-1])
    monkeypatch.setattr(jax, "clear_caches", lambda: drops.append(used[-1]))
    monkeypatch.setattr("gc.collect", lambda: 0)  # it takes seconds
    for count in (740, 800, 900, 960, 100, 780):
        used.append(count)
        room.make()
    assert drops == [800, 960, 780]


def blas_threads():
    return {
        one["num_threads"] for one in threadpoolctl.threadpool_info() if "blas" in one["user_api"]
    }


def test_small_fits_use_one_blas_thread_and_give_the_others_back():
    seen = []

    def simulator(x, p):
        jax.debug.callback(lambda: seen.append(blas_threads()) if len(seen) < 3 else None)
        return line(x, p)

    with threadpoolctl.threadpool_limits(2, "blas"):
        jc.calibrate(jc.Problem(simulator, X, noisy(1 + 2 * X), BOX), jc.LeastSquares(starts=1))
        assert blas_threads() == {2}
    assert seen == [{1}] * 3


def rounded_products(jaxpr: Jaxpr):
    for equation in jaxpr.eqns:
        if equation.primitive.name == "dot_general":
            yield equation.params["precision"] != (jax.lax.Precision.HIGHEST,) * 2
        for inner in jaxprs.inner_jaxprs(equation):
            yield from rounded_products(inner)


@pytest.mark.parametrize(
    "method",
    [jc.L2(), jc.LeastSquares(), jc.MaximumLikelihood(), jc.DiscrepancyGP()],
    ids=lambda method: type(method).__name__,
)
def test_no_matrix_product_may_be_rounded_in_an_estimate_or_its_derivative(method):
    problem = line_problem()
    slope = jax.grad(lambda y: jc.estimate(problem.with_data(y=y), method)["b"])
    assert set(rounded_products(jax.make_jaxpr(slope)(jnp.asarray(problem.y)).jaxpr)) == {False}


def test_no_matrix_product_may_be_rounded_in_any_fit():
    """Every program that a fresh process lowers is read, whatever compiled it."""
    program = """
import re, tempfile, pathlib, jax, numpy as np, jaxcal as jc
from curves import X, line_problem
from methods.test_every_method import METHODS
with tempfile.TemporaryDirectory() as folder:
    jax.config.update("jax_dump_ir_to", folder)
    for method in METHODS:
        jc.calibrate(line_problem(noise=jc.noise.Gaussian(0.2)), method).predict(X)
    for path in pathlib.Path(folder).iterdir():
        for product in re.findall("stablehlo.dot_general.*", path.read_text()):
            print("full" if "HIGHEST" in product else path.name)
"""
    assert set(fresh_python(program, XLA_FLAGS=os.environ["XLA_FLAGS"]).splitlines()) == {"full"}

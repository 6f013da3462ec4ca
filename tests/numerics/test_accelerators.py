"""The branches for a GPU or a TPU, taken on virtual CPU devices and lowered for the real ones."""

import json
import threading
import time
from pathlib import Path

import equinox as eqx
import every_kind
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from processes import fresh_python

import jaxcal as jc
from jaxcal.numerics import stacking
from jaxcal.numerics.compiling import compiled
from jaxcal.numerics.lockstep import in_lockstep

ON_SEVERAL = ["LeastSquares", "L2", "SequentialABC", "PosteriorProjection"]


def as_on_a_gpu(program, devices=1, **settings):
    flags = f"--xla_backend_optimization_level=0 --xla_force_host_platform_device_count={devices}"
    # A CPU's batched factorisations deadlock unless XLA has threads to spare.
    settings |= {"NPROC": "16", "PJRT_NPROC": "16", "XLA_FLAGS": flags, "JAXCAL_CACHE": "0"}
    benchmarks = str(Path(__file__).parents[2] / "benchmarks")
    return json.loads(fresh_python(program, PYTHONPATH=benchmarks, **settings))


@pytest.fixture(scope="module")
def in_float32():
    program = "import every_kind as e; e.print_fits(e.JOBS, 2)"
    return as_on_a_gpu(program, JAX_ENABLE_X64="0")


@pytest.fixture(scope="module")
def on_three_devices():
    return as_on_a_gpu(f"import every_kind as e; e.print_fits({ON_SEVERAL}, 5)", devices=3)


def test_no_method_is_left_out():
    exported = {getattr(jc, name) for name in jc.__all__} - {jc.Method}
    kinds = {one for one in exported if isinstance(one, type) and issubclass(one, jc.Method)}
    assert kinds == {type(method) for _, method in every_kind.JOBS.values()}


@pytest.mark.parametrize("name", every_kind.JOBS)
def test_every_method_is_lowered_and_agrees_in_float32(name, in_float32):
    """Random numbers differ in float32, so the tolerances are those of short Monte Carlo runs."""
    found, (expected,) = in_float32[name], every_kind.fits(name, 1)
    (estimate, stderr), (exact, exact_stderr) = np.transpose(
        [found["fits"][0], expected], (0, 2, 1)
    )
    is_drawn = not hasattr(every_kind.JOBS[name][1], "max_steps") or name == "GP"
    assert np.all(np.abs(estimate - exact) < (0.6 if is_drawn else 0.01) * exact_stderr)
    np.testing.assert_allclose(np.log(stderr / exact_stderr), 0, atol=0.5 if is_drawn else 0.01)
    assert any(call.startswith("stacked") for call in found["calls"])


@pytest.mark.parametrize("name", ON_SEVERAL)
def test_several_devices_give_the_fits_of_a_cpu(name, on_three_devices):
    found = on_three_devices[name]
    np.testing.assert_allclose(found["fits"], every_kind.fits(name, 5), rtol=1e-5)
    assert found["devices"] == 3 or name == "SequentialABC"  # its blocks come as NumPy arrays


def test_the_starts_and_chains_of_all_the_problems_share_their_calls(on_three_devices):
    calls = on_three_devices["LeastSquares"]["calls"]
    assert calls.count("stacked descend") == 3 and all("stacked" in call for call in calls)
    # Ten chains make a call for each device. One fit may reach its chains a little after the rest.
    calls, chunks = on_three_devices["PosteriorProjection"]["calls"], (100 + 200) // 25
    assert 3 * chunks <= calls.count("stacked advance") < 4 * chunks and "advance" not in calls


def test_profiles_and_a_replicate_study():
    program = """
import json, every_kind as e, jaxcal as jc
gpu = e.Accelerator() if {} else None
problem = jc.Problem(e.decay, e.SITES, e.curve(0).y, e.BOX | {{"a": (1, 20)}})
fit, found = jc.calibrate(problem, jc.LeastSquares()), {{}}
gpu and gpu.report()
found["profiles"] = fit.summary().to_numpy()[:2].tolist(), gpu and gpu.report()["calls"]
problem = jc.Problem(e.decay, e.SITES, e.curve(0).y, e.BOX, noise=jc.noise.Gaussian(1))
table = jc.replicate_study(problem, [jc.LeastSquares()], truth={{"a": 20, "b": 1}}, replicates=9)
found["study"] = table.to_numpy().tolist(), gpu and gpu.report()["calls"]
print(json.dumps(found))
"""
    found, expected = as_on_a_gpu(program.format(True), 2), as_on_a_gpu(program.format(False))
    for name, (table, calls) in found.items():
        np.testing.assert_allclose(table, expected[name][0], rtol=1e-5, atol=1e-9)
        assert calls and all("stacked" in call for call in calls)
    assert found["study"][1].count("stacked descend") == 2


@compiled
def scaled(factor, values, key):
    return {"values": factor * values, "key": jax.random.fold_in(key, 1), "static": "kept"}


@pytest.fixture
def blocks(monkeypatch):
    """The number of calls in each vectorised block."""
    sizes, run = [], stacking.Stacker._run_block

    def watched(self, structure, block, device):
        sizes.append(len(block))
        return run(self, structure, block, device)

    monkeypatch.setattr(stacking.Stacker, "_run_block", watched)
    return sizes


def repeatedly(job):
    """Jobs differ in their static arguments, their shapes, and how long they last."""
    factor, size, turns = job
    values, key = np.arange(float(size)) + turns, jax.random.key(turns)
    for _ in range(turns):
        found = scaled(factor, values, key)
        values, key = found["values"], found["key"]
        assert found["static"] == "kept"
    return np.asarray(values).tolist(), jax.random.key_data(key).tolist()


JOB = st.tuples(st.sampled_from([2, 3]), st.sampled_from([1, 2]), st.integers(0, 3))


@given(st.lists(st.lists(JOB, max_size=3), max_size=4))
def test_jobs_within_jobs_get_the_results_that_they_would_alone(groups):
    found = in_lockstep(lambda group: in_lockstep(repeatedly, group), groups)
    assert found == [[*map(repeatedly, group)] for group in groups]


def test_blocks_keep_within_their_memory(blocks, monkeypatch):
    monkeypatch.setattr(stacking, "MOST_NUMBERS", 4000)
    jobs = [(2, 1000, 1)] * 10
    assert in_lockstep(repeatedly, jobs) == [*map(repeatedly, jobs)] and blocks == [4, 4, 2]


def test_an_error_reaches_its_own_job_alone():

    root = compiled(lambda x: jnp.sqrt(eqx.error_if(x, x < 0, "negative")))

    def attempt(x):
        try:
            return float(root(np.array(x)))
        except RuntimeError:
            return None

    assert in_lockstep(attempt, [4.0, -1.0, 9.0]) == [2, None, 3]
    with pytest.raises(ZeroDivisionError):
        in_lockstep(lambda x: attempt(x) / x, [4.0, 0.0])


def test_a_lock_of_the_users_stops_nothing():
    lock = threading.Lock()

    def guarded(job):
        with lock:
            return repeatedly(job)

    assert in_lockstep(guarded, [(2, 1, 1)] * 2) == [repeatedly((2, 1, 1))] * 2


def test_an_interrupt_ends_every_job(monkeypatch):
    ended = []

    def interrupted(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(stacking.Stacker, "run", interrupted)

    def for_ever(index):
        try:
            while True:
                repeatedly((2, 1, 1))
        finally:
            ended.append(index)

    with pytest.raises(KeyboardInterrupt):
        in_lockstep(for_ever, range(3))
    for _ in range(3000):
        time.sleep(0.01 * (len(ended) < 3))
    assert sorted(ended) == [0, 1, 2]

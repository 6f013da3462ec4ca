"""Many fits on other processes, and runs that resume from a folder."""

import multiprocessing
import os
import sys
import threading
from collections import deque
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from datetime import timedelta
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
import optax
import pandas as pd
import pytest
from curves import BOX, X, line, line_problem, noisy
from numpyro import distributions
from processes import fresh_python
from scipy.interpolate import CubicSpline

import jaxcal as jc
from jaxcal.studies import batch
from jaxcal.studies.fingerprint import fingerprint

METHOD = jc.LeastSquares()


def problems(count=4):
    return {f"lot/{k}": line_problem().with_data(y=noisy(1 + 2 * X, seed=k)) for k in range(count)}


def troubled():
    """One that raises, one that kills its worker, and one that cannot be sent."""
    lock = threading.Lock()
    simulators = {
        "raises": lambda x, p: p["c"] * x,
        "kills": lambda x, p: os._exit(1),
        "locked": lambda x, p: lock and line(x, p),
    }
    return {name: jc.Problem(one, X, X, BOX) for name, one in simulators.items()}


@pytest.fixture(scope="module")
def client():
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    with (
        pytest.importorskip("dask").config.set({"distributed.scheduler.allowed-failures": 0}),
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


@pytest.fixture
def fitted(monkeypatch):
    """The problems that are really calibrated."""
    seen = []

    def calibrate(problem, *arguments, **options):
        seen.append(problem)
        return jc.calibrate(problem, *arguments, **options)

    monkeypatch.setattr(batch, "calibrate", calibrate)
    return seen


def assert_equal(found, expected):
    pd.testing.assert_frame_equal(found, expected, rtol=1e-9)


def test_a_cluster_gives_the_local_results(client, tmp_path):
    fits = jc.calibrate_many(problems(), METHOD, seed=3, executor=client, store=tmp_path)
    assert_equal(fits.summary(), jc.calibrate_many(problems(), METHOD, seed=3).summary())
    assert fits["lot/1"].predict([1.0]).mean == pytest.approx(3, abs=0.2)
    assert len(list(tmp_path.iterdir())) == 4
    methods = [METHOD, jc.RejectionABC(50, 2000)]
    problem = line_problem(noise=jc.noise.Gaussian(0.2))
    with jax.default_prng_impl("rbg"):  # the caller's settings go too
        assert_equal(jc.compare(problem, methods, executor=client), jc.compare(problem, methods))
    options = {"truth": {"a": 1, "b": 2}, "replicates": 5}
    table = jc.replicate_study(problem, [METHOD], **options, executor=client)
    assert_equal(table, jc.replicate_study(problem, [METHOD], **options))


@pytest.mark.parametrize("kind", ["Dask", "processes"])
def test_a_failed_fit_or_a_dead_worker_loses_nothing_else(kind, client):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        executor = client if kind == "Dask" else pool
        with pytest.warns(RuntimeWarning, match="Calibration of '(raises|kills|locked)' failed"):
            fits = jc.calibrate_many(troubled() | problems(2), METHOD, executor=executor)
    assert_equal(fits.summary(), jc.calibrate_many(problems(2), METHOD).summary())
    phrases = {"raises": "asks for 'c'", "kills": "worker was lost", "locked": "cannot be sent"}
    assert all(phrases[name] in str(fits.errors[name]) for name in phrases)


def test_unfit_executors_and_stores_are_refused(tmp_path):
    (closed := ThreadPoolExecutor()).shutdown()
    forked = ProcessPoolExecutor(1, multiprocessing.get_context("fork"))
    (tmp_path / "file").touch()
    for options, phrase in [
        ({"executor": 2}, "must be a concurrent.futures executor"),
        ({"executor": closed}, "shut down"),
        ({"executor": forked}, "spawn"),
        ({"store": tmp_path / "file"}, "store must be a folder"),
    ]:
        with pytest.raises((TypeError, ValueError, OSError), match=phrase):
            jc.calibrate_many(problems(1), METHOD, **options)


def test_a_run_resumes_and_refits_only_what_is_new_or_damaged(fitted, tmp_path):
    first = jc.calibrate_many(problems(3), METHOD, store=tmp_path)
    (damaged,) = tmp_path.glob("lot_1-*.nc")
    damaged.write_bytes(damaged.read_bytes()[:999])
    stated = problems(4) | {"lot/2": line_problem(noise=jc.noise.Gaussian(1))}
    fitted.clear()
    second = jc.calibrate_many(stated, METHOD, store=tmp_path)
    assert {*map(id, fitted)} == {id(stated[f"lot/{k}"]) for k in (1, 2, 3)}
    assert_equal(second["lot/0"].summary(), first["lot/0"].summary())
    assert second["lot/0"].predict(X).mean == pytest.approx(first["lot/0"].predict(X).mean)
    assert jc.load(damaged).estimate == first["lot/1"].estimate


def test_studies_and_comparisons_resume_to_the_same_table(fitted, tmp_path):
    problem = line_problem(BOX | {"a": distributions.Normal(0, 5)}, noise=jc.noise.Gaussian(0.2))
    random = jc.StochasticProblem(lambda key, p: line(X, p) + jax.random.normal(key), X, BOX)
    truth = {"a": 1, "b": 2}
    for run in (
        lambda: jc.replicate_study(problem, [METHOD], truth=truth, replicates=3, store=tmp_path),
        lambda: jc.compare(problem, [jc.L2(), jc.MaximumPosterior()], store=tmp_path),
        lambda: jc.compare(random, [jc.RejectionABC(50, 2000)], store=tmp_path),
    ):
        first, count = run(), len(fitted)
        assert_equal(run(), first)
        assert len(fitted) == count > 0


def test_a_fit_that_cannot_be_saved_is_still_returned(tmp_path):
    class Odd(jc.Method):
        def run(self, problem, *, seed, progress):
            options = {"method": "Odd", "diagnostics": {"thing": object()}}
            return jc.fit_from_estimate(problem, {"a": 1, "b": 2}, np.eye(2), **options)

    with pytest.warns(RuntimeWarning, match="not in the store.*cannot hold the object"):
        assert len(jc.calibrate_many(problems(2), Odd(), store=tmp_path)) == 2


def variants():
    """Each differs from the first in one thing that a fit depends on."""

    def stated(observe="I", y=X, weights=(1, 2), parameters=None, **options):
        weights, ode = list(weights), jc.models.sir().ode(observe)
        given = {"beta": (0.1, 2), "gamma": 0.2, "N": 99, "I_init": 1} | (parameters or {})
        return jc.Problem(lambda x, p: weights[0] * ode(x, p), X, y, given, **options)

    problems = [
        stated(),
        stated(observe="R"),
        stated(y=X + 1e-12),
        stated(weights=(2, 2)),
        stated(noise="lognormal"),
        stated(serial=False),
        stated(groups=np.arange(len(X)) % 3),
        stated(derived={"r": lambda p: p["beta"] * 2}),
        stated(derived={"r": lambda p: p["beta"] * 3}),
        *(stated(parameters={"beta": own}) for own in [(0.1, 3), jc.Parameter(0.1, 2, log=True)]),
        *(stated(parameters={"beta": distributions.Gamma(2.0, rate)}) for rate in (1.0, 2.0)),
        stated(parameters={"N": 100}),
    ]
    methods = [jc.L2(), jc.L2(starts=3), jc.L2(kernel=jc.kernels.Matern32()), jc.Bayes()]
    methods += [jc.L2(optimizer=optax.adam(rate)) for rate in (0.1, 0.2)]
    return [fingerprint(one) for one in [*problems, *methods, *things(1), *things(2)]]


def things(k):
    """What a simulator might read, each with a k somewhere inside."""

    class Slotted:
        __slots__ = ("size",)

    class Callable(NamedTuple):
        def __call__(self):
            return k

    class Network(eqx.Module):
        layers: eqx.nn.MLP

        def __call__(self, x):
            return self.layers(x)

    slotted, rule, loop = Slotted(), jax.custom_jvp(line), [k]
    slotted.size = k
    rule.defjvp(lambda primals, tangents: (k, k))
    for _ in range(40):  # with 2⁴⁰ paths through it
        loop.append(loop := [loop, loop])
    read = [CubicSpline([0, 1], [0, k]), np.poly1d([k]), timedelta(k), slice(k), deque([k])]
    read += [np.random.default_rng(k), {"a": k}.get, np.ma.masked_equal([1, 2], k), loop]
    read += [pd.DataFrame({"day": pd.to_datetime([k])}), pd.Categorical([k]), slotted, Callable()]
    network = Network(eqx.nn.MLP(1, 1, 2, 1, key=jax.random.key(0)))
    network = jax.tree.map(lambda a: np.full(a.shape, k) if eqx.is_array(a) else a, network)
    return [*read, rule, jax.jit(lambda: k), network]


def test_a_module_that_is_imported_inside_a_function_counts(tmp_path, monkeypatch):
    (tmp_path / "own_settings.py").write_text("RATE = 1")
    monkeypatch.syspath_prepend(tmp_path)

    def simulator(x, p):
        import own_settings

        return own_settings.RATE * x

    before = fingerprint(simulator)
    sys.modules["own_settings"].RATE = 2
    assert fingerprint(simulator) != before


def test_what_cannot_be_read_is_never_taken_as_unchanged(tmp_path):
    with pytest.warns(RuntimeWarning, match="not in the store.*would go unseen"):
        jc.calibrate_many({"a": troubled()["locked"]} | problems(1), METHOD, store=tmp_path)
    assert len(list(tmp_path.iterdir())) == 1


def test_fingerprints_tell_every_change_and_hold_between_processes():
    found = variants()
    assert len(set(found)) == len(found)
    program = "from studies.test_workers import variants; print(variants())"
    assert fresh_python(program, PYTHONHASHSEED="7") == str(found)

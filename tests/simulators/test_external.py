import _thread
import functools
import multiprocessing
import shutil
import signal
import sqlite3
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import closing, contextmanager
from pathlib import Path

import curves
import jax
import numpy as np
import outside
import pytest
from outside import BOX, X, calls

import jaxcal as jc
from jaxcal.simulators.external.identity import identify, identify_as_first_release

HERE = Path(__file__).parents[1]
Y = curves.noisy(np.exp(0.5 + X))


def design(function, seed=0, box=BOX, **options):
    simulator = jc.external(function, **options)
    return jc.run_design(simulator, box, x=X, runs=20, replicates=3, seed=seed).y


@pytest.fixture
def log(tmp_path):
    return str(tmp_path / "calls")


class Watched:
    """A simulator that misbehaves when told to. One wrapper serves all, and so compiles once."""

    def __init__(self, folder):
        self.folder, self.seen, self.before = folder, [], lambda p: None
        self.simulator = jc.external(self.run, store=folder, version="1")

    def run(self, x, p):
        self.before(p)
        self.seen.append((len(x), x[0], p["a"], p["b"]))
        return outside.growth(x, p)

    def fit(self, method=None):
        problem = jc.Problem(self.simulator, X, Y, BOX)
        return jc.calibrate(problem, method or jc.LeastSquares(starts=2))


@pytest.fixture(scope="module")
def one_watched(tmp_path_factory):
    return Watched(tmp_path_factory.mktemp("store"))


@pytest.fixture
def watched(one_watched):
    shutil.rmtree(one_watched.folder, ignore_errors=True)
    one_watched.seen, one_watched.before = [], lambda p: None
    return one_watched


def test_a_fit_matches_the_traced_one_and_stays_in_bounds(watched):
    ours = watched.fit()
    traced = jc.calibrate(jc.Problem(curves.growth, X, Y, BOX), jc.LeastSquares(starts=2))
    np.testing.assert_allclose(ours.summary(), traced.summary(), rtol=1e-5)
    assert np.max(np.abs(np.array(watched.seen)[:, 2:])) <= 2
    assert len(set(watched.seen)) == len(watched.seen)


def test_ctrl_c_keeps_the_finished_simulations(watched):
    def interrupt(p):
        if len(watched.seen) == 100:
            _thread.interrupt_main()
        if len(watched.seen) > 100:
            outside.time.sleep(0.01)

    watched.before = interrupt
    with pytest.raises(KeyboardInterrupt):
        watched.fit()
    before, watched.before = len(watched.seen), lambda p: None
    resumed = watched.fit()
    assert 100 < before < len(watched.seen) == len(set(watched.seen))
    shutil.rmtree(watched.folder)
    assert resumed.estimate == watched.fit().estimate


def test_errors_in_the_function_are_counted_or_else_raised(watched):
    watched.before = lambda p: p["a"] > -1 or 1 / 0
    fit = watched.fit()
    assert fit.diagnostics["rejected"] > 0
    assert curves.warned(fit, "raised an error in", "ZeroDivisionError")
    shutil.rmtree(watched.folder)
    watched.before = lambda p: p["A"]
    with pytest.raises(ValueError, match="asks for 'A'"):
        watched.fit()
    with pytest.raises(ValueError, match="asks for 'A'"):
        jc.estimate(jc.Problem(watched.simulator, X, Y, BOX), jc.LeastSquares(starts=2))


def test_what_needs_tracing_says_to_emulate():
    with pytest.raises(TypeError, match="Emulate it"):
        jax.grad(lambda a: jc.external(outside.growth)(X, {"a": a, "b": 1.0}).sum())(0.0)


def test_results_do_not_depend_on_the_workers():
    alone = design(outside.counts)
    with ThreadPoolExecutor(3) as pool:
        np.testing.assert_array_equal(design(outside.counts, executor=pool), alone)
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        np.testing.assert_array_equal(design(outside.counts, executor=pool), alone)
        with pytest.raises(TypeError, match="top level"):
            jc.external(lambda x, p: x, executor=pool)
    assert np.any(design(outside.counts, seed=1) != alone)


def test_a_killed_driver_resumes(tmp_path, log):
    Path(f"{log}.kill").write_text("25")
    program = f"""
import functools, outside, jaxcal as jc
simulator = jc.external(functools.partial(outside.logged, {log!r}), store={str(tmp_path)!r})
jc.run_design(simulator, outside.BOX, x=outside.X, runs=20, replicates=3)
"""
    assert subprocess.run([sys.executable, "-c", program], cwd=HERE).returncode == -signal.SIGKILL
    assert len(calls(log)) == 25
    resumed = design(functools.partial(outside.logged, log), store=tmp_path)
    np.testing.assert_array_equal(resumed, design(outside.counts))
    assert len(calls(log)) == len(set(calls(log))) == 60


def test_a_broken_pool_says_so_and_resumes(tmp_path, log):
    function = functools.partial(outside.logged, log)
    Path(f"{log}.kill").write_text("25")
    pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
    with pool, pytest.raises(RuntimeError, match="worker was lost"):
        design(function, executor=pool, store=tmp_path)
    np.testing.assert_array_equal(design(function, store=tmp_path), design(outside.counts))
    assert len(calls(log)) == 60


@contextmanager
def dask_client(folder, **options):
    distributed = pytest.importorskip("distributed")
    cluster = distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        protocol="tcp://",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        local_directory=folder / "dask",
        **options,
    )
    with cluster, distributed.Client(cluster) as client:
        yield client


def test_a_killed_dask_worker_changes_nothing(tmp_path, log):
    function = functools.partial(outside.logged, log)
    Path(f"{log}.kill").write_text("25")
    with dask_client(tmp_path) as client:
        first = design(function, executor=client, store=tmp_path)
        assert not Path(f"{log}.kill").exists()
        count = len(calls(log))
        np.testing.assert_array_equal(design(function, executor=client, store=tmp_path), first)
    assert len(calls(log)) == count
    np.testing.assert_array_equal(first, design(outside.counts))


def test_a_dask_worker_may_be_lost_while_its_result_travels(tmp_path):
    """A real kill falls in this gap only now and then, so the client is told of one each time."""
    with dask_client(tmp_path, processes=False) as client:
        gather = client._gather

        async def then_lose(wanted):
            results = await gather(wanted)
            client._handle_lost_data(wanted[0].key)
            return results

        async def fail(wanted):
            raise OSError("the connection broke")

        client._gather = then_lose
        arrived = design(outside.counts, executor=client)
        client._gather = fail
        with pytest.raises(RuntimeError, match=r"worker was lost.*the connection broke"):
            design(outside.counts, executor=client)
        client._gather = gather
        np.testing.assert_array_equal(design(outside.counts, executor=client), arrived)
    np.testing.assert_array_equal(arrived, design(outside.counts))


def scaled(factor):
    return lambda rng, p: factor * outside.counts(rng, p)


def test_a_store_refuses_other_settings_and_loses_nothing(tmp_path):
    first = design(scaled(1), store=tmp_path)
    with pytest.raises(ValueError, match="seed was 0, not 1"):
        design(scaled(1), seed=1, store=tmp_path)
    with pytest.raises(ValueError, match="parameters was"):
        design(scaled(1), box=BOX | {"a": (0, 1)}, store=tmp_path)
    with pytest.raises(ValueError, match="a number that it reads") as refusal:
        design(scaled(2), store=tmp_path)
    version = str(refusal.value).split('"')[1]
    np.testing.assert_array_equal(design(scaled(2), store=tmp_path, version=version), first)


def test_a_store_of_format_1_always_opens(tmp_path):
    shutil.copytree(HERE / "files" / "store-1", tmp_path / "store")
    simulator = jc.external(lambda rng, p: 1 / 0, store=tmp_path / "store", version="sum")
    runs = jc.run_design(simulator, {"a": (0, 4), "b": 10}, x=[0], runs=2, replicates=2)
    np.testing.assert_array_equal(runs.y, runs.parameters["a"] + 10)


def test_a_newer_busy_or_damaged_store_is_named(tmp_path):
    design(outside.counts, store=tmp_path)
    with closing(sqlite3.connect(tmp_path / "simulations.sqlite")) as other:
        other.execute("PRAGMA user_version = 2")
        with pytest.raises(OSError, match="Another run is using it"):
            design(outside.counts, store=tmp_path)
    with pytest.raises(ValueError, match="newer jaxcal"):
        design(outside.counts, store=tmp_path)
    (tmp_path / "simulations.sqlite").write_text("not a database, " * 100)
    with pytest.raises(OSError, match="damaged"):
        design(outside.counts, store=tmp_path)


def test_progress_is_shown(capsys):
    jc.run_design(jc.external(outside.growth), BOX, x=X, progress=True)
    assert "/40" in capsys.readouterr().err


SOURCES = [
    "module = types.ModuleType('own'); module.__file__ = 'own.py'; module.run = lambda: {}\n"
    "f = lambda: module.run()",
    "class M:\n def step(self): return {}\n def __call__(self): return self.step()\nf = M()",
    "class M:\n def __call__(self): self.n += 1; return self.k\nf = M(); f.k = {}; f.n = id(f)",
    "helper = np.vectorize(lambda: {}); f = lambda: helper()",
    "helper = functools.cache(lambda: {}); f = lambda: helper()",
    "table = pd.Series([{}]); f = lambda: table",
    "settings = types.SimpleNamespace(dt={}); f = lambda: settings.dt",
    "settings = dict(dt={}); f = lambda: settings['dt']",
    "settings = dict(dt={}); tally = dict(n=id(settings))\n"
    "def f(y): tally['n'] += 1; y[0] = settings['dt']",
    "class M:\n def __call__(self): self.seen[0] = self.settings['dt']\n"
    "f = M(); f.settings = dict(dt={}); f.seen = dict(n=id(f))",
    "def f(cache=dict(n=np.random.default_rng().random())): cache[0] = {}",
    "f = functools.partial(lambda k: k, k={})",
]


@pytest.mark.parametrize("source", SOURCES)
def test_an_edit_anywhere_in_the_users_code_changes_its_digest(source):
    def digest(number):
        names = {"__name__": __name__}
        exec("import functools, types, numpy as np, pandas as pd\n" + source.format(number), names)
        return identify(names["f"])

    assert digest(1) == digest(1) != digest(2)


def test_a_wrong_shape_stops_a_design_at_once_and_a_closed_pool_is_survived():
    seen = []
    with pytest.raises(ValueError, match="a row per x"):
        design(lambda rng, p: seen.append(p) or [1, 2])
    assert len(seen) == 1
    with ThreadPoolExecutor(1) as pool:
        simulator = jc.external(outside.growth, executor=pool)
    with pytest.warns(RuntimeWarning, match="shut down"):
        assert simulator([0.0], {"a": 0, "b": 1}) == 1


def installed(folder, number, has_record=False):
    """The user's simulator, which calls a library that lives in this folder."""
    folder.mkdir(exist_ok=True)
    if has_record:
        (folder / "solver-1.dist-info").mkdir(exist_ok=True)
        (folder / "solver-1.dist-info" / "RECORD").write_text("solver.py,,\n")
    library = {"__name__": "solver"}
    exec(compile(f"def solve(p): return p['a'] + {number}", folder / "solver.py", "exec"), library)
    solve = library["solve"]
    return lambda rng, p: solve(p) + rng.random(len(X))


@pytest.mark.parametrize(
    ("folder", "has_record", "is_walked"),
    [("dist-packages", False, False), ("vendor", True, False), ("project", False, True)],
)
def test_installed_libraries_are_not_walked(tmp_path, folder, has_record, is_walked):
    one, other = (identify(installed(tmp_path / folder, n, has_record)) for n in (1, 2))
    assert (one != other) == is_walked


def test_a_store_whose_digest_covered_a_library_keeps_its_runs(tmp_path):
    function, store = installed(tmp_path / "dist-packages", 1), tmp_path / "store"
    first = design(function, store=store, version=identify_as_first_release(function))
    assert identify_as_first_release(function) != identify(function)
    with closing(sqlite3.connect(store / "simulations.sqlite")) as old, old:
        old.execute("DELETE FROM settings WHERE name = 'libraries'")
    np.testing.assert_array_equal(design(function, store=store), first)
    # With the library changed, only the stored runs can still give the same numbers.
    upgraded = installed(tmp_path / "dist-packages", 2)
    np.testing.assert_array_equal(design(upgraded, store=store), first)

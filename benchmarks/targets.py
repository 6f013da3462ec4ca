"""Speed as a user meets it. Each row is a ratio of two times that were taken in turns."""

import json
import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import seir_in_c
import users_script
from measuring import HERE, program, python, seconds, side_by_side, size, timed, twice
from scipy.optimize import curve_fit
from speed import row

import jaxcal as jc

HAS_DATA = "JAXCAL_DATA" in os.environ


def against(target, *arguments):
    return row(*arguments) | {"target": target}


def jacobian():
    in_a_loop, singly = seir_in_c.timings(size(200, 2))
    job = "`jax.jacfwd` of the SEIR model, five parameters, 107 days"
    yield against("3 times as long", f"{job}, in a compiled loop", in_a_loop[0], "C", in_a_loop[1])
    yield against("3 times as long", "the same, called from Python", singly[0], "C", singly[1])


def script():
    times = [twice([sys.executable, HERE / "users_script.py"]) for _ in range(size(7, 1))]
    first, baseline, second = np.median(times, axis=0)
    job = "a user's SEIR script, the first time"
    yield against("3 times as long", job, first, "importing diffrax", baseline)
    yield against("2 times as long", "the next time", second, "the same", baseline)


def decay(seed):
    """Synthetic."""
    x = np.linspace(0, 5, 100)
    y = np.random.default_rng(seed).normal(3 * np.exp(-0.7 * x), 0.1)
    box = {"a": (0.1, 10), "k": (0.01, 5)}
    return jc.Problem(lambda x, p: p["a"] * jnp.exp(-p["k"] * x), x, y, box)


def warm_fit():
    problem, bounds = decay(0), ([0.1, 0.01], [10, 5])
    starts = np.random.default_rng(0).uniform(*bounds, (8, 2))
    fit = partial(curve_fit, lambda x, a, k: a * np.exp(-k * x), problem.x, problem.y)
    runs = [
        lambda: [fit(start, bounds=bounds) for start in starts],
        partial(jc.calibrate, problem),
        partial(jc.calibrate, problem, jc.LeastSquares()),
    ]
    side_by_side(runs, 1)
    theirs, default, squares = side_by_side(runs, 31)
    job, peer = "a warm default fit, of two parameters to 100 points", "`curve_fit` from 8 starts"
    yield against("1.5 times as long", job, default, peer, theirs)
    yield against("", "the same by `LeastSquares`", squares, "the same", theirs)


def fit_countries():
    import covid

    return partial(jc.calibrate_many, covid.problems(), jc.LeastSquares())


def countries():
    if not HAS_DATA:
        return
    printed, peer_process = timed(partial(python, "import covid_scipy; covid_scipy.fit_all()"))
    process = seconds(partial(python, "import targets; targets.fit_countries()()"))
    (run := fit_countries())()
    job, peer = "20 countries, least squares, warm", "SciPy, 256 screened points and 8 starts"
    yield against("40 times as fast", job, *side_by_side([run], 5), peer, float(printed))
    yield against("", "the same, whole process", process, "SciPy", peer_process)


def fit_boehm(seeds):
    """The seconds that each seed takes."""
    import petab

    problem, method = petab.boehm(), jc.MaximumLikelihood()
    runs = [timed(partial(jc.calibrate, problem, method, seed=seed)) for seed in seeds]
    assert all(petab.negative_log_likelihood(problem, fit.estimate) < 138.232 for fit, _ in runs)
    return [time for _, time in runs]


def in_pypesto(folder, seeds):
    """The seconds that each seed takes, and those of the whole process."""
    interpreter = Path(os.environ["PYPESTO_PYTHON"])
    command = [interpreter, "-P", HERE / "boehm_pypesto.py", "amici", folder, str(seeds)]
    settings = os.environ | {"PATH": f"{interpreter.parent}{os.pathsep}{os.environ['PATH']}"}
    done, whole = timed(partial(subprocess.run, command, env=settings, capture_output=True))
    done.check_returncode()
    return json.loads(done.stdout.splitlines()[-1]), whole


def boehm(seeds=10):
    """The time to the optimum varies widely with the seed, so its mean replaces that of seed 0."""
    if not HAS_DATA or "PYPESTO_PYTHON" not in os.environ:
        return
    with tempfile.TemporaryDirectory() as folder:
        setting_up = in_pypesto(folder, 0)[1]
        theirs, whole = in_pypesto(folder, seeds)
    first, _, second = twice(program("import targets; targets.fit_boehm([0])"))
    ours = fit_boehm([0, *range(seeds)])[1:]
    own, other, peer = np.mean(ours), np.mean(theirs), "pyPESTO with AMICI"
    yield against("", "Boehm et al., to the optimum, warm", own, peer, other)
    waits = [(first, setting_up), (second, whole - sum(theirs))]
    for job, (process, wait) in zip(["whole process", "the next time"], waits, strict=True):
        yield against("", f"the same, {job}", process - ours[0] + own, "the same", wait + other)


def on_workers():
    from distributed import Client, LocalCluster

    seir, rng, count = users_script.problem, np.random.default_rng(0), size(200, 2)
    kinds = {
        "of the script's fit": [seir.with_data(y=rng.poisson(seir.y)) for _ in range(count)],
        "of the quicker, warm fit": [decay(seed) for seed in range(count)],
    }
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=1, **options) as one, LocalCluster(n_workers=2, **options) as two:
        clients = [Client(cluster, set_as_default=False) for cluster in (two, one)]
        for name, problems in list(kinds.items())[size(0, 1) :]:
            stated = dict(enumerate(problems))
            runs = [partial(jc.calibrate_many, stated, executor=client) for client in clients]
            for client in clients:
                jc.calibrate_many(dict(enumerate(problems[:8])), executor=client)
            both, alone = side_by_side(runs, 3)
            job = f"200 {name}, on two Dask workers"
            yield against("1.7 times as fast", job, both, "one worker", alone)
        for client in clients:
            client.close()

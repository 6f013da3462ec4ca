"""Speeds that `costs.py` and `targets.py` do not cover, in rows of the same four columns."""

import sysconfig
import tempfile
import time
from dataclasses import replace
from functools import partial
from pathlib import Path

import jax
import numpy as np
import own_jobs
import peer_jobs
import sbibm
import synthetic
from measuring import duration, peak_gigabytes, seconds, side_by_side, size, some, timed, twice

import jaxcal as jc


def row(job, ours, other="", theirs=None, note=""):
    ratio = ""
    if theirs is not None:
        other = f"{other}: {duration(theirs)}"
        factor, word = (theirs / ours, "fast") if ours < theirs else (ours / theirs, "long")
        ratio = f"{factor:,.{0 if factor > 20 else 1}f} times as {word}"
    return {"job": job, "jaxcal": duration(ours) + note, "compared with": other, "ratio": ratio}


def memory():
    return f", {peak_gigabytes():.2f} GB"


def demo():
    with tempfile.TemporaryDirectory() as folder:
        command = [Path(sysconfig.get_path("scripts")) / "jaxcal", "demo", "--out", folder]
        times = [twice(command) for _ in range(size(3, 1))]
    first, baseline, second = np.median(times, axis=0)
    yield row("`jaxcal demo`, the first time", first, "importing diffrax", baseline)
    yield row("the second time", second, "the same", baseline)


def influenza():
    problem, lmfit = own_jobs.influenza(14), peer_jobs.lmfit(14)[0]
    ours = jax.jit(lambda y: jc.estimate(problem.with_data(y=y), jc.LeastSquares(starts=1)))
    runs = [lambda: float(ours(problem.y)["beta"]), lambda: lmfit().params["beta"].value]
    np.testing.assert_allclose(runs[0](), runs[1](), rtol=1e-4)
    # In bursts, as in a loop over data sets.
    bursts = [lambda run=run: [run() for _ in range(20)] for run in runs]
    warm, peer = np.array(side_by_side(bursts, 15)) / 20
    yield row("influenza, jitted `estimate` from one start, warm", warm, "lmfit", peer)


def batch():
    case, rng, count = synthetic.LINEAR_BIAS, np.random.default_rng(0), size(1000, 4)
    problem = case.problem()
    ys = np.array([case.scatter(rng, problem.x, case.reality(problem.x)) for _ in range(count)])

    def theta(y):
        return jc.estimate(problem.with_data(y=y), jc.L2(smoother="data"))["theta"]

    one, many = jax.jit(theta), jax.vmap(theta)
    jax.block_until_ready([one(ys[0]), many(ys[:2])])
    singles, single = timed(lambda: [float(one(y)) for y in ys[:100]])
    spent = time.process_time()
    together, took = timed(lambda: np.asarray(many(ys)))
    note = f"{memory()}, {(time.process_time() - spent) / took:.1f} cores busy"
    np.testing.assert_allclose(together[:100], singles, rtol=1e-4)
    label = "1,000 L2 estimates of linear-bias under `vmap`, each"
    yield row(label, took / count, "a warm jitted call", single / len(singles), note)


def sites():
    runs = [
        own_jobs.on_linear_bias(jc.L2(smoother="data"), n)[0]
        for n in size((10_000, 1000), (100, 100))
    ]
    for run in runs:
        run()
    large, small = side_by_side(runs, 1)
    yield row("`L2` on 10,000 sites, warm", large, "1,000 sites", small, memory())


def discrepancy():
    case = synthetic.HETERO_1
    many = replace(case, sites=lambda rng: np.repeat(case.sites(rng), 100))
    few, many = ([one.problem(seed) for seed in some(range(20))] for one in (case, many))

    def fits(problems, test_noise):
        return lambda: [jc.calibrate(p, jc.DiscrepancyGP(test_noise=test_noise)) for p in problems]

    runs = [fits(few, False), fits(few, True), fits(many, True)]
    runs[1]()
    bare, tested, more = np.array(side_by_side(runs, 5)) / len(few)
    peer = "HetCalibrate, stated"
    yield row("`DiscrepancyGP` on hetero-1, warm, without the test", bare, peer, 3.1)
    yield row("with the test and 100 times the replicates", more, "5 replicates", tested)
    large = replace(case, sites=lambda rng: rng.uniform(0, 2 * np.pi, 1000)) if size(1, 0) else case
    first = seconds(partial(jc.calibrate, large.problem(), jc.DiscrepancyGP()))
    yield row("on 1,000 sites without replicates, first call", first, note=memory())


def samplers():
    """Time per effective draw."""

    def per_draw(run, effective):
        run()
        result, took = timed(run)
        return took / effective(result)

    sites = size(100, 10)
    bayes, projection = (
        per_draw(job(sites)[0], lambda fit: fit.diagnostics["ess"]["theta"])
        for job in (own_jobs.bayes, own_jobs.projection)
    )
    run, score = peer_jobs.plain_numpyro(sites)
    plain = per_draw(run, lambda draws: float(score(draws).split()[-1]))
    yield row("`Bayes` on linear-bias, per effective draw", bayes, "plain numpyro", plain)
    yield row("`PosteriorProjection`, likewise", projection, "OCal, stated", 31 / 820)
    projected = per_draw(own_jobs.projected(sites)[0], lambda fit: 1)
    yield row("`ProjectedCalibration`, 4,000 draws", projected, "Chakraborty et al., stated", 960)


def particles():
    problem = sbibm.two_moons(1)[0]
    for label, method in {
        "`RejectionABC`, 10 million runs": jc.RejectionABC(1000, size(10**7, 10**4)),
        "`SequentialABC`, 20,000 particles": jc.SequentialABC(20_000, size(10**6, 10**4)),
    }.items():
        yield row(label, seconds(partial(jc.calibrate, problem, method)), note=memory())

"""Speed beside lmfit and SciPy, the demo's start-up, and growth with sites and replicates."""

import argparse
import resource
import sysconfig
import tempfile
from dataclasses import replace
from pathlib import Path

import covid
import jax
import numpy as np
import synthetic
from timing import python, seconds, side_by_side

import jaxcal as jc

HERE = Path(__file__).parent


def influenza():
    import lmfit
    from scipy.integrate import odeint

    flu = jc.datasets.boarding_school()
    days, y = np.append(0.0, flu["day"]), flu["in_bed"].to_numpy(float)
    boxes = {"beta": (0.1, 5, 1.0), "gamma": (0.05, 2, 0.5)}
    free = {name: jc.Parameter(low, high, start=s) for name, (low, high, s) in boxes.items()}
    problem = jc.Problem(jc.models.sir().ode("I"), days[1:], y, {**free, "N": 763, "I_init": 1})
    ours = jax.jit(lambda y: jc.estimate(problem.with_data(y=y), jc.LeastSquares(starts=1)))

    def sir(state, t, beta, gamma):
        infections = beta * state[0] * state[1] / 763
        return -infections, infections - gamma * state[1]

    def residuals(p):
        return odeint(sir, (762, 1), days, args=(p["beta"].value, p["gamma"].value))[1:, 1] - y

    given = {name: {"min": low, "max": high, "value": s} for name, (low, high, s) in boxes.items()}
    start = lmfit.create_params(**given)
    runs = [lambda: float(ours(y)["beta"]), lambda: lmfit.minimize(residuals, start).params["beta"]]
    first = seconds(runs[0])
    np.testing.assert_allclose(runs[0](), runs[1]().value, rtol=1e-4)
    # In bursts, as in a loop over data sets.
    bursts = [lambda run=run: [run() for _ in range(20)] for run in runs]
    warm, peer = np.array(side_by_side(bursts, 15)) / 20
    print(
        f"influenza, one start: first call {first:.1f} s, warm {warm * 1e3:.2f} ms; "
        f"lmfit {peer * 1e3:.1f} ms, {peer / warm:.1f} times as long"
    )


def countries():
    printed = []
    peer_process = seconds(lambda: printed.append(python(HERE / "covid_scipy.py")))
    peer = float(printed[0])
    program = "import covid, jaxcal as jc; jc.calibrate_many(covid.problems(), jc.LeastSquares())"
    process = seconds(
        lambda: python("-c", f"import sys; sys.path.append({str(HERE)!r}); {program}")
    )
    problems = covid.problems()
    jc.calibrate_many(problems, jc.LeastSquares())
    [warm] = side_by_side([lambda: jc.calibrate_many(problems, jc.LeastSquares())], 5)
    print(f"20 countries, warm: {warm:.2f} s; SciPy {peer:.1f} s, {peer / warm:.1f} times as long")
    print(
        f"20 countries, whole process: {process:.1f} s; SciPy {peer_process:.1f} s, "
        f"{peer_process / process:.1f} times as long"
    )


def demo():
    command = Path(sysconfig.get_path("scripts")) / "jaxcal"
    with tempfile.TemporaryDirectory() as folder:
        runs = [
            lambda: python(command, "demo", "--out", folder),
            lambda: python("-c", "import diffrax"),
        ]
        ours, baseline = side_by_side(runs, 5)
    print(f"demo: {ours:.1f} s, {ours / baseline:.1f} times importing diffrax ({baseline:.1f} s)")


def sites():
    case, rng, times = synthetic.LINEAR_BIAS, np.random.default_rng(0), []
    for count in (1000, 10_000):
        x = rng.uniform(size=count)
        problem = case.problem().with_data(x, case.scatter(rng, x, case.reality(x)))
        first = seconds(lambda problem=problem: jc.calibrate(problem))
        times += side_by_side([lambda problem=problem: jc.calibrate(problem)], 3)
        peak = peak_gigabytes()
        print(f"L2, {count} sites: first call {first:.1f} s, warm {times[-1]:.2f} s, {peak:.2f} GB")
    print(f"ten times the sites take {times[1] / times[0]:.1f} times as long")


def discrepancy():
    """Against the 3.1 s stated for the R package HetCalibrate on hetero-1."""
    case = synthetic.HETERO_1
    many = replace(case, sites=lambda rng: np.repeat(case.sites(rng), 100))
    few, many = ([one.problem(seed) for seed in range(20)] for one in (case, many))

    def fits(problems, test_noise):
        return lambda: [jc.calibrate(p, jc.DiscrepancyGP(test_noise=test_noise)) for p in problems]

    first = seconds(fits(few[:1], True))
    runs = [fits(few, False), fits(few, True), fits(many, False), fits(many, True)]
    bare, tested, many_bare, many_tested = np.array(side_by_side(runs, 5)) / 20
    print(f"hetero-1: first call {first:.1f} s")
    for label, warm, more in [("without", bare, many_bare), ("with", tested, many_tested)]:
        print(
            f"  {label} the test: warm {warm * 1e3:.0f} ms, 1/{3.1 / warm:.0f} of HetCalibrate's; "
            f"100 times the replicates take {more / warm:.2f} times as long"
        )
    large = replace(case, sites=lambda rng: rng.uniform(0, 2 * np.pi, 1000)).problem()
    first = seconds(lambda: print(jc.calibrate(large, jc.DiscrepancyGP())))
    print(f"1,000 sites without replicates: first call {first:.0f} s, {peak_gigabytes():.2f} GB")


def peak_gigabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6  # kilobytes on Linux


if __name__ == "__main__":
    parts = {part.__name__: part for part in (influenza, countries, demo, sites, discrepancy)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=parts, help="by default all, a process each")
    if part := parser.parse_args().part:
        parts[part]()
    else:
        for name in parts:
            print(python(__file__, name), end="", flush=True)

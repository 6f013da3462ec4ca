"""Files of format 1 as the release ad2d32d wrote them, and what that release read from them.

Tests use the simulators, the table of cases and `record`. Only the release may run `main`:

    mkdir release && git archive ad2d32d jaxcal | tar -x -C release
    PYTHONPATH=release python tests/storage/release_fits.py release [case ...]

That is for adding a case. Never make a file or its record again to get a test to pass.

These files hold every tag of format 1 but `Observations` and `ChiSquare`, which no fit saves.
"""

import datetime
import hashlib
import json
import sys
import warnings
from collections.abc import Callable, Mapping
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from numpyro import distributions

import jaxcal as jc

FILES = Path(__file__).parents[1] / "files" / "format-1" / "release"
EXPECTED = FILES / "expected.json"

X = np.linspace(0.1, 2, 12)
TWICE = np.repeat(X, 2)
OFTEN = np.repeat(X, 5)
GRID = pd.DataFrame(
    [(u, v) for u in (0, 0.3, 0.7, 1) for v in (10, 12, 15, 20)], columns=["u", "v"]
)
DAYS = pd.date_range("2020-03-01", periods=12)

# Where to predict: at a site, between sites, and beyond them.
AT = (0.1, 0.77, 2.3)
AT_PAIRS = pd.DataFrame({"v": [10, 13, 21], "u": [0, 0.5, 1.1]})  # not in the data's order
AT_DATES = ("2020-03-01", "2020-03-05 12:00", "2020-03-14")

BOX = {"a": (-10, 10), "b": (-10, 10)}
POSITIVE = {"a": (1, 40), "b": (1, 40)}
RATIO = {"ratio": lambda p: p["a"] / p["b"]}
CHAINS = {"draws": 40, "chains": 2, "warmup": 50}


def line(x, p):
    return p["a"] + p["b"] * x


def growth(x, p):
    return p["a"] * jnp.exp(p["b"] * x / p["period"])


def ridge(x, p):
    return p["c"] + (p["a"] + p["b"]) * x


def plane(x, p):
    return p["a"] * x[:, 0] + p["b"] * x[:, 1] / 10


def two_lines(x, p):
    return jnp.stack([p["a"] + p["b"] * x, p["b"] - p["a"] * x], axis=1)


def random_line(key, p):
    return line(X[::3], p) + jax.random.normal(key, X[::3].shape)


@cache
def emulator():
    return jc.emulate(jc.load(FILES / "runs_one_input.nc"), jc.emulators.GP())


SIMULATORS = {one.__name__: one for one in (line, growth, ridge, plane, two_lines)}


class Parabola:
    """A user's own prior: the error is a multiple of x²."""

    def prepare(self, points, residuals, precision):
        return (points[:, 0] ** 2, precision), np.zeros(())

    def update(self, key, fixed, state, residuals):
        feature, precision = fixed
        total = 1 + precision @ feature**2
        state = (precision * feature) @ residuals / total + jax.random.normal(key) / total**0.5
        return state, state * feature

    def evaluate(self, fixed, state, x):
        return state * x[:, 0] ** 2


class Notebook:
    """A user's object, which a file cannot hold."""


def rng():
    return np.random.default_rng(0)


def noisy(mean, sd=0.2):
    return rng().normal(mean, sd)


def straight(parameters=BOX, **options):
    return jc.Problem(line, X, noisy(1 + 2 * X), parameters, **options)


def bent(x=TWICE, sd=0.1, parameters=BOX, **options):
    """The simulator is wrong."""
    return jc.Problem(line, x, noisy(1 + 2 * x + 0.5 * np.sin(4 * x), sd), parameters, **options)


def fanning():
    return bent(OFTEN, 0.02 * np.exp(1.5 * OFTEN))


def of_two_inputs(**options):
    y = noisy(2 * GRID["u"] + 0.3 * GRID["v"] + 0.5 * np.sin(5 * GRID["u"]), 0.1)
    return jc.Problem(plane, GRID, y, BOX, **options)


def of_two_outputs(**options):
    mean = np.column_stack([1 + 2 * TWICE + 0.4 * np.sin(4 * TWICE), 2 - TWICE])
    y = pd.DataFrame(noisy(mean, [0.1, 0.2]), columns=["height", "größe/m"])
    y.iloc[3, 0] = y.iloc[8, 1] = y.iloc[9, 1] = np.nan
    return jc.Problem(two_lines, TWICE, y, BOX, **options)


def dated(noise, draw, **options):
    parameters = {"a": jc.Parameter(0.1, 500, log=True), "b": (0.1, 5), "period": 7}
    y = pd.Series(draw(20 * np.exp(np.arange(1, 13) / 7)), name="cases")
    derived = {"doubling": lambda p: p["period"] * jnp.log(2) / p["b"]}
    return jc.Problem(growth, DAYS, y, parameters, noise=noise, derived=derived, **options)


def overdispersed(mean):
    return rng().negative_binomial(8, 8 / (8 + mean))


def successes():
    trials = 60 + 5 * np.arange(len(X))
    y = rng().binomial(trials, (12 + 10 * X) / trials)
    return jc.Problem(line, X, y, POSITIVE, noise=jc.noise.Binomial(trials))


def known(parameters=POSITIVE):
    y = np.where(np.arange(len(X)) == 4, np.nan, noisy(12 + 20 * X, 3))
    return jc.Problem(line, X, y, parameters, noise=jc.noise.Gaussian(3), derived=RATIO)


def random(parameters=POSITIVE, **options):
    observed = noisy(12 + 20 * X[::3], 1)
    return jc.StochasticProblem(random_line, observed, parameters, derived=RATIO, **options)


def named_statistics(data):
    return {"level": jnp.mean(data), "rise": data[-1] - data[0], "first": data[0]}


def log_likelihood(simulated, observed):
    return -jnp.sum((simulated - observed) ** 2) / 18


def own_diagnostics():
    return {
        "none": None,
        "flag": True,
        "count": 2**70,
        "numbers": [0.1, np.nan, np.inf, -np.inf],
        "numpy scalars": (np.float32(0.5), np.int8(3), np.bool_(False)),
        "text": 'θ "quoted"\n<b>',
        "like a tag": ["array", "missing"],
        "set": {3, "three", (1, 2)},
        "empty": [[], (), set(), {}, np.zeros((0, 2))],
        "timestamp": pd.Timestamp("2021-02-03 04:05:06.789"),
        "zoned timestamp": pd.Timestamp("2021-02-03", tz="Asia/Tokyo"),
        "keys": {1: "one", 2.5: None, (0, "a"): [1], None: {False: 0}, DAYS[0]: "day"},
        "arrays": [np.eye(2, dtype=kind) for kind in ("?", "u1", ">i4", "f4", "f8")],
        "jax arrays": [jnp.arange(3), jnp.asarray(1.5)],
        "table": pd.DataFrame({"step": [1, 2], "loss": [0.5, np.nan]}),
        "named table": pd.DataFrame({0: [1.0, 2.0]}, pd.Index(["a", "b"], name="name")),
        "dated table": pd.DataFrame({"n": [1.0, 2.0]}, DAYS[:2]),
        "kernel": jc.kernels.Matern32(0.5),
        # Format 1 keeps only the name of each of these types.
        "object": Notebook(),
        "date": datetime.date(2021, 2, 3),
        "series": pd.Series([1.0, 2.0]),
    }


def from_samples(problem, centre, shape, **options):
    draws = rng().normal(centre, 0.05, (*shape, 2))
    samples = {"a": draws[..., 0], "b": draws[..., 1]}
    return jc.fit_from_samples(problem, samples, method="My sampler", **options)


def from_estimate(problem, centre, **options):
    estimate, covariance = dict(zip("ab", centre, strict=True)), [[0.04, -0.01], [-0.01, 0.02]]
    return jc.fit_from_estimate(problem, estimate, covariance, method="My estimator", **options)


def profiled(fit, name, level):
    """A regular fit saves only the profiles that were asked for."""
    fit.profile(name, level)
    return fit


def runs_of_two_inputs():
    y = pd.DataFrame({"height": GRID["u"] * GRID["v"], "width": GRID["u"] - 1})
    y.iloc[2, 0], y.iloc[5, 1] = np.nan, np.inf
    return jc.Runs(GRID, {"a/b": np.arange(len(GRID)), "fixed": 3}, y)


class Case(NamedTuple):
    make: Callable[[], Any]
    simulator: str | None = "line"  # None for a StochasticProblem, or runs
    at: Any = AT


fit, kernels, priors = jc.calibrate, jc.kernels, jc.priors
CASES = {
    "runs_one_input": Case(
        lambda: jc.run_design(line, {"a": (0, 2), "b": (1, 3)}, domain=(0, 2.5), runs=24), None
    ),
    "runs_two_inputs": Case(runs_of_two_inputs, None),
    "least_squares_asked_profile": Case(
        lambda: profiled(fit(straight(derived=RATIO), jc.LeastSquares()), "ratio", 0.99)
    ),
    "least_squares_bound": Case(
        lambda: fit(straight(BOX | {"a": (1.5, 9)}, derived=RATIO), jc.LeastSquares())
    ),
    "least_squares_ridge": Case(
        lambda: fit(
            jc.Problem(ridge, X, noisy(1 + 2 * X), BOX | {"c": (-10, 10)}), jc.LeastSquares()
        ),
        "ridge",
    ),
    "least_squares_row_sd": Case(
        lambda: fit(
            straight(noise=jc.noise.Gaussian(0.1 + 0.1 * X)),
            jc.LeastSquares(1 / (0.1 + 0.1 * X) ** 2, "classical"),
        )
    ),
    "likelihood_lognormal_dates": Case(
        lambda: fit(
            dated("lognormal", lambda mean: mean * np.exp(noisy(0 * mean)), origin="2020-02-25"),
            jc.MaximumLikelihood(),
        ),
        "growth",
        AT_DATES,
    ),
    "likelihood_negative_binomial_dates": Case(
        lambda: fit(dated("negative_binomial", overdispersed), jc.MaximumLikelihood()),
        "growth",
        AT_DATES,
    ),
    "likelihood_binomial": Case(lambda: fit(successes(), jc.MaximumLikelihood())),
    "likelihood_cov": Case(
        lambda: fit(
            of_two_outputs(noise=jc.noise.Gaussian(cov=[[0.04, 0.01], [0.01, 0.05]])),
            jc.MaximumLikelihood(),
        ),
        "two_lines",
    ),
    "l2_poisson_dates": Case(
        lambda: fit(dated("poisson", overdispersed), jc.L2()), "growth", AT_DATES
    ),
    "l2_two_inputs_design": Case(
        lambda: fit(of_two_inputs(domain="design"), jc.L2(kernel=kernels.Gaussian())),
        "plane",
        AT_PAIRS,
    ),
    "l2_two_outputs": Case(
        lambda: fit(of_two_outputs(output_weights=[1, 2]), jc.L2(kernel=kernels.Matern32())),
        "two_lines",
    ),
    "emulated_likelihood": Case(
        lambda: fit(
            jc.Problem(emulator(), X, noisy(1 + 2 * X), {"a": (0.2, 1.8), "b": (1.2, 2.8)}),
            jc.MaximumLikelihood(),
        ),
        "emulator",
        (0.3, 0.77, 1.9),
    ),
    "gp_orthogonal_heteroscedastic": Case(lambda: fit(fanning(), jc.DiscrepancyGP())),
    "gp_orthogonal_constant_two_outputs": Case(
        lambda: fit(of_two_outputs(), jc.DiscrepancyGP(True, False, False)), "two_lines"
    ),
    "gp_plain_heteroscedastic": Case(
        lambda: fit(fanning(), jc.DiscrepancyGP(False, True, False, kernel=kernels.Matern12()))
    ),
    "gp_plain_constant_two_inputs": Case(
        lambda: fit(of_two_inputs(), jc.DiscrepancyGP(False, False, False)), "plane", AT_PAIRS
    ),
    "bayes_orthogonal_priors": Case(
        lambda: fit(
            bent(
                parameters={"a": distributions.Normal(1, 2), "b": distributions.LogNormal(0.5, 1)},
                derived=RATIO,
            ),
            jc.Bayes(**CHAINS),
        )
    ),
    "bayes_scaled": Case(
        lambda: fit(bent(), jc.Bayes("scaled", kernel=kernels.Matern32(0.5), **CHAINS))
    ),
    "bayes_gp_two_outputs": Case(
        lambda: fit(of_two_outputs(), jc.Bayes("gp", discrepancy_sd=[0.3, 0.1], **CHAINS)),
        "two_lines",
    ),
    "bayes_none_negative_binomial_dates": Case(
        lambda: fit(dated("negative_binomial", overdispersed), jc.Bayes(None, **CHAINS)),
        "growth",
        AT_DATES,
    ),
    "projection_gp_finite_two_outputs": Case(
        lambda: fit(
            of_two_outputs(domain="design"), jc.PosteriorProjection(None, "finite", **CHAINS)
        ),
        "two_lines",
    ),
    "projection_bart": Case(
        lambda: fit(bent(), jc.PosteriorProjection(priors.BART(trees=5), **CHAINS))
    ),
    "projection_bmars_two_inputs": Case(
        lambda: fit(of_two_inputs(), jc.PosteriorProjection(priors.BMARS(max_terms=6), **CHAINS)),
        "plane",
        AT_PAIRS,
    ),
    "projection_own_prior": Case(lambda: fit(bent(), jc.PosteriorProjection(Parabola(), **CHAINS))),
    "projected_calibration": Case(lambda: fit(bent(domain=(0, 2.2)), jc.ProjectedCalibration(40))),
    "rejection_whole_number": Case(
        lambda: fit(
            known(POSITIVE | {"a": distributions.DiscreteUniform(1, 40)}), jc.RejectionABC(40, 2000)
        )
    ),
    "rejection_stochastic": Case(lambda: fit(random(), jc.RejectionABC(40, 2000)), None),
    "sequential": Case(lambda: fit(known(), jc.SequentialABC(40, 2000))),
    "sequential_stochastic": Case(
        lambda: fit(random(summary=named_statistics), jc.SequentialABC(40, 2000)), None
    ),
    "partial_least_squares": Case(lambda: fit(known(), jc.PartialLeastSquaresABC(40, 2000))),
    "partial_least_squares_stochastic": Case(
        lambda: fit(random(), jc.PartialLeastSquaresABC(40, 2000)), None
    ),
    "resampling": Case(lambda: fit(known(), jc.ImportanceResampling(40, 2000))),
    "resampling_stochastic": Case(
        lambda: fit(random(log_likelihood=log_likelihood), jc.ImportanceResampling(40, 2000)), None
    ),
    "imis": Case(lambda: fit(known(), jc.IMIS(40, 4000))),
    "imis_stochastic": Case(
        lambda: fit(random(log_likelihood=log_likelihood), jc.IMIS(40, 4000)), None
    ),
    "quasi": Case(lambda: fit(known(), jc.QuasiLikelihood(600))),
    "quasi_stochastic": Case(
        lambda: fit(
            random(POSITIVE | {"b": jc.Parameter(1, 40, log=True)}, summary=named_statistics),
            jc.QuasiLikelihood(600),
        ),
        None,
    ),
    "from_samples": Case(
        lambda: from_samples(
            straight(derived=RATIO),
            (1, 2),
            (2, 20),
            warnings=["My own doubt."],
            diagnostics=own_diagnostics(),
        )
    ),
    "from_samples_stochastic": Case(lambda: from_samples(random(), (12, 20), (21,)), None),
    "from_estimate": Case(
        lambda: from_estimate(straight(derived=RATIO), (1, 2), diagnostics=own_diagnostics())
    ),
    "from_estimate_stochastic_bound": Case(lambda: from_estimate(random(), (12, 40)), None),
}


def path_of(name):
    return FILES / f"{name}.nc"


def simulator_of(name):
    simulator = CASES[name].simulator
    return emulator() if simulator == "emulator" else simulator and SIMULATORS[simulator]


def abridged(array):
    """A few of its values, and a checksum of them all."""
    flat = array.ravel()
    checksum = hashlib.sha256(flat.astype("<f8").tobytes()).hexdigest()[:16]
    ends = {"first": flat[:3].tolist(), "last": flat[-2:].tolist()}
    return {"count": len(flat), **ends, "sha256": checksum}


def typed(value):
    """A value as JSON, with its type and the types of its parts."""
    kind = type(value).__name__
    if value is None or isinstance(value, bool | int | float | str):
        return {kind: value}
    if isinstance(value, np.ndarray):
        content = value.tolist() if value.size <= 100 else abridged(value)
        return {kind: content, "dtype": value.dtype.name, "shape": list(value.shape)}
    if isinstance(value, pd.DataFrame):
        axes = (list(value.index), value.index.name, list(value.columns))
        return {kind: typed(value.to_numpy()), "axes": typed(axes)}
    if isinstance(value, pd.Timestamp):
        return {kind: value.isoformat()}
    if isinstance(value, Mapping):
        return {kind: [[typed(key), typed(part)] for key, part in value.items()]}
    if isinstance(value, list | tuple | set):
        return {kind: [*map(typed, sorted(value, key=repr) if kind == "set" else value)]}
    if isinstance(value, kernels.Matern32):
        return {kind: np.asarray(value.length_scale).tolist()}
    return {"stand-in": attempt(value)}


def attempt(read, *arguments):
    """What `read` gives, or how it refuses. The wording of a refusal is free to change."""
    try:
        return read(*arguments)
    except (TypeError, ValueError) as error:
        return f"raises {type(error).__name__}"


def fields(result, names):
    return {name: np.asarray(getattr(result, name)).tolist() for name in names.split()}


def record(loaded):
    """All that a loaded file gives without its simulator, as JSON."""
    if isinstance(loaded, jc.Runs):
        columns = {name: typed(column) for name, column in loaded.parameters.items()}
        return {"repr": repr(loaded), "x": typed(loaded.x), "y": typed(loaded.y), "p": columns}

    def summary(level):
        return loaded.summary(level).to_dict("split")

    def region(names, level):
        with warnings.catch_warnings(record=True, action="always") as caught:
            found = fields(loaded.region(names, level), "names centre covariance radius")
        return found | {"warns": any("irregular" in str(one.message) for one in caught)}

    def profile(name, level):
        return fields(loaded.profile(name, level), "values objective interval")

    names = list(loaded.estimate)
    return {
        "repr": repr(loaded),
        "summary": {str(level): summary(level) for level in (0.95, 0.8)},
        "warnings": list(loaded.warnings),
        "diagnostics": {key: typed(value) for key, value in loaded.diagnostics.items()},
        "origin": typed(loaded.origin),
        "samples": loaded.samples and {n: abridged(one) for n, one in loaded.samples.items()},
        "region": {
            "default": attempt(region, None, 0.95),
            **{name: attempt(region, [name], 0.8) for name in names},
        },
        "profiles": {
            f"{name} at {level}": attempt(profile, name, level)
            for name in names
            for level in (0.95, 0.999)
        },
    }


def predictions(loaded, at):
    def predict(level):
        prediction = loaded.predict(list(at) if isinstance(at, tuple) else at, level)
        return fields(prediction, "mean simulator discrepancy sd noise_sd lower upper")

    return {str(level): attempt(predict, level) for level in (0.95, 0.8)}


def write_expected(expected, path=EXPECTED, cases=CASES):
    """A line for each part of each record."""

    def block(name):
        lines = (f"  {json.dumps(key)}: {json.dumps(part)}" for key, part in expected[name].items())
        return f" {json.dumps(name)}: {{\n" + ",\n".join(lines) + "\n }"

    blocks = (block(name) for name in cases if name in expected)
    path.write_text("{\n" + ",\n".join(blocks) + "\n}\n")


def main(release, *names):
    """Save and record the named cases; by default, those that have no record yet."""
    assert Path(jc.__file__).resolve().is_relative_to(Path(release).resolve()), jc.__file__
    assert not (Path(release) / ".git").exists(), "Export the release: a checkout may have moved."
    FILES.mkdir(exist_ok=True)
    expected = json.loads(EXPECTED.read_text()) if EXPECTED.exists() else {}
    for name in names or [name for name in CASES if name not in expected]:
        CASES[name].make().save(path_of(name))
        loaded = jc.load(path_of(name), simulator_of(name))
        expected[name] = record(loaded)
        if isinstance(loaded, jc.Fit):
            expected[name]["predictions"] = predictions(loaded, CASES[name].at)
        write_expected(expected)
        print(name, path_of(name).stat().st_size, "bytes", flush=True)
        jax.clear_caches()  # or the programs of all these fits use up the process's memory maps


if __name__ == "__main__":
    main(*sys.argv[1:])

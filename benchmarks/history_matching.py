"""History matching beside one design of the same size, against the posterior from unlimited runs.

The data are synthetic. The simulators take many settings at once, which only the reference uses.
"""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from measuring import size, some
from numpyro import distributions as dist
from scipy import linalg, special, stats

import jaxcal as jc

RUNS_PER_PARAMETER = 50
WEEKS, HOURS = np.arange(1.0, 15), np.array([0.25, 0.5, 1, 2, 3, 4, 6, 8, 12, 18, 24, 36])


def epidemic(weeks, p):
    """Weekly cases of an SEIR model whose contacts fall, by daily steps."""
    exposed = infectious = p["seeds"] / 2
    susceptible, totals = 1e5 - p["seeds"], [0 * exposed]
    for day in range(7 * len(weeks)):
        contacts = 1 - p["cut"] * special.expit((day - p["day"]) / 3)
        infected = susceptible * -np.expm1(-p["R0"] * contacts * infectious / p["period"] / 1e5)
        onsets = exposed / p["latency"]
        susceptible, exposed = susceptible - infected, exposed + infected - onsets
        infectious = infectious + onsets - infectious / p["period"]
        totals.append(totals[-1] + onsets)
    return 0.1 * np.diff(np.stack(totals[::7], axis=-1))


def drug(hours, p):
    """Levels of an oral drug with two compartments, and of its metabolite."""
    rates = np.zeros((*np.shape(p["ka"]), 5, 5))  # gut, plasma, tissue, metabolite, outside
    flows = {"ka": (1, 0), "k12": (2, 1), "k21": (1, 2), "km": (3, 1), "ke": (4, 1), "kme": (4, 3)}
    for name, (to, source) in flows.items():
        rates[..., to, source] += p[name]
        rates[..., source, source] -= p[name]
    step, state, path = linalg.expm(rates / 4), np.eye(5)[:, :1], []
    for _ in range(int(4 * hours[-1])):
        path.append(state := step @ state)
    amounts = np.stack([path[int(4 * hour) - 1][..., [1, 3], 0] for hour in hours], axis=-2)
    return 500 * amounts / np.stack([p["V"], p["Vm"]], axis=-1)[..., None, :]


def four_days(rng, p, susceptible, infectious):
    """Of a chain-binomial SIR epidemic among 5,000 people."""
    for _ in range(4):
        infected = rng.binomial(susceptible, -np.expm1(-p["R0"] / p["period"] * infectious / 5000))
        infectious = infectious + infected - rng.binomial(infectious, 1 / p["period"])
        susceptible = susceptible - infected
    return susceptible, infectious


def outbreak(rng, p):
    """The cases that are reported in each of ten periods."""
    infectious = rng.poisson(p["seeds"])
    susceptible = [5000 - infectious]
    for _ in range(10):
        left, infectious = four_days(rng, p, susceptible[-1], infectious)
        susceptible.append(left)
    return rng.poisson(-np.diff(susceptible, axis=0) * p["reported"]).T.astype(float)


def filtered(rng, p, y, particles=30):
    """The outbreak's log likelihood, by a particle filter at each setting."""
    p = {name: np.repeat(column[:, None], particles, axis=1) for name, column in p.items()}
    infectious = rng.poisson(p["seeds"])
    before, total = 5000 - infectious, 0.0
    for count in y:
        after, infectious = four_days(rng, p, before, infectious)
        logs = stats.poisson.logpmf(count, p["reported"] * (before - after) + 1e-9)
        total += special.logsumexp(logs, axis=1)
        copies = rng.multinomial(particles, special.softmax(logs, axis=1)).ravel()
        before, infectious = (a.repeat(copies).reshape(a.shape) for a in (after, infectious))
    return total


class Case(NamedTuple):
    """`log_likelihood(rng, p, y)` is of many settings. For a random simulator it is unbiased."""

    simulator: Callable[..., Any]
    x: np.ndarray | None
    parameters: dict[str, Any]
    truth: dict[str, float]
    noise: Any
    observe: Callable[..., np.ndarray]
    log_likelihood: Callable[..., np.ndarray]

    def problem(self, y):
        slow = jc.external(self.simulator)
        if self.x is None:
            return jc.StochasticProblem(slow, y, self.parameters)
        return jc.Problem(slow, self.x, y, self.parameters, noise=self.noise)


DRUG = {"ka": 1.0, "k12": 0.4, "k21": 0.2, "km": 0.1, "ke": 0.1, "kme": 0.2, "V": 30.0, "Vm": 20.0}
CASES = {
    "SEIR with a lockdown": Case(
        epidemic,
        WEEKS,
        {"R0": (1.5, 4), "period": (2, 8), "latency": (2, 6), "seeds": (5, 100)}
        | {"cut": (0.2, 0.9), "day": (20, 60)},
        {"R0": 2.6, "period": 4.5, "latency": 3.5, "seeds": 40.0, "cut": 0.6, "day": 38.0},
        jc.noise.Poisson(1),
        lambda rng, p: rng.poisson(epidemic(WEEKS, p)),
        lambda rng, p, y: stats.poisson.logpmf(y, epidemic(WEEKS, p)).sum(axis=1),
    ),
    "drug and metabolite": Case(
        drug,
        HOURS,
        {name: dist.LogNormal(np.log(value), 0.7) for name, value in DRUG.items()},
        {name: value * 1.5 ** (-1) ** k for k, (name, value) in enumerate(DRUG.items())},
        jc.noise.LogNormal(0.05),
        lambda rng, p: drug(HOURS, p) * rng.lognormal(0, 0.05, (len(HOURS), 2)),
        lambda rng, p, y: -np.sum(np.log(y / drug(HOURS, p)) ** 2, axis=(1, 2)) / 0.05**2 / 2,
    ),
    "random outbreak": Case(
        outbreak,
        None,
        {"R0": (1.3, 4), "period": (2, 8), "seeds": (10, 80), "reported": (0.1, 0.9)},
        {"R0": 2.2, "period": 4.5, "seeds": 35.0, "reported": 0.4},
        None,
        outbreak,
        filtered,
    ),
}


def unlimited(case, y, rng):
    """The exact posterior's means and sds, by an ensemble of Metropolis chains (ter Braak 2006).

    They share no code with jaxcal. With a random simulator they are pseudo-marginal.
    """
    laws = [
        stats.uniform(one[0], one[1] - one[0])
        if isinstance(one, tuple)
        else stats.lognorm(one.scale, scale=np.exp(one.loc))
        for one in case.parameters.values()
    ]

    def values(z):
        return np.array([law.ppf(special.ndtr(row)) for law, row in zip(laws, z.T, strict=True)])

    def height(z):
        p = dict(zip(case.parameters, values(np.clip(z, -7, 7)), strict=True))
        return case.log_likelihood(rng, p, y) - np.sum(z**2, axis=1) / 2

    start = [law.cdf(case.truth[name]) for name, law in zip(case.parameters, laws, strict=True)]
    chains, steps = size(200, 20), size(3000 if case.x is not None else 400, 20)
    z = special.ndtri(start) + 0.1 * rng.standard_normal((chains, len(laws)))
    heights, kept = height(z), []
    for step in range(steps):
        jumps = rng.permutation(z) - rng.permutation(z)
        new = z + jumps * np.exp(rng.uniform(-3 if case.x is not None else -1, 0, (chains, 1)))
        is_taken = (new_heights := height(new)) - heights > -rng.exponential(size=chains)
        z, heights = np.where(is_taken[:, None], new, z), np.where(is_taken, new_heights, heights)
        kept += [z] * (step >= steps // 2 and step % 10 == 0)
    draws = values(np.vstack(kept))
    return draws.mean(axis=1), draws.std(axis=1)


def in_waves(case, y, runs, seed):
    return jc.calibrate(case.problem(y), jc.HistoryMatching(runs), seed=seed)


def one_design(case, y, runs, seed):
    """It emulates the logarithm. A random simulator has five replicates of each setting."""
    is_random, x = case.x is None, np.arange(len(y)) if case.x is None else case.x
    sizes = {"runs": runs // 5, "replicates": 5} if is_random else {"runs": runs}
    table = jc.run_design(jc.external(case.simulator), case.parameters, x=x, seed=seed, **sizes)
    with warnings.catch_warnings(action="ignore"):
        emulator = jc.emulate(table, log=True, seed=seed)
        noise = "negative_binomial" if is_random else case.noise
        problem = jc.Problem(emulator, x, y, case.parameters, noise=noise)
        return jc.calibrate(problem, jc.Bayes(None, draws=600, chains=2, warmup=300), seed=seed)


def errors(fit, case, mean, sd):
    """Each parameter's shift in the exact posterior's sds, and the ratio of the sds."""
    found = np.array([(fit.estimate[name], fit.stderr[name]) for name in case.parameters])
    return np.abs(found[:, 0] - mean) / sd, found[:, 1] / sd


def compared(name, seed):
    """The seed gives the data and the runs. One design, being slow, has the first seed alone."""
    case, rng = CASES[name], np.random.default_rng(seed)
    runs, y = size(RUNS_PER_PARAMETER, 5) * len(case.parameters), case.observe(rng, case.truth)
    exact = unlimited(case, y, rng)
    row = {"simulator": name, "parameters": len(case.parameters), "runs": runs, "seed": seed}
    methods = {"waves": in_waves} | ({} if seed else {"one design": one_design})
    for label, method in some(methods.items()):
        shifts, widths = errors(method(case, y, runs, seed), case, *exact)
        row[f"{label}: shift"] = f"{shifts.max():.2f}"
        row[f"{label}: width"] = f"{widths.min():.2f} to {widths.max():.2f}"
    return row


def against_unlimited_runs():
    for name in some(CASES):
        for seed in some(range(3)):
            yield compared(name, seed)

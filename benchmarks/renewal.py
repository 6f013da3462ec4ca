"""Daily cases with a transmission rate that changes: an SEIR model, seen through its reports."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
from numpyro import distributions as dist
from scipy import stats

import jaxcal as jc

LATENT, INFECTIOUS = 3.0, 3.0  # mean days, so that a generation takes 6
# From becoming infectious to being reported: a gamma law of mean 7 days and sd 3.5.
DELAY = np.diff(stats.gamma(4, scale=1.75).cdf(np.arange(-0.5, 21)))
LEAD = 21  # days from the model's start to the first report
BUSY = 10  # cases a day, above which a zero means that no report was made
METHOD = jc.MaximumPosterior(starts=1)  # from a flat epidemic of the data's size


def reproduction(t, p):
    """Rt in a population that is all susceptible. Its logarithm is linear within each week."""
    levels = jnp.append(0.0, p["walk"])
    return p["R_init"] * jnp.exp(jnp.interp(t, LEAD - 7 + 7.0 * np.arange(len(levels)), levels))


def seir(rate, weeks):
    """`rate(t, p)` is as `reproduction`."""
    return jc.Compartments(
        flows=[
            ("S", "E", lambda t, s, p: rate(t, p) / INFECTIOUS * s["I"] / p["N"]),
            ("E", "I", lambda t, s, p: 1 / LATENT),
            ("I", None, lambda t, s, p: 1 / INFECTIOUS),
        ],
        initial=lambda p: {"S": p["N"], "E": p["seed"], "I": p["seed"]},
        jumps=LEAD - 7 + 7.0 * np.arange(weeks + 1),
    )


class Epidemic:
    """The model of `days` daily reports, the first of which is on day `LEAD + 1`."""

    def __init__(self, days):
        self.days, self.weeks = np.arange(LEAD + days + 1.0), -(-days // 7)
        model = seir(reproduction, self.weeks)
        # A week takes a few steps, so a solve that needs 1,000 is at an absurd rate.
        self.cases = model.ode("E->I", delay=DELAY, max_steps=1000)
        self.susceptible = model.ode("S")

    def reports(self, x, p):
        """The expected cases since the last report before each day x."""
        effects = jnp.exp(p["weekday"])
        daily = self.cases(self.days, p) * (effects / effects.mean())[self.days.astype(int) % 7]
        starts = x - jnp.interp(x, self.days, p["covers"])
        return jnp.diff(jnp.interp(jnp.stack([starts, x]), self.days, daily.cumsum()), axis=0)[0]

    def rt(self, p):
        return reproduction(self.days, p) * self.susceptible(self.days, p) / p["N"]

    def problem(self, cases, population):
        """`cases` is a Series by date."""
        counts, covers = as_reported(cases)
        parameters = {
            "R_init": jc.Parameter(
                0.1, 20, log=True, prior=dist.LogNormal(np.log(2), 0.7), start=1
            ),
            "seed": jc.Parameter(1e-8, 1e6, log=True, start=INFECTIOUS * counts.mean()),
            "volatility": jc.Parameter(0.01, 3, log=True, prior=dist.HalfNormal(0.5), start=0.3),
            "walk": lambda p: dist.GaussianRandomWalk(p["volatility"], self.weeks),
            "weekday": lambda p: dist.Normal(0, 0.2).expand([7]),
            "covers": jc.Fixed(np.append(np.ones(LEAD + 1), covers)),
            "N": population,
        }
        origin = cases.index[0] - pd.Timedelta(days=LEAD + 1)
        return jc.Problem(
            self.reports, cases.index, counts, parameters, noise="negative_binomial", origin=origin
        )


def as_reported(cases):
    """The counts, with NaN where there is none; and how many days each covers.

    A negative count corrects earlier days and hides that day's own cases, so it is missing. A zero
    among busy days is a day with no report, whose cases are in the next one.
    """
    around = cases.clip(lower=0).rolling(7, center=True, min_periods=1).mean()
    is_skipped = (cases == 0) & (around >= BUSY)
    report = (~is_skipped).shift(fill_value=True).cumsum()
    return cases.mask(is_skipped | (cases < 0)), cases.groupby(report).cumcount().to_numpy() + 1.0

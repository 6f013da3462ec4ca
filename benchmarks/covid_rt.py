"""Rt in 20 countries, from their daily COVID-19 cases. Its figures go into output/."""

import covid_data
import numpy as np
import pandas as pd
import renewal
from measuring import duration, figure_path, size, timed

import jaxcal as jc

UNSEEN = 7  # the last days, whose infections have hardly been reported yet


def daily_cases():
    """By country: the new cases by date, and the population."""
    table = jc.datasets.covid19().set_index("date")
    return {
        country: (
            table.loc[table["country"] == country, "confirmed"].diff()[rows["date"]][
                : size(None, 70)
            ],
            rows["population"].iloc[0],
        )
        for country, rows in covid_data.countries().items()
    }


def plot(problems, fits, bands, dates):
    import matplotlib.pyplot as plt

    for name in ("rt", "cases"):
        figure, grid = plt.subplots(4, 5, figsize=(15, 10), sharex=True, layout="constrained")
        for axes, (country, problem) in zip(grid.flat, problems.items(), strict=False):
            if name == "rt":
                bands[country].plot(dates, ax=axes)
                axes.axhline(1, color="0.4", lw=0.8)
                axes.set(ylim=(0, 4.5), xlim=dates[[renewal.LEAD - 7, -1]])
            else:
                found, days = fits[country].predict(problem.x), dates[renewal.LEAD + 1 :]
                axes.fill_between(days, found.lower, found.upper, alpha=0.25, lw=0)
                axes.plot(days, found.mean, days, problem.y, "k.", ms=3)
                axes.set_ylim(0, 1.5 * np.nanquantile(problem.y, 0.98))
            axes.set_title(country)
        figure.autofmt_xdate()
        figure.supylabel({"rt": "Rt, with its 95% band", "cases": "reported cases"}[name])
        figure.savefig(figure_path(f"covid_{name}.png"), dpi=80)


def row(cases, fit, band, dates):
    rt = pd.DataFrame({"Rt": band.estimate, "lower": band.lower, "upper": band.upper}, dates)
    rt = rt.iloc[renewal.LEAD : -UNSEEN]
    below, (counts, _) = rt.index[rt["upper"] < 1], renewal.as_reported(cases)
    return {
        "Rt on 15 April": "{:.2f} ({:.2f}, {:.2f})".format(*rt.loc["2020-04-15"]),
        "band first below 1": f"{below[0]:%d %b}" if len(below) else "",
        "volatility": f"{fit.estimate['volatility']:.2f}",
        "concentration": f"{fit.estimate['concentration']:.3g}",
        "days not reported": int(counts.isna().sum() - (cases < 0).sum()),
        "corrections": int((cases < 0).sum()),
        "warnings": len(fit.warnings),
    }


def countries():
    data = daily_cases()
    epidemic = renewal.Epidemic(len(next(iter(data.values()))[0]))
    problems = {country: epidemic.problem(*own) for country, own in data.items()}
    fits, fitting = timed(lambda: jc.calibrate_many(problems, renewal.METHOD))
    bands, banding = timed(
        lambda: {c: fit.propagate(epidemic.rt, draws=size(1000, 20)) for c, fit in fits.items()}
    )
    dates = next(iter(fits.values())).origin + pd.to_timedelta(epidemic.days, "D")
    plot(problems, fits, bands, dates)
    facts = [fit.diagnostics for fit in fits.values()]
    yield {
        "countries": len(problems),
        "converged off their bounds": sum(d["converged"] and not d["on_bound"] for d in facts),
        "all the fits, compiling included": duration(fitting),
        "all the bands": duration(banding),
    }
    yield "By country:"
    for country, fit in fits.items():
        yield {"country": country, **row(data[country][0], fit, bands[country], dates)}

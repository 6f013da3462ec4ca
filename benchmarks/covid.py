"""An SEIR model for 20 countries' active COVID-19 cases, after Sung and Hung (2020).

It also writes each country's R0, interval and fitted curves into output/.
"""

import os
from pathlib import Path

import covid_data
import numpy as np
import pandas as pd
from measuring import figure_path

import jaxcal as jc


def problems():
    free = {name: jc.Parameter(*bounds, log=True) for name, bounds in covid_data.BOUNDS.items()}
    return {
        country: jc.Problem(
            jc.models.seir().ode(observe="I"),
            x=rows["date"],
            y=rows["active"],
            parameters={**free, "N": rows["population"].iloc[0]},
            noise="poisson",
            derived={"R0": lambda p: p["beta"] / p["gamma"]},
            origin=covid_data.FIRST,
        )
        for country, rows in covid_data.countries().items()
    }


def row(problem, fit):
    lower, upper = fit.interval("R0")
    return {
        "R0": fit.estimate["R0"],
        "lower": lower,
        "upper": upper,
        "rmse": np.sqrt(np.mean((fit.predict(problem.x).simulator - problem.y) ** 2)),
        "converged": fit.diagnostics["converged"],
        "on_bound": " ".join(fit.diagnostics["on_bound"]),
        "ridges": len(fit.diagnostics["ridges"]),
        "rivals": len(fit.diagnostics["rivals"]),
    }


def plot(stated, fits, table):
    import matplotlib.pyplot as plt

    colours = dict(zip(fits, ["#D55E00", "#0072B2"], strict=True))
    figure, grid = plt.subplots(4, 5, figsize=(15, 10), sharex=True, layout="constrained")
    for axes, (country, problem) in zip(grid.flat, stated.items(), strict=False):
        axes.plot(problem.x, problem.y / 1000, ".", color="0.55", ms=4, label="reported")
        for (method, by_country), style in zip(fits.items(), ["-", "--"], strict=True):
            curve = by_country[country].predict(problem.x).simulator / 1000
            axes.plot(problem.x, curve, style, color=colours[method], label=method)
        axes.set_title(country)
    grid[0, 0].legend(frameon=False)
    figure.supxlabel(f"days since {covid_data.FIRST}")
    figure.supylabel("active cases (thousands)")
    figure.savefig(figure_path("covid_curves.png"), dpi=90)

    figure, axes = plt.subplots(figsize=(7, 7), layout="constrained")
    order = table.loc["L2"].sort_values("R0").index
    for offset, (method, colour) in zip([0.15, -0.15], colours.items(), strict=True):
        rows, heights = table.loc[method].loc[order], np.arange(len(order)) + offset
        axes.hlines(heights, rows["lower"], rows["upper"], color=colour)
        axes.plot(rows["R0"], heights, "o", color=colour, ms=4, label=method)
    axes.axvline(1, color="0.7", zorder=0)
    axes.set_yticks(range(len(order)), order)
    axes.set(xscale="log", xlabel="R0, with its 95% profile interval")
    axes.xaxis.set_major_formatter("{x:g}")
    axes.legend(frameon=False, loc="lower right")
    figure.savefig(figure_path("covid_r0.png"), dpi=90)


def ode():
    stated, methods = problems(), {"least squares": jc.LeastSquares(), "L2": jc.L2(smoother="data")}
    fits = {label: jc.calibrate_many(stated, method) for label, method in methods.items()}
    rows = {(m, c): row(stated[c], fit) for m in fits for c, fit in fits[m].items()}
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis(["method", "country"])
    table.to_csv(figure_path("covid.csv"))
    plot(stated, fits, table)
    reference = Path(os.environ["JAXCAL_DATA"]) / "reference" / "covid_least_squares.csv"
    best = pd.read_csv(reference, index_col="country")["rmse"]
    for method in methods:
        own = table.loc[method]
        yield {
            "method": method,
            "worst RMSE over SciPy's least": f"{(own['rmse'] / best).max():.4f}",
            "converged": own["converged"].sum(),
            "on a bound": (own["on_bound"] != "").sum(),
            "on a ridge": (own["ridges"] > 0).sum(),
        }

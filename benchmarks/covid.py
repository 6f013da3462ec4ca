"""An SEIR model for 20 countries' active COVID-19 cases, after Sung and Hung (2020).

Prints R0 with its interval and every warning, and writes the table and the fitted curves.
"""

import argparse
import os
import textwrap
from pathlib import Path

import covid_data
import numpy as np
import pandas as pd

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


def plot(stated, fits, table, folder):
    import matplotlib.pyplot as plt

    colours = dict(zip(fits, ["#D55E00", "#0072B2"], strict=True))
    figure, grid = plt.subplots(4, 5, figsize=(15, 10), sharex=True, layout="constrained")
    for axes, (country, problem) in zip(grid.flat, stated.items(), strict=True):
        axes.plot(problem.x, problem.y / 1000, ".", color="0.55", ms=4, label="reported")
        for (method, by_country), style in zip(fits.items(), ["-", "--"], strict=True):
            curve = by_country[country].predict(problem.x).simulator / 1000
            axes.plot(problem.x, curve, style, color=colours[method], label=method)
        axes.set_title(country)
    grid[0, 0].legend(frameon=False)
    figure.supxlabel(f"days since {covid_data.FIRST}")
    figure.supylabel("active cases (thousands)")
    figure.savefig(folder / "covid_curves.png", dpi=90)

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
    figure.savefig(folder / "covid_r0.png", dpi=90)


def compare_with_reference(table):
    path = Path(os.environ.get("JAXCAL_DATA", ".")) / "reference" / "covid_least_squares.csv"
    if path.exists():
        ratio = table["rmse"] / pd.read_csv(path, index_col="country")["rmse"]
        print(f"\nLeast-squares RMSE over SciPy's: {ratio.min():.4f} to {ratio.max():.4f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path(__file__).parent / "output")
    folder = parser.parse_args().out
    folder.mkdir(parents=True, exist_ok=True)
    stated = problems()
    methods = {"least squares": jc.LeastSquares(), "L2": jc.L2()}
    fits = {label: jc.calibrate_many(stated, method) for label, method in methods.items()}
    rows = {(m, c): row(stated[c], fit) for m in fits for c, fit in fits[m].items()}
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis(["method", "country"])
    for method, country in rows:
        print(f"\n{country}, {method}")
        for warning in fits[method][country].warnings:
            print(textwrap.fill(warning, 100, initial_indent="- ", subsequent_indent="  "))
    print(f"\n{table.round(3).to_string()}")
    compare_with_reference(table.loc["least squares"])
    table.to_csv(folder / "covid.csv")
    plot(stated, fits, table, folder)

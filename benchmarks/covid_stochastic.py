"""R0 and the incubation period of 20 countries from a random SEIR model.

After Sung and Hung (2020). For each country, the model runs on a Latin hypercube at 19 times
with 100 replicates. A HetGP emulator of its mean then stands in for it in L2 calibration.
"""

import warnings

import covid
import covid_data
import jax.numpy as jnp
import numpy as np
import pandas as pd
from measuring import figure_path, size

import jaxcal as jc

PAPERS = jc.L2(smoother="data")
TIMES = np.linspace(0, 106, 19)
MODEL = jc.models.seir().stochastic(TIMES, observe="I")


def beta(p):
    """The contact rate at which the epidemic grows by `growth` a day."""
    return jnp.maximum((p["growth"] + p["kappa"]) * (p["growth"] + p["gamma"]) / p["kappa"], 0.01)


def simulate(key, p):
    return MODEL(key, {**p, "beta": beta(p)})


DERIVED = {"R0": lambda p: beta(p) / p["gamma"], "incubation": lambda p: 1 / p["kappa"]}


def design_box(ode):
    """Sixty runs cannot resolve the full bounds, in which most epidemics die or explode.

    So the growth rate and the first cases stay near the ODE's estimates, and the two rates that
    the data hardly determine keep their full bounds.
    """
    kappa, gamma = ode["kappa"], ode["gamma"]
    growth = (np.sqrt((kappa - gamma) ** 2 + 4 * kappa * ode["beta"]) - kappa - gamma) / 2
    box = {name: covid_data.BOUNDS[name] for name in ("kappa", "gamma")}
    box |= {name: (ode[name] / 5, ode[name] * 5) for name in ("I_init", "E_init")}
    box = {name: jc.Parameter(*bounds, log=True) for name, bounds in box.items()}
    return {"growth": (growth - 0.02, growth + 0.02), **box}


def study(problem, settings, replicates):
    of_ode = jc.calibrate(problem, PAPERS)
    parameters = {**design_box(of_ode.estimate), "N": problem.parameters["N"]}
    runs = jc.run_design(simulate, parameters, x=TIMES, runs=settings, replicates=replicates)
    with warnings.catch_warnings(action="ignore"):  # the fit repeats them
        emulator = jc.emulate(runs, jc.emulators.HetGP(), log=True)
    fit = jc.calibrate(
        jc.Problem(emulator, problem.x, problem.y, parameters, noise="poisson", derived=DERIVED),
        PAPERS,
    )
    row = {"ode_R0": of_ode.estimate["R0"]}
    for name in DERIVED:
        low, high = fit.interval(name)
        row |= {name: fit.estimate[name], f"{name}_lower": low, f"{name}_upper": high}
    return row | {"emulator_error": emulator.holdout["relative_error"].item()}


def plot(table, path):
    import matplotlib.pyplot as plt

    table = table.sort_values("R0")
    figure, panels = plt.subplots(1, 2, figsize=(10, 6), sharey=True, layout="constrained")
    for axes, name, label in zip(panels, DERIVED, ["R0", "incubation period (days)"], strict=True):
        axes.hlines(table.index, table[f"{name}_lower"], table[f"{name}_upper"], color="#0072B2")
        axes.plot(table[name], table.index, "o", color="#0072B2", label="random model, emulated")
        axes.set_xlabel(f"{label}, with its 95% profile interval")
    panels[0].plot(table["ode_R0"], table.index, "x", color="#D55E00", label="ODE")
    panels[0].set_xscale("log")
    panels[0].xaxis.set_major_formatter("{x:g}")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=2)
    figure.savefig(path, dpi=90)


def emulated():
    rows = {}
    for country, problem in covid.problems().items():
        found = rows[country] = study(problem, 60, size(100, 3))
        yield {
            "country": country,
            **{
                name: "{:.3g} ({:.3g} to {:.3g})".format(
                    *(found[name + end] for end in ("", "_lower", "_upper"))
                )
                for name in DERIVED
            },
            "the ODE's R0": f"{found['ode_R0']:.3g}",
            "emulator's relative error": f"{found['emulator_error']:.2g}",
        }
    plot(pd.DataFrame.from_dict(rows, orient="index"), figure_path("covid_stochastic.png"))

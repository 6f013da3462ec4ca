"""The 20 COVID-19 least-squares fits with SciPy alone: 256 screened points, then 8 starts."""

import time

import covid_data
import numpy as np
from scipy import integrate, optimize
from scipy.stats import qmc

LOW, HIGH = np.log(list(covid_data.BOUNDS.values())).T


def seir(state, t, beta, kappa, gamma, population):
    susceptible, exposed, infectious = state
    infections = beta * susceptible * infectious / population
    return -infections, infections - kappa * exposed, kappa * exposed - gamma * infectious


def best_rmse(rows):
    active, population = rows["active"].to_numpy(float), float(rows["population"].iloc[0])
    days = np.arange(len(active), dtype=float)

    def residuals(log_parameters):
        *rates, infectious, exposed = np.exp(log_parameters).tolist()
        start = (population - exposed - infectious, exposed, infectious)
        return integrate.odeint(seir, start, days, args=(*rates, population))[:, 2] - active

    points = qmc.scale(qmc.Sobol(len(LOW), rng=0).random(256), LOW, HIGH)
    starts = sorted(points, key=lambda point: np.sum(residuals(point) ** 2))[:8]
    cost = min(optimize.least_squares(residuals, s, bounds=(LOW, HIGH)).cost for s in starts)
    return np.sqrt(2 * cost / len(active))


def fit_all():
    countries = covid_data.countries()
    began = time.perf_counter()
    for rows in countries.values():
        best_rmse(rows)
    print(time.perf_counter() - began)

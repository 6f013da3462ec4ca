"""An ODE's warning about an epidemic's own randomness."""

import jax
import numpy as np
from hidden_models import OUTBREAK, outbreak, outbreak_data

import jaxcal as jc

PLAIN = outbreak(outbreak_data(0), "ode")
WRAPPED = jax.jit(lambda x, p: 1.0 * PLAIN.simulator(x, p))


def warns(y, population=1000):
    parameters = dict(PLAIN.parameters) | {"N": population, "I_init": population / 200}
    problem = jc.Problem(WRAPPED, PLAIN.x, y, parameters, noise="poisson")
    found = jc.calibrate(problem, jc.MaximumLikelihood()).warnings
    return any("jc.IteratedFiltering() or jc.ParticleMCMC()" in one for one in found)


def test_it_warns_of_small_outbreaks_even_inside_a_users_function():
    assert sum(warns(outbreak_data(seed)) for seed in range(6)) >= 5


def test_it_seldom_warns_of_data_from_the_ode_and_never_of_large_counts():
    mean = np.asarray(WRAPPED(PLAIN.x, OUTBREAK | {"N": 1000, "I_init": 5}))
    assert sum(warns(np.random.default_rng(seed).poisson(mean)) for seed in range(6)) <= 2
    assert not warns(np.random.default_rng(0).poisson(1000 * mean), 1e6)

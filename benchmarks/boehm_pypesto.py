"""Boehm et al. (2014) in pyPESTO: starts from the bounds alone, until one reaches the optimum.

It has an environment of its own: pip install "pypesto[petab,fides,amici,roadrunner]" swig
Its arguments are the engine, a folder for AMICI's compiled model, and how many seeds to run.
Run it with `python -P`, or petab.py here would be taken for the package of that name.
"""

import json
import logging
import os
import sys
import time
import warnings
from pathlib import Path

OPTIMUM, MOST_STARTS = 138.222, 200
NAME = "Boehm_JProteomeRes2014"


def stated(engine, folder):
    import petab.v1 as petab
    import pypesto.petab

    (home,) = (Path(os.environ["JAXCAL_DATA"]) / "petab").glob("Boehm*")
    tables = petab.Problem(
        model=petab.models.sbml_model.SbmlModel.from_file(home / f"model_{NAME}.xml"),
        condition_df=petab.get_condition_df(home / f"experimentalCondition_{NAME}.tsv"),
        measurement_df=petab.get_measurement_df(home / f"measurementData_{NAME}.tsv"),
        parameter_df=petab.get_parameter_df(home / f"parameters_{NAME}.tsv"),
        observable_df=petab.get_observable_df(home / f"observables_{NAME}.tsv"),
    )
    options = {"simulator_type": engine, "output_folder": folder, "model_name": NAME}
    return pypesto.petab.PetabImporter(tables, **options).create_problem()


def seconds_to_the_optimum(problem, engine, seed):
    """It is told the optimum, and stops there. RoadRunner has no gradient for Fides to use."""
    import numpy as np
    from pypesto import optimize

    with_gradient = engine == "amici"
    optimizer = optimize.FidesOptimizer(verbose=0) if with_gradient else optimize.ScipyOptimizer()
    np.random.seed(seed)
    began = time.perf_counter()
    for _ in range(MOST_STARTS):
        found = optimize.minimize(problem, optimizer, n_starts=1, progress_bar=False)
        if found.optimize_result.fval[0] < OPTIMUM + 0.01:
            return time.perf_counter() - began
    return float("inf")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    logging.disable(logging.CRITICAL)
    engine, folder, seeds = sys.argv[1:]
    problem = stated(engine, folder)
    print(json.dumps([seconds_to_the_optimum(problem, engine, seed) for seed in range(int(seeds))]))

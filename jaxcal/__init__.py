"""Calibrate simulators, with intervals that stay honest when the simulator is wrong."""

import importlib as _importlib
import typing as _typing

from jaxcal import _collection, _startup

__version__ = "0.1.0"

_startup.enable_float64()
_startup.compile_small_loops_whole()

# Names load on first use: JAX takes seconds to import, and `jaxcal --help` does not need it.
_MODULES = ("datasets", "emulators", "kernels", "models", "noise", "objectives", "priors", "random")
_HOMES = {
    "Band": "results.band",
    "Bayes": "methods.bayesian.bayes.method",
    "Compartments": "simulators.compartments",
    "Dataset": "problem.dataset",
    "Fixed": "parameters.parameter",
    "MaximumPosterior": "methods.frequentist.maximum_posterior",
    "DiscrepancyGP": "methods.frequentist.discrepancy_gp.method",
    "Emulator": "emulators.emulator",
    "Event": "simulators.events",
    "Fit": "results.fit",
    "HistoryMatching": "methods.history_matching.method",
    "IMIS": "methods.likelihood_free.imis",
    "ImportanceResampling": "methods.likelihood_free.resampling",
    "L2": "methods.frequentist.l2.method",
    "LeastSquares": "methods.frequentist.least_squares",
    "MaximumLikelihood": "methods.frequentist.maximum_likelihood",
    "IteratedFiltering": "methods.filtering.iterated.method",
    "Markov": "simulators.markov",
    "ParticleMCMC": "methods.filtering.mcmc",
    "Method": "inference.method",
    "ODE": "simulators.ode",
    "Parameter": "parameters.parameter",
    "PartialLeastSquaresABC": "methods.likelihood_free.partial_least_squares",
    "PosteriorProjection": "methods.bayesian.posterior_projection.method",
    "Prediction": "results.prediction",
    "Problem": "problem.problem",
    "Profile": "results.profile",
    "ProjectedCalibration": "methods.bayesian.projected_calibration",
    "QuasiLikelihood": "methods.likelihood_free.quasi.method",
    "Region": "results.region",
    "RejectionABC": "methods.likelihood_free.rejection",
    "Runs": "emulators.runs",
    "SequentialABC": "methods.likelihood_free.sequential",
    "StochasticProblem": "problem.stochastic",
    "calibrate": "calibration",
    "calibrate_many": "studies.comparison",
    "compare": "studies.comparison",
    "compare_fits": "studies.selection",
    "emulate": "emulators.building",
    "estimate": "calibration",
    "external": "simulators.external.wrapper",
    "fit_from_estimate": "inference.reporting",
    "fit_from_samples": "inference.reporting",
    "load": "loading",
    "log_density": "densities",
    "numpyro_model": "densities",
    "particle_filter": "filtering.particle_filter",
    "read_table": "tables.reading",
    "replicate_study": "studies.replicates",
    "run_design": "emulators.design",
    "sensitivity": "studies.sensitivity",
}
__all__ = [*_MODULES, *_HOMES]

if _typing.TYPE_CHECKING:
    from jaxcal import datasets as datasets
    from jaxcal import emulators as emulators
    from jaxcal import kernels as kernels
    from jaxcal import models as models
    from jaxcal import noise as noise
    from jaxcal import objectives as objectives
    from jaxcal import priors as priors
    from jaxcal import random as random
    from jaxcal.calibration import calibrate as calibrate
    from jaxcal.calibration import estimate as estimate
    from jaxcal.densities import log_density as log_density
    from jaxcal.densities import numpyro_model as numpyro_model
    from jaxcal.emulators.building import emulate as emulate
    from jaxcal.emulators.design import run_design as run_design
    from jaxcal.emulators.emulator import Emulator as Emulator
    from jaxcal.emulators.runs import Runs as Runs
    from jaxcal.filtering.particle_filter import particle_filter as particle_filter
    from jaxcal.inference.method import Method as Method
    from jaxcal.inference.reporting import fit_from_estimate as fit_from_estimate
    from jaxcal.inference.reporting import fit_from_samples as fit_from_samples
    from jaxcal.loading import load as load
    from jaxcal.methods.bayesian.bayes.method import Bayes as Bayes
    from jaxcal.methods.bayesian.posterior_projection.method import (
        PosteriorProjection as PosteriorProjection,
    )
    from jaxcal.methods.bayesian.projected_calibration import (
        ProjectedCalibration as ProjectedCalibration,
    )
    from jaxcal.methods.filtering.iterated.method import IteratedFiltering as IteratedFiltering
    from jaxcal.methods.filtering.mcmc import ParticleMCMC as ParticleMCMC
    from jaxcal.methods.frequentist.discrepancy_gp.method import DiscrepancyGP as DiscrepancyGP
    from jaxcal.methods.frequentist.l2.method import L2 as L2
    from jaxcal.methods.frequentist.least_squares import LeastSquares as LeastSquares
    from jaxcal.methods.frequentist.maximum_likelihood import MaximumLikelihood as MaximumLikelihood
    from jaxcal.methods.frequentist.maximum_posterior import MaximumPosterior as MaximumPosterior
    from jaxcal.methods.history_matching.method import HistoryMatching as HistoryMatching
    from jaxcal.methods.likelihood_free.imis import IMIS as IMIS
    from jaxcal.methods.likelihood_free.partial_least_squares import (
        PartialLeastSquaresABC as PartialLeastSquaresABC,
    )
    from jaxcal.methods.likelihood_free.quasi.method import QuasiLikelihood as QuasiLikelihood
    from jaxcal.methods.likelihood_free.rejection import RejectionABC as RejectionABC
    from jaxcal.methods.likelihood_free.resampling import (
        ImportanceResampling as ImportanceResampling,
    )
    from jaxcal.methods.likelihood_free.sequential import SequentialABC as SequentialABC
    from jaxcal.parameters.parameter import Fixed as Fixed
    from jaxcal.parameters.parameter import Parameter as Parameter
    from jaxcal.problem.dataset import Dataset as Dataset
    from jaxcal.problem.problem import Problem as Problem
    from jaxcal.problem.stochastic import StochasticProblem as StochasticProblem
    from jaxcal.results.band import Band as Band
    from jaxcal.results.fit import Fit as Fit
    from jaxcal.results.prediction import Prediction as Prediction
    from jaxcal.results.profile import Profile as Profile
    from jaxcal.results.region import Region as Region
    from jaxcal.simulators.compartments import Compartments as Compartments
    from jaxcal.simulators.events import Event as Event
    from jaxcal.simulators.external.wrapper import external as external
    from jaxcal.simulators.markov import Markov as Markov
    from jaxcal.simulators.ode import ODE as ODE
    from jaxcal.studies.comparison import calibrate_many as calibrate_many
    from jaxcal.studies.comparison import compare as compare
    from jaxcal.studies.replicates import replicate_study as replicate_study
    from jaxcal.studies.selection import compare_fits as compare_fits
    from jaxcal.studies.sensitivity import sensitivity as sensitivity
    from jaxcal.tables.reading import read_table as read_table


def __getattr__(name: str) -> _typing.Any:
    if name not in __all__:
        raise AttributeError(f"module 'jaxcal' has no attribute {name!r}")
    with _collection.importing():
        module = _importlib.import_module(f"jaxcal.{_HOMES.get(name, name)}")
    globals()[name] = getattr(module, name) if name in _HOMES else module
    return globals()[name]


def __dir__() -> list[str]:
    return sorted(__all__)

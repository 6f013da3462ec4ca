"""The objects that format 1 can hold.

A file names each by its tag here, with its fields by name; nothing else can be created from a file.
So when a class moves, change its place below. If its fields change, that is a new format, which
needs a migration.
"""

import functools
import importlib

_PLACES = {
    "observations.family": "Binomial ChiSquare LogNormal NegativeBinomial Normal Observations "
    "Poisson",
    "numerics.optimise.descent": "Box",
    "gp.kernels": "Gaussian Matern12 Matern32 Matern52",
    "gp.smoother": "Basis Layout Smooth",
    "gp.discrepancy": "DiscrepancyPrior",
    "gp.regression": "Replicates",
    "emulators.bart": "Trees",
    "emulators.bmars": "Data Slots State",
    "problem.columns": "Inputs",
    "problem.model": "Model",
    "parameters.parameter": "Parameter",
    "problem.problem": "Problem",
    "parameters.space": "Space",
    "problem.stochastic": "StochasticProblem",
    "results.corrections": "FittedDiscrepancy SmoothedMean",
    "results.covariance": "Covariance Curvature",
    "results.criterion_map": "CriterionMap",
    "results.curves": "DrawnCurve PointCurve",
    "results.intervals": "Intervals ScaleInterval Wald",
    "results.posterior": "Posterior",
    "results.prediction": "NoiseLevel PredictedStatistics Predictor",
    "results.profile": "Trails",
    "methods.bayesian.bayes.gp_likelihood": "Conditioned GPLikelihood",
    "methods.bayesian.posterior_projection.method": "DrawnError",
    "methods.bayesian.posterior_projection.priors": "BART BMARS Factors GP Scaling",
}
_MODULES = {tag: f"jaxcal.{place}" for place, tags in _PLACES.items() for tag in tags.split()}

# For these, only some attributes are kept. The others are code, or are needed only for fitting.
ONLY = {
    "Model": ("space", "fixed", "outputs"),
    "Parameter": ("low", "high", "start", "log"),
    "Problem": ("_parameters", "_inputs", "_y", "_output_labels", "_domain", "_noise_name"),
    "StochasticProblem": ("_parameters", "_statistics", "_labels"),
}


def tag_of(value: object) -> str | None:
    kind = type(value)
    return kind.__name__ if _MODULES.get(kind.__name__) == kind.__module__ else None


@functools.cache
def class_of(tag: str) -> type:
    return getattr(importlib.import_module(_MODULES[tag]), tag)

"""Which of several models of the same data predicts best."""

import warnings
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from jaxcal.numerics.checks import listed
from jaxcal.problem.record import DataRecord
from jaxcal.results.fit import Fit
from jaxcal.studies.leave_one_out import LeaveOneOut

_UNRELIABLE = 0.7  # a Pareto shape


def compare_fits(fits: Mapping[Any, Fit]) -> pd.DataFrame:
    """Rank fits of the same data, `{label: fit}`, by how well they would predict new data.

    Fits by `MaximumLikelihood`, `MaximumPosterior` or `IteratedFiltering` are ranked by AIC. Those
    by a sampler with a likelihood, such as `Bayes`, are ranked by leave-one-out cross-validation.

    Returns:
        A table by label, the best first. It has `aic` and `log_likelihood`; or `elpd_loo`, the log
        density of the left-out data, and its `stderr`. `parameters` is their number, or their
        effective number. `difference` is how far a fit is behind the best, and `warnings` is the
        fit's number of them. AIC also gives Akaike's `weight`. Leave-one-out gives
        `difference_stderr`, and the number of `unreliable` observations.
    """
    if (
        not isinstance(fits, Mapping)
        or not fits
        or not all(isinstance(f, Fit) for f in fits.values())
    ):
        raise TypeError(
            "fits must be a dict of fits by label, such as {'sir': fit, 'seir': other}."
        )
    _refuse_other_data(fits)
    sampled = [label for label, fit in fits.items() if fit.samples is not None]
    if 0 < len(sampled) < len(fits):
        raise ValueError(
            f"AIC and leave-one-out cannot be ranked together, and only {_named(sampled)} came "
            "from a sampler. Fit every model by one method, such as jc.MaximumLikelihood()."
        )
    table = _by_leave_one_out(fits) if sampled else _by_aic(fits)
    table["warnings"] = [len(fit.warnings) for fit in fits.values()]
    table.index = pd.Index(list(fits), name="label", tupleize_cols=False)
    return table.sort_values("difference", kind="stable")


def _by_aic(fits: Mapping[Any, Fit]) -> pd.DataFrame:
    if lacking := [
        k for k, fit in fits.items() if not {"aic", "log_likelihood"} <= {*fit.diagnostics}
    ]:
        raise ValueError(
            f"There is no likelihood in {_named(lacking)}, so there is no AIC. Fit each model with "
            "jc.MaximumLikelihood()."
        )
    aic, likelihood = (
        np.array([fit.diagnostics[key] for fit in fits.values()], float)
        for key in ("aic", "log_likelihood")
    )
    _warn_of_dispersion(list(fits.values())[np.argmin(aic)])
    columns = {"aic": aic, "difference": aic - aic.min(), "weight": special.softmax(-aic / 2)}
    return pd.DataFrame(
        columns | {"log_likelihood": likelihood, "parameters": np.round(aic / 2 + likelihood, 6)}
    )


def _warn_of_dispersion(best: Fit) -> None:
    """If even the best model leaves extra scatter, Poisson's likelihood overstates differences."""
    found = best.diagnostics.get("dispersion", 1.0)
    most = max(np.max(one) for one in (found.values() if isinstance(found, Mapping) else [found]))
    count = sum(np.sum(~np.isnan(one.y)) for one in best._problem.datasets)
    if most > max(1.5, 1 + 3 * np.sqrt(2 / max(count, 1))):
        message = (
            f"Even the best fit has a dispersion of {most:.3g}, so differences in AIC may be that "
            "many times too large, and favour the larger model. Use noise='negative_binomial'."
        )
        warnings.warn(message, RuntimeWarning, stacklevel=4)


def _by_leave_one_out(fits: Mapping[Any, Fit]) -> pd.DataFrame:
    logs = {label: _log_likelihoods(label, fit) for label, fit in fits.items()}
    columns = {
        name: min(own[name].shape[-1] for own in logs.values())
        for name in next(iter(logs.values()))
    }
    each = []
    for fit, own in zip(fits.values(), logs.values(), strict=True):
        table = np.hstack([_observed(own[name], count) for name, count in columns.items()])
        sizes = list(fit.diagnostics.get("ess", {}).values())
        efficiency = np.nan_to_num(np.mean(sizes or [len(table)]) / len(table), nan=1.0)
        each.append(LeaveOneOut.of(table, max(efficiency, 1e-3)))
    elpd, in_sample, shapes = map(np.array, zip(*each, strict=True))
    gaps, root = elpd[np.argmax(elpd.sum(axis=1))] - elpd, np.sqrt(elpd.shape[1])
    unreliable = np.sum(shapes > _UNRELIABLE, axis=1)
    if doubtful := [label for label, count in zip(fits, unreliable, strict=True) if count]:
        message = (
            f"Some observations sway the posterior of {_named(doubtful)} so much that leaving them "
            "out cannot be approximated well, and elpd_loo may be too high. The column "
            "'unreliable' counts them. Try more draws, or noise with heavier tails."
        )
        warnings.warn(message, RuntimeWarning, stacklevel=3)
    return pd.DataFrame(
        {
            "elpd_loo": elpd.sum(axis=1),
            "stderr": root * elpd.std(axis=1),
            "difference": gaps.sum(axis=1),
            "difference_stderr": root * gaps.std(axis=1),
            "parameters": (in_sample - elpd).sum(axis=1),
            "unreliable": unreliable,
        }
    )


def _log_likelihoods(label: Hashable, fit: Fit) -> dict[str, np.ndarray]:
    """By data set, each of shape `(draws, n, columns)`."""
    parts = [one.log_likelihood for one in fit._pointwise_draws() or ()]
    if not parts or any(one is None for one in parts):
        raise ValueError(
            f"{label!r} has no likelihood for each observation, so none can be left out. Fit each "
            "model with jc.Bayes(None), and noise that takes the rows as independent; or a random "
            "process with jc.IteratedFiltering(). A file keeps these likelihoods only if they are "
            "few enough, so compare large fits before saving."
        )
    pairs = zip(fit._problem.datasets, parts, strict=True)
    return {dataset.name: np.concatenate(one) for dataset, one in pairs}  # type: ignore[arg-type]


def _observed(logs: np.ndarray, columns: int) -> np.ndarray:
    """A column for each unit that is left out. If any model ties a row's outputs, that is a row."""
    is_seen = ~np.all(np.isnan(logs), axis=0)
    if columns < logs.shape[-1]:
        return np.where(is_seen, logs, 0.0).sum(axis=-1)[:, is_seen.any(axis=1)]
    return logs[:, is_seen]


def _refuse_other_data(fits: Mapping[Any, Fit]) -> None:
    """Only y counts: one model may take other inputs than another."""
    if lacking := [label for label, fit in fits.items() if not fit._problem.datasets]:
        raise ValueError(
            f"There is no likelihood in {_named(lacking)}, since its method only simulates. "
            "Give the StochasticProblem noise=, and use jc.IteratedFiltering()."
        )
    (first, ours), *others = (
        (label, {one.name: one for one in fit._problem.datasets}) for label, fit in fits.items()
    )
    for label, theirs in others:
        if ours.keys() != theirs.keys():
            reason = "their data sets have different names"
        else:
            reason = next(filter(None, (_difference(ours[n], theirs[n]) for n in ours)), "")
        if reason:
            raise ValueError(
                f"{first!r} and {label!r} are fits of different data, whose likelihoods cannot be "
                f"compared: {reason}. Give every model the same y, in the same order and units."
            )


def _difference(ours: DataRecord, theirs: DataRecord) -> str:
    where = f" in {ours.name!r}" * bool(ours.name)
    if ours.y.shape != theirs.y.shape:
        return f"y has shapes {ours.y.shape} and {theirs.y.shape}{where}"
    if np.any(differs := ~np.isclose(ours.y, theirs.y, rtol=1e-12, atol=0, equal_nan=True)):
        return f"y differs in row {np.argwhere(differs)[0, 0]} (from 0){where}"
    sides = [0 if one.censored is None else one.censored for one in (ours, theirs)]
    return f"other values are censored{where}" * bool(np.any(sides[0] != sides[1]))


def _named(labels: list[Hashable]) -> str:
    return listed(map(repr, labels))

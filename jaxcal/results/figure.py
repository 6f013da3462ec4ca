"""What a fit's figure shows."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxcal.plots import draws, style, surfaces
from jaxcal.plots import fit as draw
from jaxcal.problem.problem import Problem
from jaxcal.results.corrections import FittedDiscrepancy
from jaxcal.results.criterion_map import CriterionMap
from jaxcal.results.curves import PointCurve
from jaxcal.results.posterior import Posterior
from jaxcal.results.prediction import PredictedStatistics, Prediction, Predictor


def fit_figure(problem: Problem, predictor: Predictor, title: str) -> Figure:
    """A panel per output; and for a discrepancy GP two more, for the discrepancy and the noise."""
    inputs, outputs = problem._inputs, problem._output_labels
    correction = getattr(predictor.curve, "correction", None)
    gp = correction if isinstance(correction, FittedDiscrepancy) else None
    each = 1 if gp is None else 3
    columns = min(len(outputs), 2 if len(outputs) == 4 else 3) if gp is None else 3
    figure, panels = style.panels(each * len(outputs), columns, title)
    grid = inputs.x if inputs.dimension > 1 else _grid(problem)
    along = predictor(grid, 0.95)
    for k, (axes, name) in enumerate(zip(panels[::each], outputs, strict=True)):
        predicted = draw.Predicted(*(_column(getattr(along, f), k) for f in draw.Predicted._fields))
        if inputs.dimension > 1:
            draw.agreement(axes, problem._y[:, k], predicted)
            style.label(axes, f"observed {name}", f"predicted {name}")
        else:
            draw.curves(axes, inputs.x.ravel(), problem._y[:, k], grid.ravel(), predicted)
            style.label(axes, inputs.labels[0], name)
    if gp is not None:
        _decompose(panels, problem, predictor, gp, grid, along)
    return style.with_legend(figure)


def _decompose(
    panels: list[Axes],
    problem: Problem,
    predictor: Predictor,
    gp: FittedDiscrepancy,
    grid: np.ndarray,
    along: Prediction,
) -> None:
    """Against x if there is one input, and otherwise against the simulator."""
    inputs, replicates = problem._inputs, gp.replicates
    joined = inputs.dimension == 1
    at_sites = predictor(inputs.sites, 0.95).simulator.reshape(replicates.mean.shape)
    assert isinstance(predictor.curve, PointCurve)
    mean, sd = gp.moments(grid, np.zeros(len(problem._free)), predictor.curve.covariance)
    gaps = np.where(replicates.count > 0, replicates.mean - at_sites, np.nan)
    dof = np.where(replicates.count > 1, replicates.count - 1, np.nan)
    sample_sds = np.sqrt(replicates.squares / dof * replicates.count / replicates.weight)
    for k, name in enumerate(problem._output_labels):
        sites = inputs.sites.ravel() if joined else at_sites[:, k]
        across = grid.ravel() if joined else _column(along.simulator, k)
        x_label = inputs.labels[0] if joined else f"simulated {name}"
        middle, right = panels[3 * k + 1 : 3 * k + 3]
        draw.discrepancy(
            middle, np.array([sites, gaps[:, k]]), across, mean[:, k], sd[:, k], joined
        )
        style.label(middle, x_label, f"discrepancy in {name}")
        draw.noise(
            right, np.array([sites, sample_sds[:, k]]), across, _column(along.noise_sd, k), joined
        )
        style.label(right, x_label, f"noise sd of {name}")


def _grid(problem: Problem) -> np.ndarray:
    inputs = problem._inputs
    if problem._domain is None:  # the simulator may mean nothing between the sites
        return inputs.sites
    ends = np.concatenate([inputs.sites.ravel(), *problem._domain])
    return inputs.shaped(np.linspace(ends.min(), ends.max(), 256))


def _column(values: np.ndarray, k: int) -> np.ndarray:
    return values.reshape(len(values), -1)[:, k]


def draws_figure(posterior: Posterior, kind: str, title: str) -> Figure:
    if kind == "trace":
        return draws.traces(posterior.chains, title)
    varying = {name: values for name, values in posterior.samples.items() if np.ptp(values) > 0}
    return draws.pairs(varying or posterior.samples, title)


def statistics_figure(predicted: PredictedStatistics, title: str) -> Figure:
    return draws.statistics(predicted.labels, predicted.observed, predicted.simulated, title)


def criterion_figure(criterion: CriterionMap, title: str) -> Figure:
    slices, names = criterion.slices, criterion.names
    figure, panels = style.panels(len(slices), min(len(slices), 3), title)
    for axes, (shown, values) in zip(panels, slices.items(), strict=True):
        grids = [criterion.grids[k] for k in shown]
        places = (criterion.design[:, shown], criterion.first, criterion.estimate[list(shown)])
        (surfaces.curve if len(shown) == 1 else surfaces.contours)(axes, grids, values, *places)
        style.label(axes, names[shown[0]], names[shown[1]] if shown[1:] else criterion.label)
        for scale, k in zip((axes.set_xscale, axes.set_yscale), shown, strict=False):
            scale("log" if criterion.log[k] else "linear")
    if len(names) > 1:
        figure.colorbar(panels[-1].collections[0], ax=panels, label=criterion.label, format="%g")
    return style.with_legend(figure)

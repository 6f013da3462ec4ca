"""Giving a saved fit back the user's code: simulators, noise functions and the classes of pytrees.

Every number stays as it was saved. An emulator is all numbers, so the file holds it.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NoReturn

import numpy as np

from jaxcal.emulators.emulator import Emulator
from jaxcal.emulators.reweighted import Reweighted
from jaxcal.parameters.shapes import Block, Shapes
from jaxcal.problem.dataset import read_simulator
from jaxcal.problem.model import Model
from jaxcal.problem.problem import chosen_dataset
from jaxcal.problem.record import DataRecord
from jaxcal.problem.spec import ProblemSpec
from jaxcal.problem.transitions import is_process
from jaxcal.results.hidden_states import HiddenStates
from jaxcal.results.noise_level import NoiseFunction
from jaxcal.results.prediction import Predictor
from jaxcal.results.reference_outputs import mismatch
from jaxcal.storage.schema import SavedFit
from jaxcal.storage.stand_ins import TreeNumbers, numbers_in


@dataclass(frozen=True)
class Code:
    """What the user gave for one data set. `trees` has, by name, a pytree of each one's class."""

    simulator: Callable[..., Any] | None = None
    noise: Callable[..., Any] | None = None
    trees: Mapping[str, Any] = field(default_factory=dict)

    def whole(self, name: str, saved: Any) -> Any:
        """A saved value in its own classes, if it lacks them and they were given."""
        is_wanted = isinstance(saved, TreeNumbers) and name in self.trees
        return saved.into(self.trees[name]) if is_wanted else saved

    def each_whole(self, saved: Mapping[str, Any]) -> dict[str, Any]:
        return {name: self.whole(name, one) for name, one in saved.items()}


Emulators = Sequence[Emulator | Reweighted | None]  # one for each data set


def emulators_of(fit: SavedFit) -> Emulators:
    predictors = fit.predictors if isinstance(fit.predictors, Sequence) else ()
    simulators = (one.curve.model.simulator for one in predictors)
    return [one if isinstance(one, Emulator | Reweighted) else None for one in simulators]


def with_simulators(saved: SavedFit, given: Any, held: Emulators) -> SavedFit:
    """`given` is a simulator for all the data sets, a dict of them by data set, or None.

    Where there is none, a data set takes the emulator that the file `held`.
    """
    names = [one.name for one in saved.problem.datasets]
    if isinstance(saved.predictors, HiddenStates):
        return _with_process(_with_code(saved, [], {}), saved.predictors, given)
    if not isinstance(given, Mapping):
        each = {} if given is None else dict.fromkeys(names, read_simulator(given))
    elif saved.problem.is_joint:
        each = {chosen_dataset(name, names): read_simulator(one) for name, one in given.items()}
    else:
        raise ValueError("This fit has no named data sets. Give the simulator itself, not a dict.")
    codes = [Code(_chosen(each.get(name), own)) for name, own in zip(names, held, strict=True)]
    return _with_code(saved, codes, {})


def _chosen(given: Any, held: Emulator | Reweighted | None) -> Any:
    """A discrepancy was learnt under the fit's weights, so an emulator that is given takes them."""
    if isinstance(held, Reweighted) and isinstance(given, Emulator):
        return replace(held, emulator=given)
    return held if given is None else given


def with_problem(saved: SavedFit, spec: ProblemSpec, held: Emulators) -> SavedFit:
    _refuse_another_problem(saved, spec)
    templates = {block.name: block.template for block in spec.coordinates.shapes.blocks}
    codes = {
        one.name: Code(one.simulator, one.noise.function, templates | spec.fixed | one.fixed)
        for one in spec.datasets
    }
    fixed = Code(trees=spec.fixed).each_whole(saved.problem.fixed)
    saved = saved._replace(problem=replace(saved.problem, fixed=fixed))
    if isinstance(hidden := saved.predictors, HiddenStates) and spec.reports:
        data = saved.problem.datasets[0]
        noise = hidden.noise or replace(spec.reports, inputs=data.inputs, y=data.y).noise
        saved = _with_code(saved, [], templates)
        return _with_process(saved, replace(hidden, noise=noise), spec.reports.simulator)
    ordered = [
        codes[one.name] if own is None else replace(codes[one.name], simulator=own)
        for one, own in zip(saved.problem.datasets, held, strict=True)
    ]
    return _with_code(saved, ordered, templates)


def _with_process(saved: SavedFit, hidden: HiddenStates, process: Any) -> SavedFit:
    times = saved.problem.datasets[0].inputs.x
    if process is not None and not (is_process(process) and np.array_equal(process.times, times)):
        raise ValueError(
            "This is not the process that was fitted, which was a jc.Markov or a compartment "
            f"model's .stochastic, with {len(times)} times up to {times.max():g}. Give that one."
        )
    hidden = replace(hidden, process=process)
    if isinstance(hidden.states, TreeNumbers):
        with suppress(ValueError):  # without all the code, they stay a dict by path
            blank = hidden.hidden_process(saved.problem).state_space().blank_state(hidden.values[0])
            hidden = replace(hidden, states=hidden.states.into(blank))
    return saved._replace(predictors=hidden)


def mismatches(saved: SavedFit, held: Emulators) -> Iterator[str]:
    """A warning for each simulator of the user's that does not give the outputs that were saved."""
    if not isinstance(saved.predictors, Sequence):
        return
    each = (saved.problem.datasets, saved.predictors, saved.references or (), held)
    for dataset, predictor, reference, own in zip(*each, strict=True):
        simulator = predictor.curve.model.simulator
        can_run = getattr(simulator, "func", None) is not _cannot_predict
        if can_run and simulator is not own and (text := mismatch(predictor, reference)):
            if own is not None:
                text += " That was an emulator, which the file holds: leave simulator= out."
            yield f"In {dataset.name!r}: {text}" if dataset.name else text


def _with_code(saved: SavedFit, codes: list[Code], templates: dict[str, Any]) -> SavedFit:
    predictors, blocks = saved.predictors, {one.name: one for one in saved.problem.shapes.blocks}
    if isinstance(predictors, Sequence):
        triples = zip(predictors, saved.problem.datasets, codes, strict=True)
        predictors = [_predictor(*triple) for triple in triples]
        # A model keeps a pytree's constants even when it is loaded without their classes.
        blocks |= {one.name: one for one in predictors[0].curve.model.space.shapes.blocks}
    shapes = Shapes(_reported(one, templates.get(one.name)) for one in blocks.values())
    return saved._replace(problem=replace(saved.problem, shapes=shapes), predictors=predictors)


def _reported(block: Block, given: Any) -> Block:
    """Without its classes, a pytree is reported as a dict by path."""
    template = block.template
    if isinstance(template, TreeNumbers):
        template = None if given is None else template.into(given)
    return replace(block, template=given if template is None else template)


def _predictor(saved: Predictor, dataset: DataRecord, code: Code) -> Predictor:
    curve: Any = saved.curve
    model, can_run = _model(curve.model, dataset.name, code)
    curve, noise = replace(curve, model=model), saved.noise
    if likelihood := getattr(getattr(curve, "discrepancy", None), "likelihood", None):
        discrepancy = replace(curve.discrepancy, likelihood=replace(likelihood, model=model))
        curve = replace(curve, discrepancy=discrepancy)
    if noise.function is not None:
        function = NoiseFunction(code.noise, code.each_whole(noise.function.p))
        noise = replace(noise, function=function)
    return Predictor(dataset.inputs, curve.traced(dataset.inputs.x) if can_run else curve, noise)


def _model(saved: Model, dataset: str, code: Code) -> tuple[Model, bool]:
    """The model, and whether it has all that it needs to run. If not, it says what it lacks."""
    fixed, blocks = code.each_whole(saved.fixed), saved.space.shapes.blocks
    templates = code.each_whole({block.name: block.template for block in blocks})
    shapes = Shapes(replace(block, template=templates[block.name]) for block in blocks)
    lacking = [name for name, one in (fixed | templates).items() if isinstance(one, TreeNumbers)]
    simulator = None if lacking else code.simulator
    stand_in = partial(_cannot_predict, dataset, lacking)
    model = Model(
        stand_in if simulator is None else simulator,
        replace(saved.space, shapes=shapes),
        fixed,
        saved.outputs,
    )
    return model, simulator is not None


def _cannot_predict(dataset: str, lacking: list[str], *arguments: Any) -> NoReturn:
    if lacking:
        raise ValueError(
            f"A file does not hold the classes and functions in {lacking[0]!r}, which predictions "
            "and their plot need. Open it with jc.load(path, problem=...)."
        )
    which, how = (f" of {dataset!r}", f"{{{dataset!r}: ...}}") if dataset else ("", "...")
    raise ValueError(
        f"A file does not hold the simulator{which}, which predictions and their plot need. Open "
        f"it with jc.load(path, simulator={how})."
    )


def _refuse_another_problem(saved: SavedFit, spec: ProblemSpec) -> None:
    problem, predictors = saved.problem, saved.predictors
    fitted = _outline([problem.shapes[name] for name in problem.free], problem.fixed)
    given = _outline(spec.coordinates.shapes.blocks, spec.fixed)
    if isinstance(predictors, HiddenStates):
        fitted["a process with noise"] = f"{problem.datasets[0].noise_name} noise"
        given |= (
            {"a process with noise": f"{spec.reports.noise_name} noise"} if spec.reports else {}
        )
    if isinstance(predictors, Sequence):
        for record, one in zip(problem.datasets, predictors, strict=True):
            fitted |= _data_outline(record, one.curve.model.fixed, one.noise.function)
    for dataset in spec.datasets:
        given |= _data_outline(dataset.record, spec.fixed | dataset.fixed, dataset.noise.function)
    for what in fitted | given:
        if what not in given or what not in fitted:
            reason = f"it {'has' if what in given else 'lacks'} {what}"
        elif fitted[what] != given[what]:
            reason = f"{what} has {given[what]:.200}, but the fit's has {fitted[what]:.200}"
        else:
            continue
        raise ValueError(
            f"This is not the problem that was fitted: {reason}. Give the original problem."
        )


def _outline(free: Any, fixed: Any) -> dict[str, str]:
    """What two problems must share, as phrases: each thing, and its form."""

    def form(block: Block) -> str:
        labels = f" and labels {block.labels}" if block.labels else ""
        return f"arrays {dict(block.leaves)}" if block.leaves else f"shape {block.shape}{labels}"

    outline = {f"the free parameter {block.name!r}": form(block) for block in free}
    return outline | {f"the fixed parameter {name!r}": "" for name in fixed}


def _data_outline(record: DataRecord, fixed: Mapping[str, Any], function: Any) -> dict[str, str]:
    name = f"the data set {record.name!r}" if record.name else "the single data set"
    outline = {name: f"{record.inputs.dimension} input(s) and {record.y.shape[1]} output(s)"}
    for key, value in fixed.items():
        shapes = {path: np.shape(leaf) for path, leaf in numbers_in(value).items()}
        form = f"shape {shapes['']}" if "" in shapes else f"arrays {shapes}"
        outline[f"the fixed {key!r} of {name}"] = form
    return outline | ({} if function is None else {f"a noise function for {name}": ""})

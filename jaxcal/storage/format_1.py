"""Reading format 1, by turning it into the records of format 2.

Format 1 is a JSON tree in which all but numbers, text and null is a pair `[tag, content]`. Its tags
and fields are the names that our classes and attributes had in the first release. They are only
text here: this file imports nothing of ours, and does not change when our classes do.
"""

import math
from typing import Any

import numpy as np

Node = Any

_WALD = "estimate standard_error=stderr degrees_of_freedom=freedom logarithmic=log"
_KERNELS = {
    "Matern12": "matern_12",
    "Matern32": "matern_32",
    "Matern52": "matern_52",
    "Gaussian": "squared_exponential",
}
# For each tag, its record, and the fields that carry over as `new=old` or under the same name.
_CARRIED = {
    **{tag: f"{record} length_scale" for tag, record in _KERNELS.items()},
    "Inputs": "inputs x origin columns labels sites site_of_row=site",
    "Box": "box low high",
    "Intervals": "confidence intervals=walds covariance gradients irregular profiled",
    "Wald": f"wald {_WALD}",
    "ScaleInterval": f"chi_square {_WALD}",
    "Covariance": "covariance loadings=inverse variance=score_variance",
    "Trails": "profile paths minimum=least loss_unit quantile",
    "Posterior": "posterior draws=chains count=total sampler_statistics=statistics "
    "hyperparameters=hidden",
    "CriterionMap": "criterion label names logarithmic=log grids design initial_runs=first "
    "estimate",
    "PredictedStatistics": "simulated_statistics labels observed simulated",
    "Predictor": "predictor mean=curve noise",
    "PointCurve": "point_mean arguments=model point rows_per_call=traced_rows covariance "
    "correction",
    "DrawnCurve": "posterior_mean arguments=model points",
    "Model": "arguments coordinates=space fixed outputs",
    "Space": "coordinates logarithmic=log unit value_bounds=bounds point_bounds=box",
    "NoiseLevel": "noise family size scale degrees_of_freedom=freedom estimated",
    "Normal": "normal",
    "LogNormal": "lognormal",
    "Poisson": "poisson",
    "NegativeBinomial": "negative_binomial",
    "Binomial": "binomial",
    "SmoothedMean": "smoothed_data cube=layout smooth=smooths family",
    "Layout": "cube corner width",
    "Smooth": "smooth basis offset coefficients precision_root=factor",
    "Basis": "basis kernel knots correlation_root=root amplitude trend_sds",
    "FittedDiscrepancy": "fitted_discrepancy prior sites replicates covariance_root=root "
    "weights=pull gradient_weights=response",
    "DiscrepancyPrior": "process kernels sds nodes constraints=loadings",
    "Replicates": "replicates count weight mean squares",
    "Conditioned": "marginal_discrepancy likelihood",
    "GPLikelihood": "process_likelihood form=kind x node_weights replicates kernel width "
    "noise_estimated=estimates_noise sds",
    "DrawnError": "sampled_discrepancy prior",
    "GP": "process_prior",
    "BART": "tree_prior",
    "BMARS": "spline_prior",
    "Factors": "process_frame scaling basis",
    "Scaling": "scaling corner width noise_sd",
    "Trees": "trees split_inputs=var_tree split_points=split_tree leaves=leaf_tree leaf_unit "
    "offset",
    "State": "splines terms=slots coefficients",
    "Slots": "hinges used inputs=axes signs knots",
}


def upgraded(tree: Node, arrays: bytes) -> tuple[dict[str, Any], bytes]:
    """The record of format 2 that holds the same, and the bytes of its arrays."""
    upgrade, parts = _Upgrade(arrays), dict(tree[1])
    record = upgrade.fit(parts) if "method" in parts else upgrade.runs(parts)
    return record, bytes(upgrade.block)


def _record(name: str, /, **fields: Any) -> dict[str, Any]:
    return {"record": name, **fields}


def _layout(names: list[str]) -> dict[str, Any]:
    """Every quantity was a single number."""
    number: dict[str, Any] = {"shape": [], "labels": None, "leaves": [], "template": None}
    return _record("layout", parts=[_record("quantity", name=name, **number) for name in names])


class _Upgrade:
    def __init__(self, arrays: bytes) -> None:
        self.block = bytearray(arrays)

    def fit(self, old: dict[str, Node]) -> dict[str, Any]:
        uncertainty, predictor = self.part(old["uncertainty"]), self.part(old["predictor"])
        has_data = predictor["record"] == "predictor"
        names = [*uncertainty.get("intervals", ()), *uncertainty.get("draws", ())]
        return _record(
            "fit",
            method=old["method"],
            problem=self.problem(old["problem"][1], names),
            uncertainty=uncertainty,
            predictors=[predictor] if has_data else predictor,
            warnings=self.part(old["warnings"]),
            diagnostics=self.value(old["diagnostics"])["entries"],
            criterion=self.part(old["criterion"]),
            reference_outputs=[self.part(old.get("witness"))] * has_data,
            plausible=None,
            pointwise=None,
        )

    def runs(self, old: dict[str, Node]) -> dict[str, Any]:
        (x, _, _, x_labels), (y, _, _, y_labels) = (old[name][1][1] for name in "xy")
        return _record(
            "runs",
            x=self.stored(self.array(x)[:, 0]) if old["flat_x"] else self.part(x),
            x_labels=self.part(x_labels),
            parameters=self.part(old["parameters"]),
            y=self.part(y),
            y_labels=self.part(y_labels),
        )

    def problem(self, old: dict[str, Node], names: list[str]) -> dict[str, Any]:
        parameters = old["_parameters"][1]
        free = [name for name, one in parameters if type(one) is list and one[0] == "Parameter"]
        datasets = []
        if "_y" in old:
            fields = "inputs=_inputs y=_y labels=_output_labels domain=_domain noise=_noise_name"
            new = {"name": "", "censored": None, "groups": None, "stratified": False}
            datasets = [_record("dataset", **new, **self.carried(fields, old))]
        return _record(
            "problem",
            quantities=_layout(names),
            free=free,
            fixed={name: self.value(one) for name, one in parameters if name not in free},
            datasets=datasets,
            statistics=self.part(old.get("_statistics")),
        )

    def part(self, node: Node) -> Any:
        """A part whose type the schema knows, so that its collections need no tags."""
        match node:
            case ["list" | "tuple" | "set", items]:
                return [self.part(one) for one in items]
            case ["dict", pairs]:
                return {key: self.part(one) for key, one in pairs}
            case [tag, dict(old)]:
                name, _, fields = _CARRIED[tag].partition(" ")
                return _record(name, **self.carried(fields, old), **self.changed(tag, old))
        return self.value(node)

    def carried(self, fields: str, old: dict[str, Node]) -> dict[str, Any]:
        pairs = (field.split("=") for field in fields.split())
        return {pair[0]: self.part(old[pair[-1]]) for pair in pairs}

    def changed(self, tag: str, old: dict[str, Node]) -> dict[str, Any]:
        """The fields that are new, or have another form."""
        match tag:
            case "Wald" | "ScaleInterval":
                return {"bounds": self.named("bounds low high", old["bounds"])}
            case "Inputs":
                return {"days_counted": 1}
            case "Intervals":
                key = "profile_key name level"
                return {
                    "profiles": [[self.named(key, k), self.part(v)] for k, v in old["trails"][1]]
                }
            case "Covariance":
                hessian = old["hessian"][1]
                flat = self.array(hessian["axes"])[:, self.array(hessian["flat"])]
                return {"unit": self.part(hessian["unit"]), "undetermined": self.stored(flat)}
            case "CriterionMap":
                return {"slices": [[*map(self.part, pair)] for pair in old["slices"][1]]}
            case "Space":
                return {"parameters": _layout(old["names"][1])}
            case "NoiseLevel":
                field = old["field"] and self.named("smoothed_variance cube smooth", old["field"])
                return {"log_variance": field, "cumulative": False, "function": None}
            case "DrawnCurve":
                return self.discrepancy(old["discrepancy"], old["extras"])
            case "DrawnError":
                frames = {"BART": "tree_frame scaling cut_points", "BMARS": "spline_frame scaling"}
                frame, fixed = frames.get(old["prior"][0]), old["fixed"]
                return {
                    "frame": self.named(frame, fixed) if frame else self.part(fixed),
                    "warp": None,
                }
        return {}

    def discrepancy(self, old: Node, states: Node) -> dict[str, Any]:
        match old:
            case ["DrawnError", {"prior": ["missing", name]}]:
                return {"discrepancy": _record("absent", name=name), "states": None}
            case ["Conditioned", _]:
                draws = self.named("hyperparameter_draws points values", states)
                return {"discrepancy": self.part(old), "states": draws}
        return {"discrepancy": self.part(old), "states": self.part(states)}

    def named(self, words: str, node: Node) -> dict[str, Any]:
        """A tuple as a record. The words are its name, and then those of the parts to keep."""
        name, *fields = words.split()
        return _record(name, **{w: self.part(v) for w, v in zip(fields, node[1], strict=False)})

    def value(self, node: Node) -> Any:
        """Any value, as in a user's diagnostics."""
        match node:
            case float() if not math.isfinite(node):
                return _record("nonfinite", value=str(node))
            case ["array", [kind, shape, offset]]:
                return _record("array", type=kind, shape=shape, offset=offset)
            case ["list", items]:
                return [self.value(one) for one in items]
            case ["tuple" | "set" as tag, items]:
                return _record(tag, items=[self.value(one) for one in items])
            case ["dict", pairs]:
                return _record("dictionary", entries=[[*map(self.value, pair)] for pair in pairs])
            case ["date", text]:
                digits = text.partition(".")[2][:9]
                unit = "ns" if len(digits) == 9 and digits.isdigit() else "us"
                return _record("timestamp", text=text, zone=None, unit=unit)
            case ["table", ["tuple", parts]]:
                return self.table(*parts)
            case [tag, _] if tag in _KERNELS:
                return self.part(node)
            case [tag, content]:
                return _record("absent", name=content if tag == "missing" else tag)
        return node

    def table(self, values: Node, rows: Node, name: Node, header: Node) -> dict[str, Any]:
        def index(labels: Node, name: Any) -> dict[str, Any]:
            return _record("index", levels=[self.value(labels)], names=[name], frequency=None)

        array, name = self.array(values), self.value(name)
        numbered = _record("range", start=0, stop=len(array), step=1, name=name)
        return _record(
            "table",
            columns=[self.stored(column) for column in array.T],
            index=numbered if rows is None else index(rows, name),
            header=index(header, None),
        )

    def array(self, node: Node) -> np.ndarray:
        kind, shape, offset = node[1]
        return np.frombuffer(self.block, kind, math.prod(shape), offset).reshape(shape).copy()

    def stored(self, array: np.ndarray) -> dict[str, Any]:
        offset = len(self.block)
        self.block += array.tobytes()
        return _record("array", type=array.dtype.str, shape=list(array.shape), offset=offset)

"""What a fit's x and y were taken to mean.

This is kept in the fit's `diagnostics["columns"]`, so that a saved fit says it too.
"""

import textwrap
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from jaxcal.numerics.checks import listed

if TYPE_CHECKING:
    from jaxcal.cli.observing import Observed
    from jaxcal.cli.statement import Stated, Statement

KEY = "columns"
_OUTPUT = "the model's output"


def described(statement: "Statement", observed: "Observed", stated: "Stated") -> dict[str, Any]:
    """The keys "x" and "y" of the JSON: a description of each column, by its name."""
    columns, names = list(stated.rows.y), observed.names or (statement.options.model,)
    if len(names) != len(columns):  # several outputs of one function, or strata
        names = (", ".join(names),) * len(columns)
    y = {
        column: {
            "matched_with": name,
            "meaning": _meaning(statement, stated, name),
            "reason": observed.reason,
        }
        for column, name in zip(columns, names, strict=True)
    }
    return {"x": stated.clock.described(), "y": y}


def sentences(description: Mapping[str, Any]) -> list[str]:
    """The same, for the top of a report."""
    inputs = [
        repr(name)
        + f" in {x['unit']}" * bool(x["unit"])
        + f" since {x['origin']}" * bool(x["origin"])
        for name, x in description["x"].items()
    ]
    lines = [f"x is {listed(inputs)}."] + [
        f"y is {name!r}, matched with {y['matched_with']} ({y['meaning']})"
        + (f", because {y['reason']}." if y["reason"] else ".")
        for name, y in description["y"].items()
    ]
    return [textwrap.fill(line, 100, subsequent_indent="  ") for line in lines]


def is_plain(description: Mapping[str, Any]) -> bool:
    """Whether numbers were matched with a function's output, so that nothing was chosen."""
    has_times = any(x["unit"] for x in description["x"].values())
    return not has_times and all(y["meaning"] == _OUTPUT for y in description["y"].values())


def _meaning(statement: "Statement", stated: "Stated", name: str) -> str:
    if statement.options.cumulative:
        since = "" if stated.since is None else f", less that at x = {stated.since:g}"
        return f"its running total{since}"
    if not statement.has_compartments:
        return _OUTPUT
    if "->" not in name:
        return "prevalence: the number in it at x"
    period, unit = stated.clock.period or 1, next(iter(stated.clock.described().values()))["unit"]
    unit = unit or "units of time"
    length = unit.replace("s ", " ").removesuffix("s") if period == 1 else f"{period:g} {unit}"
    return f"incidence: the number moved in the {length} up to x"

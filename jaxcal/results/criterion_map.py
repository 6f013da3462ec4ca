"""A criterion around an estimate, as data for a figure."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class CriterionMap:
    label: str
    names: tuple[str, ...]
    log: tuple[bool, ...]
    grids: np.ndarray  # a row of values for each parameter
    # By the numbers of one or two parameters: the criterion on their grids, with the rest held.
    slices: dict[tuple[int, ...], np.ndarray]
    design: np.ndarray  # where the simulator was run
    first: int  # how many of those points made up the starting design
    estimate: np.ndarray

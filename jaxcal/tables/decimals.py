"""Deciding which mark is the decimal one, where 1,234 could mean either."""

import re
from collections.abc import Collection

from jaxcal.tables import numbers
from jaxcal.tables.cells import EXACT
from jaxcal.tables.column import Column
from jaxcal.tables.messages import warn


def decimal_mark(column: Column, columns: Collection[Column], delimiter: str) -> str:
    """For a column of numbers. The others can settle what it leaves open."""
    given, cells = column.options.decimal, column.figures
    assert cells is not None
    if len(column.marks) == 1:
        # A file may mix marks, and the option is then for the columns that are in doubt.
        if given and given != column.marks and not any(map(_is_in_doubt, columns)):
            raise ValueError(
                f"{column.place(~numbers.suits(cells, given))} does not suit the option decimal. "
                "Change it, or leave it out."
            )
        return column.marks
    if given or not _is_in_doubt(column):
        return given or "."
    proven = {one.marks for one in columns if len(one.marks) == 1}
    place = column.place(cells.by_shape(numbers.has_mark))
    if mark := _likely_mark(column, proven, delimiter, place):
        return mark
    raise ValueError(
        f"{place} could have a decimal mark or a thousands separator, and no other number settles "
        "it. Give decimal='.' or decimal=','."
    )


def _is_in_doubt(column: Column) -> bool:
    return len(column.marks) == 2 and any(map(numbers.has_mark, column.present.shapes))


def _likely_mark(column: Column, proven: set[str], delimiter: str, place: str) -> str | None:
    shapes = column.present.shapes
    has_commas = any("," in shape for shape in shapes)
    # Whole numbers such as 850 suggest that 1.234 beside them counts thousands.
    has_whole = any(re.fullmatch(rf"{EXACT}?-?0{{1,3}}", shape) for shape in shapes)
    if not proven:
        return None if has_commas or delimiter == ";" or (has_whole and delimiter != ",") else "."
    # Semicolons go with decimal commas, and a label such as 1.1 does not outweigh that.
    if len(proven) > 1 or (delimiter == ";" and has_commas and proven == {"."}):
        return None
    if proven == {","} and not has_commas and not has_whole:
        # An instrument's own column may keep its points, in a file that has decimal commas.
        count = len(column.present.distinct()[1])
        if count > 2 and shapes == ["0.000"]:
            return None
        if count > 1:
            warn(
                f"{place} was read as thousands, since another column has decimal commas. If it "
                "has a decimal point, give decimal='.'."
            )
    return min(proven)

"""Columns of text, where NA may be a missing value or the name of a group."""

import re
from collections.abc import Collection

import numpy as np
import pandas as pd

from jaxcal.tables.cells import EXACT
from jaxcal.tables.column import Column

_MISSING = {"NA", "N/A", "n/a", "#N/A", "NaN", "NULL"}
_REGIONS = {"EU", "AS", "AF", "OC", "SA", "EMEA", "APAC", "LATAM"}
_MOST_KEYS = 8  # columns that are tried as the x of each group


def as_spelt(column: Column, missing: Collection[str] = ()) -> pd.Series:
    codes, distinct = column.cells.distinct()
    texts = [np.nan if not c or c in missing else c.removeprefix(EXACT) for c in distinct]
    cells = pd.Series(
        pd.Series(texts, dtype=None if any(distinct) else object).array.take(codes), copy=False
    )
    return cells.mask(column.is_named_missing) if column.options.missing else cells


def as_text(column: Column, columns: Collection[Column]) -> pd.Series:
    words = _MISSING.intersection(column.cells.shapes)
    is_label = "NA" in words and _names_a_group(column, [c for c in columns if c is not column])
    return as_spelt(column, words - {"NA"} if is_label else words)


def _names_a_group(column: Column, others: list[Column]) -> bool:
    codes, labels = column.cells.distinct()
    known = [label for label in labels if label not in ("", "NA")]
    # Among two-letter codes, NA is Namibia or North America.
    are_codes = all(re.fullmatch("[A-Z]{2}", label) for label in known)
    if (are_codes and len(known) > 3) or (known and _REGIONS.issuperset(known)):
        return True
    sizes = np.bincount(codes)
    size = sizes[labels.index("NA")]
    if size < 2 or not known or np.median(sizes) < 2:
        return False
    if any(_is_series_by(codes, other) for other in others[:_MOST_KEYS]):
        return True
    # Or each label has one block of rows, and NA is not this file's word for a missing number.
    is_in_blocks = np.count_nonzero(np.diff(codes)) == len(labels) - 1
    is_gap = any("NA" in other.cells.shapes and other.marks for other in others)
    return bool(is_in_blocks and np.sum(sizes == size) > 1 and not is_gap)


def _is_series_by(groups: np.ndarray, other: Column) -> bool:
    """Whether the groups share this column's values, such as days, and none has one twice."""
    values, distinct = other.cells.distinct()
    is_shared = 1 < len(distinct) <= 1.5 * np.bincount(groups).max()
    return is_shared and len(pd.unique(groups * len(distinct) + values)) == len(groups)

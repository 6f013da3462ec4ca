"""The part of the schema that holds plain values: numbers, collections, dates and tables."""

import datetime
import math
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from jaxcal.storage.fields import (
    ARRAY,
    COUNT,
    FLAG,
    INTEGER,
    INTEGERS,
    NONE,
    NUMBER,
    TEXT,
    Each,
    Keyed,
    Record,
    is_real,
    words,
)
from jaxcal.storage.records import StoredArray

SHAPE = Each(COUNT)
_ITEMS = Each("value", list)
_COLUMN = [ARRAY, "item_array", "categorical", "typed_column"]
_INDEX = ["range", "index"]


def _zone(time: datetime.datetime) -> str | None:
    return getattr(time.tzinfo, "key", None) or getattr(time.tzinfo, "zone", None)


def _timestamp(text: str, zone: str | None, unit: Any = "us") -> pd.Timestamp:
    time = pd.Timestamp(text)
    return (time.tz_convert(zone) if zone else time).as_unit(unit)


def _item_array(kind: str, shape: tuple[int, ...], items: list[Any]) -> np.ndarray:
    array = np.fromiter(items, object, len(items)).reshape(shape)
    return array.astype("T") if kind == "text" else array


def _is_typed_column(value: Any) -> bool:
    """Whether this is one of pandas's own arrays, whose type can be told from its name."""
    with suppress(TypeError):
        is_column = isinstance(value, pd.api.extensions.ExtensionArray)
        return is_column and pd.api.types.pandas_dtype(str(value.dtype)) == value.dtype
    return False


def _column(values: pd.Series | pd.Index) -> Any:
    return values.to_numpy() if isinstance(values.dtype, np.dtype) else values.array


def _levels(index: pd.Index) -> list[Any]:
    return [_column(index.get_level_values(k)) for k in range(index.nlevels)]


def _frequency(index: pd.Index) -> str | None:
    return index.freqstr if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex) else None


def _index(levels: tuple[Any, ...], names: list[Any], frequency: str | None) -> pd.Index:
    each = [pd.Index(one, getattr(one, "dtype", None), tupleize_cols=False) for one in levels]
    index = each[0] if len(each) == 1 else pd.MultiIndex.from_arrays(each)
    if frequency is not None:
        with suppress(ValueError):  # its name does not hold a calendar's own holidays
            index.freq = frequency
    return index.set_names(names)


def _series(values: Any, index: pd.Index | None = None, name: Any = None) -> pd.Series:
    return pd.Series(values, index, values.dtype, name)


def _table(columns: tuple[Any, ...], index: pd.Index, header: pd.Index) -> pd.DataFrame:
    table = pd.DataFrame(dict(enumerate(map(_series, columns))), None if columns else index)
    return table.set_axis(index).set_axis(header, axis=1)


VALUES = {
    "array": Record(StoredArray, type=TEXT, shape=SHAPE, offset=COUNT),
    "nonfinite": Record(
        lambda value: is_real(value) and not math.isfinite(value),
        value=(lambda value: str(float(value)), words("nan", "inf", "-inf")),
    ).made_by(float),
    "complex": Record(complex, real=NUMBER, imaginary=("imag", NUMBER)).made_by(complex),
    "scalar": Record(
        lambda value: isinstance(value, np.generic), value=(np.asarray, ARRAY(0))
    ).made_by(lambda array: array[()]),
    "item_array": Record(
        lambda value: type(value) is np.ndarray and value.dtype.kind in "OT",
        type=(lambda array: "text" if array.dtype.kind == "T" else "any", words("text", "any")),
        shape=SHAPE,
        items=(lambda array: array.ravel().tolist(), _ITEMS),
    ).made_by(_item_array),
    "tuple": Record(tuple, items=(list, _ITEMS)).made_by(tuple),
    "set": Record(set, items=(list, _ITEMS)).made_by(set),
    "frozen_set": Record(frozenset, items=(list, _ITEMS)).made_by(frozenset),
    "dictionary": Record(
        lambda value: isinstance(value, Mapping), entries=(dict, Keyed("value", "value"))
    ).made_by(dict),
    "date": Record(datetime.date, text=(str, TEXT)).made_by(datetime.date.fromisoformat),
    "date_time": Record(
        datetime.datetime, text=(datetime.datetime.isoformat, TEXT), zone=(_zone, [NONE, TEXT])
    ).made_by(lambda text, zone: _timestamp(text, zone).to_pydatetime()),
    "timestamp": Record(
        pd.Timestamp,
        text=(pd.Timestamp.isoformat, TEXT),
        zone=(_zone, [NONE, TEXT]),
        unit=words("s", "ms", "us", "ns"),
    ).made_by(_timestamp),
    "time_span": Record(
        datetime.timedelta, days=INTEGER, seconds=COUNT, microseconds=COUNT
    ).made_by(datetime.timedelta),
    "duration": Record(pd.Timedelta, value=("asm8", "scalar")).made_by(pd.Timedelta),
    "period": Record(pd.Period, ordinal=INTEGER, frequency=("freqstr", TEXT)).made_by(
        lambda ordinal, frequency: pd.Period(ordinal=ordinal, freq=frequency)
    ),
    "missing_value": Record(type(pd.NA)).made_by(lambda: pd.NA),
    "missing_time": Record(type(pd.NaT)).made_by(lambda: pd.NaT),
    "categorical": Record(
        pd.Categorical, codes=INTEGERS(1), categories=_INDEX, ordered=FLAG
    ).made_by(pd.Categorical.from_codes),
    "typed_column": Record(
        _is_typed_column,
        items=(lambda column: column.tolist(), _ITEMS),
        type=(lambda column: str(column.dtype), TEXT),
    ).made_by(pd.array),
    "range": Record(pd.RangeIndex, start=INTEGER, stop=INTEGER, step=INTEGER, name="value").made_by(
        lambda start, stop, step, name: pd.RangeIndex(start, stop, step, name=name)
    ),
    "index": Record(
        lambda value: isinstance(value, pd.Index),
        levels=(_levels, Each([*_COLUMN, _ITEMS])),
        names=(lambda index: list(index.names), _ITEMS),
        frequency=(_frequency, [NONE, TEXT]),
    ).made_by(_index),
    "series": Record(pd.Series, values=(_column, _COLUMN), index=_INDEX, name="value").made_by(
        _series
    ),
    "table": Record(
        pd.DataFrame,
        columns=(lambda table: [_column(one) for _, one in table.items()], Each(_COLUMN)),
        index=_INDEX,
        header=("columns", _INDEX),
    ).made_by(_table),
}

# In this order, NumPy's numbers keep their types, and only a list is saved as a bare list.
PLAIN_VALUE = [
    ARRAY,
    "scalar",
    *(NONE, FLAG, INTEGER, NUMBER, TEXT),
    *(name for name in VALUES if name not in ("array", "scalar", "nonfinite")),
    _ITEMS,
]

"""Inspect and convert the values that an expression computes, whatever their container and dtype."""

import operator
from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import patsy.builtins
from pandas.api import types
from pandas.api.extensions import ExtensionArray

from survey_ee._arrays import Array
from survey_ee.data.equality import same_results
from survey_ee.data.frames import plain

Value: TypeAlias = Any  # whatever the user's Python code gives
Arguments = dict[int | str, Value]  # of a call, by position or keyword

BOX = type(patsy.builtins.C([0]))  # what C(x) returns
LABELLED = (pd.Series, pd.DataFrame)
_ARRAYS = (*LABELLED, np.ndarray, ExtensionArray)

_CAN_OVERFLOW = (operator.mul, operator.pow, np.multiply, np.power, np.square)
_LARGEST_WHOLE = 2.0**62  # safely inside 64 bits, whatever the rounding of the float that estimates it


def is_array(value: Value) -> bool:
    return isinstance(value, _ARRAYS) and value.ndim > 0


def has_rows(value: Value, index: pd.Index) -> bool:
    """Whether it has one row for each label of ``index``, in that order."""
    value = unboxed(value)
    if isinstance(value, LABELLED):
        return bool(value.index is index or value.index.equals(index))
    return is_array(value) and value.ndim <= 2 and len(value) == len(index)


def unboxed(value: Value) -> Value:
    """``x`` for the result of ``C(x)``, and any other value as it is."""
    return value.data if isinstance(value, BOX) else value


def kind(value: Value) -> str:
    """NumPy's letter for the type of an array or a number."""
    if isinstance(value, pd.DataFrame):
        kinds = {dtype.kind for dtype in value.dtypes}
        return kinds.pop() if len(kinds) == 1 else "O"
    if isinstance(value, bool | int | float):
        return "b" if isinstance(value, bool) else "i" if isinstance(value, int) else "f"
    return str(getattr(getattr(value, "dtype", None), "kind", "O"))


def is_missing(value: Value) -> bool:
    """Whether it is a single missing value."""
    if isinstance(value, float | np.floating):
        return bool(value != value)
    return value is None or value is pd.NA or value is pd.NaT


def missing_mask(value: Value) -> Array:
    """Mask of the missing values, in the shape of ``value``."""
    return np.asarray(pd.isna(value) if is_array(value) else is_missing(value))


def any_in_row(mask: Array) -> Array:
    return np.asarray(mask.any(axis=1)) if mask.ndim == 2 else mask


def missing_rows(value: Value) -> Array:
    return any_in_row(missing_mask(value))


def has_unknown_truth(value: Value) -> bool:
    """Whether a `standard` value is true/false with missing values."""
    return isinstance(value, pd.Series) and isinstance(value.dtype, pd.BooleanDtype)


def is_indicator(value: Value) -> bool:
    """Whether a `standard` value holds booleans, or whole numbers that are all 0 or 1."""
    return kind(value) == "b" or (kind(value) in "iu" and bool(np.isin(value, (0, 1)).all()))


def standard(value: Value) -> Value:
    """Convert to one dtype for each kind of value: pandas' dtypes differ on missing values and overflow.

    Whole numbers get 64 bits, and a missing number is NaN. True/false with missing values becomes
    pandas' "boolean".
    """
    if isinstance(value, pd.DataFrame) and len(value.columns):
        columns = [standard(column).array for _, column in value.items()]
        return pd.DataFrame(dict(enumerate(columns)), value.index).set_axis(value.columns, axis=1)
    if not is_array(value) or isinstance(value, ExtensionArray):
        return value
    if isinstance(value, pd.Series):
        value = value if kind(value) == "b" else plain(value)
        holds_truths = value.dtype == object and types.infer_dtype(value, skipna=True) == "boolean"
        if kind(value) == "b" or holds_truths:
            return value.astype("boolean" if value.hasnans else bool)
    letter, size = kind(value), getattr(value.dtype, "itemsize", 8)
    if letter in "iu" and value.dtype != np.int64 and (size < 8 or not (value >= 2**63).any()):
        return value.astype(np.int64)
    # Fractions stay in single precision, where x == 0.1 holds.
    if letter == "f" and size < 8 and (size < 4 or not (np.abs(value - np.trunc(value)) > 0).any()):
        return value.astype(float)
    return value


def as_floats(value: Value) -> Value:
    """A `standard` array of numbers or booleans as floats."""
    if isinstance(value, LABELLED):
        return labelled_like(value, value.to_numpy(dtype=float, na_value=np.nan))
    return value * 1.0


def labelled_like(model: Value, values: Array) -> Value:
    """``values`` with the labels of ``model``, if it has any."""
    if isinstance(model, pd.Series):
        return pd.Series(values, model.index, name=model.name)
    return pd.DataFrame(values, model.index, model.columns) if isinstance(model, pd.DataFrame) else values


def take(value: Value, rows: Array) -> Value:
    """Some rows by position, numbered from 0."""
    value = unboxed(value)
    return value.iloc[rows].reset_index(drop=True) if isinstance(value, LABELLED) else value[rows]


def with_missing(value: Value, rows: Array, index: pd.Index) -> Value:
    """``value`` made missing in ``rows`` (a mask). Whole numbers and booleans keep their kind."""
    if not rows.any():
        return value
    if isinstance(value, BOX):
        return BOX(with_missing(value.data, rows, index), value.contrast, value.levels)
    if value.ndim == 2:
        floats = np.asarray(as_floats(value), dtype=float)
        return labelled_like(value, np.where(rows[:, None], np.nan, floats))
    series = value if isinstance(value, pd.Series) else pd.Series(value, index)
    nullable = {"b": "boolean", "i": "Int64", "u": "Int64"}.get(kind(series))
    return (series.astype(nullable) if nullable else series).mask(rows)


def as_cells(value: Value) -> Array:
    """A result as an array that can be compared: floats for numbers and booleans, and otherwise objects."""
    value = standard(unboxed(value))
    return np.asarray(as_floats(value)) if kind(value) in "biuf" else np.asarray(value, dtype=object)


def changed_rows(before: Value, after: Value) -> Array:
    """Mask of the rows in which two results are not exactly the same."""
    before, after = as_cells(before), as_cells(after)
    if before.shape != after.shape:
        return np.ones(len(before), dtype=bool)
    return any_in_row(~same_results(before, after, rtol=0.0))


def flattened(value: Value) -> Iterator[Value]:
    """A value, or the items of nested lists."""
    if type(value) in (list, tuple):
        for item in value:
            yield from flattened(item)
    else:
        yield value


def map_nested(function: Callable[[Value], Value], value: Value) -> Value:
    """Apply ``function`` to a value, or to each item of nested lists."""
    if type(value) in (list, tuple):
        return type(value)(map_nested(function, item) for item in value)
    return function(value)


def split_arguments(given: Arguments) -> tuple[list[Value], dict[str, Value]]:
    args = [value for key, value in given.items() if isinstance(key, int)]
    return args, {key: value for key, value in given.items() if isinstance(key, str)}


def lists_missing(value: Value) -> bool:
    """Whether it is a list, set or dict that holds a missing value."""
    return isinstance(value, list | tuple | set | Mapping) and any(map(is_missing, value))


def without_overflow(function: Callable[..., Value], operands: list[Value]) -> Value:
    """Call ``function``, in floats where whole numbers would wrap around or have a negative power."""
    if function in _CAN_OVERFLOW and all(kind(value) in "iu" for value in operands):
        rough = function(*map(as_floats, operands))
        is_negative_power = function in (operator.pow, np.power) and np.any(operands[1] < 0)
        if is_negative_power or not np.all((np.abs(rough) < _LARGEST_WHOLE) & (rough == np.trunc(rough))):
            return rough
    return function(*operands)

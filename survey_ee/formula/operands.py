"""The values inside an expression, whatever their container and dtype, and how to call a function on them."""

import operator
from collections.abc import Callable, Iterator, Mapping
from functools import reduce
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

BOX = type(patsy.builtins.C([0]))  # what C(x) returns
LABELLED = (pd.Series, pd.DataFrame)
_ARRAYS = (*LABELLED, np.ndarray, ExtensionArray)

Arguments = dict[int | str, Value]  # by position or keyword

SOURCE = "<formula>"  # the file name of compiled expressions, by which their lambdas are recognized
# Calls that choose between values, and the name of the argument that holds their conditions.
CHOICES = {"where": "cond", "mask": "cond", "select": "condlist", "case_when": "caselist"}
# Calls that deal with missing values themselves, so that one does not make their answer unknown.
ABOUT_MISSING = {
    *CHOICES, "combine_first", "count", "fillna", "isfinite", "isinf", "isna", "isnan", "isnat", "isnull",
    "notna", "notnull", "replace",
}  # fmt: skip
# Calls that certainly work row by row, as NumPy's ufuncs do. Any other is tried out.
ROW_BY_ROW = {
    *(ABOUT_MISSING - {"count"}), "abs", "add", "astype", "between", "clip", "column_stack", "div", "eq",
    "ge", "gt", "isin", "le", "lt", "mul", "ne", "pow", "round", "sub",
}  # fmt: skip
_LIBRARIES = ("builtins", "math", "numpy", "pandas", "patsy", "scipy")
_CAN_OVERFLOW = (operator.mul, operator.pow, np.multiply, np.power, np.square)
_LARGEST_WHOLE = 2.0**62  # safely inside 64 bits, whatever the rounding of the float that estimates it


def is_array(value: Value) -> bool:
    return isinstance(value, _ARRAYS) and value.ndim > 0


def unboxed(value: Value) -> Value:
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


def in_rows(mask: Array) -> Array:
    return np.asarray(mask.any(axis=1)) if mask.ndim == 2 else mask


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
        if kind(value) == "b" or (
            value.dtype == object and types.infer_dtype(value, skipna=True) == "boolean"
        ):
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
        return like(value, value.to_numpy(dtype=float, na_value=np.nan))
    return value * 1.0


def like(model: Value, values: Array) -> Value:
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
        return like(value, np.where(rows[:, None], np.nan, np.asarray(as_floats(value), dtype=float)))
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
    return in_rows(~same_results(before, after, rtol=0.0))


def parts(value: Value) -> Iterator[Value]:
    """A value, or the items of nested lists."""
    if type(value) in (list, tuple):
        for item in value:
            yield from parts(item)
    else:
        yield value


def each(function: Callable[[Value], Value], value: Value) -> Value:
    if type(value) in (list, tuple):
        return type(value)(each(function, item) for item in value)
    return function(value)


def without_na(value: Value) -> Value:
    """The value with pandas' NA replaced, since among objects it makes a comparison raise."""
    holds_objects = is_array(value) and isinstance(getattr(value, "dtype", None), np.dtypes.ObjectDType)
    if holds_objects and (missing := missing_mask(value)).any():
        return like(value, np.where(missing, np.nan, np.asarray(value)))
    return value


def _is_inline(value: Value) -> bool:
    return getattr(getattr(value, "__code__", None), "co_filename", "") == SOURCE


def is_own_code(value: Value) -> bool:
    """Whether it is a function of the user's, whose comparisons we cannot see."""
    if not callable(value) or isinstance(value, np.ufunc | type) or _is_inline(value):
        return False
    module = getattr(value, "__module__", None) or type(value).__module__
    return isinstance(value, np.vectorize) or module.partition(".")[0] not in _LIBRARIES


def lists_missing(value: Value) -> bool:
    return isinstance(value, list | tuple | set | Mapping) and any(map(is_missing, value))


def handles_missing(given: Arguments) -> bool:
    """Whether a call's arguments say what to do with missing values."""
    return bool({"fill_value", "na", "na_value", "dummy_na"} & given.keys()) or any(
        lists_missing(value)
        or _is_inline(value)
        or (callable(value) and getattr(value, "__name__", "") in ABOUT_MISSING)
        for value in given.values()
    )


def without_overflow(function: Callable[..., Value], operands: list[Value]) -> Value:
    """Whole numbers give floats where they would wrap around, or have a negative power."""
    if function in _CAN_OVERFLOW and all(kind(value) in "iu" for value in operands):
        rough = function(*map(as_floats, operands))
        if not np.all((np.abs(rough) < _LARGEST_WHOLE) & (rough == np.trunc(rough))) or (
            function in (operator.pow, np.power) and np.any(operands[1] < 0)
        ):
            return rough
    return function(*operands)


def invoke(
    owner: Value, path: tuple[str, ...], given: Arguments, own_code: bool, keeps_truths: bool
) -> Value:
    """Make a call. Little code outside pandas accepts its NA, so incomplete booleans go in as floats."""

    def usable(value: Value) -> Value:
        if not has_unknown_truth(value):
            return value
        return value.fillna(False).astype(bool) if own_code else as_floats(value)

    def attempt(owner: Value, given: Arguments) -> Value:
        function = reduce(getattr, path, owner)
        args = [value for key, value in given.items() if isinstance(key, int)]
        keywords = {key: value for key, value in given.items() if isinstance(key, str)}
        if path in (("pow",), ("mul",)) and is_array(owner) and len(args) == len(given) == 1:
            return without_overflow(getattr(operator, path[0]), [owner, *args])
        return function(*args, **keywords) if keywords else without_overflow(function, args)

    if path == ("astype",) and isinstance(owner, pd.Series) and owner.hasnans:
        target = pd.api.types.pandas_dtype(given.get(0, given.get("dtype")))
        # These dtypes cannot hold a missing value, so it is put back afterwards.
        if isinstance(target, np.dtype) and target.kind in "biu":
            owner = owner.astype(object).where(owner.notna(), 0)
    converted = {key: each(usable, value) for key, value in given.items()}
    try:
        return attempt(owner, given if keeps_truths else converted)
    except TypeError:  # as for flag.fillna(0)
        if not any(map(has_unknown_truth, [owner, *parts(list(given.values()))])):
            raise
        return attempt(usable(owner), converted)

"""The package's tests of equality. In a column, one missing value equals another.

- `same_values` compares two copies of a user's column, whose dtype a file may have changed.
- `same_results` compares two computed results, which may differ by rounding.
- `is_same` is exact, for whole objects; `differing_rows` is exact too, and says where two columns differ.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
import pandas as pd

from survey_ee._arrays import Array
from survey_ee._tolerances import RECOMPUTATION_ERROR
from survey_ee.data.frames import NEARLY_ZERO, is_numeric, numbers, plain

Cells: TypeAlias = Array | pd.Series


def same_values(left: pd.Series, right: pd.Series) -> Array:
    """Mask of the rows in which two columns agree, whatever their dtypes."""
    if left.dtype == right.dtype and left.array.equals(right.array):
        return np.ones(len(left), dtype=bool)
    single = any(getattr(side.dtype, "numpy_dtype", side.dtype) == np.float32 for side in (left, right))
    left, right = plain(left), plain(right)
    if not (is_numeric(left) and is_numeric(right)):
        return same_results(left.to_numpy(dtype=object), right.to_numpy(dtype=object))
    if left.dtype.kind == right.dtype.kind == "i":
        return left.to_numpy() == right.to_numpy()
    # A column may once have been stored in single precision. But long identifiers must be exactly equal.
    a, b = numbers(left, ""), numbers(right, "")
    close = same_results(a, b, rtol=1e-7, atol=NEARLY_ZERO)
    whole = (a == np.round(a)) & (b == np.round(b))
    return close if single else np.where(whole, a == b, close)


def same_results(
    first: Cells, second: Cells, rtol: float = RECOMPUTATION_ERROR, atol: Array | float = 0.0
) -> Array:
    """Mask of the cells in which two results agree: floats within the tolerances, and labels exactly."""
    are_floats = first.dtype.kind == second.dtype.kind == "f"
    if isinstance(first, pd.Series) and isinstance(second, pd.Series):
        if not are_floats:
            return same_values(first, second)
        first, second = numbers(plain(first), ""), numbers(plain(second), "")
    if not are_floats:  # None stands for every missing value, since pandas' NA cannot be compared
        a, b = (np.where(pd.isna(side), np.array(None), side) for side in (first, second))
        return np.asarray(a == b)
    close = np.isclose(first, second, rtol, atol) if rtol or np.any(atol) else first == second
    return np.asarray(close | (np.isnan(first) & np.isnan(second)))


def is_same(first: object, other: object, compared: Callable[[object], object] | None = None) -> bool:
    """Whether two values, arrays, frames, or lists and dicts of those, are equal in type and content.

    Any other object equals only itself, unless ``compared`` gives the parts of it to compare. That function
    is applied at every level of nesting.
    """
    if compared is not None and first is not other:
        first, other = compared(first), compared(other)
    if first is other or type(first) is not type(other):
        return first is other
    if isinstance(first, pd.Series | pd.DataFrame | pd.Index):
        return first.equals(other)
    if isinstance(first, np.ndarray):
        return np.array_equal(first, np.asarray(other))
    if isinstance(first, dict) and isinstance(other, dict):
        return first.keys() == other.keys() and all(is_same(first[k], other[k], compared) for k in first)
    if isinstance(first, list | tuple) and isinstance(other, list | tuple):
        pairs = zip(first, other, strict=True)
        return len(first) == len(other) and all(is_same(a, b, compared) for a, b in pairs)
    return bool(np.isscalar(first) and first == other)


def differing_rows(first: pd.Series, other: pd.Series) -> Array:
    """The positions at which two columns differ at all: every row, if their dtypes or levels differ."""
    left, right = first.array, other.array
    if first.dtype != other.dtype or (
        isinstance(left, pd.Categorical) and not left.categories.equals(other.cat.categories)
    ):
        return np.arange(len(first))
    if left is right or (
        isinstance(first.dtype, np.dtype)
        and first.values.__array_interface__ == other.values.__array_interface__  # the same memory
    ):
        return np.arange(0)
    known, other_known = first.notna().to_numpy(), other.notna().to_numpy()
    differs, both = known != other_known, known & other_known
    differs[both] = np.asarray(left[both] != right[both], dtype=bool)
    return np.flatnonzero(differs)

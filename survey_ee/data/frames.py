"""Columns of a user's frame as plain, checked arrays."""

import re
from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from pandas.api import types
from pandas.api.extensions import ExtensionArray, ExtensionDtype

from survey_ee._arrays import Array
from survey_ee._errors import SurveyError, nearest, preview

if TYPE_CHECKING:
    import polars

Columns = str | Sequence[str] | None

_SAS_ZERO = 16.0**-65  # what pandas.read_sas makes of a zero in a transport file
NEARLY_ZERO = 1e-70  # above that zero, however it has been rounded since
_MOST_INSERTED = 100  # columns; inserting one more can make pandas warn of a fragmented frame
_COPY_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3


def from_polars(value: Any) -> Any:
    """A polars frame or series as pandas; anything else as it is."""
    if not type(value).__module__.startswith("polars"):
        return value
    value = value.collect() if hasattr(value, "collect") else value
    if not hasattr(value, "to_pandas"):
        raise SurveyError(f"A polars {type(value).__name__} holds no values. Give a Series or a column name.")
    try:
        converted = value.to_pandas()
    except ImportError:  # polars converts through pyarrow
        if not hasattr(value, "get_columns"):
            return _sorted_levels(_without_arrow(value))
        converted = pd.DataFrame({one.name: _without_arrow(one) for one in value.get_columns()})
    if isinstance(converted, pd.Series):
        return _sorted_levels(converted)
    for name in converted.select_dtypes("category"):
        converted[name] = _sorted_levels(converted[name])
    return converted


def _without_arrow(values: "polars.Series") -> pd.Series:
    """A polars series as pandas, through NumPy."""
    kind = type(values.dtype).__name__
    if kind in ("Categorical", "Enum"):
        levels = list(getattr(values.dtype, "categories", [])) if kind == "Enum" else None
        return pd.Series(pd.Categorical(values.to_list(), levels, kind == "Enum"), name=values.name)
    return pd.Series(values.to_numpy(), name=values.name, copy=True)


def _sorted_levels(values: pd.Series) -> pd.Series:
    """Sort unordered levels. Arrow lists them as it met them, which would make the reference arbitrary."""
    if not isinstance(values.dtype, pd.CategoricalDtype) or values.cat.ordered:
        return values
    return values.cat.reorder_categories(values.cat.categories.sort_values())


def as_frame(data: object, argument: str = "data") -> pd.DataFrame:
    """A user's pandas or polars frame, or dict of columns, as a checked pandas frame."""
    frame = pd.DataFrame(data) if isinstance(data, dict) else from_polars(data)
    if not isinstance(frame, pd.DataFrame):
        raise SurveyError(f"{argument} must be a pandas or polars DataFrame, not {type(data).__name__}.")
    if frame.columns.has_duplicates:
        repeated = frame.columns[frame.columns.duplicated()].unique()
        raise SurveyError(f"{argument} has several columns named {preview(repeated)}. Rename or drop them.")
    if not len(frame):
        raise SurveyError(f"{argument} has no rows.")
    floats = [name for name, dtype in frame.dtypes.items() if _is_nullable_float(dtype)]
    for name in floats:
        if (marked := nan_as_missing(values := frame[name])) is not values:
            frame = frame.copy(deep=False)
            frame[name] = marked
    return frame


def _is_nullable_float(dtype: np.dtype | ExtensionDtype) -> bool:
    return dtype.kind == "f" and getattr(dtype, "na_value", None) is pd.NA


def nan_as_missing(values: pd.Series) -> pd.Series:
    """Nullable and Arrow floats can hold a NaN, as from 0/0, that ``isna`` does not report. Make it NA."""
    if not _is_nullable_float(values.dtype):
        return values
    hidden = np.isnan(values.to_numpy(dtype=float, na_value=np.nan)) & values.notna().to_numpy()
    return values.mask(hidden) if hidden.any() else values


def detached(frame: pd.DataFrame) -> pd.DataFrame:
    """A copy whose edits cannot reach ``frame``; free where pandas copies on write."""
    return frame.copy(deep=not (_COPY_ON_WRITE or pd.get_option("mode.copy_on_write") is True))


def labels_of(frame: pd.DataFrame | None) -> dict[Hashable, str]:
    """The variable labels in ``attrs["labels"]``, which `read_labelled` sets."""
    labels = None if frame is None else frame.attrs.get("labels")
    if not isinstance(labels, Mapping):
        return {}
    return {name: text for name, text in labels.items() if isinstance(text, str) and text.strip()}


def with_columns(
    frame: pd.DataFrame, columns: Mapping[Hashable, pd.Series | Array | ExtensionArray]
) -> pd.DataFrame:
    """``frame`` with some columns replaced or added, by position. The others are shared, not copied."""
    result = frame.copy(deep=False)
    added = {}
    for name, values in columns.items():
        own = values if isinstance(values, pd.Series) else pd.Series(values, copy=False)
        column = pd.Series(own.array, frame.index, own.dtype, copy=False)
        if name in frame.columns or result.shape[1] < _MOST_INSERTED:
            result[name] = column
        else:
            added[name] = column
    if added:
        uncopied: dict[str, Any] = {"copy": False} if pd.__version__.startswith("2.") else {}
        result = pd.concat([result, pd.DataFrame(added, copy=False)], axis=1, **uncopied)
        result.attrs, result.columns.name = frame.attrs, frame.columns.name
    return result


def as_list(columns: object) -> list[Any]:
    """An argument that may be None, one item or several, as a list."""
    if columns is None:
        return []
    return list(columns) if isinstance(columns, list | tuple | pd.Index) else [columns]


def plain(values: pd.Series) -> pd.Series:
    """Nullable and Arrow numbers and booleans as NumPy's, with NaN for missing and SAS's zero as zero."""
    values = _in_numpy_dtype(values)
    if values.dtype == np.float64 and (zero := values.to_numpy() == _SAS_ZERO).any():
        return values.mask(zero, 0.0)
    return values


def _in_numpy_dtype(values: pd.Series) -> pd.Series:
    dtype = values.dtype
    if isinstance(dtype, np.dtype):
        if dtype.kind != "O" or any(isinstance(value, str) for value in values.array[:8]):
            return values
        kind = types.infer_dtype(values, skipna=True)
        # Whole numbers held as objects are a factor to patsy, unless a missing value put them there.
        numbers = kind in ("floating", "mixed-integer-float", "decimal")
        if numbers or (kind == "integer" and values.hasnans):
            return values.where(values.notna(), np.nan).astype(float)
        return values
    if isinstance(dtype, pd.CategoricalDtype):
        return values
    if str(dtype).startswith("dictionary"):
        categorical = values.array.__arrow_array__().to_pandas().array
        return _sorted_levels(pd.Series(categorical, values.index, name=values.name))
    if types.is_bool_dtype(dtype):
        return values.astype(object).where(values.notna(), np.nan) if values.hasnans else values.astype(bool)
    if types.is_numeric_dtype(dtype):
        whole = types.is_integer_dtype(dtype) and not values.hasnans
        real = np.float32 if getattr(dtype, "numpy_dtype", None) == np.float32 else np.float64
        array = values.to_numpy(dtype=np.int64) if whole else values.to_numpy(dtype=real, na_value=np.nan)
        return pd.Series(array, values.index, name=values.name)
    return values


def no_such_column(name: Hashable, columns: pd.Index) -> str:
    """Advice for a column that is not there: it is misspelt, or was added after the design was made."""
    if len(columns) == 1 and str(name) in re.split(r"[;\t|,]", str(columns[0])):
        return f"The only column is {columns[0]!r}. Read the file again with its separator, such as sep=';'."
    hint = nearest(name, columns)
    derived = any(str(other) in str(name) for other in columns if hint.endswith(f"{other!r}?"))
    if hint.endswith("?") and not derived:
        return hint
    return f"{hint} A design keeps a copy of its frame, so add a later column with design.assign."


def advice_on_text(columns: Mapping[str, pd.Series]) -> str:
    """For arithmetic that failed: a sentence on the first column that is mostly numbers held as text."""
    for name, values in columns.items():
        if values.dtype.kind in "OU" and not is_numeric(values):
            given = values.dropna().astype(str)
            text = given[pd.to_numeric(given, errors="coerce").isna()]
            if 2 * len(text) < len(given):
                cause = f", with {preview(text.unique())} among them" if len(text) else ""
                return f"{name!r} holds numbers as text{cause}. Convert it with pandas.to_numeric."
    return ""


def column(frame: pd.DataFrame, name: object, argument: str) -> pd.Series:
    """The `plain` column that the user named in ``argument``."""
    if isinstance(name, list) and all(isinstance(one, str) and one in frame.columns for one in name):
        raise SurveyError(f"{argument} takes one column, not the list {name}. Make one call for each.")
    if not isinstance(name, Hashable):
        raise SurveyError(
            f"{argument} must name a column, not be a {type(name).__name__}. Add the values as a column, to "
            "the frame or with design.assign, and give its name."
        )
    if name not in frame.columns:
        raise SurveyError(f"{argument}: there is no column {name!r}. {no_such_column(name, frame.columns)}")
    return plain(frame[name])


def is_numeric(values: pd.Series) -> bool:
    """Whether a plain column holds numbers or booleans."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        return values.cat.categories.dtype.kind in "biuf"
    if values.dtype == object:
        return types.infer_dtype(values, skipna=True) in ("boolean", "integer", "empty")
    return values.dtype.kind in "biuf"


def numbers(values: pd.Series, what: str) -> Array:
    """A plain column as floats, with NaN for missing. Text is an error."""
    if values.dtype.kind in "biuf":
        return values.to_numpy(dtype=float)
    if not is_numeric(values):
        given = values.dropna().astype(str)
        text = given[pd.to_numeric(given, errors="coerce").isna()]
        commas = len(text) and text.str.fullmatch(r"\s*-?[\d.]+(,[\d.]+)+\s*").all()
        text = text if len(text) else given
        way_out = "Recode them, or convert the column with pandas.to_numeric."
        if commas:
            way_out = "Read the file again with decimal=',' or thousands=',', whichever its commas are."
        raise SurveyError(
            f"{what} must be numeric, but {len(text):,} values are not: {preview(text.unique())}. {way_out}"
        )
    return values.astype(object).where(values.notna(), np.nan).to_numpy(dtype=float)


def require(good: Array, index: pd.Index, problem: str, way_out: str, values: Array | None = None) -> None:
    """Raise unless every row is ``good``, with a count and the first offenders."""
    if good.all():
        return
    bad = np.flatnonzero(~good)
    shown = "" if values is None else f"values {preview(pd.unique(values[bad]))}; "
    rows = preview(index[bad[:5]]) + (", ..." if len(bad) > 5 else "")
    count = "1 row" if len(bad) == 1 else f"{len(bad):,} rows"
    raise SurveyError(f"{problem} in {count} ({shown}index {rows}). {way_out}")


def finite_column(frame: pd.DataFrame, name: object, argument: str, needed: Array | None = None) -> Array:
    """A numeric column that is finite in the ``needed`` rows, or in all."""
    what = f"{argument} column {name!r}"
    values = numbers(column(frame, name, argument), what)
    good = np.isfinite(values) if needed is None else np.isfinite(values) | ~needed
    require(good, frame.index, f"{what} is missing or infinite", "Fill in those values.", values)
    return values


def flush_to_zero(values: Array) -> Array:
    """A copy in which the 5.4e-79 that ``pandas.read_sas`` makes of zero is zero again."""
    return np.where(np.abs(values) < NEARLY_ZERO, 0.0, values)

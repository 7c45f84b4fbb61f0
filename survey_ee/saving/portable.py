"""Frames and formula objects as plain data, so that saved files outlive pandas' and our own internals.

Format 1 held that data as it is. Format 2 holds it as a pickle of our own, so that the caller's pickler and
protocol do not matter, and says which version of Python each function's code is for. Format 3
has the same layout, with steps, models and optional fields that a reader of format 2 would misread or skip.
"""

import datetime
import importlib
import sys
from collections.abc import Mapping
from dataclasses import dataclass, field
from types import ModuleType
from typing import Any, TypedDict

import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray

from survey_ee._arrays import Array
from survey_ee._errors import SavedFileWarning, SurveyError, preview, warn
from survey_ee.saving import pickling

FORMAT_VERSION = 3
_TAG = "survey_ee:"
_PLAIN = (type(None), str, bytes, int, float, complex, np.generic, datetime.date, datetime.timedelta)

Stored = Any  # nested lists, tuples and dicts of plain values, in a layout that the format's version fixes


class Packed(TypedDict):
    format_version: int
    content: Stored


def pack(content: object, most_values: float = np.inf) -> Packed:
    """``content`` with its format's version.

    A function or other object that holds more than ``most_values`` values of data is stored by name alone.
    """
    return {"format_version": FORMAT_VERSION, "content": pickling.dumps(_encode(content, most_values))}


def unpack(packed: Mapping[str, Stored]) -> Stored:
    """What was packed. An object that cannot be restored becomes None, with a warning."""
    version = packed["format_version"]
    if version > FORMAT_VERSION:
        raise SurveyError(
            f"This file has format version {version}, and this survey_ee reads up to {FORMAT_VERSION}. "
            "Upgrade survey_ee."
        )
    decoder = _Decoder()
    content = decoder.decode(packed["content"] if version == 1 else pickling.loads(packed["content"]))
    if decoder.borrowed:
        warn(
            f"The file has no code for {preview(decoder.borrowed)} that runs here, so your program's own "
            "definition of that name is used. Check that it is what was saved.",
            SavedFileWarning,
        )
    if decoder.lost:
        warn(
            f"The file uses {preview(decoder.lost)}, which it does not hold in a form that loads here. "
            "Define it, or install its package, and load again.",
            SavedFileWarning,
        )
    return content


def count_values(value: object) -> float:
    """About how many values of data an object holds. A function holds those that its code refers to."""
    if isinstance(value, _PLAIN):
        return 1
    if isinstance(value, np.ndarray | pd.Series | pd.Index | pd.DataFrame | ExtensionArray):
        cells = np.asarray(value)
        return sum(map(count_values, cells.ravel())) if cells.dtype == object else cells.size
    if isinstance(value, dict | list | tuple | set | frozenset | range):
        return sum(map(count_values, value.values() if isinstance(value, dict) else value))
    pickled = pickling.by_value(value)
    return np.inf if pickled is None else max(pickled.n_values, 1)


def _encode(value: Stored, most_values: float) -> Stored:
    """``value`` with each pandas object, module, function or other object in it as a tagged dict."""
    if type(value) in (list, tuple, set, frozenset) and all(isinstance(item, _PLAIN) for item in value):
        return value
    if type(value) in (list, tuple):
        return type(value)(_encode(item, most_values) for item in value)
    if type(value) is dict:
        return {key: _encode(item, most_values) for key, item in value.items()}
    if isinstance(value, (*_PLAIN, np.ndarray)):
        return value
    if isinstance(value, pd.DataFrame):
        columns = [_encode_array(column) for _, column in value.items()]
        index, attrs = _encode_index(value.index), _encode(dict(value.attrs), most_values)
        return {_TAG: "frame", "index": index, "names": list(value), "columns": columns, "attrs": attrs}
    if isinstance(value, pd.Series):
        index = _encode_index(value.index)
        return {_TAG: "series", "index": index, "name": value.name, "values": _encode_array(value)}
    if isinstance(value, pd.Index):
        return _encode_index(value)
    if isinstance(value, ExtensionArray):
        return {_TAG: "array", "values": _encode_array(pd.Series(value))}
    if isinstance(value, ModuleType):
        return {_TAG: "name", "module": value.__name__, "path": "", "code": None}
    if callable(value) and hasattr(value, "__name__"):
        return _encode_function(value, most_values)
    code = _code(value, most_values)
    by_name = pickling.by_name(value) if code.get("python") else None
    return {_TAG: "object", "path": f"a {type(value).__name__}", "by_name": by_name, **code}


def _code(value: object, most_values: float) -> dict[str, bytes | str | None]:
    """The fields that hold an object's pickle. It is left out if it holds too many values of data."""
    pickled = pickling.by_value(value)
    if pickled is None or pickled.n_values > most_values:
        return {"code": None}
    return {"code": pickled.content, "python": pickled.python}


def _encode_function(function: Stored, most_values: float) -> Stored:
    module, name = getattr(function, "__module__", "numpy"), function.__name__  # a ufunc may have no module
    if module not in (None, "__main__") and _find(module, name) is function:
        return {_TAG: "name", "module": module, "path": name, "code": None}
    # Its module may have something else under its name, as for a method or a function made by another.
    return {_TAG: "name", "module": None, "path": name, **_code(function, most_values)}


def _encode_index(index: pd.Index) -> Stored:
    levels = [_encode_array(index.get_level_values(level)) for level in range(index.nlevels)]
    return {_TAG: "index", "levels": levels, "names": list(index.names)}


def _encode_array(values: pd.Series | pd.Index) -> Stored:
    dtype = values.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return "categorical", np.array(values.array.codes), _encode_array(dtype.categories), dtype.ordered
    if isinstance(dtype, np.dtype):  # a column of objects keeps None, NaN and NA apart
        return "numpy", np.array(values)
    if isinstance(dtype, pd.ArrowDtype):  # not every such type can be rebuilt from its name
        return "arrow", _objects(values), pickling.dumps(dtype.pyarrow_dtype)
    return "objects", _objects(values), str(dtype)


def _objects(values: pd.Series | pd.Index) -> Array:
    objects = np.array(values.astype(object), dtype=object)
    objects[np.asarray(values.isna())] = None
    return objects


def _decode_array(stored: Stored) -> pd.Series:
    kind, values = stored[:2]
    if kind == "categorical":
        return pd.Series(pd.Categorical.from_codes(values, _index(_decode_array(stored[2])), stored[3]))
    series = pd.Series(values, dtype=values.dtype, copy=False)
    if kind == "numpy":
        return series
    if stored[2] in ("object", "str"):  # "str" is pandas 3's, and pandas 2 would turn NaN into text
        series = series.where(series.notna(), np.nan)
        return series.infer_objects() if stored[2] == "str" else series
    try:
        return series.astype(pd.ArrowDtype(pickling.loads(stored[2])) if kind == "arrow" else stored[2])
    except (TypeError, ValueError, ImportError, NotImplementedError):  # the values stay, in another type
        return series.infer_objects()


def _index(values: pd.Series, name: object = None) -> pd.Index:
    return pd.Index(values.array, dtype=values.dtype, name=name, tupleize_cols=False)


def _find(module: str | None, path: str) -> object:
    """A module's attribute, or for an empty ``path`` the module. None if either does not exist."""
    try:
        found = None if module is None else importlib.import_module(module)
    except ImportError:
        return None
    return getattr(found, path, None) if path else found


def _load(stored: bytes | None, python: str | None = None) -> object:
    try:
        return None if stored is None else pickling.loads(stored, python)
    except Exception:  # it may need a package that is not installed, or another Python
        return None


@dataclass
class _Decoder:
    """Undoes `_encode`, and lists the objects that it ``borrowed`` from the running program, or ``lost``."""

    borrowed: dict[str, None] = field(default_factory=dict)
    lost: dict[str, None] = field(default_factory=dict)

    def decode(self, value: Stored) -> Stored:
        if type(value) in (list, tuple):
            return type(value)(self.decode(item) for item in value)
        if type(value) is not dict:
            return value
        kind = value.get(_TAG)
        if kind == "frame":
            frame = pd.DataFrame(dict(enumerate(map(_decode_array, value["columns"]))), copy=False)
            index = self.decode(value["index"])
            frame = frame.set_axis(index) if value["names"] else pd.DataFrame(index=index)
            frame = frame.set_axis(value["names"], axis=1)
            frame.attrs = self.decode(value.get("attrs", {}))
            return frame
        if kind == "series":
            series = _decode_array(value["values"]).set_axis(self.decode(value["index"]))
            series.name = value["name"]
            return series
        if kind == "array":
            return _decode_array(value["values"]).array
        if kind == "index":
            levels = list(map(_index, map(_decode_array, value["levels"]), value["names"]))
            return pd.MultiIndex.from_arrays(levels) if len(levels) > 1 else levels[0]
        if kind in ("name", "object"):
            return self._object(value)
        return {key: self.decode(item) for key, item in value.items()}

    def _object(self, stored: Stored) -> object:
        """A function or object from its saved code, or else its module, or else the running program."""
        name, module = stored["path"], stored.get("module")
        python = stored.get("python")  # format 1 does not say, so its bytecode is checked
        found = _load(stored["code"], python) if python in (None, pickling.PYTHON) else None
        if found is None and stored["code"] is None and module != "__main__":
            found = _find(module, name)
        if found is not None:
            return found
        if stored[_TAG] == "object":
            found = _load(stored["by_name"])
        else:
            found = getattr(sys.modules["__main__"], name, None)
        (self.lost if found is None else self.borrowed)[name or module] = None
        return found

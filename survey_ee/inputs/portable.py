"""Frames and formula objects as plain data, so that saved files outlive pandas' and our own internals."""

import importlib
import pickle
import sys
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
from joblib import wrap_non_picklable_objects

from survey_ee._errors import SurveyError

FORMAT_VERSION = 1
_TAG = "survey_ee:"


def pack(content: Any, code: bool = True) -> dict[str, Any]:
    """``content`` with its format's version. Without ``code``, functions are stored by name alone."""
    return {"format_version": FORMAT_VERSION, "content": _encode(content, code)}


def unpack(packed: dict[str, Any]) -> Any:
    if packed["format_version"] > FORMAT_VERSION:
        raise SurveyError(
            f"This file has format version {packed['format_version']}, and this survey_ee reads up to "
            f"{FORMAT_VERSION}. Upgrade survey_ee."
        )
    return _decode(packed["content"])


def _encode(value: Any, code: bool) -> Any:
    if type(value) in (list, tuple):
        return type(value)(_encode(item, code) for item in value)
    if type(value) is dict:
        return {key: _encode(item, code) for key, item in value.items()}
    if isinstance(value, pd.DataFrame):
        columns = [_encode_array(column) for _, column in value.items()]
        return {
            _TAG: "frame",
            "index": _encode(value.index, code),
            "names": list(value.columns),
            "columns": columns,
        }
    if isinstance(value, pd.Series):
        return {
            _TAG: "series",
            "index": _encode(value.index, code),
            "name": value.name,
            "values": _encode_array(value),
        }
    if isinstance(value, pd.Index):
        levels = [_encode_array(value.get_level_values(level)) for level in range(value.nlevels)]
        return {_TAG: "index", "levels": levels, "names": list(value.names)}
    if isinstance(value, ModuleType):
        return {_TAG: "name", "module": value.__name__, "path": "", "code": None}
    if callable(value) and hasattr(value, "__name__"):
        module = getattr(value, "__module__", "numpy")  # a ufunc may have none
        stored = (
            _by_value(value)
            if code and (module == "__main__" or _find(module, value.__name__) is not value)
            else None
        )
        return {_TAG: "name", "module": module, "path": value.__name__, "code": stored}
    return value


def _by_value(function: Any) -> bytes | None:
    try:
        return pickle.dumps(wrap_non_picklable_objects(function, keep_wrapper=False))
    except (pickle.PicklingError, TypeError):
        return None


def _find(module: str, path: str) -> Any:
    try:
        found = importlib.import_module(module)
    except ImportError:
        return None
    return getattr(found, path, None) if path else found


def _encode_array(values: Any) -> tuple[Any, ...]:
    dtype = values.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return "categorical", np.array(values.array.codes), _encode_array(dtype.categories), dtype.ordered
    if isinstance(dtype, np.dtype) and dtype.kind != "O":
        return "numpy", np.array(values)
    objects = np.array(values, dtype=object)
    objects[pd.isna(objects)] = None
    return "objects", objects, str(dtype)


def _decode_array(stored: tuple[Any, ...]) -> Any:
    if stored[0] == "categorical":
        return pd.Categorical.from_codes(stored[1], pd.Index(_decode_array(stored[2])), stored[3])
    if stored[0] == "numpy":
        return stored[1]
    objects = pd.Series(stored[1], dtype=object)
    try:  # "str" is pandas 3's, and elsewhere would turn a gap into text
        return (objects if stored[2] in ("object", "str") else objects.astype(stored[2])).array
    except (TypeError, ValueError, ImportError, NotImplementedError):
        return objects.infer_objects().array


def _decode(value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(_decode(item) for item in value)
    if type(value) is not dict:
        return value
    kind = value.get(_TAG)
    if kind == "frame":
        frame = pd.DataFrame(dict(enumerate(map(_decode_array, value["columns"]))), copy=False)
        index = _decode(value["index"])
        return (frame.set_axis(index) if value["names"] else pd.DataFrame(index=index)).set_axis(
            value["names"], axis=1
        )
    if kind == "series":
        return pd.Series(_decode_array(value["values"]), _decode(value["index"]), name=value["name"])
    if kind == "index":
        levels = [_decode_array(level) for level in value["levels"]]
        if len(levels) > 1:
            return pd.MultiIndex.from_arrays(levels, names=value["names"])
        return pd.Index(levels[0], name=value["names"][0], tupleize_cols=False)
    if kind == "name":
        return (
            _load_code(value["code"])
            or _find(value["module"], value["path"])
            or getattr(sys.modules["__main__"], value["path"], None)
        )
    return {key: _decode(item) for key, item in value.items()}


def _load_code(stored: bytes | None) -> Any:
    try:
        return stored and pickle.loads(stored)
    except Exception:  # bytecode does not carry over between versions of Python; the name may still resolve
        return None

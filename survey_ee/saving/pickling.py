"""Pickles inside a saved file: ones that other versions of NumPy and joblib read, and users' own objects."""

import copyreg
import datetime
import io
import opcode
import pickle
import sys
import types
from collections.abc import Sized
from operator import methodcaller
from types import CodeType
from typing import Any, cast
from zoneinfo import ZoneInfo

import cloudpickle
import numpy as np
import pandas as pd
from patsy.util import no_pickling
from scipy import stats

PROTOCOL = 4  # with 5, an array's pickle names a function that moved between NumPy 1 and 2
PYTHON = sys.implementation.cache_tag  # bytecode runs only under the version that made it

_PLAIN_CONTAINER = 30  # a function's or a class's own bookkeeping has tuples and dicts up to this long
_LARGEST_CODE = 100_000  # bytes; a longer pickle is more than code and a few settings

_OPCODES = {number: name for name, number in opcode.opmap.items() if not name.startswith("INSTRUMENTED")}
_NUMPY_1 = np.lib.NumpyVersion(np.__version__).major < 2

# A file of format 1 is read by the caller's own unpickler, which imports us before it meets an array.
if _NUMPY_1:
    for _name in ("multiarray", "numeric"):
        sys.modules.setdefault(f"numpy._core.{_name}", sys.modules[f"numpy.core.{_name}"])


# pandas 2 keeps time zones as pytz's, which pandas 3 does not install. These replace the makers of its zones.
_WITHOUT_PYTZ = {
    "_p": lambda name, *_: ZoneInfo(name),
    "_UTC": lambda: datetime.UTC,
    "FixedOffset": lambda minutes: datetime.timezone(datetime.timedelta(minutes=minutes)),
}


def _cache_size(number: int) -> int | None:
    """How many empty units follow an instruction, if this Python tells."""
    sizes = getattr(opcode, "_inline_cache_entries", None)
    if isinstance(sizes, dict):  # from 3.13
        return sizes.get(_OPCODES[number], 0)
    return None if sizes is None else sizes[number]


def fits_this_python(code: bytes) -> bool:
    """Whether bytecode is for the running Python. Running another version's would crash the interpreter.

    Each version renumbers the instructions, or changes the room that it leaves after them.
    """
    units = code[::2]
    starts = [place for place, number in enumerate(units) if number]
    return opcode.opmap["RESUME"] in units and all(
        units[start] in _OPCODES and end - start - 1 == _cache_size(units[start])
        for start, end in zip(starts, [*starts[1:], len(units)], strict=True)
    )


def _checked_code(*arguments: Any) -> CodeType:
    """``CodeType``, for a pickle that does not say which Python made it."""
    if not fits_this_python(next(one for one in arguments if isinstance(one, bytes))):
        raise pickle.UnpicklingError(
            "The file holds code for another version of Python. Open it with that one."
        )
    return CodeType(*arguments)


class _Unpickler(pickle.Unpickler):
    """Finds what other versions of our dependencies had elsewhere, and checks foreign bytecode."""

    made_by_this_python = False

    def _builtin_type(self, name: str) -> object:
        return _checked_code if name == "CodeType" and not self.made_by_this_python else getattr(types, name)

    def find_class(self, module: str, name: str) -> object:
        if module == "pytz" and name in _WITHOUT_PYTZ:
            return _WITHOUT_PYTZ[name]
        if module.startswith("pandas.") and name.endswith("_nat_unpickle"):  # pandas has renamed it
            return lambda *_: pd.NaT
        if "cloudpickle" in module and name == "_builtin_type":
            return self._builtin_type
        if (module, name) == ("_pickle", "loads"):  # joblib put one pickle inside another
            return loads
        if module.startswith("joblib.externals.cloudpickle"):  # the copy that joblib had before 1.6
            module = "cloudpickle.cloudpickle"
        if module.startswith("numpy._core") and _NUMPY_1:
            module = module.replace("_core", "core", 1)
        return super().find_class(module, name)


def loads(stored: bytes, python: str | None = None) -> Any:
    """Unpickle. ``python`` is the version that made the pickle; if it is another, bytecode is checked."""
    unpickler = _Unpickler(io.BytesIO(stored))
    unpickler.made_by_this_python = python == PYTHON
    return unpickler.load()


def dumps(content: object) -> bytes:
    """Pickle plain data. A cell of a frame can still hold anything, such as a member of a local enum."""
    return by_name(content) or Pickled(content).content


def _reduce_pytz(value: object) -> object:
    """Pickle pytz's time zones, and times in them, as the standard library's."""
    zone = value.tzinfo if type(value) is datetime.datetime else value
    if not isinstance(zone, datetime.tzinfo) or not type(zone).__module__.startswith("pytz"):
        return NotImplemented
    maker, arguments = cast(Any, zone).__reduce__()[:2]
    standard = cast(Any, _WITHOUT_PYTZ[maker.__name__])(*arguments)
    if type(value) is datetime.datetime:
        return value.astimezone(standard).__reduce_ex__(PROTOCOL)  # notes which of two equal hours is meant
    return standard.__reduce__()


def reduce_patsy(value: object) -> object:
    """Pickle one of patsy's contrasts by its attributes, although it refuses to be pickled."""
    if getattr(type(value), "__getstate__", None) is no_pickling:
        return copyreg.__newobj__, (type(value),), vars(value)  # type: ignore[attr-defined]
    return NotImplemented


def _reduce_distribution(value: object) -> object:
    """Pickle SciPy's distributions by name, since their own pickles are long and hold a random state."""
    frozen = isinstance(value, stats.distributions.rv_frozen)
    family = getattr(value, "dist", None) if frozen else value
    if not isinstance(family, stats.rv_continuous | stats.rv_discrete):
        return NotImplemented
    name = vars(family)["name"]
    if type(getattr(stats, name, None)) is not type(family):
        return NotImplemented
    if frozen:
        return methodcaller(name, *vars(value)["args"], **vars(value)["kwds"]), (stats,)
    return getattr, (stats, name)


class _ByName(pickle.Pickler):
    def reducer_override(self, value: object) -> object:  # type: ignore[override]
        return reduce_patsy(value) if (zoned := _reduce_pytz(value)) is NotImplemented else zoned


class Pickled(cloudpickle.CloudPickler):
    """The ``content`` of a pickle of any object, with the code of whatever cannot be imported.

    Attributes
    ----------
    python : the version that its bytecode needs, if it has any
    n_values : about how many values of data it holds
    """

    def __init__(self, value: object) -> None:
        self.python: str | None = None
        self.n_values = 0.0
        super().__init__(file := io.BytesIO(), PROTOCOL)
        self.dump(value)
        self.content = file.getvalue()
        if len(self.content) > _LARGEST_CODE:
            self.n_values = np.inf

    def persistent_id(self, value: object) -> None:
        """Pickle calls this for every object that it meets."""
        if isinstance(value, CodeType):
            self.python = PYTHON
        if isinstance(value, np.ndarray | pd.api.extensions.ExtensionArray):
            self.n_values += value.size
        elif isinstance(value, list | tuple | set | frozenset | dict) and len(value) > _PLAIN_CONTAINER:
            self.n_values += len(value)
        elif type(value).__module__.startswith("pyarrow"):  # as behind pandas' own text
            # A slice is pickled with the whole of its buffers, so they count by their size.
            is_buffer = type(value).__name__.endswith("Buffer")
            self.n_values += len(value) / (8 if is_buffer else 1) if isinstance(value, Sized) else 0
        elif type(value).__module__.startswith(("survey_ee.", "polars")):  # it hides its rows
            self.n_values = np.inf

    def reducer_override(self, value: object) -> object:
        for reduce in (reduce_patsy, _reduce_distribution, _reduce_pytz):
            if (reduced := reduce(value)) is not NotImplemented:
                return reduced
        return super().reducer_override(value)


def by_value(value: object) -> Pickled | None:
    """None if the object cannot be pickled, as when it holds an open file."""
    try:
        return Pickled(value)
    except Exception:  # each class has its own way to refuse
        return None


def by_name(value: object) -> bytes | None:
    """Pickle with only the names of functions and classes, which loading must find. None if that fails."""
    try:
        _ByName(file := io.BytesIO(), PROTOCOL).dump(value)
    except Exception:
        return None
    return file.getvalue()

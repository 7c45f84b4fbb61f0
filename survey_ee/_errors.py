"""The package's errors and warnings, the helpers that word them, and the checks of simple arguments."""

import difflib
import sys
import unicodedata
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Real
from pathlib import Path
from types import FrameType
from typing import Any, NamedTuple, SupportsInt

import numpy as np

from survey_ee._types import Seed

_PACKAGE = str(Path(__file__).parent / "_")[:-1]


class SurveyError(ValueError):
    """The data or an argument cannot give a valid result. The message says why, and what to do.

    Examples
    --------
    >>> import survey_ee as se
    >>> se.SurveyDesign(se.datasets.load_nhanes(), weights="WTMEC2Y")
    Traceback (most recent call last):
    survey_ee.SurveyError: weights: there is no column 'WTMEC2Y'. Did you mean 'WTMEC2YR'?
    """


class SurveyWarning(UserWarning):
    """The base of the package's warnings: a result has a limitation that its reader should know.

    A standard error that is given but may be wrong gets this class itself, so that filtering out a subclass
    never hides it. The other warnings have subclasses, which can be filtered one by one: `InputWarning`,
    `EstimationWarning`, `NotEstimableWarning` and `SavedFileWarning`.

    Examples
    --------
    >>> import survey_ee as se
    >>> issubclass(se.SurveyWarning, UserWarning)  # so warnings.simplefilter can hide it, or make it an error
    True
    """


class InputWarning(SurveyWarning):
    """The data or an argument may not be what you meant. If it is, the result is right.

    Labels that differ only by case are one example, and numbers held as text another.

    Examples
    --------
    >>> import warnings
    >>> import pandas as pd
    >>> import survey_ee as se
    >>> design = se.SurveyDesign(pd.DataFrame({"y": [1, 2, 3, 5], "sex": ["F", "F", "f", "f"]}))
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     result = se.mean("y", design, by="sex")
    >>> caught[0].category
    <class 'survey_ee.InputWarning'>
    """


class EstimationWarning(SurveyWarning):
    """An estimate may be biased or unstable, or was made in another way than you asked.

    Causes include tiny response probabilities, and imputations that have not converged.

    Examples
    --------
    >>> import warnings
    >>> import pandas as pd
    >>> import survey_ee as se
    >>> design = se.SurveyDesign(pd.DataFrame({"x": [1, 2, 3, 4]}))
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     result = design.calibrate("~ x", {"Intercept": 4, "x": 20})
    >>> caught[0].category
    <class 'survey_ee.EstimationWarning'>
    """


class NotEstimableWarning(SurveyWarning):
    """An estimate, a standard error, an interval or a p-value cannot be estimated, and is NaN.

    A domain that lies within one PSU, for example, has no standard error.

    Examples
    --------
    >>> import warnings
    >>> import pandas as pd
    >>> import survey_ee as se
    >>> design = se.SurveyDesign(pd.DataFrame({"y": [1, 2, 3], "sex": ["F", "F", "M"]}))
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     result = se.mean("y", design, by="sex")
    >>> caught[0].category
    <class 'survey_ee.NotEstimableWarning'>
    """


class SavedFileWarning(SurveyWarning):
    """A saved result or design lacks something, or does not reproduce what was saved.

    Examples
    --------
    >>> import warnings
    >>> import survey_ee as se
    >>> warnings.simplefilter("error", se.SavedFileWarning)  # doctest: +SKIP
    >>> fit = se.SurveyGLMResults.load("fit.pkl")  # raises unless the fit loads whole  # doctest: +SKIP
    """


# Tracebacks and pickles then name these classes by their public path.
for _public in (SurveyError, SurveyWarning, *SurveyWarning.__subclasses__()):
    _public.__module__ = "survey_ee"


class NotAvailableError(SurveyError, AttributeError):
    """A refused attribute. Table makers that probe for an ``AttributeError`` skip it."""


class ColumnFailure(SurveyError):
    """One column of a block of weights could not be processed.

    If an equation had no root, ``undetermined`` lists the parameters that the rows do not determine.
    """

    def __init__(self, message: str, column: SupportsInt = 0, undetermined: Iterable[int] = ()) -> None:
        super().__init__(message)
        self.column, self.undetermined = int(column), list(undetermined)


def caller() -> tuple[FrameType, int]:
    """The nearest stack frame outside the package, and how far above our caller it is."""
    frame, depth = sys._getframe(1), 0  # noqa: SLF001
    while frame.f_back is not None and _is_internal(frame):
        frame, depth = frame.f_back, depth + 1
    return frame, depth


def _is_internal(frame: FrameType) -> bool:
    module = frame.f_globals.get("__name__", "")
    return frame.f_code.co_filename.startswith(_PACKAGE) or module.startswith(("statsmodels.", "functools"))


class Note(NamedTuple):
    """A warning as a value. ``warn(*note)`` gives it."""

    message: str
    category: type[Warning]


_NOTES: ContextVar[list[Note] | None] = ContextVar("notes", default=None)


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the user's own line, or hand the note to the nearest `collected_notes`."""
    if (notes := _NOTES.get()) is None:
        warnings.warn(message, category, stacklevel=caller()[1] + 1)
    else:
        notes.append(Note(message, category))


@contextmanager
def collected_notes() -> Iterator[list[Note]]:
    """Gather what `warn` is given inside the block, for the caller to pass on or drop.

    Python's warning filters belong to the whole process, so the package never changes them. This affects
    only the current thread. A worker opens its own block, and returns the notes with its result. Other
    libraries' warnings are not gathered: for NumPy's, use ``np.errstate``.
    """
    notes: list[Note] = []
    token = _NOTES.set(notes)
    try:
        yield notes
    finally:
        _NOTES.reset(token)


def pass_on(notes: Iterable[Note], known: Iterable[str] = ()) -> None:
    """Give each note once, unless its message is among the ``known``."""
    said = set(known)
    for note in dict.fromkeys(notes):
        if note.message not in said:
            warn(*note)


_LOADING = ContextVar("loading", default=False)


@contextmanager
def loading() -> Iterator[None]:
    """Repeat the calls that a saved file holds. Their warnings were given when they were first made."""
    token = _LOADING.set(True)
    try:
        with collected_notes(), np.errstate(all="ignore"):
            yield
    finally:
        _LOADING.reset(token)


def refuse(message: str) -> None:
    """Raise for input that an earlier release accepted, unless a file saved with it is being loaded."""
    if not _LOADING.get():
        raise SurveyError(message)


def preview(values: Iterable[Any], most: int = 5) -> str:
    """The first few values, for a message."""
    items = list(values)
    shown = ", ".join(repr(_python(item)) for item in items[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"


def _python(value: Any) -> Any:
    if isinstance(value, tuple):
        return tuple(_python(part) for part in value)
    return value.item() if isinstance(value, np.generic) else value


def nearest(name: Any, known: Iterable[Any], listing: str = "There are") -> str:
    """A sentence that offers the closest known name, or lists some."""
    names = {str(item).lower(): item for item in known}
    close = difflib.get_close_matches(str(name).lower(), names, n=1)
    if close:
        found = names[close[0]]
        alike = len({unicodedata.normalize("NFKC", str(one)) for one in (name, found)}) == 1
        hint = f"{name!a} and {found!a} only look the same. " if alike and str(name) != str(found) else ""
        return f"{hint}Did you mean {preview([found])}?"
    return f"{listing} {preview(names.values(), 10)}." if names else ""


def choose(argument: str, value: Any, choices: Iterable[str]) -> str:
    """Return ``value`` if it is one of ``choices``."""
    options = list(choices)
    if not isinstance(value, str) or value not in options:
        raise SurveyError(f"{argument} must be one of {preview(options, 20)}, not {value!r}.")
    return value


def check_count(argument: str, value: object, least: int) -> int:
    """Return ``value`` as an int if it is a whole number of at least ``least``."""
    number: Any = value
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    if is_number and least <= number < np.inf and number % 1 == 0:
        return int(number)
    raise SurveyError(f"{argument} must be a whole number of at least {least}, not {value!r}.")


def read_seed(seed: Seed | np.random.SeedSequence) -> np.random.Generator:
    """The random generator that a ``seed`` argument gives."""
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        message = f"seed must be a non-negative integer or a NumPy Generator, not {seed!r}."
        raise SurveyError(message) from None

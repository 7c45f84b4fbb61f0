"""The decorators that run an estimator on each completed file of a multiply imputed design."""

import inspect
from collections.abc import Callable, Collection, Hashable
from dataclasses import dataclass
from functools import partial, wraps
from numbers import Real
from typing import Any, ParamSpec, TypeVar, cast

import numpy as np

from survey_ee._keywords import checks_keywords
from survey_ee.design.base import Design
from survey_ee.design.designs import MultipleDesign, completed_designs, files_of
from survey_ee.design.multiple import stale_values
from survey_ee.design.multiple.imputation_record import Usage, left_out
from survey_ee.formula.used_columns import columns_in_function, columns_in_text, columns_named
from survey_ee.pooling.results import Pooling, average, pool_results
from survey_ee.pooling.workers import on_workers

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_FILE = Design  # marks the place of the design among arguments; a class keeps its identity in a worker

_NOT_COLUMNS = ("cov_type", "cov_kwds", "method", "levels", "index")


@dataclass(frozen=True)
class CallOnFiles:
    """A call that has a multiply imputed ``design`` among its arguments."""

    function: Callable[..., object]
    bound: inspect.BoundArguments
    design: MultipleDesign

    @property
    def on(self) -> Callable[[Design], Any]:
        """The same call, as a function of one completed file. It does not hold the other files."""
        args = [_FILE if one is self.design else one for one in self.bound.args]
        kwargs = {name: _FILE if one is self.design else one for name, one in self.bound.kwargs.items()}
        if self.function.__name__ == "__new__":  # only calling the class makes the whole object
            return partial(_with_file, args[0], args[1:], kwargs)
        return partial(_with_file, self.function, args, kwargs)

    @property
    def is_same_in_all_files(self) -> bool:
        """Whether the files have the same weights, and no argument can name a column in which they differ."""
        files = files_of(self.design)
        given = [one for one in self.bound.arguments.values() if one is not self.design]
        return files.share_chain and not _may_name(given, files.varying)


def _with_file(function: Callable[..., object], args: list[Any], kwargs: dict[str, Any], file: Design) -> Any:
    """Call ``function`` with ``file`` in the place of the design."""
    own = {name: file if one is _FILE else one for name, one in kwargs.items()}
    return function(*(file if one is _FILE else one for one in args), **own)


def _may_name(value: object, columns: Collection[Hashable]) -> bool:
    """Whether an argument may name one of the ``columns``. A function or other object always may."""
    if isinstance(value, dict | list | tuple):
        return any(_may_name(one, columns) for one in (value.items() if isinstance(value, dict) else value))
    if isinstance(value, str):
        return bool(columns_in_text(value, columns))
    if isinstance(value, np.ndarray):
        return value.dtype != bool and _may_name(value.tolist(), columns)
    return not isinstance(value, Real | None) or value in columns


def intercepted(
    function: Callable[Arguments, Result], run: Callable[[CallOnFiles], object]
) -> Callable[Arguments, Result]:
    """``function``, except that ``run`` takes over any call on a multiply imputed design."""

    @wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        given = (*args, *kwargs.values())
        design = next((one for one in given if isinstance(one, MultipleDesign)), None)
        if design is None:
            return function(*args, **kwargs)
        bound = inspect.signature(function).bind(*args, **kwargs)
        stale_values.check_arguments(files_of(design), given)
        return cast(Result, run(CallOnFiles(public, bound, design)))

    public = checks_keywords(call)  # a worker can import this by its name
    return public


def estimator(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Mark a function that makes estimates or a test of one design. They are pooled over completed files."""
    return intercepted(function, _pooled)


def averaged_over_files(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Mark a function that makes plain numbers of one design, such as counts of rows."""
    return intercepted(function, _averaged)


def _on_each_file(call: CallOnFiles) -> list[object]:
    files, count = completed_designs(call.design), call.design.m
    return on_workers(call.on, [next(files)] * count if call.is_same_in_all_files else files, count)


def _pooled(call: CallOnFiles) -> object:
    return pool_results(_on_each_file(call), pooling_of_call(call), call.function.__name__)


def _averaged(call: CallOnFiles) -> object:
    results = _on_each_file(call)
    pooling_of_call(call)  # for its warnings
    return average(results, call.function.__name__)


def pooling_of_call(call: CallOnFiles) -> Pooling:
    """Check the columns that the arguments name, and note those that the imputation left out."""
    files = files_of(call.design)
    given, columns = call.bound.arguments, files.first.frame.columns
    by = columns_named(given.get("by"), columns)
    named = columns_named([value for key, value in given.items() if key not in _NOT_COLUMNS], columns)
    usage = Usage([name for name in named if name not in by], [by], categories=by)  # domains are one term
    read = columns_in_function(given.get("function"), columns)  # as far as its code shows
    stale_values.check_columns(files, dict.fromkeys([*usage.columns, *read]))
    return Pooling(files.first_only, tuple(notes_on(call.design, usage)))


def notes_on(design: MultipleDesign, usage: Usage) -> list[str]:
    """Notes on the variables that an analysis uses but the imputation model left out."""
    files = files_of(design)
    return left_out(usage, files.records, files.first, files.varying, files.first.origin.design_columns)

"""How the files' results become one: the pooled class for each class of results, and each member's rule.

A class of results says how its members pool in a table, `PoolingRules`. A pooled result holds the files'
results as `FileResults`, and looks there for each public member before it uses the one that it inherits.
"""

from collections.abc import Callable, Iterable, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial, wraps
from inspect import ismethod, signature
from operator import attrgetter, methodcaller
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.base.wrapper import ResultsWrapper

from survey_ee._errors import NotAvailableError
from survey_ee.data.equality import is_same
from survey_ee.design.multiple.files import not_yet_said, on_each
from survey_ee.inference.estimates import PoolingRules
from survey_ee.inference.hypotheses import TestResult
from survey_ee.pooling.rubin import pool_tests, rubin
from survey_ee.pooling.workers import on_workers

Class = TypeVar("Class", bound=type)

POOLED_CLASSES: dict[type, type] = {}  # by the class of one file's result

_ASK_ONE_FILE = (
    "Get it from each file's own result: a pooled fit has them in .fits, and design.completed() gives the "
    "files."
)


@dataclass(frozen=True)
class Pooling:
    """How some results are pooled. Saved results hold these fields by name.

    Attributes
    ----------
    first_only : whether the sampling variance is the first file's
    notes : for the summary
    by_hand : whether the user made each file's result, and called `pool`
    """

    first_only: bool = False
    notes: tuple[str, ...] = ()
    by_hand: bool = False


def pools(kind: type) -> Callable[[Class], Class]:
    """Mark the class that results of this ``kind`` have after pooling. It takes ``(results, pooling)``."""

    def mark(cls: Class) -> Class:
        POOLED_CLASSES[kind] = cls
        return cls

    return mark


def unwrapped(result: object) -> Any:
    """A result without statsmodels' wrapper."""
    return result._results if isinstance(result, ResultsWrapper) else result  # noqa: SLF001


def pooled_class(kind: type) -> type | None:
    return next((POOLED_CLASSES[base] for base in kind.__mro__ if base in POOLED_CLASSES), None)


def way_to_pool(result: object) -> Callable[[Sequence[Any], Pooling], Any] | None:
    """The class or function that pools results of this kind.

    There is none for plain numbers, since an average of standard errors or of p-values would be wrong.
    """
    if cls := pooled_class(type(unwrapped(result))):
        return cls
    if isinstance(result, TestResult):
        return _pool_tests_and_notes
    # The module is private, so it is imported only where it is used.
    from statsmodels.base._prediction_inference import PredictionResultsBase

    return _pool_predictions if isinstance(result, PredictionResultsBase) else None


def pool_results(results: Sequence[Any], pooling: Pooling, what: str) -> Any:
    """Pool the files' results by Rubin's rules. ``what`` names them in an error."""
    if (pool := way_to_pool(results[0])) is None:
        kind = type(unwrapped(results[0])).__name__
        raise NotAvailableError(f"{what} is a {kind}, and no rule pools that. {_ASK_ONE_FILE}")
    return pool(results, pooling)


def _pool_tests_and_notes(tests: Sequence[TestResult], pooling: Pooling) -> TestResult:
    notes = distinct_notes(test.notes for test in tests)
    return replace(pool_tests(tests, pooling.first_only), notes=(*notes, *pooling.notes))


def _pool_predictions(results: Sequence[Any], pooling: Pooling) -> Any:
    """The average of statsmodels' predictions. As for one fit, a mean's interval is on the link's scale."""
    from statsmodels.base._prediction_inference import PredictionResultsMean, PredictionResultsMonotonic

    first, result = results[0], copy(results[0])
    for one in results:
        same_rows = np.array_equal(one.row_labels, first.row_labels)
        if not same_rows or np.shape(one.predicted) != np.shape(first.predicted):
            raise NotAvailableError(
                "The completed files have different rows in the model, as when a subset uses an imputed "
                "variable. Give the rows to predict."
            )
    pooled = partial(rubin, dfs=[one.df for one in results], first_only=pooling.first_only)
    mean, variance, df = pooled([one.predicted for one in results], [one.var_pred for one in results])
    result.predicted, result.var_pred = mean, variance
    if isinstance(first, PredictionResultsMean):
        linear = [one.linpred for one in results]
        _, spread, df = pooled([one.predicted for one in linear], [one.var_pred for one in linear])
        result.var_resid = float(np.mean([one.var_resid for one in results]))
        result.linpred = type(first.linpred)(
            first.link(mean), spread, result.var_resid, df=df, dist="t", row_labels=first.row_labels
        )
    elif isinstance(first, PredictionResultsMonotonic):
        _, spread, df = pooled([one.linpred for one in results], [one.linpred_se**2 for one in results])
        link = first.func.__self__  # func is its inverse
        result.linpred, result.linpred_se = link(mean), np.sqrt(spread)
    result.df, result.dist, result.dist_args = df, stats.t, (df,)
    return result


def average(results: Sequence[Any], what: str) -> Any:
    """The mean of numbers that carry no uncertainty of their own, such as counts and residuals."""
    first = results[0]
    if all(is_same(first, other) for other in results):
        return first
    if isinstance(first, dict):
        return {key: average([one[key] for one in results], what) for key in first}
    if isinstance(first, pd.Series | pd.DataFrame):
        if all(all(a.equals(b) for a, b in zip(first.axes, one.axes, strict=True)) for one in results):
            return sum(results[1:], first) / len(results)
        if all((np.asarray(one) % 1 == 0).all() for one in results):
            # Counts are zero where a file lacks the label.
            total = first
            for one in results[1:]:
                total = total.add(one, fill_value=0).fillna(0)
            return total / len(results)
    elif all(np.shape(one) == np.shape(first) for one in results):
        return sum(results[1:], first) / len(results)
    raise NotAvailableError(
        f"The completed files have {what} for different rows, as when a subset uses an imputed variable. "
        "Give the rows to predict, or use each file's own fit, in .fits."
    )


def distinct_notes(files: Iterable[Sequence[str]]) -> list[str]:
    """The notes of all the files. One that differs only in its counts is taken from the first to have it."""
    notes: list[str] = []
    for own in files:
        notes += not_yet_said(own, notes)
    return notes


@cache
def rules_of(kind: type) -> dict[str, Any]:
    """For each member that is not read from pooled numbers, its rule's name or what was written for it."""
    rules: dict[str, Any] = {}
    for cls in reversed(kind.__mro__):
        table: PoolingRules = vars(cls).get("_pooling_rules", PoolingRules())
        for name in table.from_pooled_numbers.split():
            rules.pop(name, None)
        for rule in ("on_each_file", "averaged", "same_in_all_files", "refused"):
            rules |= dict.fromkeys(getattr(table, rule).split(), rule)
        rules |= table.written
    return rules


def _by_rule(rule: str, each: Sequence[object], pooling: Pooling, name: str) -> object:
    """Pool what ``each`` file has given for the member ``name``."""
    if rule == "on_each_file":
        return pool_results(each, pooling, name)
    if rule == "averaged":
        return average(each, name)
    if not all(is_same(each[0], other) for other in each):
        raise NotAvailableError(
            f"{name} differs between the completed files, and no rule pools it. {_ASK_ONE_FILE}"
        )
    return each[0]


@dataclass(frozen=True)
class FileResults:
    """The same result of each completed file, as a pooled result holds them."""

    results: Sequence[Any]
    pooling: Pooling

    @property
    def rules(self) -> dict[str, Any]:
        kind: type = type(unwrapped(self.results[0]))
        return rules_of(kind)

    @property
    def settings(self) -> dict[str, object]:
        """The attributes of the first file's result, without any that it has cached."""
        first = self.results[0]
        cached = [key for key in vars(first) if isinstance(getattr(type(first), key, None), cached_property)]
        return {name: value for name, value in vars(first).items() if name not in cached}


def look_up_member(pooled: Any, name: str) -> Any:
    """The ``__getattribute__`` of a pooled result. A member that has a rule is made from its ``_files``.

    A class may define ``_pooling_of``, which gives a call's `Pooling` from the method's name, its arguments
    and one file's answer.
    """
    files: FileResults | None = None if name.startswith("_") else pooled._files  # noqa: SLF001
    if files is None or (rule := files.rules.get(name)) is None:
        return object.__getattribute__(pooled, name)
    if not isinstance(rule, str):
        return rule.__get__(pooled)
    member = getattr(files.results[0], name)  # if one file's result refuses it too, that says what to use
    if rule == "refused":
        raise NotAvailableError(f"{name} belongs to one file, and no rule pools it. {_ASK_ONE_FILE}")
    if not ismethod(member):
        return _by_rule(rule, list(on_each(attrgetter(name), files.results)), files.pooling, name)

    @wraps(member)
    def call(*args: object, **kwargs: object) -> Any:
        each = on_workers(methodcaller(name, *args, **kwargs), files.results, len(files.results))
        given = signature(member).bind(*args, **kwargs).arguments
        pooling_of = getattr(pooled, "_pooling_of", None)
        return _by_rule(rule, each, pooling_of(name, given, each[0]) if pooling_of else files.pooling, name)

    return call


def set_member(pooled: Any, name: str, value: object) -> None:
    """The ``__setattr__`` of a pooled result. It refuses a member that `look_up_member` would not read."""
    if not name.startswith("_") and pooled._files is not None and name in pooled._files.rules:  # noqa: SLF001
        raise AttributeError(f"{name} is made from the completed files' results, and cannot be set.")
    object.__setattr__(pooled, name, value)

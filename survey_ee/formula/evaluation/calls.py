"""The calls in an expression: what pandas and NumPy would give, without losing track of missing values."""

import operator
import re
from functools import reduce

import numpy as np
import pandas as pd

from survey_ee.data.levels import check_compared
from survey_ee.formula.evaluation.operators import Run
from survey_ee.formula.evaluation.rewriting import SOURCE
from survey_ee.formula.evaluation.values import (
    LABELLED,
    Arguments,
    Value,
    as_floats,
    flattened,
    has_rows,
    has_unknown_truth,
    is_array,
    is_missing,
    kind,
    lists_missing,
    map_nested,
    missing_mask,
    missing_rows,
    split_arguments,
    standard,
    unboxed,
    with_missing,
    without_overflow,
)

# Calls that choose between values, and the name of the argument that holds their conditions.
_CHOICES = {"where": "cond", "mask": "cond", "select": "condlist", "case_when": "caselist"}
# Calls that deal with missing values themselves, so that a missing value does not make their answer unknown.
_ABOUT_MISSING = {
    *_CHOICES, "combine_first", "count", "fillna", "isfinite", "isinf", "isna", "isnan", "isnat", "isnull",
    "notna", "notnull", "replace",
}  # fmt: skip
# Calls that certainly work row by row, as NumPy's ufuncs do. An expression with any other is probed.
_ROW_BY_ROW = {
    *(_ABOUT_MISSING - {"count"}), "abs", "add", "astype", "between", "clip", "column_stack", "div", "eq",
    "ge", "gt", "isin", "le", "lt", "mul", "ne", "pow", "round", "sub",
}  # fmt: skip
_KEYWORDS_ABOUT_MISSING = {"fill_value", "na", "na_value", "dummy_na"}
_LIBRARIES = ("builtins", "math", "numpy", "pandas", "patsy", "scipy")
_MISSING_AS_TEXT = ["nan", "None", "<NA>", "NaT"]

_Path = tuple[str, ...]  # from an owner to its method, such as ("str", "len")
_Keys = tuple[int | str, ...]  # of some arguments: their positions or keywords


def evaluate_call(
    run: Run, site: int, owner: Value, path: _Path, tables: _Keys, /, *args: Value, **keywords: Value
) -> Value:
    """Call ``owner``, or its method at ``path``. The arguments at ``tables`` are lookup tables, not rows."""
    return _Call(run, site, owner, path, dict(enumerate(args)) | keywords).evaluate(tables)


class _Call:
    """One call during a `Run`.

    Attributes
    ----------
    is_method : whether it is a method of a column or array, which is then the ``owner``
    has_users_code : whether the function or an argument is the user's code, whose comparisons we cannot see
    is_row_by_row : whether it certainly treats each row alone
    """

    def __init__(self, run: Run, site: int, owner: Value, path: _Path, given: Arguments) -> None:
        self.run, self.site, self.owner, self.path, self.given = run, site, owner, path, given
        self.function = reduce(getattr, path, owner)
        self.name = path[-1] if path else getattr(self.function, "__name__", "")
        self.is_method = bool(path) and is_array(owner)
        is_users_function = not self.is_method and _is_users_code(self.function)
        self.has_users_code = is_users_function or any(map(_is_users_code, given.values()))
        is_known = self.name in _ROW_BY_ROW or isinstance(self.function, np.ufunc)
        self.is_row_by_row = is_known and not self.has_users_code

    def evaluate(self, tables: _Keys) -> Value:
        run, name = self.run, self.name
        args, keywords = split_arguments(self.given)
        if not self.is_method and not any(map(is_array, flattened([*self.given.values()]))):
            return self._on_single_values(args, keywords)
        if name in ("C", "I") and not self.has_users_code:
            return self.function(*args, **keywords)
        inputs = self._prepare_inputs(tables)
        if run.advise and name in ("isin", "eq", "ne") and isinstance(self.owner, pd.Series) and args:
            check_compared(self.owner, args[0] if isinstance(args[0], list | tuple | set) else args[:1])
        if name in _CHOICES and not self.has_users_code and (self.is_method or len(self.given) > 1):
            result = self._choose()
        elif name.startswith("logical_") and isinstance(self.function, np.ufunc):
            return self.function(*(run.truth(self.site, value) for value in self.given.values()))
        else:
            result = self._invoke(keeps_truths=name in _ABOUT_MISSING)
        if not inputs:
            return result
        result = self._with_index(result)
        run.findings.uses_other_rows |= np.isscalar(result) or (name == "fillna" and "method" in keywords)
        run.findings.may_use_other_rows |= not self.is_row_by_row
        if not has_rows(result, run.index):
            return result
        if self.has_users_code:
            return self._missing_with_any_input(result, inputs)
        return self._follow_missing(self._restore_missing_text(result, inputs), inputs)

    def _on_single_values(self, args: list[Value], keywords: dict[str, Value]) -> Value:
        """A call with no array among its arguments, as inside a lambda."""
        self.run.findings.may_use_other_rows |= self.name not in ("Treatment", "Sum", "Poly")
        if self.name in _ABOUT_MISSING or not any(map(is_missing, args)):
            return self.function(*args, **keywords)
        if self.has_users_code:
            self.run.findings.hidden = np.array(True)
        if self.has_users_code or self.function in (min, max, str, int):
            return np.nan
        result = self.function(*args, **keywords)
        is_unknown = kind(result) == "b" and self.function is not isinstance
        return self.run.answer(self.site, result, np.array(True)) if is_unknown else result

    def _prepare_inputs(self, tables: _Keys) -> list[Value]:
        """Give the owner and the arguments `standard` dtypes, and return those that have the data's rows."""
        run, keys = self.run, [key for key in self.given if key not in tables]
        makes_text = self._dtype is str or (isinstance(self._dtype, str) and self._dtype.startswith("str"))
        if self.is_method and not makes_text:
            self.owner = standard(self.owner)
        if self.is_method and self.is_row_by_row:
            self.owner = run.in_row_order(self.owner, required=False)

        def prepared(value: Value) -> Value:
            return standard(run.in_row_order(value, required=True) if self.is_row_by_row else value)

        self.given |= {key: map_nested(prepared, self.given[key]) for key in keys}
        inputs = [self.owner] * self.is_method + [*flattened([self.given[key] for key in keys])]
        return [value for value in inputs if has_rows(value, run.index)]

    @property
    def _dtype(self) -> Value:
        """The argument of ``astype``; None for any other call."""
        return self.given.get(0, self.given.get("dtype")) if self.name == "astype" else None

    def _choose(self) -> Value:
        """Call ``where`` or its like, with conditions in which each missing value is unknown."""
        given, owner = self.given, self.owner
        key = 0 if 0 in given else _CHOICES[self.name]
        choices = [*flattened([value for other, value in given.items() if other != key])]

        def condition(value: Value) -> Value:
            return self.run.truth(self.site, value(owner) if callable(value) else value)

        if self.name == "case_when":
            given[key] = [(condition(when), then) for when, then in given[key]]
        else:
            given[key] = [*map(condition, given[key])] if self.name == "select" else condition(given[key])
        result = self._invoke(keeps_truths=is_array(owner))
        if not is_array(owner) and any(map(has_unknown_truth, choices)) and {*map(kind, choices)} == {"b"}:
            return pd.Series(result, self.run.index).astype("boolean")
        return result

    def _invoke(self, keeps_truths: bool) -> Value:
        """Make the call. Little code accepts pandas' NA, so booleans with missing values go in as floats.

        With ``keeps_truths``, they are converted only if the call fails with them.
        """

        def without_na(value: Value) -> Value:
            if not has_unknown_truth(value):
                return value
            return value.fillna(False).astype(bool) if self.has_users_code else as_floats(value)

        owner = self.owner
        if self.path == ("astype",) and isinstance(owner, pd.Series) and owner.hasnans:
            target = pd.api.types.pandas_dtype(self._dtype)
            # These dtypes cannot hold a missing value, so it is put back afterwards.
            if isinstance(target, np.dtype) and target.kind in "biu":
                owner = owner.astype(object).where(owner.notna(), 0)
        converted = {key: map_nested(without_na, value) for key, value in self.given.items()}
        try:
            return _call(owner, self.path, self.given if keeps_truths else converted)
        except TypeError:  # as for flag.fillna(0)
            if not any(map(has_unknown_truth, flattened([owner, *self.given.values()]))):
                raise
            return _call(without_na(owner), self.path, converted)

    def _with_index(self, result: Value) -> Value:
        """Give the data's index to a list, or to a new Series that is numbered from 0."""
        index = self.run.index
        if isinstance(result, list) and len(result) == len(index) and all(map(np.isscalar, result[:1])):
            return pd.Series(result, index)
        if not isinstance(result, LABELLED) or not isinstance(result.index, pd.RangeIndex):
            return result
        is_numbered = result.index.equals(pd.RangeIndex(len(index))) and not self.name.startswith("sort")
        return result.set_axis(index) if is_numbered else result

    def _missing_with_any_input(self, result: Value, inputs: list[Value]) -> Value:
        """Make the result missing wherever an input is, since the user's code may hide a comparison."""
        missing, findings = np.zeros(len(self.run.index), dtype=bool), self.run.findings
        for value in inputs:
            if not isinstance(value, pd.DataFrame):  # the code may use only some of a frame's columns
                missing |= missing_rows(value)
        findings.hidden = findings.hidden | (missing & ~missing_rows(unboxed(result)))
        return with_missing(result, missing, self.run.index)

    def _restore_missing_text(self, result: Value, inputs: list[Value]) -> Value:
        """NumPy, and pandas before version 3, write a missing value among text as "nan". Undo that."""
        if not is_array(result) or result.ndim != 1 or kind(result) not in "OU":
            return result
        arguments = [*flattened([*self.given.values()])]
        if any(isinstance(value, str) and value in _MISSING_AS_TEXT for value in arguments):
            return result
        possible = np.logical_or.reduce([missing_rows(value) for value in inputs])
        possible = possible | (kind(result) == "U" and any(map(is_missing, arguments)))
        if possible.any():
            spelt_missing = pd.Series(result).isin(_MISSING_AS_TEXT).to_numpy()
            result = with_missing(result, possible & spelt_missing, self.run.index)
        if isinstance(result, np.ndarray) and missing_mask(result).any():
            return pd.Series(result, self.run.index)
        return result

    def _follow_missing(self, result: Value, inputs: list[Value]) -> Value:
        """Carry the inputs' missing values into a library's result, unless the call deals with them."""
        name, owner = self.name, self.owner
        if name in _ABOUT_MISSING or name.startswith("nan") or _say_what_to_do_with_missing(self.given):
            return result
        if self.is_row_by_row or name == "map":
            self.run.note_undefined(result, inputs)
        if isinstance(owner, pd.DataFrame) and name == "eval":
            words = re.split(r"\W+", self.given[0])
            inputs = [values for label, values in owner.items() if str(label) in words]
        elif isinstance(owner, pd.DataFrame) and result.shape != owner.shape:
            return result  # it picks columns, or is a summary of each row that skips missing values
        elif name == "get_dummies" and kind(result) == "f":
            result = result.astype(int)
        result = standard(result) if self.path[:1] == ("str",) else result
        return self.run.mark_unknown(self.site, result, inputs)


def _call(owner: Value, path: _Path, given: Arguments) -> Value:
    function, (args, keywords) = reduce(getattr, path, owner), split_arguments(given)
    if keywords:
        return function(*args, **keywords)
    if path in (("pow",), ("mul",)) and is_array(owner) and len(args) == 1:
        return without_overflow(getattr(operator, path[0]), [owner, *args])
    return without_overflow(function, args)


def _is_formulas_lambda(value: Value) -> bool:
    return getattr(getattr(value, "__code__", None), "co_filename", "") == SOURCE


def _is_users_code(value: Value) -> bool:
    """Whether it is a function that is neither a known library's nor written in the formula itself."""
    if not callable(value) or isinstance(value, np.ufunc | type) or _is_formulas_lambda(value):
        return False
    module = getattr(value, "__module__", None) or type(value).__module__
    return isinstance(value, np.vectorize) or module.partition(".")[0] not in _LIBRARIES


def _say_what_to_do_with_missing(given: Arguments) -> bool:
    """Whether the arguments deal with missing values, as in ``x.isin([1, np.nan])`` or with a lambda."""
    return not _KEYWORDS_ABOUT_MISSING.isdisjoint(given) or any(
        lists_missing(value)
        or _is_formulas_lambda(value)
        or (callable(value) and getattr(value, "__name__", "") in _ABOUT_MISSING)
        for value in given.values()
    )

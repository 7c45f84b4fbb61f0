"""The operators in an expression: what pandas would give, with each unknown comparison counted."""

import operator
from dataclasses import dataclass, field
from functools import reduce

import numpy as np
import pandas as pd

from survey_ee._arrays import Array
from survey_ee._errors import InputWarning, SurveyError, refuse, warn
from survey_ee.data.levels import check_compared
from survey_ee.formula.advice import POWER
from survey_ee.formula.evaluation.values import (
    LABELLED,
    Value,
    any_in_row,
    as_floats,
    has_rows,
    has_unknown_truth,
    is_array,
    is_indicator,
    is_missing,
    kind,
    labelled_like,
    lists_missing,
    missing_mask,
    missing_rows,
    standard,
    with_missing,
    without_overflow,
)

FLIP_BITS = 62  # a row's flips are the bits of one 64-bit integer


@dataclass
class Findings:
    """What was noticed while an expression was evaluated.

    Attributes
    ----------
    uses_other_rows : some row's value certainly depends on other rows
    may_use_other_rows : the expression has a call or a lookup of which only a probe can tell that
    undefined : mask of the rows in which known values gave NaN, as the log of a negative number does
    hidden : mask of the rows with a missing value to which the user's own function gave a value
    """

    uses_other_rows: bool = False
    may_use_other_rows: bool = False
    undefined: Array = field(default_factory=lambda: np.array(False))
    hidden: Array = field(default_factory=lambda: np.array(False))


@dataclass
class Run:
    """One evaluation of a rewritten expression on the rows of ``index``. Its operators call these methods.

    Each passes its ``site``, which is the operator's number in the expression. Unknown comparisons are
    counted for each row. Where they cannot be traced to rows, as inside a lambda, their site is noted.

    Parameters
    ----------
    columns, names : what the code sees: values that have those rows, and any others
    flips : bit j flips the answer to a row's j-th unknown comparison; one number, or one for each row
    site_flips : bit j flips all the answers at site j that cannot be traced to rows
    advise : whether to warn of, or refuse, what is probably not meant
    realign : whether a Series from outside the data may be matched with the rows by its index
    """

    index: pd.Index
    columns: dict[str, Value]
    names: dict[str, Value]
    flips: int | Array = 0
    site_flips: int = 0
    findings: Findings = field(default_factory=Findings)
    advise: bool = False
    realign: bool = False

    def __post_init__(self) -> None:
        self.unknowns: Array = np.array(0)  # how many unknown comparisons each row has met
        self.unknown_sites: set[int] = set()

    def again(self, flips: int | Array = 0, site_flips: int = 0) -> "Run":
        """A new run on the same values, which gives no advice and keeps its findings to itself."""
        return Run(self.index, self.columns, self.names, flips, site_flips, realign=self.realign)

    def in_row_order(self, value: Value, required: bool) -> Value:
        """A Series or frame in the order of the data's rows. Unless ``required``, it may have other rows."""
        if not isinstance(value, LABELLED) or has_rows(value, self.index):
            return value
        if self.realign and value.index.is_unique and self.index.isin(value.index).all():
            return value.reindex(self.index)
        if required:
            raise SurveyError(
                f"A part of it does not have one value for each of the {len(self.index):,} rows, under "
                "their index. Make it a column of the frame."
            )
        return value

    def _operands(self, *values: Value) -> list[Value]:
        required = any(isinstance(value, LABELLED) and has_rows(value, self.index) for value in values)
        return [standard(self.in_row_order(value, required)) for value in values]

    def answer(self, site: int, naive: Value, unknown: Array, default: bool = False) -> Value:
        """pandas' ``naive`` answer to a comparison as plain booleans, flipped as asked where ``unknown``.

        ``default`` takes the place of pandas' NA.
        """
        flips_site = bool(self.site_flips >> site & 1)
        if not is_array(naive):
            if not unknown.any():
                return naive
            self.unknown_sites.add(site)
            return (default if naive is pd.NA else bool(naive)) != flips_site
        if not unknown.any() and isinstance(getattr(naive, "dtype", None), np.dtype):
            return naive
        truths = naive if isinstance(naive, np.ndarray) else naive.to_numpy(dtype=bool, na_value=default)
        if not has_rows(naive, self.index):
            if unknown.any():
                self.unknown_sites.add(site)
            return labelled_like(naive, truths ^ (unknown & flips_site))
        truths, unknown = truths.reshape(len(truths), -1).copy(), np.broadcast_to(unknown, truths.shape)
        for column, mask in zip(truths.T, unknown.reshape(truths.shape).T, strict=True):
            if np.any(self.flips):
                column ^= mask & ((self.flips >> (self.unknowns % FLIP_BITS)) & 1).astype(bool)
            self.unknowns = self.unknowns + mask
        return labelled_like(naive, truths.reshape(naive.shape))

    def truth(self, site: int, value: Value) -> Value:
        """A value that is used as a condition. A missing value is unknown."""
        if not is_array(value):
            return self.answer(site, False, np.array(True)) if is_missing(value) else value
        value = standard(value)
        if not (unknown := missing_mask(value)).any():
            return value
        truths = np.where(unknown, False, np.asarray(value, dtype=object)).astype(bool)
        return self.answer(site, labelled_like(value, truths), unknown)

    def compare(self, site: int, name: str, left: Value, right: Value) -> Value:
        """A comparison. Here and below, ``name`` is that of a function in Python's `operator` module."""
        if name == "contains":  # right in left
            if is_array(right) or not is_missing(right) or lists_missing(left):
                return right in left
            return self.answer(site, False, np.array(True))
        if not is_array(left) and not is_array(right):
            if is_missing(left) or is_missing(right):
                return self.answer(site, name == "ne", np.array(True))
            return getattr(operator, name)(left, right)
        left, right = self._operands(left, right)
        for values, wanted in ((left, right), (right, left)):
            if self.advise and name in ("eq", "ne") and isinstance(values, pd.Series):
                check_compared(values, [wanted])
        left, right = _without_na(left), _without_na(right)
        naive = getattr(operator, name)(left, right)
        return self.answer(site, naive, missing_mask(left) | missing_mask(right), name == "ne")

    def binary(self, site: int, name: str, left: Value, right: Value) -> Value:
        function = getattr(operator, name)
        if not is_array(left) and not is_array(right):
            return function(left, right)
        as_objects = "O" in (kind(left), kind(right))  # pandas adds booleans held as objects as numbers
        sides = self._operands(left, right)
        are_boolean = [kind(side) == "b" for side in sides]
        if name == "xor" and not all(map(is_indicator, sides)) and (self.advise or "f" in map(kind, sides)):
            refuse(POWER)
        if name in ("and_", "or_", "xor"):
            if any(are_boolean):
                return function(*(self.truth(site, side) for side in sides))
            return function(*map(_as_bits, sides))
        if any(map(has_unknown_truth, sides)) or (as_objects and all(are_boolean)):
            sides = [as_floats(side) if kind(side) == "b" else side for side in sides]
        elif self.advise and name == "add" and all(are_boolean) and np.any(sides[0] & sides[1]):
            warn(
                "In pandas, adding two conditions means 'or'. To count, write 1 * (a > 0) + (b > 0).",
                InputWarning,
            )
        result = without_overflow(function, sides)
        self.note_undefined(result, sides)
        return result

    def unary(self, site: int, name: str, value: Value) -> Value:
        value = standard(value)
        if name == "invert" and is_array(value) and kind(value) in "iuf" and self.advise:
            refuse("On numbers ~ flips bits, so that ~0 is -1. For 'not' write x == 0.")
        if name == "invert" and has_unknown_truth(value):
            return ~value
        return getattr(operator, name)(as_floats(value) if has_unknown_truth(value) else value)

    def and_not(self, site: int, value: Value) -> Value:
        """``~b`` in ``a & ~b``. It is allowed on 0 and 1 too, since ``a`` masks the other bits."""
        value = standard(value)
        return ~value if is_indicator(value) else self.unary(site, "invert", value)

    def attribute(self, site: int, owner: Value, path: tuple[str, ...]) -> Value:
        """An attribute that is not called, such as ``x.dt.year``."""
        if not has_rows(owner, self.index) or isinstance(owner, pd.DataFrame):
            return reduce(getattr, path, owner)
        owner = standard(owner)
        if path in (("values",), ("array",)) and has_unknown_truth(owner):
            return owner
        result = reduce(getattr, path, owner)
        self.findings.uses_other_rows |= path in (("size",), ("shape",))
        self.findings.may_use_other_rows |= path[0] not in ("dt", "str", "values")
        return self.mark_unknown(site, result, [owner]) if path != ("index",) else result

    def item(self, owner: Value, key: Value) -> Value:
        """``owner[key]``. A missing value in a mask does not select its row."""
        self.findings.may_use_other_rows = True
        key = standard(key) if isinstance(key, pd.Series) else key
        if has_unknown_truth(key):
            key = key.fillna(False).astype(bool)
        return standard(owner)[key]

    def mark_unknown(self, site: int, result: Value, operands: list[Value]) -> Value:
        """Where an operand is missing, a boolean result is unknown and a whole number is missing."""
        if not operands or kind(result) not in "biu" or not has_rows(result, self.index):
            return result
        masks = [missing_mask(value) for value in operands]
        if any(mask.shape != result.shape for mask in masks) or kind(result) != "b":
            masks = [any_in_row(mask) for mask in masks]
        unknown = np.logical_or.reduce(masks)
        if kind(result) != "b":
            return with_missing(result, unknown, self.index)
        return self.answer(site, result, unknown[:, None] if unknown.ndim < result.ndim else unknown)

    def note_undefined(self, result: Value, operands: list[Value]) -> None:
        """Note the rows in which the result is NaN although no operand is missing."""
        if kind(result) == "f" and has_rows(result, self.index) and (made := missing_rows(result)).any():
            for value in operands:
                if has_rows(value, self.index) or not is_array(value):
                    made = made & ~missing_rows(value)
            self.findings.undefined = self.findings.undefined | made


def _as_bits(value: Value) -> Value:
    """Whole numbers with missing values are held as floats, which have no bitwise operators."""
    return value.astype("Int64") if isinstance(value, pd.Series) and value.hasnans else value


def _without_na(value: Value) -> Value:
    """The value with pandas' NA replaced by NaN, since among objects NA makes a comparison raise."""
    holds_objects = is_array(value) and isinstance(getattr(value, "dtype", None), np.dtypes.ObjectDType)
    if holds_objects and (missing := missing_mask(value)).any():
        return labelled_like(value, np.where(missing, np.nan, np.asarray(value)))
    return value

"""Conditions that choose rows, as ``DataFrame.query`` reads them."""

import ast
import re
from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd

from survey_ee._arrays import Array
from survey_ee._errors import SurveyError
from survey_ee.data.alignment import aligned, as_mask
from survey_ee.data.frames import advice_on_text, no_such_column
from survey_ee.data.levels import check_compared
from survey_ee.formula.advice import advice_on_syntax
from survey_ee.formula.evaluation.values import standard
from survey_ee.formula.syntax import normalized
from survey_ee.formula.used_columns import columns_in_text

# What follows a column's name where it is tested for a label, a number or a list of them.
_TESTED_FOR = r"""`?\s*(?:[=!]=|(?:not\s+)?in\b|\.isin\()\s*('[^']*'|"[^"]*"|-?[\d.]+|\[.*?\]|\(.*?\))"""


def rows_where(
    condition: str, frame: pd.DataFrame, namespace: Mapping[str, object], check: bool = True
) -> tuple[Array, list[Hashable]]:
    """Mask of the rows for which ``condition`` holds, and the columns that it names.

    ``check`` warns of labels that the frame spells otherwise.
    """
    used = columns_in_text(condition, frame.columns)
    table = pd.DataFrame({name: _comparable(frame[name]).array for name in used}, frame.index)
    what = f"The condition {condition!r}"
    for name in used:  # pandas looks for the name that Python's parser makes
        if isinstance(name, str) and (read := normalized(name)) != name:
            if read in table.columns:
                raise SurveyError(
                    f"{what} uses {name!r} and {read!r}, which Python reads as the same name. Rename one."
                )
            table[read] = table[name]
    try:
        result = table.eval(condition, local_dict=dict(namespace), global_dict={}, engine="python")
    except MemoryError:
        raise
    except Exception as error:  # the user's code may fail in any way
        if unknown := re.match(r"name '(?:BACKTICK_QUOTED_STRING_)?(.*)' is not defined", str(error)):
            name = unknown[1]
            hint = no_such_column(name, frame.columns)
            if name in namespace:
                hint = f"For your variable write @{name}."
        else:
            columns = {str(name): table[name] for name in used}
            hint = advice_on_syntax(re.sub("`.*?`", "x", condition)) or advice_on_text(columns)
        hint = hint or "It is read by DataFrame.query."
        raise SurveyError(f"{what} cannot be evaluated: {str(error).rstrip('.')}. {hint}") from None
    for name in used if check else ():
        _check_spelling(condition, table[name])
    return as_mask(aligned(result, frame, "subset"), what), used


def _comparable(values: pd.Series) -> pd.Series:
    """A `standard` column, in which a missing value in text compares as NaN does."""
    values = standard(values)
    if values.dtype.kind in "OU" and values.hasnans and getattr(values.dtype, "na_value", None) is pd.NA:
        return values.astype(object).where(values.notna(), np.nan)
    return values


def _check_spelling(condition: str, values: pd.Series) -> None:
    """Warn where a column is tested for a label that some of its rows spell otherwise."""
    for text in re.findall(rf"(?<![\w.@]){re.escape(str(values.name))}{_TESTED_FOR}", condition):
        try:
            wanted = ast.literal_eval(text)
        except (SyntaxError, ValueError):  # it is computed
            continue
        check_compared(values, wanted if isinstance(wanted, list | tuple) else [wanted])

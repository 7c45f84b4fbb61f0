"""Read the columns, expressions, terms and skip conditions that `impute_multiple` is given."""

import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter
from itertools import combinations

import numpy as np
import pandas as pd
from scipy import stats

from survey_ee._arrays import Array
from survey_ee._errors import InputWarning, SurveyError, nearest, preview, warn
from survey_ee._limits import MAX_CODES
from survey_ee.data.frames import as_list, column
from survey_ee.data.groups import factorize
from survey_ee.data.levels import check_not_numbers, missing_marks
from survey_ee.data.used_columns import columns_in_text
from survey_ee.formula.conditions import rows_where
from survey_ee.formula.factors import Factor, FactorValues, resolve
from survey_ee.formula.formulas import parse_right

LEAST_ROWS = 5  # a level needs this many rows to be reported for having no observed value
MOST_CHANCE = 1e-6  # the p-value below which a range with no observed value is reported


@dataclass(frozen=True)
class ModelVariable:
    """A column or an expression: a matrix of numbers, or codes into ``levels``. Missing is NaN or -1.

    Attributes
    ----------
    columns : those of the frame that it uses
    """

    name: Hashable
    values: FactorValues
    columns: tuple[Hashable, ...]
    ordered: bool = False


def read_variable(
    frame: pd.DataFrame, rows: Array, code: Hashable, argument: str, namespace: Mapping[str, object]
) -> ModelVariable:
    """A column by its name, as ``Q("name")`` or as the category ``C(name)``; or any other expression.

    ``rows`` is the mask of those with a weight, among which knots are placed.
    """
    name, as_category = code, False
    if isinstance(code, str) and code not in frame.columns:
        if wrapped := re.fullmatch(r"C\((.*)\)", code):
            name, as_category = wrapped[1], True
        if quoted := re.fullmatch(r"""Q\((['"])(.*)\1\)""", str(name)):
            name = quoted[2]
        if name not in frame.columns and argument == "predictors" and not str(name).isidentifier():
            used, objects = resolve([code], frame.columns, namespace)
            table = pd.DataFrame({one: column(frame, one, argument) for one in used}, frame.index)
            factor = Factor(code, objects)
            return ModelVariable(code, factor.place_knots(table, rows, factor.evaluate(table)), tuple(used))
    values = column(frame, name, argument)
    if values.dtype.kind in "mM":
        known, days = values.notna().to_numpy(), np.full((len(values), 1), np.nan)
        if known.any():
            days[known, 0] = (values[known] - values.min()) / pd.Timedelta(days=1)
        return ModelVariable(name, FactorValues(days), (name,))
    if values.dtype.kind in "iuf" and not as_category:
        return ModelVariable(name, FactorValues(values.to_numpy(dtype=float)[:, None]), (name,))
    codes, levels = factorize(values)
    used = levels[np.unique(codes[codes >= 0])]
    if argument == "variables" and (marks := missing_marks(used)):
        warn(
            f"{name!r} has the label {preview(marks)}, which counts as an answer and is not imputed. If it "
            "means missing, replace it with NaN, or read the file with na_values=; if not, rename it.",
            InputWarning,
        )
    elif (
        argument == "predictors"
        and not as_category
        and levels.dtype.kind in "OU"
        and values.dtype != "category"
    ):
        check_not_numbers(used, str(name))
    return ModelVariable(
        name, FactorValues(codes, levels), (name,), bool(getattr(values.dtype, "ordered", False))
    )


def written_terms(frame: pd.DataFrame, predictors: object) -> list[tuple[Hashable, ...]]:
    """Each predictor's terms, with the lower ones that an interaction implies."""
    terms: list[tuple[Hashable, ...]] = []
    for item in as_list(predictors):
        if not isinstance(item, str) or item in frame.columns:
            terms.append((item,))
            continue
        if not re.search(r"[~+*:(]", item):
            raise SurveyError(f"predictors: there is no column {item!r}. {nearest(item, frame.columns)}")
        for term in parse_right(item, "predictors"):
            terms += [part for size in range(len(term)) for part in combinations(term, size + 1)]
    return terms


@dataclass(frozen=True)
class Condition:
    """Who was asked a question.

    Attributes
    ----------
    columns, objects : the columns that the query names, and the caller's ``@`` variables in it
    holds : a mask of the rows that meet it before any imputation
    """

    query: str
    columns: tuple[Hashable, ...]
    objects: dict[str, object]
    holds: Array


def read_conditions(
    frame: pd.DataFrame, where: object, namespace: Mapping[str, object]
) -> dict[Hashable, Condition]:
    """Each question's condition, after the conditions of the questions that it names."""
    where = {} if where is None else where
    if not isinstance(where, Mapping) or not all(isinstance(query, str) for query in where.values()):
        raise SurveyError(
            "where must map variables to queries that say who was asked them, such as "
            "{'packs': 'smokes == 1'}."
        )
    conditions = {}
    for name, query in where.items():
        column(frame, name, "where")
        holds, mentioned = rows_where(query, frame, namespace)
        # A label or an @ variable may be spelt like a column.
        code = re.sub(r"""(`.*?`)|(['"]).*?\2|@\w+""", lambda found: found[1] or " ", query)
        columns = tuple(columns_in_text(code, mentioned))
        objects = {key: namespace[key] for key in re.findall(r"@(\w+)", query) if key in namespace}
        conditions[name] = Condition(query, columns, objects, holds)
    try:
        order = list(TopologicalSorter({n: one.columns for n, one in conditions.items()}).static_order())
    except CycleError as error:
        raise SurveyError(
            f"where is circular: who was asked {preview(error.args[1][1:])} depends on the answer itself. "
            "A condition may name only earlier questions."
        ) from None
    return {name: conditions[name] for name in order if name in conditions}


def warn_of_answers_not_asked_for(name: Hashable, condition: Condition, rows: Array) -> None:
    """``rows`` is a mask of those that have a value, although they do not meet the condition."""
    if rows.any():
        warn(
            f"{name!r} has a value in {rows.sum():,} rows that do not meet {condition.query!r}. Those "
            "values are kept, but the imputation does not use them. Correct the condition in where=, or "
            "set them to NaN.",
            InputWarning,
        )


def unanswered_levels(predictor: FactorValues, rows: Array, observed: Array) -> list[Hashable]:
    """A predictor's levels with at least `LEAST_ROWS` of ``rows`` and no ``observed`` row (both masks)."""
    if predictor.levels is not None:
        codes, levels = predictor.data[rows], predictor.levels
    elif predictor.data.shape[1] == 1 and len(pd.unique(predictor.data[rows, 0][:1000])) <= MAX_CODES:
        codes, levels = pd.factorize(pd.Series(predictor.data[rows, 0]), sort=True)
        if len(levels) > MAX_CODES:
            return []
    else:
        return []
    sizes, answers = (np.bincount(some, minlength=len(levels)) for some in (codes, codes[observed[rows]]))
    return list(levels[(sizes >= LEAST_ROWS) & (answers == 0)])


def unanswered_range(predictor: FactorValues, rows: Array, observed: Array) -> str:
    """Describe where the ``observed`` rows stop abruptly along a numeric predictor, or give "" if nowhere.

    Fisher's exact test compares the rows beyond the last observed one with as many just before it. Values
    missing at random thin out gradually, so those two sets of rows are alike.
    """
    if predictor.levels is not None or predictor.data.shape[1] > 1 or not observed[rows].any():
        return ""
    seen = observed[rows]
    for word, sign in (("below", -1), ("above", 1)):
        values = sign * predictor.data[rows, 0]
        end = values[seen].max()
        within = values <= end
        if (beyond := np.sum(~within)) >= LEAST_ROWS:
            near = within & (values >= np.sort(values[within])[-beyond:][0])
            if stats.hypergeom.pmf(0, near.sum() + beyond, seen[near].sum(), beyond) < MOST_CHANCE:
                return f"{word} {sign * end:g}"
    return ""

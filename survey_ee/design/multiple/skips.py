"""Who was asked each question: read the ``where`` of `impute_multiple`, and find skips that it lacks."""

import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter

import numpy as np
import pandas as pd
from scipy import stats

from survey_ee._arrays import Array
from survey_ee._errors import SurveyError, preview
from survey_ee._limits import MAX_CODES
from survey_ee.data.frames import column
from survey_ee.design.multiple.variables import ModelVariable
from survey_ee.formula.conditions import rows_where
from survey_ee.formula.used_columns import columns_named

_FEWEST_ROWS = 5  # a level or a range needs this many rows to be reported for having no observed value
_CHANCE = 1e-6  # the p-value below which a range with no observed value is reported


@dataclass(frozen=True)
class Condition:
    """The query that says who was asked a question.

    Attributes
    ----------
    columns, objects : the columns that the query names, and the caller's ``@`` variables in it
    holds : a mask of the rows that meet it before any imputation
    undecided : a mask of the rows in which that depends on a value to be imputed
    """

    query: str
    columns: tuple[Hashable, ...]
    objects: dict[str, object]
    holds: Array
    undecided: Array

    @property
    def possible(self) -> Array:
        """A mask of the rows that were asked, or may have been."""
        return self.holds | self.undecided


def read_conditions(
    frame: pd.DataFrame, where: Mapping[str, str] | None, namespace: Mapping[str, object]
) -> dict[Hashable, Condition]:
    """Each question's condition, after those of the questions that it names. No row is undecided yet."""
    where = {} if where is None else where
    if not isinstance(where, Mapping) or not all(isinstance(query, str) for query in where.values()):
        raise SurveyError(
            "where must map variables to queries that say who was asked them, such as "
            "{'packs': 'smokes == 1'}."
        )
    conditions: dict[Hashable, Condition] = {}
    for name, query in where.items():
        column(frame, name, "where")
        holds, mentioned = rows_where(query, frame, namespace)
        columns = tuple(columns_named(query, mentioned))  # a label may be spelt like a column
        objects = {key: namespace[key] for key in re.findall(r"@(\w+)", query) if key in namespace}
        conditions[name] = Condition(query, columns, objects, holds, np.zeros_like(holds))
    try:
        order = list(TopologicalSorter({n: one.columns for n, one in conditions.items()}).static_order())
    except CycleError as error:
        raise SurveyError(
            f"where is circular: who was asked {preview(error.args[1][1:])} depends on the answer itself. "
            "A condition may name only earlier questions."
        ) from None
    return {name: conditions[name] for name in order if name in conditions}


def never_observed(predictor: ModelVariable, rows: Array, observed: Array) -> str:
    """Describe the levels or the range of a predictor that have no ``observed`` row, or give "" if none.

    Only ``rows`` count. Both are masks.
    """
    values, observed = predictor.data[rows], observed[rows]
    if predictor.levels is not None:
        return _unobserved_levels(values, predictor.levels, observed)
    if values.shape[1] > 1:
        return ""
    values = values[:, 0]
    # The first rows mostly show that a measurement is not a set of codes.
    if all(len(pd.unique(some)) <= MAX_CODES for some in (values[:1000], values)):
        codes, levels = pd.factorize(pd.Series(values), sort=True)
        return _unobserved_levels(codes, levels, observed) or _unobserved_range(values, observed)
    return _unobserved_range(values, observed)


def _unobserved_levels(codes: Array, levels: pd.Index, observed: Array) -> str:
    sizes, answers = (np.bincount(some, minlength=len(levels)) for some in (codes, codes[observed]))
    return preview(list(levels[(sizes >= _FEWEST_ROWS) & (answers == 0)]))


def _unobserved_range(numbers: Array, observed: Array) -> str:
    """Describe the end of ``numbers`` at which the ``observed`` rows stop abruptly.

    Fisher's exact test compares the rows beyond the last observed one with as many just before it. Values
    missing at random thin out gradually, so those two sets of rows are alike.
    """
    if not observed.any():
        return ""
    for word, sign in (("below", -1), ("above", 1)):
        values = sign * numbers
        end = values[observed].max()
        within = values <= end
        if (beyond := np.sum(~within)) >= _FEWEST_ROWS:
            near = within & (values >= np.sort(values[within])[-beyond:][0])
            if stats.hypergeom.pmf(0, near.sum() + beyond, observed[near].sum(), beyond) < _CHANCE:
                return f"{word} {sign * end:g}"
    return ""

"""Read and check the variables of `impute_multiple`: those to impute, the predictors, and who was asked."""

import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import cached_property
from graphlib import CycleError, TopologicalSorter
from itertools import combinations

import numpy as np
import pandas as pd
from scipy import stats

from survey_ee._arrays import Array
from survey_ee._errors import InputWarning, SurveyError, nearest, preview, warn
from survey_ee._limits import MAX_CODES, MAX_RESPONSE_LEVELS, too_large
from survey_ee.data.frames import Columns, as_list, column, require
from survey_ee.data.groups import factorize
from survey_ee.data.levels import check_not_numbers, missing_marks
from survey_ee.design.file import SurveyFile
from survey_ee.formula.conditions import rows_where
from survey_ee.formula.factors import Factor, FactorValues
from survey_ee.formula.formulas import parse_right
from survey_ee.formula.syntax import column_in
from survey_ee.formula.used_columns import columns_named, resolve
from survey_ee.imputation.conditionals import Kind
from survey_ee.imputation.diagnostics import TracedVariable
from survey_ee.imputation.routing import Condition

_FEW_LEVELS = 12  # a factor with no more levels than this is never taken for an identifier
_FEWEST_ROWS = 5  # a level or a range needs this many rows to be reported for having no observed value
_CHANCE = 1e-6  # the p-value below which a range with no observed value is reported


@dataclass(frozen=True, kw_only=True)
class ModelVariable(FactorValues):
    """The values of a column of the frame, or of an expression in its ``columns``."""

    name: Hashable
    columns: tuple[Hashable, ...]

    @property
    def is_numeric(self) -> bool:
        return self.levels is None

    def n_distinct(self, rows: Array) -> int:
        return len(pd.unique(self.data[rows].ravel()))

    def is_linear_term(self, rows: Array) -> bool:
        """Whether the variable enters as a number, and has more than two values in ``rows``."""
        values = self.data[rows]
        return self.is_numeric and bool(((values > np.nanmin(values)) & (values < np.nanmax(values))).any())

    def require_finite(self, file: SurveyFile) -> None:
        if self.is_numeric:
            finite = ~np.isinf(self.data).any(axis=1) | ~file.has_weight
            require(finite, file.frame.index, f"{self.name!r} is infinite", "Recode those values.")


@dataclass(frozen=True)
class Target:
    """A variable to impute, with masks of the rows that fit its model and of those that may be filled."""

    variable: ModelVariable
    kind: Kind
    observed: Array
    missing: Array

    @cached_property
    def to_fill(self) -> Array:
        """The positions of the ``missing`` rows. The completed files share this array."""
        return np.flatnonzero(self.missing).astype(np.int32)

    @cached_property
    def traced(self) -> TracedVariable:
        """The variable as the diagnostics describe it. A number with two values counts as a category."""
        data, levels = self.variable.data.ravel(), self.variable.levels
        if self.kind == "numeric":
            return TracedVariable(data, None)
        seen = np.unique(data[self.observed])
        labels = pd.Index([int(v) if v % 1 == 0 else v for v in seen]) if levels is None else levels[seen]
        return TracedVariable(np.searchsorted(seen, data), labels)


def _unwrapped(frame: pd.DataFrame, code: Hashable) -> tuple[Hashable, bool]:
    """``code`` without any ``C()`` or ``Q("")`` around it, and whether ``C()`` made it a category."""
    if not isinstance(code, str) or code in frame.columns:
        return code, False
    category = re.fullmatch(r"C\((.*)\)", code)
    name = category[1] if category else code
    quoted = column_in(name, ["Q"]) if name.startswith("Q(") else None
    return quoted or name, category is not None


def _from_column(name: Hashable, values: pd.Series, as_category: bool) -> ModelVariable:
    """A column as numbers or as levels. Dates and durations become days."""
    levels = None
    if values.dtype.kind in "mM":
        known, data = values.notna().to_numpy(), np.full((len(values), 1), np.nan)
        if known.any():
            data[known, 0] = (values[known] - values.min()) / pd.Timedelta(days=1)
    elif values.dtype.kind in "iuf" and not as_category:
        data = values.to_numpy(dtype=float)[:, None]
    else:
        data, levels = factorize(values)
    ordered = bool(getattr(values.dtype, "ordered", False))
    return ModelVariable(data, levels, ordered=ordered, name=name, columns=(name,))


def _levels_in_use(variable: ModelVariable) -> pd.Index:
    assert variable.levels is not None
    return variable.levels[np.unique(variable.data[variable.known])]


def read_variable(frame: pd.DataFrame, code: Hashable) -> ModelVariable:
    """A variable to impute, which must be a column."""
    name, as_category = _unwrapped(frame, code)
    variable = _from_column(name, column(frame, name, "variables"), as_category)
    if not variable.is_numeric and (marks := missing_marks(_levels_in_use(variable))):
        warn(
            f"{name!r} has the label {preview(marks)}, which counts as an answer and is not imputed. If it "
            "means missing, replace it with NaN, or read the file with na_values=; if not, rename it.",
            InputWarning,
        )
    return variable


def kind_of(variable: ModelVariable, observed: Array) -> Kind:
    """Which model imputes a variable, given a mask of its ``observed`` rows."""
    count = variable.n_distinct(observed)
    if count == 2:
        return "binary"
    if variable.is_numeric:
        return "numeric"
    if count > MAX_RESPONSE_LEVELS:
        raise too_large(
            f"{variable.name!r} has {count:,} levels",
            f"{MAX_RESPONSE_LEVELS} for an imputed category",
            "Merge levels; or if they are numbers, convert the column with pandas.to_numeric.",
        )
    return "ordinal" if variable.ordered else "nominal"


def written_terms(frame: pd.DataFrame, predictors: Columns) -> list[tuple[Hashable, ...]]:
    """The factors of each term in ``predictors``, and of the lower terms that an interaction implies."""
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


def read_predictor(file: SurveyFile, code: Hashable, namespace: Mapping[str, object]) -> ModelVariable:
    """A factor of one of the `written_terms`: a column, or any expression that a formula allows."""
    frame = file.frame
    name, as_category = _unwrapped(frame, code)
    if isinstance(code, str) and name not in frame.columns and not str(name).isidentifier():
        used, objects = resolve([code], frame.columns, namespace)
        table = pd.DataFrame({one: column(frame, one, "predictors") for one in used}, frame.index)
        factor = Factor(code, objects)
        evaluated = factor.place_knots(table, file.has_weight, factor.evaluate(table))
        return ModelVariable(evaluated.data, evaluated.levels, name=code, columns=tuple(used))
    values = column(frame, name, "predictors")
    predictor = _from_column(name, values, as_category)
    is_text = predictor.levels is not None and predictor.levels.dtype.kind in "OU"
    if is_text and not as_category and values.dtype != "category":
        check_not_numbers(_levels_in_use(predictor), str(name))
    return predictor


def check_predictor(file: SurveyFile, predictor: ModelVariable, asked: Array) -> None:
    """Refuse a predictor that is missing in an ``asked`` row, is infinite, or identifies the rows."""
    name = predictor.name
    way_out = (
        "Add it to variables, so that it is imputed too. If not everyone was asked it, say who was with "
        "where=. A survival time or status cannot be imputed: leave those rows out first, with "
        "adjust_nonresponse or subset."
    )
    require(predictor.known | ~asked, file.frame.index, f"The predictor {name!r} is missing", way_out)
    predictor.require_finite(file)
    count = 0 if predictor.is_numeric else predictor.n_distinct(asked)
    if count > max(asked.sum() / 2, _FEW_LEVELS):
        raise SurveyError(
            f"The predictor {name!r} looks like an identifier: it has {count:,} levels in {asked.sum():,} "
            "rows. Leave it out; the design's PSUs and strata are in the model already. If it is a quantity, "
            "use pandas.to_numeric."
        )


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
        table = frame[columns_named(query, mentioned)]  # a label may be spelt like a column
        objects = {key: namespace[key] for key in re.findall(r"@(\w+)", query) if key in namespace}
        conditions[name] = Condition(query, objects, table, holds, np.zeros_like(holds))
    try:
        order = list(TopologicalSorter({n: list(one.table) for n, one in conditions.items()}).static_order())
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

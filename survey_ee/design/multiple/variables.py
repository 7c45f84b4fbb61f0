"""Read and check each variable that `impute_multiple` is to impute, and each predictor."""

import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np
import pandas as pd

from survey_ee._arrays import Array
from survey_ee._errors import InputWarning, SurveyError, nearest, preview, warn
from survey_ee._limits import MAX_RESPONSE_LEVELS, too_large
from survey_ee.data.frames import Columns, as_list, column, require
from survey_ee.data.groups import factorize
from survey_ee.data.levels import check_not_numbers, missing_marks
from survey_ee.design.file import SurveyFile
from survey_ee.formula.factors import Factor
from survey_ee.formula.formulas import parse_right
from survey_ee.formula.used_columns import resolve
from survey_ee.imputation.conditionals import Kind
from survey_ee.imputation.diagnostics import TracedVariable

_FEW_LEVELS = 12  # a factor with no more levels than this is never taken for an identifier


@dataclass(frozen=True)
class ModelVariable:
    """A column of the frame, or an expression in its ``columns``.

    ``data`` is a matrix of numbers, or codes into ``levels``. A missing value is NaN or -1.
    """

    name: Hashable
    columns: tuple[Hashable, ...]
    data: Array
    levels: pd.Index | None = None

    @property
    def is_numeric(self) -> bool:
        return self.levels is None

    @property
    def known(self) -> Array:
        """A mask of the rows that have a value."""
        return np.asarray(~np.isnan(self.data).any(axis=1)) if self.is_numeric else self.data >= 0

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
    quoted = re.fullmatch(r"""Q\((['"])(.*)\1\)""", name)
    return quoted[2] if quoted else name, category is not None


def _from_column(name: Hashable, values: pd.Series, as_category: bool) -> ModelVariable:
    """A column as numbers or as levels. Dates and durations become days."""
    if values.dtype.kind in "mM":
        known, days = values.notna().to_numpy(), np.full((len(values), 1), np.nan)
        if known.any():
            days[known, 0] = (values[known] - values.min()) / pd.Timedelta(days=1)
        return ModelVariable(name, (name,), days)
    if values.dtype.kind in "iuf" and not as_category:
        return ModelVariable(name, (name,), values.to_numpy(dtype=float)[:, None])
    return ModelVariable(name, (name,), *factorize(values))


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


def kind_of(variable: ModelVariable, frame: pd.DataFrame, observed: Array) -> Kind:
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
    return "ordinal" if getattr(frame[variable.name].dtype, "ordered", False) else "nominal"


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
        return ModelVariable(code, tuple(used), evaluated.data, evaluated.levels)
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

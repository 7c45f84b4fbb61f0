"""The arguments of a GLM or GEE: as arrays in place of a formula, and with or without a design."""

from collections.abc import Hashable
from copy import deepcopy
from typing import Any

import numpy as np
import pandas as pd
import patsy
import statsmodels
from statsmodels.genmod import families

from survey_ee._arrays import Array
from survey_ee._errors import SurveyError, SurveyWarning, choose, preview, warn
from survey_ee._keywords import reject_keywords
from survey_ee.data.alignment import check_not_reordered, locate
from survey_ee.data.equality import same_values
from survey_ee.data.frames import from_polars, is_numeric, numbers, plain
from survey_ee.design.base import Design
from survey_ee.design.file import SurveyFile
from survey_ee.formula.used_columns import caller_namespace
from survey_ee.models.rows.model_frame import ModelArguments

FORMULA_ARGUMENTS = ("formula", "data", "subset", "drop_cols", "design")
WEIGHTS_BELONG_IN_DESIGN = (
    "Survey weights belong in the design, where they get the right standard errors: pass "
    "design=se.SurveyDesign(data, weights='column')."
)


def common_fields(
    keywords: dict[str, Any], vectors: tuple[str, ...], where: str, others: tuple[str, ...] = ()
) -> dict[str, Any]:
    """The fields of a `ModelArguments` that ``keywords`` give. ``others`` are left for the caller to read."""
    for name in ("weights", "freq_weights"):
        if keywords.pop(name, None) is not None:
            raise SurveyError(f"{where} takes no {name} with a design. {WEIGHTS_BELONG_IN_DESIGN}")
    reject_keywords(
        where, keywords, ("family", "missing", "bias_adjust", "eval_env", "hasconst", *vectors, *others)
    )
    family = keywords.get("family") or families.Gaussian()
    if not isinstance(family, families.Family):
        raise SurveyError(f"family must be an instance such as sm.families.Binomial(), not {family!r}.")
    family = deepcopy(family)
    if isinstance(family, families.Binomial):
        family.n = 1  # an earlier statsmodels fit may have left its trials there
    missing = choose("missing", keywords.get("missing", "drop"), ("none", "drop", "raise"))
    return {
        "family": family,
        "missing": missing,
        "bias_adjust": keywords.get("bias_adjust", False),
        "vectors": {name: keywords.get(name) for name in vectors},
    }


def call_from_arrays(file: SurveyFile, endog: object, exog: object, **fields: Any) -> ModelArguments:
    """A call whose data are the arrays. Imputed variables among them are taken from the design."""
    sides = {"endog": from_polars(endog), "exog": from_polars(exog)}
    indexes = [side.index for side in sides.values() if isinstance(side, pd.Series | pd.DataFrame)]
    index = indexes[0] if indexes else file.frame.index
    if not all(other.equals(index) for other in indexes) or any(
        np.ndim(s) not in (1, 2) or len(s) != len(index) for s in sides.values()
    ):
        raise SurveyError(
            f"endog and exog must have the same rows: all {len(file.frame):,} of the design as arrays, or "
            "some of them as pandas objects with the design's index."
        )
    rows = locate(index, file.frame.index, "endog")
    data, columns = {}, dict[str, dict[str, str]]()
    for side, values in sides.items():
        frame = pd.DataFrame(values).set_axis(index)
        named = isinstance(values, pd.DataFrame) or getattr(values, "name", None) is not None
        names = [str(name) for name in frame.columns] if named else _default_names(side, frame)
        if len(set(names)) < len(names):
            raise SurveyError(f"{side} has repeated column names among {preview(names)}. Rename them.")
        if named and len(rows) == len(file.frame):
            check_not_reordered(
                frame, file.frame.iloc[rows] if (np.diff(rows) != 1).any() else file.frame, side
            )
        columns[side] = {}
        for number, (name, (_, column)) in enumerate(zip(names, frame.items(), strict=True)):
            variable = _imputed_as(file, column, rows)
            code = f"_{side}{number}" if variable is None else f"Q({variable!r})"
            columns[side][code] = name
            if variable is None:
                data[code] = _as_numbers(column)
            if named and name in file.frame.columns and len(rows) < len(file.frame):
                data[name] = column  # lets a reset index show itself
    if file.imputed and not indexes and not any(code.startswith("Q(") for code in columns["endog"]):
        warn(
            "endog equals none of the design's imputed variables, so it is treated as fully observed. Use "
            "a formula to transform one.",
            SurveyWarning,
        )
    table = pd.DataFrame({code: column.array for code, column in data.items()}, index)
    return ModelArguments(None, table, columns=columns, labelled=bool(indexes), **fields)


def _as_numbers(column: pd.Series) -> pd.Series:
    """The column, with booleans or a categorical of numbers as numbers, as statsmodels takes them."""
    values = plain(column)
    if values.dtype.kind in "iuf" or not is_numeric(values):
        return column
    return pd.Series(numbers(values, ""), values.index)


def _default_names(side: str, frame: pd.DataFrame) -> list[str]:
    """The names that statsmodels gives to the columns of an array."""
    count = frame.shape[1]
    if side == "endog":
        return ["y"] if count == 1 else [f"y{j + 1}" for j in range(count)]
    names = [f"x{j + 1}" for j in range(count)]
    if (constant := np.flatnonzero(frame.min() == frame.max())).size:
        names.insert(constant[0], "const")
    return names[:count]


def _imputed_as(file: SurveyFile, column: pd.Series, rows: Array) -> Hashable | None:
    """The imputed variable that ``column`` is, with or without its imputed values."""
    for name, imputed in file.imputed.items():
        agree = same_values(column, file.frame[name].iloc[rows])
        if (agree | (imputed.mask[rows] & column.isna().to_numpy())).all():
            return name
    return None


def without_design(keywords: dict[str, Any]) -> dict[str, Any]:
    """``keywords`` without ours, which need a design."""
    for name, value in keywords.items():
        if isinstance(value, Design):  # statsmodels would fit without it
            raise SurveyError(f"Pass the design as design=, not as {name}=.")
    for name in ("bias_adjust", "missingness"):
        if keywords.pop(name, None):
            raise SurveyError(
                f"{name} needs a design. For a simple random sample use design=se.SurveyDesign(data)."
            )
    return keywords


def formula_keywords(keywords: dict[str, Any], data: object) -> dict[str, Any]:
    """``keywords`` for statsmodels' ``from_formula``, with the user's variables in place of our own."""
    if data is None:
        raise SurveyError("Give data, or a design that holds it.")
    if isinstance(keywords.get("eval_env"), patsy.EvalEnvironment):
        return keywords
    namespace = caller_namespace(keywords.get("eval_env"))
    # 0.14 takes no dict, and later versions deprecate patsy's environments.
    is_old = statsmodels.__version__.startswith("0.14.")
    return keywords | {"eval_env": patsy.EvalEnvironment([namespace]) if is_old else dict(namespace)}

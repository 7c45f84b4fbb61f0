"""Recognize, from its values alone, a column that was computed from an imputed variable."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
from scipy.special import gammaln

from survey_ee._arrays import Array, divide
from survey_ee.inputs.frames import is_numeric, numbers, plain
from survey_ee.steps.imputation import Imputation

_CHANCE = 1e-6  # an unrelated column is taken for a derived one less often than this
_FIRST_LOOK = 5000  # rows; nearly every unrelated column is cleared on these
_SPARE_ROWS = 20  # beyond the number of columns, so that an exact fit is no accident
_MOST_COLUMNS = 500  # in the search for a sum or product, whose cost is their cube
_EXACT = 1e-6  # a residual, relative to the values' spread, that single precision can explain


def agrees_on_ties(values: pd.Series, source: pd.Series) -> bool:
    """Whether rows with equal ``source`` always have equal ``values``."""
    try:
        pairs = pd.DataFrame({"source": pd.factorize(source)[0], "value": pd.factorize(values)[0]})
    except (TypeError, NotImplementedError):  # such as lists, which no estimate can use
        return False
    return not pairs.drop_duplicates()["source"].duplicated().any()


def looks_derived(
    values: pd.Series, source: pd.Series, step: Imputation, parent: Array | None, rows: Array
) -> bool:
    """Whether ``values``, given for ``rows``, follow the imputed ``source`` too closely for chance.

    They must agree wherever the source is tied. The evidence is those ties, or else the same order as the
    source. Rows that share a class, predictors or a subject are none: the steps themselves make them alike.
    """
    origin = rows if parent is None else parent[rows]
    source, inside = source.iloc[rows], np.flatnonzero(step.in_classes[origin])
    for some in (inside[:: len(inside) // _FIRST_LOOK + 1], inside):
        if not agrees_on_ties(values.iloc[some], source.iloc[some]):
            return False
    codes = pd.factorize(values)[0]
    table = pd.DataFrame(
        {
            "source": pd.factorize(source)[0],
            "value": codes,
            "class": step.classes.codes[origin],
            "row": origin,
        }
    ).iloc[inside]
    table = table[table["value"] >= 0].drop_duplicates("row")
    if not step.imputed[table["row"]].any():
        return False
    if step.method in ("ratio", "regression"):
        # No recipient is tied with a respondent, and ties among respondents may be one subject's waves.
        if not _is_monotone(values.iloc[inside], source.iloc[inside]):
            return False
        table = table[step.observed[table["row"]]]
    counts = table.groupby(["class", "value"]).size()
    sizes = counts.groupby("class").sum()
    chance_of_a_tie = (counts**2).groupby("class").sum() / sizes**2
    if np.log(chance_of_a_tie[table["class"][table.duplicated("source")]]).sum() < np.log(_CHANCE):
        return True
    # Of all the ways to arrange each class's values, one rises with the source and one falls.
    distinct = table.drop_duplicates(["class", "source"]).groupby(["class", "value"]).size()
    arrangements = gammaln(distinct.groupby("class").sum() + 1).sum() - gammaln(distinct + 1).sum()
    return bool(arrangements > -np.log(_CHANCE / 2)) and _is_monotone(
        values.iloc[inside], source.iloc[inside]
    )


def is_sum_or_product(values: pd.Series, frame: pd.DataFrame, imputed: list[Hashable], rows: Array) -> bool:
    """Whether ``values`` are a weighted sum, or a product of powers, of columns that include imputed ones.

    That covers totals, differences, ratios and indexes such as the BMI. It is judged on ``rows``, where
    ``imputed`` were filled in, and on enough other rows to make an exact fit evidence.
    """
    names = [name for name, dtype in frame.dtypes.items() if pd.api.types.is_numeric_dtype(dtype)]
    if not is_numeric(values := plain(values)) or len(names) > _MOST_COLUMNS or not frame.columns.is_unique:
        return False
    y = numbers(values, "")
    known, rows = np.flatnonzero(np.isfinite(y)), rows[np.isfinite(y[rows])]
    if not rows.size:  # computed before the gaps were filled
        return False
    is_imputed = np.array([name in imputed for name in names], dtype=bool)
    # A few rows clear nearly every column, but two rare indicators can agree on all of them.
    for most in (2 * (len(names) + _SPARE_ROWS), _FIRST_LOOK):
        some = np.union1d(rows[:: len(rows) // most + 1], known[:: len(known) // most + 1])
        table = np.column_stack([y[some], *(numbers(plain(frame[name].iloc[some]), "") for name in names)])
        if not _needs_imputed(table, is_imputed):
            return False
    return True


def _needs_imputed(table: Array, is_imputed: Array) -> bool:
    """Whether the others fit the first column exactly, as they are or as logarithms, and only with those."""
    with np.errstate(all="ignore"):
        scales = table, np.log(np.abs(table))
    for scaled in scales:
        scaled = scaled[np.isfinite(scaled[:, 0])]
        usable = np.isfinite(scaled[:, 1:]).all(axis=0)
        if len(scaled) >= usable.sum() + _SPARE_ROWS:
            with_them, without = (scaled[:, 1:][:, mask] for mask in (usable, usable & ~is_imputed))
            if _fits_exactly(scaled[:, 0], with_them) and not _fits_exactly(scaled[:, 0], without):
                return True
    return False


def _fits_exactly(y: Array, columns: Array) -> bool:
    y, columns = y - y.mean(), columns - columns.mean(axis=0)
    columns = divide(columns, np.linalg.norm(columns, axis=0))
    residual = y - columns @ np.linalg.lstsq(columns, y, rcond=None)[0]
    return bool(np.linalg.norm(residual) <= _EXACT * np.linalg.norm(y))


def _is_monotone(values: pd.Series, source: pd.Series) -> bool:
    if isinstance(values.dtype, pd.CategoricalDtype):
        values = values.cat.codes
    values, source = plain(values), plain(source)
    if not (is_numeric(values) and is_numeric(source)):
        return False
    ordered = pd.Series(numbers(values, "")[np.argsort(numbers(source, ""))]).dropna()
    return bool(ordered.is_monotonic_increasing or ordered.is_monotonic_decreasing)

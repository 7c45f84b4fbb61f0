"""Tell from its values whether a column is derived from an imputed variable."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from survey_ee._arrays import Array, divide
from survey_ee._tolerances import SINGLE_PRECISION_ERROR
from survey_ee.data.frames import is_numeric, numbers, plain
from survey_ee.steps.imputation import Imputation

_FEWEST_ROWS = 10  # with fewer, a rare outcome could follow an unrelated variable by chance
_MANY_ROWS = 100
_FEWEST_IN_ORDER = 3  # among many rows, this many at one end of the source's order are no accident
_FIRST_LOOK = 5000  # this many rows rule out nearly every unrelated column
_SPARE_ROWS = 20  # beyond the number of columns, so that an exact fit is no accident
_MOST_COLUMNS = 500  # in the search for a sum or product, whose cost is their cube


def agrees_on_ties(values: pd.Series, source: pd.Series) -> bool:
    """Whether rows with equal ``source`` always have equal ``values``."""
    try:
        pairs = _coded(values, source)
    except (TypeError, NotImplementedError):  # such as lists, which no estimate can use
        return False
    return not pairs.drop_duplicates()["source"].duplicated().any()


def is_recode(
    values: pd.Series, source: pd.Series, step: Imputation, parent: Array | None, rows: Array
) -> bool:
    """Whether ``values``, given for ``rows``, are evidently a function of the imputed column ``source``.

    Rows with equal source values must have equal ``values``. That can happen by chance, so ten rows must give
    evidence too. Only a row whose value is not the commonest in its imputation class can, so a constant
    column is never a recode. Such a row is evidence in either of two cases:

    1. The values only rise, or only fall, with the source. Among over a hundred rows, three are then enough.
    2. Under a hot deck, another row has the same source value, as a recipient's donor has.

    Equal values are no evidence under other methods, which give them to any rows with equal predictors.
    """
    origin = rows if parent is None else parent[rows]  # each row's position at the time of the imputation
    inside = np.flatnonzero(step.in_classes[origin])
    values, source, origin = values.iloc[inside], source.iloc[rows[inside]], origin[inside]
    sample = _thinned(np.arange(len(inside)), _FIRST_LOOK)
    if not (agrees_on_ties(values.iloc[sample], source.iloc[sample]) and agrees_on_ties(values, source)):
        return False
    table = _coded(values, source).assign(row=origin, imputation_class=step.classes.codes[origin])
    table = table[table["value"] >= 0].drop_duplicates("row")  # a subject's waves count once
    if not step.imputed[table["row"]].any():
        return False
    if _is_monotone(values, source):
        return _count_uncommon(table) >= (_FEWEST_IN_ORDER if len(table) > _MANY_ROWS else _FEWEST_ROWS)
    repeated = table[table.duplicated("source", keep=False)]
    return step.method == "hotdeck" and _count_uncommon(repeated) >= _FEWEST_ROWS


def _coded(values: pd.Series, source: pd.Series) -> pd.DataFrame:
    """The two columns as integer codes, with -1 for a missing value."""
    return pd.DataFrame({"source": pd.factorize(source)[0], "value": pd.factorize(values)[0]})


def _thinned(rows: Array, most: int) -> Array:
    """At most ``most`` of the rows, evenly spaced."""
    return rows[:: len(rows) // most + 1]


def _count_uncommon(table: pd.DataFrame) -> int:
    """The number of rows whose value is not the commonest in their imputation class."""
    commonest = table.groupby(["imputation_class", "value"]).size().groupby("imputation_class").max()
    return len(table) - int(commonest.sum())


def _is_monotone(values: pd.Series, source: pd.Series) -> bool:
    """Whether ``values`` only rise, or only fall, with a numeric ``source``."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        values = values.cat.codes
    values, source = plain(values), plain(source)
    if not (is_numeric(values) and is_numeric(source)):
        return False
    ordered = pd.Series(numbers(values, "")[np.argsort(numbers(source, ""))]).dropna()
    return bool(ordered.is_monotonic_increasing or ordered.is_monotonic_decreasing)


def is_sum_or_product(values: pd.Series, frame: pd.DataFrame, imputed: list[Hashable], rows: Array) -> bool:
    """Whether ``values`` are exactly a weighted sum, or a product of powers, that needs ``imputed`` columns.

    ``rows`` are those with imputed values. The answer leads to a refusal or a warning, never to a number.
    """
    names = [name for name, dtype in frame.dtypes.items() if pd.api.types.is_numeric_dtype(dtype)]
    if not is_numeric(values := plain(values)) or len(names) > _MOST_COLUMNS or not frame.columns.is_unique:
        return False
    y = numbers(values, "")
    known, rows = np.flatnonzero(np.isfinite(y)), rows[np.isfinite(y[rows])]
    not_imputed = [True, *(name not in imputed for name in names)]  # among the columns of the table below

    def holds_in_sample(size: int) -> bool:
        some = np.union1d(_thinned(rows, size), _thinned(known, size))
        table = np.column_stack([y[some], *(numbers(plain(frame[name].iloc[some]), "") for name in names)])
        logs = np.log(np.abs(table))  # in which a product is a sum
        return any(_fits_exactly(form) and not _fits_exactly(form[:, not_imputed]) for form in (table, logs))

    # A small sample clears nearly every column, but two rare indicators can agree throughout it.
    small = 2 * (len(names) + _SPARE_ROWS)
    return bool(rows.size) and holds_in_sample(small) and holds_in_sample(_FIRST_LOOK)


def _fits_exactly(table: Array) -> bool:
    """Whether the first column is a linear function of the others. Incomplete ones are left out."""
    table = table[np.isfinite(table[:, 0])]
    table = table[:, np.isfinite(table).all(axis=0)]
    if len(table) < table.shape[1] + _SPARE_ROWS:
        return False
    table = table - table.mean(axis=0)
    table = divide(table, np.linalg.norm(table, axis=0))
    y, x = table[:, 0], table[:, 1:]
    return bool(np.linalg.norm(y - x @ np.linalg.lstsq(x, y, rcond=None)[0]) <= SINGLE_PRECISION_ERROR)

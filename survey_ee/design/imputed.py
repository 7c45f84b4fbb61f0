"""A singly imputed variable, and how to tell from its values that another column is derived from it."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from survey_ee._arrays import Array, divide
from survey_ee._errors import SurveyError, preview
from survey_ee._tolerances import SINGLE_PRECISION_ERROR
from survey_ee.data.frames import is_numeric, numbers, plain
from survey_ee.steps.imputation import Imputation, ImputedOutcome

_FEWEST_ROWS = 10  # with fewer, a rare outcome could follow an unrelated variable by chance
_MANY_ROWS = 100
_FEWEST_IN_ORDER = 3  # among many rows, this many at one end of the source's order are no accident
_FIRST_LOOK = 5000  # this many rows rule out nearly every unrelated column
_SPARE_ROWS = 20  # beyond the number of columns, so that an exact fit is no accident
_MOST_TRIALS = 20  # donors' values in a class; each costs a call of a user's function
_MOST_COLUMNS = 500  # in the search for a sum or product, whose cost is their cube


@dataclass(frozen=True)
class ImputedVariable:
    """An imputed variable, or a column assigned from one, in the rows that the file had when it was imputed.

    Attributes
    ----------
    completed : the observed and the imputed values
    donors : for a hot deck made here, each recipient's donor row
    parent : for each current row, its row at the time of the imputation; None if they are the same
    problem : for an assigned column whose variance cannot be found, the reason and the way out
    """

    step: Imputation
    completed: pd.Series
    donors: Array | None = None
    parent: Array | None = None
    problem: str | None = None

    def now(self, values: Array) -> Array:
        """``values`` from the time of the imputation, in the rows that the file has now."""
        return values if self.parent is None else values[self.parent]

    @property
    def mask(self) -> Array:
        """Mask of the file's current rows that hold an imputed value."""
        return self.now(self.step.imputed)

    def shares_donors(self, other: "ImputedVariable") -> bool:
        """Whether the same rows got both variables from the same donors, as if they were one variable."""
        if self.step is other.step:
            return True
        if self.donors is None or other.donors is None or other.step.variable not in self.step.linked:
            return False
        return np.array_equal(self.step.imputed, other.step.imputed)

    def other_draws(self, column: pd.Series, rows: Array | slice) -> Iterator[pd.Series]:
        """Versions of ``column``, this variable in the file's ``rows``, that a hot deck could have given.

        In each version the recipients of a class share one donor's value. The versions run through the
        class's distinct values, or through 20 that are evenly spaced from the least to the greatest.
        """
        step = self.step
        if step.method != "hotdeck" or self.problem is not None:
            return
        donors = np.flatnonzero((step.donor_weight > 0) & self.completed.notna().to_numpy())
        values = self.completed.iloc[donors]
        ranks = pd.factorize(values, sort=is_numeric(plain(values)))[0]
        # One donor for each value in each class, in order of class and then of value.
        keys = step.classes.codes[donors].astype(np.int64) * len(donors) + ranks
        donors = donors[np.unique(keys, return_index=True)[1]]
        of_donors, of_rows = step.classes.codes[donors], self.now(step.classes.codes)[rows]
        is_recipient = self.mask[rows] & np.isin(of_rows, of_donors) & column.notna().to_numpy()
        first = np.searchsorted(of_donors, of_rows[is_recipient])
        last = np.searchsorted(of_donors, of_rows[is_recipient], side="right") - 1
        for share in np.linspace(0, 1, min((last - first).max(initial=-1) + 1, _MOST_TRIALS)):
            drawn = donors[first + np.rint(share * (last - first)).astype(int)]
            version = column.copy()
            version.iloc[is_recipient] = self.completed.iloc[drawn].astype(column.dtype).array
            yield version

    def _require_known_variance(self) -> None:
        if self.problem is not None:
            raise SurveyError(f"{self.completed.name!r} {self.problem}.")

    def require_hot_deck(self, what: str, way_out: str) -> None:
        """Refuse a nonlinear use of values that lack the spread of real ones."""
        self._require_known_variance()
        step = self.step
        if step.method != "hotdeck" and step.imputed.any():
            raise SurveyError(
                f"{what} is biased under {step.method} imputation of {step.variable!r}, because the imputed "
                f"values lack the spread of real ones. Impute with method='hotdeck', or {way_out}."
            )

    def follow(self, key: int, values: Array, what: str, bias_adjust: bool = False) -> ImputedOutcome:
        """The step that adds the imputation variance of ``values``, a row-wise function of ``completed``.

        Give them for every row in which the variable is known. Call `require_hot_deck` first unless they
        are the variable itself.
        """
        self._require_known_variance()
        used = self.step.in_classes
        if not np.isfinite(values[used]).all():
            odd = pd.unique(self.completed[used & ~np.isfinite(values)])
            raise SurveyError(
                f"{what} is not finite where {self.completed.name!r} is {preview(odd)}. Every donor counts, "
                "also outside the domain, so change the transformation or subset before imputing."
            )
        return ImputedOutcome(self.step, key, values, bias_adjust)


def agrees_on_ties(values: pd.Series, source: pd.Series) -> bool:
    """Whether rows with equal ``source`` always have equal ``values``."""
    try:
        pairs = _coded(values, source)
    except (TypeError, NotImplementedError):  # such as lists, which no estimate can use
        return False
    return not pairs.drop_duplicates()["source"].duplicated().any()


def is_recode(values: pd.Series, source: pd.Series, imputed: ImputedVariable, rows: Array) -> bool:
    """Whether ``values``, given for ``rows``, are evidently a function of ``source``, the ``imputed`` column.

    Rows with equal source values must have equal ``values``. That can happen by chance, so ten rows must give
    evidence too. Only a row whose value is not the commonest in its imputation class can, so a constant
    column is never a recode. Such a row is evidence in either of two cases:

    1. The values only rise, or only fall, with the source. Among over a hundred rows, three are then enough.
    2. Under a hot deck, another row has the same source value, as a recipient's donor has.

    Equal values are no evidence under other methods, which give them to any rows with equal predictors.
    """
    step = imputed.step
    origin = rows if imputed.parent is None else imputed.parent[rows]  # at the time of the imputation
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

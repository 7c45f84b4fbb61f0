"""Learn what a user's function does with the data, by calling it on altered copies.

Formulas, ``assign``, `SurveyEE` and `replicate` all take code that cannot be read. Each wraps that code in a
`Probe`, asks its questions here, and words its own message. The alterations are seeded, so the answers are
always the same.
"""

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import ParamSpec, TypeVar

import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray

from survey_ee._arrays import Array, representatives
from survey_ee._errors import collected_notes
from survey_ee._tolerances import RECOMPUTATION_ERROR
from survey_ee.data.equality import Cells, same_results
from survey_ee.data.frames import is_numeric, numbers, plain, with_columns
from survey_ee.data.groups import codes_and_levels

Given = ParamSpec("Given")
Result = TypeVar("Result")
Changes = Mapping[Hashable, pd.Series | Array | ExtensionArray]  # new values of some columns

LINEARITY_ERROR = 1e-7  # relative to the largest result; what differences of results can lose
_SHUFFLES = 3  # a single shuffle could leave a rare level of another column with the value that it had
_ODD_STEP = 0.37  # in standard deviations; a round step could land on other values of a coded variable
_SHAKE = 4.0  # the spread of a weight's logarithm: enough to move a median out of its ties


def attempt(function: Callable[Given, Result], *args: Given.args, **keywords: Given.kwargs) -> Result | None:
    """The result of a call on made-up data, or None if it fails. Our warnings and NumPy's are dropped."""
    try:
        with collected_notes(), np.errstate(all="ignore"):
            return function(*args, **keywords)
    except Exception:  # a function may fail in any way on data that it was not written for
        return None


@dataclass(frozen=True)
class Probe:
    """A user's ``function`` of a frame, and its ``result`` on the real ``frame``.

    Two results count as the same within ``rtol`` and ``atol``. A call that fails gives a different result.
    """

    function: Callable[[pd.DataFrame], Cells]
    frame: pd.DataFrame
    result: Cells
    rtol: float = RECOMPUTATION_ERROR
    atol: float = 0.0

    def result_with(self, changes: Changes) -> Array:
        """The function's result after some columns are changed. Its errors are not caught."""
        return np.asarray(self.function(with_columns(self.frame, changes)))

    def gives_result(self, frame: pd.DataFrame, rows: Array | None = None) -> bool:
        """Whether the function gives the real result, or those ``rows`` of it, on another ``frame``."""
        expected = self.result if rows is None else self.result.take(rows, axis=0)
        return self._same(attempt(self.function, frame), expected)

    def _same(self, attempted: Cells | None, expected: Cells) -> bool:
        if attempted is None or attempted.shape != expected.shape:
            return False
        try:
            return bool(same_results(attempted, expected, self.rtol, self.atol).all())
        except (TypeError, ValueError):  # cells such as arrays cannot be compared, and no estimate uses them
            return True

    # Which columns does the function read?

    def reads(self, name: Hashable, rows: Array) -> bool:
        """Whether the result changes when ``rows`` (positions) get each other's values of the column.

        The column keeps its variety, which a function may need even if its result does not use the column.
        """
        column = self.frame[name]
        values = pd.Series(other_values(column, rows), dtype=column.dtype)
        return not self.gives_result(with_columns(self.frame, {name: values}))

    def reads_extremes(self, name: Hashable, rows: Array) -> bool:
        """Whether the result changes when ``rows`` all get the column's greatest value, or its least.

        This suits a summary such as a median, which an exchange of values may leave as it is.
        """
        versions = _at_extremes(self.frame[name], rows)
        return not all(self.gives_result(with_columns(self.frame, {name: values})) for values in versions)

    def telling_versions(self, name: Hashable, versions: Iterable[pd.Series]) -> list[pd.Series]:
        """Those ``versions`` of a column that give another finite result, wherever the real one is finite.

        A failure tells nothing here, since a function may need the variety of a column that it does not use.
        """
        if self.gives_result(self.frame.drop(columns=[name])):  # this clears most columns in one call
            return []
        telling, finite = [], np.isfinite(self.result)
        for version in attempt(list, versions) or []:  # cells such as lists have no versions
            result = attempt(self.result_with, {name: version})
            if (
                result is not None
                and np.isfinite(result[finite]).all()
                and not self._same(result, self.result)
            ):
                telling.append(version)
        return telling

    def reads_by_row(self, names: list[Hashable]) -> list[Hashable]:
        """Those of ``names`` whose values the function reads row by row, and not only as in ``x.mean()``.

        The columns are dropped first, which clears most of them in one call, also for a random function.
        """
        if not names or self.gives_result(self.frame.drop(columns=names)):
            return []
        is_random, read = not self.gives_result(self.frame), []
        for name in names:
            without = attempt(self.function, self.frame.drop(columns=[name]))
            if without is not None and (is_random or self._same(without, self.result)):
                continue
            # It may need the column only to be there, as when it takes another by position.
            one_class = np.where(self.frame[name].notna(), 0, -1)
            if not all(self.gives_result(self._reordered([name], order)) for order in shuffles(one_class)):
                read.append(name)
        return read

    def is_function_of(self, names: list[Hashable], classes: Array) -> bool:
        """Whether the results move with the values of ``names``, when those are shuffled within classes."""
        return all(self.gives_result(self._reordered(names, order), order) for order in shuffles(classes))

    def _reordered(self, names: list[Hashable], order: Array) -> pd.DataFrame:
        return with_columns(self.frame, {name: self.frame[name].take(order) for name in names})

    # Does a row's result depend on other rows?

    def depends_on_rows_outside(self, kept: Array) -> bool:
        """Whether the results of the ``kept`` rows (a mask) change if the others are dropped or overwritten.

        Both must change them. Dropping also upsets a function that goes by position, and overwriting
        upsets one that works within households, of which whole ones are kept.
        """
        frame, rows = self.frame, np.flatnonzero(kept)
        if len(rows) in (0, len(frame)) or self.gives_result(frame.iloc[rows], rows):
            return False
        source = np.where(kept, np.arange(len(frame)), rows[0])
        overwritten = attempt(self.function, frame.iloc[source].set_axis(frame.index))
        if overwritten is not None and self._same(overwritten.take(rows), self.result.take(rows)):
            return False
        return self.gives_result(frame)  # false for a random function

    def treats_rows_alone(self) -> bool:
        """Whether no row's result depends on any other row, as with ``np.log(x)``.

        The frame should be the `extreme_rows` of the data. Values beyond the extremes are tried too, in case
        the function has a limit that the data happen not to reach.
        """
        if not self._same_in_pairs(self.frame, self.result):
            return False
        beyond = with_columns(self.frame, {name: _beyond(values) for name, values in self.frame.items()})
        together = attempt(self.function, beyond)  # the function may be undefined there
        return together is None or self._same_in_pairs(beyond, together)

    def _same_in_pairs(self, frame: pd.DataFrame, result: Cells) -> bool:
        """Rows are tried in pairs, since code that squeezes its arrays would lose a single row."""
        missing = frame.isna().any(axis=1).to_numpy()
        complete = np.flatnonzero(~missing).tolist()
        pairs = [(row, row) for row in complete]
        # An incomplete row goes with each complete row, since np.nanmean warns when it finds no value.
        pairs += [(row, other) for row in np.flatnonzero(missing).tolist() for other in complete or [row]]
        for pair in map(np.array, pairs):
            alone = attempt(self.function, frame.iloc[pair])
            refuses_missing = alone is None and missing[pair].any()
            if not (refuses_missing or self._same(alone, result[pair])):
                return False
        return True

    # Does the function hide a missing value?

    def hidden_missing_values(self, rows: Array) -> tuple[Array, list[Hashable], Array]:
        """Fill in the missing values of ``rows`` (a mask), and see which rows of a matrix result change.

        Returns the mask of the rows whose finite result depends on a missing value, the columns of those
        values, and the mask of the rows whose result is not finite however they are filled in.
        """
        missing, result = self.frame.isna(), np.asarray(self.result)
        incomplete = list(self.frame.columns[missing[rows].any() & ~missing.all()])
        finite = np.isfinite(result).all(axis=1)

        def filled(names: list[Hashable]) -> list[Array]:
            versions = zip(*(fillings(self.frame[name]) for name in names), strict=True)
            return [self.result_with(dict(zip(names, values, strict=True))) for values in versions]

        def moved(results: list[Array], names: list[Hashable]) -> Array:
            same = np.all([same_results(values, result).all(axis=1) for values in results], axis=0)
            return rows & finite & ~same & missing[names].any(axis=1).to_numpy()

        results = filled(incomplete) or [result]
        hidden = moved(results, incomplete)
        columns = [name for name in incomplete if hidden.any() and moved(filled([name]), [name]).any()]
        ever_finite = np.isfinite(results).all(axis=2).any(axis=0)
        return hidden, columns, rows & ~finite & ~ever_finite

    # Is the function linear? The result is a matrix, with a row for each of the frame's ``rows``.

    def is_linear_in(self, name: Hashable, rows: Array, versions: Iterable[pd.Series] = ()) -> bool:
        """Whether each row's result is a straight line in that row's value of the column.

        The line must also pass through the results for any other ``versions`` of the column.
        """
        column, result = self.frame[name], np.asarray(self.result)
        if not is_numeric(column) or isinstance(column.dtype, pd.CategoricalDtype):
            return False
        values = numbers(column, "")
        step = _ODD_STEP * (np.nanstd(values[rows]) or 1.0)
        up, down = (attempt(self.result_with, {name: values + sign * step}) for sign in (1, -1))
        if up is None or down is None:  # it may use the values as positions or as flags
            return False
        slope = (up - result) / step
        for other in (pd.Series(other_values(column, rows)), *versions):
            actual = self.result_with({name: other})
            change = np.nan_to_num(numbers(other, "") - values)[rows, None]
            if not self._is_close(actual, result + slope * change, up - result):
                return False
        return self._is_close(up + down, 2 * result, up - result)

    def is_additive_in(self, names: list[Hashable], rows: Array) -> bool:
        """Whether changing these columns together has the sum of the effects of changing each."""
        changes = {name: other_values(self.frame[name], rows) for name in names}
        effects = [self.result_with({name: values}) - self.result for name, values in changes.items()]
        total = np.sum(effects, axis=0)
        return self._is_close(self.result_with(changes) - self.result, total, total)

    def _is_close(self, first: Array, second: Array, effect: Array) -> bool:
        """Whether they agree, given the sizes of the real result and of an alteration's ``effect`` on it."""
        scale = np.abs(self.result).max(axis=0) + np.abs(effect).max(axis=0)
        return bool(same_results(first, second, 0.0, LINEARITY_ERROR * scale).all())


@dataclass(frozen=True)
class WeightsProbe:
    """A user's ``function`` of a frame and its weights, and its ``estimates`` on the real ones."""

    function: Callable[[pd.DataFrame, Array], Array]
    frame: pd.DataFrame
    weights: Array
    estimates: Array

    @property
    def at_real_weights(self) -> Probe:
        return Probe(lambda frame: self.function(frame, self.weights), self.frame, self.estimates)

    def ignore_weights(self) -> Array:
        """Mask of the estimates that a large change of the weights leaves exactly as they are."""
        shaken = attempt(self.function, self.frame, _shaken(self.weights))
        return np.zeros(len(self.estimates), dtype=bool) if shaken is None else shaken == self.estimates

    def read_weights_from(self, name: Hashable) -> Array:
        """Mask of the estimates that change with a large change of the frame's own column of weights."""
        changes = {name: _shaken(numbers(plain(self.frame[name]), ""))}
        shaken = attempt(self.at_real_weights.result_with, changes)
        return np.ones(len(self.estimates), bool) if shaken is None else ~same_results(shaken, self.estimates)

    def move_in_steps(self) -> Array:
        """Mask of the estimates that a small change of the weights leaves exactly as they are."""
        noise = np.random.default_rng(0).uniform(-1e-9, 1e-9, len(self.weights))
        up, down = (self.function(self.frame, self.weights * (1 + sign * noise)) for sign in (1, -1))
        return (up == self.estimates) | (down == self.estimates)  # a median can sit at the edge of a step

    def use_only_sums_of(self, names: list[Hashable], rows: Array) -> bool:
        """Whether the estimates depend on these columns in ``rows`` (a mask) only through weighted sums.

        If they do, they stay the same when each such row is split in two, whose weighted mean is its value.
        """
        if not all(is_numeric(plain(self.frame[name])) for name in names):
            return False
        twice = pd.concat([self.frame] * 2, ignore_index=True)
        weights = np.append(self.weights / 3, self.weights / 1.5)
        columns = {name: np.tile(numbers(plain(self.frame[name]), ""), 2) for name in names}
        # Beyond the whole range, so that the copies fall on both sides of any threshold.
        apart = (1 + _ODD_STEP) * np.append(2.0 * rows, -1.0 * rows)
        split = {name: y + apart * (np.nanmax(y) - np.nanmin(y)) for name, y in columns.items()}
        before = attempt(self.function, with_columns(twice, columns), weights)
        after = attempt(self.function, with_columns(twice, split), weights)
        if after is None or before is None:
            return False
        rounding = RECOMPUTATION_ERROR * np.nan_to_num(np.abs(self.estimates), posinf=0.0)  # before may be 0
        return bool(same_results(after, before, RECOMPUTATION_ERROR, rounding).all())


def shuffles(classes: Array) -> Iterator[Array]:
    """A few random orders of the rows, each within ``classes``. Rows of class -1 stay in place."""
    rows = np.flatnonzero(classes >= 0)
    places = rows[np.argsort(classes[rows], kind="stable")]
    generator = np.random.default_rng(0)
    for _ in range(_SHUFFLES):
        order, shuffled = np.arange(len(classes)), generator.permutation(rows)
        order[places] = shuffled[np.argsort(classes[shuffled], kind="stable")]
        yield order


def other_values(column: pd.Series, rows: Array) -> ExtensionArray:
    """The column with each of ``rows`` given one of the other values that those rows have."""
    source, rows = np.arange(len(column)), rows[column.iloc[rows].notna().to_numpy()]
    codes, distinct = pd.factorize(column.iloc[rows])
    if len(distinct) > 1:
        others = (codes + np.random.default_rng(0).integers(1, len(distinct), len(rows))) % len(distinct)
        source[rows] = rows[representatives(codes, len(distinct))[others]]
    return column.array.take(source)


def _at_extremes(column: pd.Series, rows: Array) -> Iterator[pd.Series]:
    """The column with ``rows`` given its greatest value, and then its least."""
    values, missing, source = plain(column), column.isna().to_numpy(), np.arange(len(column))
    if values.dtype.kind in "iuf":
        ranks = values.to_numpy()
    else:  # labels that cannot be sorted go by their first appearance
        ranks = (attempt(codes_and_levels, values) or pd.factorize(values))[0]
    for donor in (np.where(missing, -np.inf, ranks).argmax(), np.where(missing, np.inf, ranks).argmin()):
        source[rows] = donor
        yield column.take(source)


def fillings(column: pd.Series) -> Iterator[pd.Series]:
    """The column with its missing values filled by observed ones: at random, then by two extreme ones."""
    missing = column.isna().to_numpy()
    known, source = np.flatnonzero(~missing), np.arange(len(column))
    ends = known[[0, -1]]
    if column.dtype.kind == "f":
        ends = np.array([column.argmin(), column.argmax()])
    for donors in (np.random.default_rng(0).choice(known, missing.sum()), *ends):
        source[missing] = donors
        yield column.iloc[source].set_axis(column.index)


def extreme_rows(columns: Mapping[str, pd.Series]) -> Array:
    """The rows that any centring, ranking, trimming or filling would move.

    They are the first, middle and last rows; and for each column its extremes and a missing value. The
    extremes of labels are the rarest and the commonest.
    """
    length = len(next(iter(columns.values())))
    rows = [0, length // 2, length - 1]
    for values in columns.values():
        missing = values.isna().to_numpy()
        rows.append(int(missing.argmax()))
        if not missing.all():
            ranks = values.array if values.dtype.kind in "iufmM" else _frequencies(values)
            rows += [int(ranks.argmin()), int(ranks.argmax())]
    return np.unique(rows)


def _frequencies(values: pd.Series) -> Array:
    codes = pd.factorize(values)[0] + 1
    return np.bincount(codes)[codes]


def _beyond(values: pd.Series) -> pd.Series:
    """A column of numbers with its greatest value raised and its least lowered."""
    if values.dtype.kind not in "iuf":
        return values
    values = plain(values)
    if values.dtype.kind != "f":
        values = values.astype(np.int64)
    raised = values.mask(values == values.max(), values + 1 + abs(values))
    return raised.mask(values == values.min(), values - 1)


def _shaken(weights: Array) -> Array:
    return weights * np.random.default_rng(0).lognormal(sigma=_SHAKE, size=len(weights))

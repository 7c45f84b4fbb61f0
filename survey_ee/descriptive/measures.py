"""What each row adds to a descriptive estimate's sums, and how that moves with its imputed values."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse

from survey_ee._arrays import Array, Matrix, index_type, one_a_row, sparse_outer_rows, spread
from survey_ee._errors import SurveyError, preview
from survey_ee._limits import MAX_PROPORTION_LEVELS, MAX_ROW_OUTCOMES, require_short, too_large
from survey_ee.data.frames import numbers, plain, require
from survey_ee.data.groups import drop_unused, factorize
from survey_ee.design.file import SurveyFile
from survey_ee.inference import notes
from survey_ee.steps.imputation import Outcome

Levels: TypeAlias = Sequence[Hashable] | pd.Index | Array

_USE_MULTIPLE = "use design.impute_multiple"


@dataclass(frozen=True)
class Measure:
    """Some columns to be summed over the analysed rows.

    Attributes
    ----------
    values : sparse, rows by columns
    slopes : by imputed outcome, the derivative of ``values`` with respect to the row's outcome
    known : mask of the rows that have the variable; None is all of them
    """

    values: Matrix
    slopes: dict[int, Matrix] = field(default_factory=dict)
    known: Array | None = None

    @classmethod
    def of(cls, values: Array, known: Array | None = None) -> "Measure":
        """A column or several of ``values`` in the ``known`` rows, and nothing in the other rows."""
        known = None if known is None else _unless_all(known)
        codes = np.zeros(len(values), dtype=np.int8) if known is None else known.astype(np.int8) - 1
        return cls(spread(codes, 1, values), known=known)

    @property
    def width(self) -> int:
        return int(self.values.shape[1])

    def mapped(self, linear: Callable[[Matrix], Matrix]) -> "Measure":
        """The measure with a ``linear`` function applied to each row's columns."""
        slopes = {key: linear(slope) for key, slope in self.slopes.items()}
        return replace(self, values=linear(self.values), slopes=slopes)

    def by_group(self, codes: Array, count: int) -> "Measure":
        """The columns repeated for each of ``count`` groups, with each row in its own group's."""

        def place(matrix: Matrix) -> Matrix:
            columns = np.multiply(codes, self.width, dtype=index_type(count * self.width))
            columns = columns if one_a_row(matrix) else np.repeat(columns, np.diff(matrix.indptr))
            columns += matrix.indices
            return sparse.csr_array((matrix.data, columns, matrix.indptr), (len(codes), count * self.width))

        return self if count == 1 else self.mapped(place)

    def times(self, other: "Measure") -> "Measure":
        """Each column times each of ``other``'s. Imputed values move it by the product rule."""
        slopes = self.mapped(lambda mine: sparse_outer_rows(mine, other.values)).slopes
        for key, slope in other.slopes.items():
            moved = sparse_outer_rows(self.values, slope)
            slopes[key] = slopes[key] + moved if key in slopes else moved
        return Measure(sparse_outer_rows(self.values, other.values), slopes)


def join_measures(measures: Sequence[Measure]) -> Measure:
    if len(measures) == 1:
        return measures[0]
    slopes = {}
    for key in dict.fromkeys(key for one in measures for key in one.slopes):
        parts = [
            one.slopes[key] if key in one.slopes else sparse.csr_array(one.values.shape) for one in measures
        ]
        slopes[key] = sparse.hstack(parts, format="csr")
    return Measure(sparse.hstack([one.values for one in measures], format="csr"), slopes)


class Measurer:
    """Makes measures from the columns of a file, in some ``rows``, and follows the imputed ones.

    Attributes
    ----------
    outcomes : the steps that the measures made so far need in their chain
    notes : for the summary, shared with the `Tabulation`
    """

    def __init__(self, file: SurveyFile, rows: Array, bias_adjust: bool, notes: list[str]) -> None:
        self.file, self.rows, self.bias_adjust, self.notes = file, rows, bias_adjust, notes
        self.outcomes: list[Outcome] = []

    def column(self, name: Hashable) -> pd.Series:
        return plain(self.file.frame[name]).iloc[self.rows]

    def numbers(self, name: Hashable) -> Array:
        """A column as floats, with NaN for missing values."""
        values = numbers(series := self.column(name), repr(name))
        require(~np.isinf(values), series.index, f"{name!r} is infinite", "Leave those rows out with subset.")
        return values

    def distribution_of(self, name: Hashable, what: str, way_out: str = _USE_MULTIPLE) -> Array:
        """A variable's values, for an estimate of their distribution, which is called ``what`` in errors.

        Imputed values must come from a hot deck, which preserves their spread. Such estimates have no
        ``bias_adjust``, so the notes advise multiple imputation instead.
        """
        self.require_hot_deck(name, what, way_out)
        self.notes[:] = [_without_bias_adjust(note) for note in self.notes]
        return self.numbers(name)

    def completed(self, name: Hashable) -> Array:
        """An imputed variable in every row that its imputation had, since all donors count."""
        return numbers(plain(self.file.imputed[name].completed), repr(name))

    def require_hot_deck(self, name: Hashable, what: str, way_out: str = _USE_MULTIPLE) -> None:
        """Raise if a variable is imputed otherwise than by hot deck, which the estimate ``what`` needs."""
        if name in self.file.imputed:
            self.file.imputed[name].require_hot_deck(what, way_out)

    def require_room(self, name: Hashable, count: int, way_out: str) -> None:
        """Raise if ``count`` indicators of an imputed variable, over all rows, need too much memory."""
        what = f"The imputation variance of {name!r} in {count:,} estimates"
        require_memory(what, count, len(self.file.imputed[name].completed), way_out)

    def check_origin(self, name: Hashable, values: Array) -> None:
        """Warn if a column that is not imputed looks computed from one that is. NaN is a missing value."""
        if self.file.imputed and name not in self.file.imputed:
            known = ~np.isnan(values)
            self.notes += self.file.warn_if_derived(repr(name), values[known], self.rows[known])

    def follow(self, name: Hashable, values: Array, known: Array | None = None, what: str = "") -> Measure:
        """``values``, a function of an imputed variable's `completed` values, called ``what`` in errors."""
        imputed, key = self.file.imputed[name], len(self.outcomes)
        outcome = imputed.follow(key, values.astype(float), what or repr(name), self.bias_adjust)
        self.outcomes.append(outcome)
        now = imputed.now(outcome.values)[self.rows]
        return replace(Measure.of(now, known), slopes={key: Measure.of(np.ones(len(now)), known).values})

    def function_of(
        self, name: Hashable, values: Array, function: Callable[[Array], Array], what: str = ""
    ) -> Measure:
        """A row-wise ``function`` of a variable whose `numbers` are ``values``, whether imputed or not."""
        if name in self.file.imputed:
            return self.follow(name, function(self.completed(name)), ~np.isnan(values), what)
        return Measure.of(function(values), ~np.isnan(values))

    def numeric(self, name: Hashable, function: Callable[[Array], Array] = np.asarray) -> Measure:
        """A numeric variable, or a row-wise ``function`` of it, with the check of its origin."""
        values = self.numbers(name)
        self.check_origin(name, values)
        return self.function_of(name, values, function)

    def donate_together(self, first: Hashable, second: Hashable) -> bool:
        """Whether both are imputed from the same donors, so that a function of both is one outcome."""
        imputed = self.file.imputed
        return first in imputed and second in imputed and imputed[first].shares_donors(imputed[second])

    def note_association(self, first: Hashable, second: Hashable) -> None:
        """Say if either variable was imputed without regard to the other."""
        if self.donate_together(first, second):
            return
        both_ways = (first, second), (second, first)
        pairs = [(name, other) for name, other in both_ways if name in self.file.imputed]
        if self.bias_adjust and len(pairs) == 2:
            raise SurveyError(
                f"bias_adjust cannot restore the association of {first!r} and {second!r}, which have "
                f"different donors. Use design.impute_multiple([{first!r}, {second!r}])."
            )
        for name, other in pairs:
            if self.is_attenuated(name, pd.factorize(self.column(other))[0]):
                note = notes.attenuation(self.file.imputed[name], [str(other)], "associations with it")
                self.notes.append(_without_bias_adjust(note) if len(pairs) == 2 else note)

    def is_attenuated(self, name: Hashable, codes: Array) -> bool:
        """Whether ``name`` was imputed without regard to the groups in ``codes``, and is not adjusted."""
        imputed = self.file.imputed.get(name)
        if imputed is None or self.bias_adjust or not imputed.mask[self.rows].any():
            return False
        return notes.ignores_groups(imputed, self.rows, codes)

    def coded(self, name: Hashable, levels: Levels | None = None) -> tuple[Array, pd.Index]:
        """A factor's codes and levels: in the analysed rows, or if it is imputed in the imputation's."""
        imputed = self.file.imputed.get(name)
        codes, found = factorize(self.column(name) if imputed is None else plain(imputed.completed))
        seen = None
        if imputed is not None:
            # The bias adjustment brings in class means, and so every donor's level.
            seen = imputed.step.in_classes & self.bias_adjust
            seen[imputed.now(np.arange(len(seen)))[self.rows]] = True
        codes, used = drop_unused(codes, len(found), seen)
        if used.sum() > MAX_PROPORTION_LEVELS:
            size = f"{name!r} has {used.sum():,} distinct values"
            raise too_large(size, MAX_PROPORTION_LEVELS, "Group them, or use se.quantile.")
        if imputed is None and self.file.imputed:
            self.check_origin(name, np.where(codes >= 0, codes, np.nan))
        if levels is None:
            return codes, found[used].rename(name)
        wanted, position = _match_levels(name, found[used], levels)
        return np.append(position, -1)[codes], wanted

    def indicators(self, name: Hashable, codes: Array, count: int) -> Measure:
        """A column for each level, from `coded`."""
        if name not in self.file.imputed:
            return Measure(spread(codes, count), known=_unless_all(codes >= 0))
        self.require_room(name, count, "Merge some of its levels.")
        known = _unless_all(self.analysed(name, codes) >= 0)
        measure = join_measures([self.follow(name, codes == level, known) for level in range(count)])
        measure.values.eliminate_zeros()
        return replace(measure, known=known)

    def analysed(self, name: Hashable, codes: Array) -> Array:
        """The codes from `coded`, in the analysed rows."""
        return self.file.imputed[name].now(codes)[self.rows] if name in self.file.imputed else codes


def require_memory(what: str, count: int, rows: int, way_out: str) -> None:
    """Raise if ``count`` numbers for each row are too many. Ten are always allowed."""
    if count > 10 and count * rows > MAX_ROW_OUTCOMES:
        cost = f"{what} on {rows:,} rows would take about {count * rows / 1e7:,.0f} GB"
        raise too_large(cost, f"{MAX_ROW_OUTCOMES / 1e7:.0f} GB", way_out)


def _without_bias_adjust(note: str) -> str:
    return note.replace("bias_adjust=True", "impute_multiple")


def _unless_all(mask: Array) -> Array | None:
    """The mask, or None if it has every row."""
    return None if mask.all() else mask


def _match_levels(name: Hashable, found: pd.Index, levels: Levels) -> tuple[pd.Index, Array]:
    """The user's levels, and the position among them of each level that was ``found``."""
    if not pd.api.types.is_list_like(levels) or isinstance(levels, set | dict):
        raise SurveyError(f"levels must be a list of the values of {name!r}, not {levels!r}.")
    require_short(levels, "levels", MAX_PROPORTION_LEVELS)
    wanted = pd.Index(list(levels), name=name, tupleize_cols=False)
    if wanted.has_duplicates or wanted.hasnans or len(wanted) > MAX_PROPORTION_LEVELS:
        raise SurveyError(
            f"levels must be at most {MAX_PROPORTION_LEVELS:,} distinct values, none of them missing."
        )
    place = {level: number for number, level in enumerate(wanted)}  # as in Python, 1 == 1.0 == True
    if lacking := [level for level in found if level not in place]:
        raise SurveyError(
            f"{name!r} also has the values {preview(lacking)}, which levels lacks. Add them, or leave their "
            "rows out with design.subset."
        )
    return wanted, np.array([place[level] for level in found], dtype=np.intp)

"""A model's variables: the values that a user sets them to, and how the model matrix changes with them."""

from collections.abc import Hashable, Mapping, Sequence
from itertools import product
from math import prod
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from pandas.api.types import is_list_like

from survey_ee._arrays import Array
from survey_ee._errors import SurveyError, nearest, preview
from survey_ee._limits import MAX_GROUP_LEVELS, MAX_JOINT_ESTIMATES, require_short
from survey_ee.data.frames import as_list, numbers
from survey_ee.data.groups import factorize
from survey_ee.formula.coded_factors import CodedFactor
from survey_ee.formula.coding import Coding
from survey_ee.formula.factors import FactorValues, require_by_row
from survey_ee.formula.term_names import find_name

Settings = str | Sequence[str] | Mapping[str, ArrayLike | None]  # as a user gives them
Values = dict[Hashable, list[Hashable]]  # the values to give each of some variables
Setting = dict[Hashable, Any]  # one value for each of them

_STEP = 1e-5  # of a central difference, relative to the variable's size
_DIVERGING = 1.05  # growth of a slope when its step shrinks tenfold; a smooth term's is below 1.0001
_FIRST_ROWS = 1000  # usually enough to tell a continuous variable, without counting all its values
_PROBES = 12  # rows in which a term of several variables is searched for a jump


def as_settings(variables: Settings | Mapping[str, object] | None) -> dict[Hashable, Any]:
    """What a user gave for each variable. None stands for all its levels."""
    return dict(variables.items()) if isinstance(variables, Mapping) else dict.fromkeys(as_list(variables))


def combinations(values: Values) -> list[Setting]:
    """Every combination of the variables' values. Without any variable, there is one."""
    return [dict(zip(values, one, strict=True)) for one in product(*values.values())]


def count_combinations(values: Values) -> int:
    return prod(map(len, values.values()))


class TermVariables:
    """The columns of ``table`` that the terms of ``coding`` read.

    Only the rows ``shown`` count as observations. ``purpose`` names the caller's task in error messages.
    """

    def __init__(self, coding: Coding, table: pd.DataFrame, shown: Array, purpose: str) -> None:
        self.coding, self.table, self._shown, self._purpose = coding, table, shown, purpose
        self._reads = {code: coded.factor.columns(table) for code, coded in coding.factors.items()}
        named = {":".join(coding.factors[code].name() for code in term): term for term in coding.terms}
        self._terms = {name: named.get(name, ()) for name in coding.term_columns}
        self.names = list(dict.fromkeys(name for term in self._terms for name in self.variables_of(term)))

    def variables_of(self, term: str) -> list[str]:
        return [name for code in self._terms[term] for name in self._reads[code]]

    def find(self, typed: str) -> str:
        """The name of the term or variable that a user has typed, in the model's spelling."""
        terms = self.coding.term_columns
        if (name := find_name(typed, terms)) not in terms and name not in self.names:
            raise SurveyError(f"The model has no term {typed!r}. {nearest(typed, [*terms, *self.names])}")
        return name

    def require(self, name: Hashable) -> None:
        if name not in self.names:
            raise SurveyError(f"{name!r} is not a variable of the model's terms. {nearest(name, self.names)}")
        used = (code for term in self.term_names(name) for code in self._terms[term])
        require_by_row((self.coding.factors[code].factor for code in used), self._purpose)

    def read_values(self, given: Mapping[Hashable, Any]) -> Values:
        """Check what `as_settings` gives, and list each variable's distinct values."""
        found = {}
        for name, values in given.items():
            self.require(name)
            if values is None:
                values = self.levels(name)
                if len(values) > MAX_GROUP_LEVELS and not self.is_discrete(name):
                    raise SurveyError(
                        f"{name!r} has {len(values):,} values. Choose some, as in "
                        f"{{{name!r}: [{preview(values[:2])}]}}."
                    )
            require_short(values, repr(name), MAX_JOINT_ESTIMATES)
            found[name] = list(dict.fromkeys(values)) if is_list_like(values) else [values]
            if not found[name]:
                raise SurveyError(f"No value is given for {name!r}. Give some, or None for all its levels.")
        return found

    def factors(self, name: Hashable) -> list[CodedFactor]:
        return [self.coding.factors[code] for code, reads in self._reads.items() if name in reads]

    def term_names(self, *names: Hashable) -> list[str]:
        """The terms that use any of ``names``."""
        return [term for term in self._terms if set(names) & set(self.variables_of(term))]

    def columns(self, *names: Hashable) -> Array:
        """The columns of the model matrix that depend on any of ``names``."""
        return np.array([j for term in self.term_names(*names) for j in self.coding.term_columns[term]], int)

    def partners(self, *names: Hashable) -> list[str]:
        """The other variables that share a term with ``names``."""
        others = (other for term in self.term_names(*names) for other in self.variables_of(term))
        return [other for other in dict.fromkeys(others) if other not in names]

    def matrix(
        self,
        values: Mapping[Hashable, object],
        length: int | None = None,
        given: Mapping[Any, object] | None = None,
    ) -> Array:
        """The `columns` of the variables in ``values``, with those values put in.

        With ``length``, there are that many rows, and their `partners` must be ``given``.
        """
        table = self.table.copy(deep=False) if length is None else pd.DataFrame(index=range(length))
        for name, value in [*values.items(), *(given or {}).items()]:
            if np.any(pd.isna(value)):
                raise SurveyError(f"The values of {name!r} must not be missing.")
            table[name] = value
        used = {code for term in self.term_names(*values) for code in self._terms[term]}
        evaluated = {
            code: coded.values(table) if code in used else _placeholder(coded, len(table))
            for code, coded in self.coding.factors.items()
        }
        matrix = self.coding.matrix(evaluated, length=len(table), wide=True)[:, self.columns(*values)]
        for code in used:
            if not evaluated[code].known.all() or not np.isfinite(evaluated[code].data).all():
                raise SurveyError(
                    f"{self.coding.factors[code].name()!r} is undefined at some values of "
                    f"{preview(values)} that {self._purpose} needs. Choose values in its range."
                )
        return matrix

    def at_constants(self, setting: Setting) -> Array:
        """`matrix` with the same values in every row. It has one row if that makes them all equal."""
        if not setting:
            return np.empty((1, 0))
        return self.matrix(setting, None if self.partners(*setting) else 1)

    def levels(self, name: Hashable) -> pd.Index:
        codes, levels = factorize(self.table[name].iloc[self._shown])
        return levels[np.flatnonzero(np.bincount(codes[codes >= 0]))]

    def is_discrete(self, name: Hashable) -> bool:
        """Whether a variable is not a number, has two values, or is a factor with a level for each value."""
        if self.table[name].dtype.kind not in "iuf":
            return True
        counts = {0, 1, 2, *(len(coded.levels) for coded in self.factors(name) if coded.levels is not None)}
        if self.table[name].iloc[self._shown[:_FIRST_ROWS]].nunique() > max(counts):
            return False
        return len(self.levels(name)) in counts

    def reference(self, name: Hashable, levels: pd.Index) -> int:
        """The position of the level that the formula takes as its reference; the first if it has none."""
        for coded in self.factors(name):
            if coded.levels is not None and coded.factor.columns(self.table) == [name]:
                codes = coded.values(pd.DataFrame({name: levels})).data
                if (unmarked := np.flatnonzero(~coded.contrasts[0][0][codes].any(axis=1))).size:
                    return int(unmarked[0])
        return 0

    def slope(self, name: Hashable, at: Setting) -> Array:
        """The derivative of the variable's `columns` in each row; one row for a plain linear term.

        It is taken with the variables in ``at``, which may include this one, at those values.
        """
        x = numbers(self.table[name], str(name))
        if self.term_names(name) == [name]:
            return np.ones((1, len(self.columns(name))))
        low, high, spread = np.nanmin(x), np.nanmax(x), np.nanstd(x)
        self._require_continuous(name, low, high)
        others = dict(at)
        if name in others:
            x = np.full(len(x), float(others.pop(name)))
            low, high = (low, high) if low <= x[0] <= high else (-np.inf, np.inf)
        if np.isnan(x).any():
            raise SurveyError(
                f"{name!r} has missing values that the formula fills, so they have no slope. Fill them in a "
                "column with design.assign, and use that."
            )
        step = _STEP * np.clip(np.abs(x), 1e-3 * spread, spread)

        def difference(step: Array) -> Array:
            # A spline is not defined beyond its outer knots, so the differences there are one-sided.
            below, above = np.maximum(x - step, low), np.minimum(x + step, high)
            rise = self.matrix({name: above}, given=others) - self.matrix({name: below}, given=others)
            return rise / (above - below)[:, None]

        slope = difference(step)
        if (np.abs(difference(step / 10)).sum(axis=0) > _DIVERGING * np.abs(slope).sum(axis=0)).any():
            raise SurveyError(
                f"The terms of {name!r} are infinitely steep in some rows, as a square root is at zero. "
                f"Compare values with predictive_margins({{{name!r}: [...]}}).contrasts()."
            )
        return slope

    def _require_continuous(self, name: Hashable, low: float, high: float) -> None:
        for coded in self.factors(name):
            others = self.table[[one for one in coded.factor.columns(self.table) if one != name]]
            probes = np.flatnonzero(~others.duplicated())[:_PROBES] if others.shape[1] else [0]
            if coded.levels is not None or any(self._jumps(coded, name, low, high, row) for row in probes):
                raise SurveyError(
                    f"{coded.name()!r} changes with {name!r} in steps, so it has no slope. Compare values "
                    f"with predictive_margins({{{name!r}: [...]}}).contrasts()."
                )

    def _jumps(self, coded: CodedFactor, name: Hashable, low: float, high: float, row: int) -> bool:
        """Whether the term is discontinuous: on ever finer grids, its largest step does not shrink."""
        table, heights = self.table.iloc[np.full(1001, row)].reset_index(drop=True), []
        for _ in range(3):
            grid = table[name] = np.linspace(low, high, len(table))
            changes = np.nan_to_num(np.abs(np.diff(coded.values(table).data, axis=0))).max(axis=1)
            steepest = int(changes.argmax())
            low, high = grid[steepest : steepest + 2]
            heights.append(changes[steepest])
        return bool(heights[-1] > 0.5 * heights[-2] > 0)


def _placeholder(coded: CodedFactor, length: int) -> FactorValues:
    """Zeros of the right shape, for a factor whose columns are not wanted."""
    if coded.levels is None:
        return FactorValues(np.zeros((length, coded.width)))
    return FactorValues(np.zeros(length, dtype=np.intp), coded.levels)

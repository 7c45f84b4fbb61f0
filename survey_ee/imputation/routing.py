"""Skip patterns in chained equations: who is asked each question, as the imputed answers change.

A filter is an earlier question whose answer decides whether a later one is asked.
"""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice

import numpy as np
import pandas as pd

from survey_ee._arrays import Array
from survey_ee.formula.conditions import rows_where

NOT_ASKED = -1  # in place of a donor
_MOST_TRIES = 20  # at drawing a filter that agrees with the questions after it


@dataclass(frozen=True)
class Condition:
    """The query that says who is asked a question.

    Attributes
    ----------
    objects, table : the caller's ``@`` variables in the query, and the columns in it, before imputation
    holds : a mask of the rows that meet it before imputation
    undecided : a mask of the rows in which that depends on an imputed value
    imputed : for each column that is imputed too, its position among the variables
    """

    query: str
    objects: Mapping[str, object]
    table: pd.DataFrame
    holds: Array
    undecided: Array
    imputed: Mapping[Hashable, int] = field(default_factory=dict)

    @property
    def possible(self) -> Array:
        """A mask of the rows that are asked, or may be."""
        return self.holds | self.undecided

    def take(self, rows: Array) -> "Condition":
        table = self.table.iloc[rows]
        return replace(self, table=table, holds=self.holds[rows], undecided=self.undecided[rows])

    def asked(self, origins: Mapping[Hashable, Array]) -> Array:
        """A mask of those asked, if each imputed column has the values of the rows ``origins``."""
        asked, rows = self.holds.copy(), np.flatnonzero(self.undecided)
        if rows.size:
            columns = {
                name: values.array.take(origins[name][rows] if name in origins else rows, allow_fill=True)
                for name, values in self.table.items()
            }
            asked[rows] = rows_where(self.query, pd.DataFrame(columns), self.objects, check=False)[0]
        return asked


class Routing:
    """The donors of each variable's missing values, and who is asked as a result.

    A row that is not asked keeps a donor, which counts only if a later draw of its filter has it asked.

    Attributes
    ----------
    order : the variables, from the fewest missing values, but each question straight after its last filter
    earlier : for each variable, its filters and their filters in turn
    followers : for each variable, the questions that depend on it, directly or not, in that order
    asked : for each question with a condition, a mask of rows
    """

    def __init__(
        self,
        conditions: Mapping[int, Condition],
        observed: Sequence[Array],
        missing: Sequence[Array],
        random: np.random.Generator,
    ) -> None:
        self.conditions, self.observed, self.missing, self.random = conditions, observed, missing, random
        self.order: list[int] = []
        self.earlier: dict[int, set[int]] = {}
        for number in np.argsort([len(rows) for rows in missing], kind="stable").tolist():
            self._place(number)
        self.followers = {v: [k for k in self.order if v in self.earlier[k]] for v in self.order}
        self.donors = [
            random.choice(known, len(rows)) if known.size else rows
            for known, rows in zip(observed, missing, strict=True)
        ]
        self.asked: dict[int, Array] = {}
        self._start_consistent()

    def _named_by(self, number: int) -> set[int]:
        """The imputed variables that a question's condition names."""
        return set(self.conditions[number].imputed.values()) if number in self.conditions else set()

    def _place(self, number: int) -> None:
        """Add a variable to ``order`` if its filters are there, and then the questions that it filters."""
        direct = self._named_by(number)
        if number not in self.earlier and direct <= self.earlier.keys():
            self.earlier[number] = direct.union(*(self.earlier[v] for v in direct))
            self.order.append(number)
            for later in self.conditions:
                if number in self._named_by(later):
                    self._place(later)

    def donors_if_asked(self, number: int) -> Array:
        """The donors of a variable's missing values, or `NOT_ASKED`."""
        if number not in self.asked:
            return self.donors[number]
        return np.where(self.asked[number][self.missing[number]], self.donors[number], NOT_ASKED)

    def _ask(self, questions: Sequence[int]) -> None:
        """Work out again who is asked these questions, from the latest donors of their filters."""
        for question in questions:
            condition, origins = self.conditions[question], {}
            for name, number in condition.imputed.items():
                origins[name] = np.arange(len(condition.holds))
                origins[name][self.missing[number]] = self.donors_if_asked(number)
            self.asked[question] = condition.asked(origins)

    def _start_consistent(self) -> None:
        """Redraw the starting filters of rows that answered a question, from other rows that answered it."""
        questions = [number for number in self.order if number in self.conditions]
        for _ in range(_MOST_TRIES):
            self._ask(questions)
            wrong = {k: self.observed[k][~self.asked[k][self.observed[k]]] for k in questions}
            if not any(rows.size for rows in wrong.values()):
                return
            for question, rows in wrong.items():
                for number in sorted(self.earlier[question]):
                    pool = np.intersect1d(self.observed[number], self.observed[question])
                    again = np.isin(self.missing[number], rows)
                    if pool.size:
                        self.donors[number][again] = self.random.choice(pool, again.sum())
        self._ask(questions)

    def _assign(self, number: int, donors: Array) -> Array:
        """Give a variable these donors. Returns who is then asked, as its followers by its missing rows."""
        self.donors[number] = donors
        self._ask(self.followers[number])
        return np.array([self.asked[k][self.missing[number]] for k in self.followers[number]])

    def accept(self, number: int, draws: Iterator[Array]) -> None:
        """Give a variable new donors, from ``draws`` that ignore the questions after it.

        A row that answered such a question must be asked it, so it draws until it is. That alone would make
        being asked too common, because having no answer is evidence of not being asked. So if a share r of
        those who are drawn as asked have an answer, a row without one that is drawn as asked draws again with
        chance r.
        """
        rows, followers = self.missing[number], self.followers[number]
        answered = np.array([np.isin(rows, self.observed[k]) for k in followers])
        if not answered.any():
            self._assign(number, next(draws))
            return
        required = answered & np.array([self.asked[k][rows] for k in followers])
        silent = ~answered.any(axis=0)
        donors, pending, rate = self.donors[number].copy(), np.ones(len(rows), dtype=bool), None
        for drawn in islice(draws, _MOST_TRIES):
            asked = self._assign(number, drawn)
            rate = rate or (~silent).sum() / max(asked.any(axis=0).sum(), 1)  # r, from the first draw
            agrees = ~(required & ~asked).any(axis=0)
            donors[pending & agrees] = drawn[pending & agrees]
            pending &= ~agrees | (silent & asked.any(axis=0) & (self.random.random(len(rows)) < rate))
            if not pending.any():
                break
        self._assign(number, donors)

"""Chained equations on arrays: each incomplete variable is drawn in turn, given all the others.

An imputed value is always some observed row's, so a draw is the position of that row, the donor.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from joblib import Parallel, delayed

from survey_ee._arrays import Array, Rows, consecutive_slices, representatives
from survey_ee._errors import SurveyError
from survey_ee._progress import with_progress
from survey_ee.imputation.conditionals import Conditional, Kind, Numeric, Predictors
from survey_ee.imputation.diagnostics import TracedVariable
from survey_ee.imputation.logistic import Nominal, Ordinal
from survey_ee.imputation.posterior import run_starts
from survey_ee.imputation.routing import NOT_ASKED, Condition, Routing

_MODELS: dict[Kind, type[Conditional]] = {
    "numeric": Numeric,
    "binary": Nominal,
    "ordinal": Ordinal,
    "nominal": Nominal,
}
# A logistic model's curvature is most of the work, and changes little from one round to the next. It is
# found again this often, counting back from the last round, whose draws are the ones that are kept.
_REFRESH = 3


@dataclass(frozen=True)
class Variable:
    """A variable to impute, in the rows that are imputed together.

    Attributes
    ----------
    values : standardized numbers, or codes from 0 with every level observed; arbitrary where missing
    observed, missing : the positions of the values to learn from, and of those to draw
    condition : who is asked, if not everyone is
    """

    kind: Kind
    values: Array
    observed: Array
    missing: Array
    condition: Condition | None = None

    @property
    def n_contrasts(self) -> int:
        return 1 if self.kind == "numeric" else int(self.values[self.observed].max(initial=0))

    @property
    def width(self) -> int:
        """The number of columns that the variable has as a predictor."""
        return self.n_contrasts + (self.condition is not None)

    @property
    def is_constant(self) -> bool:
        return not (self.observed.size and np.ptp(self.values[self.observed]))

    def columns(self, values: Array) -> Array:
        """``values`` as a predictor, a row for each column. Indicators are centred."""
        if self.kind == "numeric":
            return values[None]
        shares = np.bincount(self.values[self.observed])[1:, None] / len(self.observed)
        return (values == np.arange(1, len(shares) + 1)[:, None]) - shares


def with_skips(columns: Array, asked: Array) -> Array:
    """A predictor's columns with zeros for those who were not ``asked``, and an indicator of being asked."""
    return np.vstack([np.where(asked, columns, 0.0), asked - 0.5])


@dataclass(frozen=True)
class PredictorTerm:
    """The products of the ``fixed`` columns with those of some ``variables``, given by position.

    A term is worked out again when one of its variables changes, and is left out of their own models.
    """

    fixed: Array
    variables: tuple[int, ...] = ()


@dataclass(frozen=True)
class ChainedEquations:
    """The chained equations of rows that are sorted by stratum and PSU.

    Attributes
    ----------
    terms : the predictors, of which the first is a column of ones
    group : each row's innermost group with a random intercept
    parents : how those groups nest, as in `Prior`
    """

    variables: list[Variable]
    terms: list[PredictorTerm]
    group: Array
    parents: tuple[Array, ...]

    @property
    def widths(self) -> list[int]:
        """The number of columns in each term."""
        return [
            len(term.fixed) * int(np.prod([self.variables[v].width for v in term.variables]))
            for term in self.terms
        ]

    def group_level(self, variable: Variable) -> tuple[Array, int] | None:
        """For a group-level variable, such as a school's size: each row's group, and its depth from 1.

        A variable is group-level if its observed values never differ within a group, and do differ between
        the groups that have several. Any other variable gives None.
        """
        values, group, found = variable.values[variable.observed], self.group, None
        for depth, parents in enumerate(self.parents, 1):
            together = np.diff(group[variable.observed]) == 0
            if np.diff(values)[together].any():
                break
            if np.diff(values[1:][together]).any():
                found = group, depth
            group = parents[group]
        return found

    def lacks_whole_groups(self, variable: Variable) -> bool:
        """Whether most missing values are in groups of several rows that have no observed value."""
        empty = np.bincount(self.group) > 1
        empty[self.group[variable.observed]] = False
        return 2 * empty[self.group[variable.missing]].sum() > len(variable.missing)


def nest(levels: list[Array], count: int) -> tuple[Array, tuple[Array, ...]]:
    """``group`` and ``parents`` for ``count`` sorted rows, from their codes at each level, innermost first.

    A level gets no intercepts if it has one group, or the same groups as the rows or the level within it.
    """
    kept, size = [], count
    for codes in levels:
        renumbered = np.cumsum(np.diff(codes, prepend=codes[0]) != 0)
        if 1 < renumbered[-1] + 1 < size:
            kept.append(renumbered)
            size = renumbered[-1] + 1
    kept.append(np.zeros(count, dtype=np.intp))
    return kept[0], tuple(outer[representatives(codes, codes[-1] + 1)] for codes, outer in pairwise(kept))


@dataclass(frozen=True)
class Draws:
    """One imputation. For each variable, the donors of its missing values, and `TracedVariable.trace`."""

    donors: list[Array]
    traces: list[Array]


@dataclass(frozen=True)
class ImputationTask:
    """All that a worker needs for one imputation.

    Attributes
    ----------
    parts : for each group that is imputed separately, its rows in the file and its equations
    missing, traced : for each variable, the file's rows to fill, and what to record in each round
    """

    parts: list[tuple[Array, ChainedEquations]]
    missing: list[Array]
    traced: list[TracedVariable]

    def run(self, iterations: int, seed: np.random.SeedSequence) -> Draws:
        random = np.random.default_rng(seed)
        donors = [np.empty((iterations, len(rows)), dtype=np.int32) for rows in self.missing]
        for rows, equations in self.parts:
            for number, history in enumerate(_Sampler(equations, random).run(iterations)):
                places = np.searchsorted(self.missing[number], rows[equations.variables[number].missing])
                donors[number][:, places] = np.where(history == NOT_ASKED, NOT_ASKED, rows[history])
        traces = [variable.trace(history) for variable, history in zip(self.traced, donors, strict=True)]
        return Draws([history[-1].copy() for history in donors], traces)


def run_imputations(
    tasks: Iterable[ImputationTask], m: int, iterations: int, entropy: int, n_jobs: int | None
) -> list[Draws]:
    """Run ``m`` tasks. Each has a separate seed, so its values depend on neither ``m`` nor ``n_jobs``."""
    seeds = np.random.SeedSequence(entropy).spawn(m)
    runs = Parallel(n_jobs, return_as="generator")(
        delayed(ImputationTask.run)(task, iterations, seed) for task, seed in zip(tasks, seeds, strict=True)
    )
    return list(with_progress(runs, "imputations", m))


class _Sampler:
    """The state of one imputation. It starts from observed values drawn at random.

    Attributes
    ----------
    values : of each variable, with the latest draws in its missing rows
    x : the columns of all the terms, a row for each, from those values
    spans : each term's rows of ``x``
    imputers : by position, for the variables that need a model, in the order of drawing
    """

    def __init__(self, equations: ChainedEquations, random: np.random.Generator) -> None:
        self.equations, self.random, variables = equations, random, equations.variables
        conditions = {number: one.condition for number, one in enumerate(variables) if one.condition}
        observed, missing = [one.observed for one in variables], [one.missing for one in variables]
        self.routing = Routing(conditions, observed, missing, random)
        self.values = [one.values.copy() for one in variables]
        for values, rows, donors in zip(self.values, missing, self.routing.donors, strict=True):
            values[rows] = values[donors]
        self.spans = consecutive_slices(equations.widths)
        self.x = np.concatenate([self._columns(term, slice(None)) for term in equations.terms])
        self.imputers = {
            number: self._imputer(number)
            for number in self.routing.order
            if missing[number].size and not variables[number].is_constant
        }

    def _imputer(self, number: int) -> "_ByRow | _ByGroup":
        """What draws a variable, from the terms that do not change with it."""
        equations, variable = self.equations, self.equations.variables[number]
        is_predictor = [not self._changes_with(term, number) for term in equations.terms]
        columns = np.flatnonzero(np.repeat(is_predictor, equations.widths))
        if (level := equations.group_level(variable)) is None:
            return _ByRow(equations, variable, columns)
        return _ByGroup(equations, variable, columns, *level)

    def _changes_with(self, term: PredictorTerm, number: int) -> bool:
        """Whether a term has a variable, or a question that is asked depending on that variable."""
        return not {number, *self.routing.followers[number]}.isdisjoint(term.variables)

    def _columns(self, term: PredictorTerm, rows: Rows) -> Array:
        """A term's columns in some rows, from the latest values."""
        product = term.fixed[:, rows]
        for number in term.variables:
            columns = self.equations.variables[number].columns(self.values[number][rows])
            if number in self.routing.asked:
                columns = with_skips(columns, self.routing.asked[number][rows])
            product = (product[:, None] * columns).reshape(-1, product.shape[1])
        return product

    def run(self, iterations: int) -> list[Array]:
        """For each variable, rounds by missing values: the donor's row after that round, or `NOT_ASKED`."""
        variables = self.equations.variables
        history = [np.empty((iterations, len(one.missing)), dtype=np.int32) for one in variables]
        for round_ in range(iterations):
            for number in self.imputers:
                self._draw(number, afresh=(iterations - 1 - round_) % _REFRESH == 0)
            for number, donors in enumerate(history):
                donors[round_] = self.routing.donors_if_asked(number)
        for one, donors in zip(variables, history, strict=True):
            if one.condition and not one.observed.size and (donors != NOT_ASKED).any():
                raise SurveyError(
                    f"Some rows meet {one.condition.query!r} once it is imputed, but their by= group has no "
                    "observed answer to impute from. Use coarser groups in by."
                )
        return history

    def _draw(self, number: int, afresh: bool) -> None:
        """Draw a variable's missing values again, and update the terms that change with them."""
        variable = self.equations.variables[number]
        self.routing.accept(number, self.imputers[number].draws(self.x, self.random, afresh))
        self.values[number][variable.missing] = variable.values[self.routing.donors[number]]
        for term, span in zip(self.equations.terms, self.spans, strict=True):
            if self._changes_with(term, number):
                self.x[span, variable.missing] = self._columns(term, variable.missing)


def _group_means(x: Array, columns: Array, group: Array) -> Array:
    return np.add.reduceat(x, run_starts(group), axis=1)[columns] / np.bincount(group)


class _ByRow:
    """Draws a donor for each missing value, from some ``columns`` of the predictors.

    Where whole groups lack the variable, the groups' mean predictors enter too. The slopes come mostly from
    differences within groups, and so say little of a group's level.
    """

    def __init__(self, equations: ChainedEquations, variable: Variable, columns: Array) -> None:
        self.variable, self.columns, self.group = variable, columns, equations.group
        self.with_means = equations.lacks_whole_groups(variable)
        width = 2 * len(columns) - 1 if self.with_means else len(columns)
        self.model = _MODELS[variable.kind](variable.values[variable.observed], width, equations.parents)

    def _predictors(self, x: Array, rows: Array, means: Array | None) -> Predictors:
        taken, group = np.empty((len(self.columns), len(rows))), self.group[rows]
        for column, out in zip(self.columns, taken, strict=True):
            x[column].take(rows, out=out, mode="clip")  # "clip" only spares numpy a buffer
        return Predictors(taken if means is None else np.vstack([taken, means[:, group]]), group)

    def draws(self, x: Array, random: np.random.Generator, afresh: bool) -> Iterator[Array]:
        """As `Conditional.draws`, but each donor is a position among all the rows."""
        one = self.variable
        means = _group_means(x, self.columns[1:], self.group) if self.with_means else None
        observed, missing = (self._predictors(x, rows, means) for rows in (one.observed, one.missing))
        for donors in self.model.draws(observed, missing, random, afresh):
            yield one.observed[donors]


class _ByGroup:
    """Draws one donor for each group that has no value, from the groups' mean predictors.

    A group that has a value is the donor of its own missing values.
    """

    def __init__(
        self, equations: ChainedEquations, variable: Variable, columns: Array, group: Array, depth: int
    ) -> None:
        self.columns, self.group, self.recipients = columns, group, group[variable.missing]
        self.outer = equations.parents[depth - 1]
        self.donor = np.full(len(self.outer), -1)
        self.donor[group[variable.observed]] = variable.observed
        self.known = self.donor >= 0
        values = variable.values[self.donor[self.known]]
        self.model = _MODELS[variable.kind](values, len(columns), equations.parents[depth:])

    def draws(self, x: Array, random: np.random.Generator, afresh: bool) -> Iterator[Array]:
        known = self.known
        if known.all():
            yield self.donor[self.recipients]
            return
        means = _group_means(x, self.columns, self.group)
        observed, missing = (Predictors(means[:, part], self.outer[part]) for part in (known, ~known))
        for donors in self.model.draws(observed, missing, random, afresh):
            self.donor[~known] = self.donor[known][donors]
            yield self.donor[self.recipients]

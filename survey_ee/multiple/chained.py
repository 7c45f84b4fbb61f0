"""Chained equations on arrays: each incomplete variable is drawn in turn, given all the others."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from survey_ee._arrays import Array, representatives
from survey_ee.multiple.conditionals import MODELS, Kind, Rows

# A logistic model's curvature is most of the work, and changes little from one round to the next. It is
# found again this often, counting back from the last round, whose draws are the ones that are kept.
REFRESH = 3


@dataclass(frozen=True)
class Variable:
    """A variable of the chain, in the rows that are imputed together.

    Attributes
    ----------
    values : standardized numbers, or codes from 0 with every level observed; arbitrary in the gaps
    observed, missing : the positions of its values and of its gaps
    """

    kind: Kind
    values: Array
    observed: Array
    missing: Array

    @property
    def width(self) -> int:
        """Its number of columns as a predictor."""
        return 1 if self.kind == "numeric" else int(self.values[self.observed].max())

    @property
    def is_constant(self) -> bool:
        return not np.ptp(self.values[self.observed])

    def columns(self, values: Array) -> Array:
        """``values`` as a predictor, a row for each column. Indicators are centred."""
        if self.kind == "numeric":
            return values[None]
        shares = np.bincount(self.values[self.observed])[1:, None] / len(self.observed)
        return (values == np.arange(1, len(shares) + 1)[:, None]) - shares


@dataclass(frozen=True)
class Term:
    """The products of the ``fixed`` columns with those of some ``variables``, given by position.

    A term is worked out again when one of its variables changes, and is left out of their own models.
    """

    fixed: Array
    variables: tuple[int, ...] = ()


@dataclass(frozen=True)
class Equations:
    """The chained equations of rows that are sorted by stratum and PSU.

    Attributes
    ----------
    terms : the predictors, of which the first is a column of ones
    group : each row's innermost group with a random intercept
    parents : how those groups nest, as in `Prior`
    """

    variables: list[Variable]
    terms: list[Term]
    group: Array
    parents: tuple[Array, ...]

    @property
    def widths(self) -> list[int]:
        return [
            len(term.fixed) * int(np.prod([self.variables[v].width for v in term.variables]))
            for term in self.terms
        ]

    def run(self, iterations: int, random: np.random.Generator) -> list[Array]:
        """For each variable, rounds by gaps: the row whose observed value fills the gap after that round."""
        chain = _Chain(self, random)
        history = [np.tile(donors.astype(np.int32), (iterations, 1)) for donors in chain.donors]
        for round_ in range(iterations):
            for number in chain.models:
                chain.visit(number, afresh=(iterations - 1 - round_) % REFRESH == 0)
                history[number][round_] = chain.donors[number]
        return history


class _Chain:
    """The state of one imputation. It starts from observed values drawn at random."""

    def __init__(self, equations: Equations, random: np.random.Generator) -> None:
        self.equations, self.random, variables = equations, random, equations.variables
        self.donors = [random.choice(one.observed, len(one.missing)) for one in variables]
        self.values = [one.values.copy() for one in variables]
        for one, values, donors in zip(variables, self.values, self.donors, strict=True):
            values[one.missing] = values[donors]
        ends = np.cumsum(equations.widths)
        self.spans = [slice(end - width, end) for end, width in zip(ends, equations.widths, strict=True)]
        self.x = np.concatenate(
            [self._columns(term, np.arange(len(equations.group))) for term in equations.terms]
        )
        self.predictors, self.models = {}, {}
        for number in np.argsort([len(one.missing) for one in variables], kind="stable"):
            one = variables[number]
            if one.missing.size and not one.is_constant:
                others = np.repeat(
                    [number not in term.variables for term in equations.terms], equations.widths
                )
                self.predictors[number] = np.flatnonzero(others)
                self.models[number] = MODELS[one.kind](
                    one.values[one.observed], others.sum(), equations.parents
                )

    def _columns(self, term: Term, rows: Array) -> Array:
        product = term.fixed[:, rows]
        for number in term.variables:
            columns = self.equations.variables[number].columns(self.values[number][rows])
            product = (product[:, None] * columns).reshape(-1, len(rows))
        return product

    def _rows(self, columns: Array, rows: Array) -> Rows:
        x = np.empty((len(columns), len(rows)))
        for column, out in zip(columns, x, strict=True):
            self.x[column].take(rows, out=out, mode="clip")  # "clip" only spares numpy a buffer
        return Rows(x, self.equations.group[rows])

    def visit(self, number: int, afresh: bool) -> None:
        one, columns = self.equations.variables[number], self.predictors[number]
        observed, missing = self._rows(columns, one.observed), self._rows(columns, one.missing)
        self.donors[number] = one.observed[self.models[number].impute(observed, missing, self.random, afresh)]
        self.values[number][one.missing] = one.values[self.donors[number]]
        for term, span in zip(self.equations.terms, self.spans, strict=True):
            if number in term.variables:
                self.x[span, one.missing] = self._columns(term, one.missing)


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

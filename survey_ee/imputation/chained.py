"""The description of chained equations: their variables, predictor terms and nested groups, as arrays."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from survey_ee._arrays import Array, representatives
from survey_ee.imputation.conditionals import Kind
from survey_ee.imputation.routing import Filter


@dataclass(frozen=True)
class Variable:
    """A variable to impute, in the rows that are imputed together.

    Attributes
    ----------
    values : standardized numbers, or codes from 0 with every level observed; arbitrary where missing
    observed, missing : the positions of the values to learn from, and of those to draw
    filter : who is asked, if not everyone is
    """

    kind: Kind
    values: Array
    observed: Array
    missing: Array
    filter: Filter | None = None

    @property
    def n_contrasts(self) -> int:
        return 1 if self.kind == "numeric" else int(self.values[self.observed].max(initial=0))

    @property
    def width(self) -> int:
        """The number of columns that the variable has as a predictor."""
        return self.n_contrasts + (self.filter is not None)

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

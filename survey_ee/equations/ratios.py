"""Totals, ratios of totals and smooth functions of those, for many domains at once."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from survey_ee._arrays import Array, Matrix, divide, index_type
from survey_ee._tolerances import SUBTRACTION_ERROR
from survey_ee.equations.statistic import RowSums, Statistic
from survey_ee.steps.base import Adjoint
from survey_ee.steps.influence import Influence


class FunctionOfSums(Statistic):
    """A smooth function of the weighted column sums of sparse ``terms``, rows by sums.

    Attributes
    ----------
    slopes : by imputed outcome, the derivative of ``terms`` with respect to the row's value
    derivative : sparse, sums by estimates
    members : sparse indicator of the rows in each group of estimates
    group : of each estimate
    """

    terms: Matrix
    slopes: dict[int, Matrix]
    derivative: Matrix
    members: Matrix
    group: Array

    def finish(self, sums: Array) -> Array:
        """The estimates from the sums, with one row of each for a set of weights."""
        raise NotImplementedError

    def linearize(self) -> Adjoint:
        derivative, weights = self.derivative, self.weights
        slopes = {key: Influence.of(slope @ derivative, weights) for key, slope in self.slopes.items()}
        return Adjoint(Influence.of(self.terms @ derivative), slopes)

    def row_sums(self, one_step: bool) -> RowSums:
        slopes = {key: slope.__getitem__ for key, slope in self.slopes.items()}
        width = max(self.terms.nnz // len(self.weights), 1)
        return RowSums(self.terms.__getitem__, width, slopes, self.finish)

    def srs_variance(self) -> Array:
        g = self.terms @ self.derivative
        size = (self.members.T @ self.weights)[self.group]
        count = (self.members.T @ (self.weights != 0))[self.group]
        return divide(size * (g.multiply(g).T @ self.weights) - (g.T @ self.weights) ** 2, count - 1, np.nan)


def _sparse_hstack(left: Matrix, right: Matrix) -> Matrix:
    """``hstack`` as a sum, which takes a third of the time and leaves out the zeros."""
    left, right = sparse.csr_array(left), sparse.csr_array(right)
    shape = left.shape[0], left.shape[1] + right.shape[1]
    first = sparse.csr_array((left.data, left.indices, left.indptr), shape)
    moved = np.add(right.indices, left.shape[1], dtype=index_type(shape[1]))
    return first + sparse.csr_array((right.data, moved, right.indptr), shape)


@dataclass
class Ratios(FunctionOfSums):
    """Each estimate is ``sum(w top) / sum(w bottom)``, or ``sum(w top) / known``.

    Attributes
    ----------
    top : sparse, rows by estimates
    bottom : sparse, rows by groups; None when the denominator is ``known``
    slopes : the derivatives of ``[top, bottom]``
    """

    weights: Array
    top: Matrix
    members: Matrix
    group: Array
    bottom: Matrix | None
    known: Array
    slopes: dict[int, Matrix]

    def __post_init__(self) -> None:
        self.terms = self.top if self.bottom is None else _sparse_hstack(self.top, self.bottom)
        self._sums = self.terms.T @ self.weights
        self.value = self.finish(self._sums[None])[0]

    def _denominators(self, sums: Array) -> Array:
        return self.known if self.bottom is None else sums[..., len(self.group) + self.group]

    def finish(self, sums: Array) -> Array:
        bottom = self._denominators(sums)
        least = SUBTRACTION_ERROR * np.abs(self._denominators(self._sums))
        bottom = np.where(np.abs(bottom) > least, bottom, 0.0)
        return divide(sums[:, : len(self.group)], bottom, np.nan)

    @cached_property
    def derivative(self) -> Matrix:
        count, inverse = len(self.group), divide(1.0, self._denominators(self._sums))
        columns = np.arange(count)
        if self.bottom is None:
            return sparse.csr_array((inverse, (columns, columns)))
        entries = np.concatenate([inverse, -inverse * np.nan_to_num(self.value)])
        places = np.concatenate([columns, count + self.group]), np.tile(columns, 2)
        return sparse.csr_array((entries, places), shape=(len(self._sums), count))

    def selected(self, which: Array) -> "Ratios":
        """The estimates at the positions ``which``, without the other estimates' sums."""
        groups, group = np.unique(self.group[which], return_inverse=True)
        if self.bottom is None:
            bottom, known, columns = None, self.known[which], which
        else:
            bottom, known = self.bottom[:, groups], np.ones(len(which))
            columns = np.append(which, len(self.value) + groups)
        slopes = {key: slope[:, columns] for key, slope in self.slopes.items()}
        return Ratios(self.weights, self.top[:, which], self.members[:, groups], group, bottom, known, slopes)


class FunctionOfRatios(FunctionOfSums):
    """A smooth ``function`` of some ratios, which takes a row of them for each set of weights.

    ``derivative`` is ratios by estimates. By default ``members`` are those of the ratios, and each group has
    equally many consecutive estimates.
    """

    def __init__(
        self,
        ratios: Ratios,
        function: Callable[[Array], Array],
        derivative: Matrix,
        members: Matrix | None = None,
        group: Array | None = None,
    ) -> None:
        self.ratios, self.function = ratios, function
        self.weights, self.terms, self.slopes = ratios.weights, ratios.terms, ratios.slopes
        self.value, self.derivative = function(ratios.value[None])[0], ratios.derivative @ derivative
        self.members = ratios.members if members is None else members
        count = self.members.shape[1]
        self.group = np.repeat(np.arange(count), len(self.value) // count) if group is None else group

    def finish(self, sums: Array) -> Array:
        return self.function(self.ratios.finish(sums))

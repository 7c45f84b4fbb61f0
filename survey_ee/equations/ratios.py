"""Totals, and ratios of totals, for many domains at once."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from survey_ee._arrays import Array, Matrix, divide
from survey_ee.equations.statistic import RowSums, Statistic
from survey_ee.steps.base import Adjoint
from survey_ee.steps.influence import Influence


@dataclass
class Ratios(Statistic):
    """Each estimate is ``sum(w top) / sum(w bottom)``, or ``sum(w top) / known``.

    Attributes
    ----------
    top : sparse, rows by estimates
    members : sparse indicator of the rows in each group of estimates
    group : of each estimate
    bottom : sparse, rows by groups; None when the denominator is ``known``
    slopes : by imputed outcome, the derivative of ``[top, bottom]`` with respect to the row's value
    """

    weights: Array
    top: Matrix
    members: Matrix
    group: Array
    bottom: Matrix | None
    known: Array
    slopes: dict[int, Matrix]

    def __post_init__(self) -> None:
        self._terms = (
            self.top if self.bottom is None else sparse.hstack([self.top, self.bottom], format="csr")
        )
        self._sums = self._terms.T @ self.weights
        self.value = self._finish(self._sums[None])[0]

    def _denominators(self, sums: Array) -> Array:
        return self.known if self.bottom is None else sums[..., len(self.group) + self.group]

    def _finish(self, sums: Array) -> Array:
        bottom = self._denominators(sums)
        # A sum found by subtraction is not exactly zero when its whole domain leaves.
        bottom = np.where(np.abs(bottom) > 1e-11 * np.abs(self._denominators(self._sums)), bottom, 0.0)
        return divide(sums[:, : len(self.group)], bottom, np.nan)

    @cached_property
    def _gradient(self) -> Matrix:
        """Of the estimates with respect to the sums."""
        count, inverse = len(self.group), divide(1.0, self._denominators(self._sums))
        columns = np.arange(count)
        if self.bottom is None:
            return sparse.csr_array((inverse, (columns, columns)))
        entries = np.concatenate([inverse, -inverse * np.nan_to_num(self.value)])
        places = np.concatenate([columns, count + self.group]), np.tile(columns, 2)
        return sparse.csr_array((entries, places), shape=(len(self._sums), count))

    def linearize(self) -> Adjoint:
        slopes = {
            key: Influence.of(slope @ self._gradient, self.weights) for key, slope in self.slopes.items()
        }
        return Adjoint(Influence.of(self._terms @ self._gradient), slopes)

    def row_sums(self, one_step: bool) -> RowSums:
        slopes = {key: slope.__getitem__ for key, slope in self.slopes.items()}
        return RowSums(
            self._terms.__getitem__, max(self._terms.nnz // len(self.weights), 1), slopes, self._finish
        )

    def srs_variance(self) -> Array:
        g = self._terms @ self._gradient
        size = (self.members.T @ self.weights)[self.group]
        count = (self.members.T @ (self.weights != 0))[self.group]
        return divide(size * (g.multiply(g).T @ self.weights) - (g.T @ self.weights) ** 2, count - 1, np.nan)

"""Curves without a model: Kaplan and Meier's of survival, and Aalen and Johansen's of cumulative incidence.

A row's derivative of a curve changes form only when the row enters and when it leaves. So the derivatives are
held as a sparse matrix of increments, whose running sums over time give the rows-by-times matrix.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from survey_ee._arrays import Array, Matrix, dense, divide, spread
from survey_ee._tolerances import ARITHMETIC_ERROR
from survey_ee.equations.statistic import Statistic
from survey_ee.equations.survival.risk_sets import Intervals, RiskSets
from survey_ee.steps.base import Adjoint, Block
from survey_ee.steps.influence import ColumnMap, Influence


@dataclass(eq=False)
class RunningSums(ColumnMap):
    """The map from increments to derivatives, with a column for each estimate.

    A matrix of increments has a few columns for each estimate, one for each running sum. For estimate j the
    sums run from estimate ``first[j]``, the first of its domain, and are combined with ``factors[j]``.
    """

    first: Array
    factors: Array

    def __post_init__(self) -> None:
        count = len(self.first)
        self.shape = self.factors.size, count
        self._so_far = Intervals(self.first, np.arange(count) + 1, count)

    def __rmatmul__(self, matrix: Matrix) -> Array:
        increments, width = dense(matrix).T, self.factors.shape[1]
        total = np.zeros((increments.shape[1], len(self.first)))
        for k, factor in enumerate(self.factors.T):
            total += self._so_far.within(increments[k::width]).T * factor
        return total

    def __matmul__(self, matrix: Array) -> Array:
        parts = [self._so_far.covering(matrix, factor) for factor in self.factors.T]
        return np.stack(parts, axis=1).reshape(self.shape[0], -1)

    def diagonal(self, a: Matrix, weights: Array, b: Matrix) -> Array:
        if a is b:
            return self._squares(a, weights)
        a, b = sparse.csr_array(a), sparse.csr_array(b)
        return (self._squares(a + b, weights) - self._squares(a - b, weights)) / 4

    def _squares(self, increments: Matrix, weights: Array) -> Array:
        """The weighted sum of squares of each column, from sparse increments, without forming a column.

        A row's running sums change only at its own entries, and so do their squares and products.
        """
        entries, (count, width) = sparse.coo_array(increments), self.factors.shape
        places = entries.row.astype(np.int64) * count + entries.col // width
        keys, cell = np.unique(places, return_inverse=True)
        row, pair = np.divmod(keys, count)
        steps = np.bincount(width * cell + entries.col % width, entries.data, width * len(keys))
        begins = np.searchsorted(keys, row * count + self.first[pair])
        sums = Intervals(begins, np.arange(len(keys)) + 1, len(keys)).within(steps.reshape(-1, width))
        ends = np.searchsorted(self.first, self.first[pair], side="right")
        ends[:-1] = np.where(begins[1:] == begins[:-1], pair[1:], ends[:-1])
        held = Intervals(pair, ends, count, pair == self.first[pair])
        j, k = np.triu_indices(width)
        products = held.covering(sums[:, j] * sums[:, k], weights[row])
        return (products * self.factors[:, j] * self.factors[:, k]) @ np.where(j == k, 1.0, 2.0)


def _running_products(intervals: Intervals, factors: Array) -> Array:
    """The product of the ``factors`` in each interval."""
    with np.errstate(divide="ignore"):
        products = np.exp(intervals.within(np.log(np.abs(factors))))
    if (factors < 0).any():  # only with negative weights
        products *= (-1) ** intervals.within(1.0 * (factors < 0))
    return products


class CohortStatistic(Statistic):
    """A curve at pairs of a domain and a time, sorted by both. The domains are the risk sets' strata."""

    def __init__(self, weights: Array, risk_sets: RiskSets, domains: Array, times: Array) -> None:
        self.weights, self.risk_sets, self.domains, self.times = weights, risk_sets, domains, times
        self._history = risk_sets.history(domains, times)
        self._deaths, self._survivors = self._deaths_and_survivors(weights)
        self.value = self._under(weights)

    def _deaths_and_survivors(self, weights: Array) -> tuple[Array, Array]:
        """In each risk set, the weight of the rows that have an event and of those that do not."""
        return self.risk_sets.events @ weights, self.risk_sets.surviving.covering(weights)

    def _under(self, weights: Array) -> Array:
        """The estimates under some weights, which may have a column for each replicate."""
        raise NotImplementedError

    def replicate(self, block: Block, one_step: bool) -> Array:
        sets, weights = self.risk_sets, block.weights
        present = spread(sets.stratum, sets.n_strata).T @ weights != 0
        return np.where(present[self.domains], self._under(weights), np.nan).T

    @cached_property
    def _greenwood(self) -> Array:
        """The derivative of each factor's logarithm with respect to the weight of a row that survives it."""
        return divide(self._deaths, self._survivors * (self._deaths + self._survivors))

    def _sums_with(self, *factors: Array) -> RunningSums:
        return RunningSums(np.searchsorted(self.domains, self.domains), np.column_stack(factors))

    def _increments_at(self, position: Array, values: Array) -> Matrix:
        """Put each row's ``values`` at the first estimate that includes the risk sets before ``position``."""
        sets = self.risk_sets
        first, last = (np.searchsorted(self.domains, sets.stratum, side=side) for side in ("left", "right"))
        pair = np.maximum(np.searchsorted(sets.until(self.domains, self.times), position), first)
        return spread(np.where((pair < last) & (sets.start < sets.stop), pair, -1), len(self.times), values)

    def srs_variance(self) -> Array:
        """The variances if each domain were a simple random sample of as many rows."""
        stratum, weights = self.risk_sets.stratum, self.weights
        each = divide(np.bincount(stratum, weights), np.bincount(stratum, weights != 0) - 1, np.nan)
        return each[self.domains] * self.linearize().g.gram(weights, diagonal=True)


class ProductLimit(CohortStatistic):
    """The probability of being free of the event."""

    def _under(self, weights: Array) -> Array:
        deaths, survivors = self._deaths_and_survivors(weights)
        return _running_products(self._history, 1 - divide(deaths, deaths + survivors))

    @cached_property
    def running_sums(self) -> RunningSums:
        """The map from `increments` to the derivatives of the estimates."""
        return self._sums_with(self.value, self.value * self._history.within(self._greenwood))

    def increments(self) -> Matrix:
        """The increments of log survival's derivatives, which add up `_greenwood` while a row is at risk."""
        sets = self.risk_sets

        def change(position: Array, summed_to: Array, of_event: Array | float) -> Matrix:
            so_far = Intervals(sets.first[sets.stratum], summed_to, len(sets)).within(self._greenwood)
            values = np.column_stack([so_far + of_event, np.full(len(so_far), -1.0)])
            return self._increments_at(position, values)

        of_event = -(sets.events.T @ divide(1.0, self._deaths + self._survivors))
        leaving = change(sets.stop, sets.stop - sets.follow_up.event, of_event)
        return leaving - change(sets.start, sets.start, 0.0)

    def linearize(self) -> Adjoint:
        return Adjoint(Influence.of(self.increments(), coef=self.running_sums))


class AalenJohansen(CohortStatistic):
    """``F(t) = sum(S(u-) D(u) / Y(u))`` over the times u up to t, at pairs of a domain and a time.

    S is the product-limit curve of all causes, which are the events of the ``risk_sets``. D is the weight of
    the rows ``of_cause`` that fail at u, and Y the weight at risk. There is no delayed entry.
    """

    def __init__(
        self, weights: Array, risk_sets: RiskSets, of_cause: Array, domains: Array, times: Array
    ) -> None:
        count = len(risk_sets)
        self._cause_events = spread(np.where(of_cause, risk_sets.stop - 1, -1), count).T
        self._earlier = Intervals(risk_sets.first[risk_sets.strata], np.arange(count), count)
        super().__init__(weights, risk_sets, domains, times)

    def _jumps(self, weights: Array) -> tuple[Array, Array]:
        """In each risk set, the jump of the incidence, and S(u-) / Y(u): the jump per unit of weight."""
        deaths, survivors = self._deaths_and_survivors(weights)
        size = deaths + survivors
        per_weight = divide(_running_products(self._earlier, 1 - divide(deaths, size)), size)
        return per_weight * (self._cause_events @ weights), per_weight

    def _under(self, weights: Array) -> Array:
        values = self._history.within(self._jumps(weights)[0])
        # The jumps add up to 1 only to within rounding, and an interval at exactly 1 has its own rule.
        return np.where(np.abs(values - 1) < ARITHMETIC_ERROR, 1.0, values)

    @cached_property
    def _influence(self) -> Influence:
        """A row's derivative is ``a + F(t) b``, where b is its derivative of log S(t).

        All the rows still at risk have the same a and b, and a row keeps its ``final`` ones after it leaves.
        """
        sets, (jumps, per_weight) = self.risk_sets, self._jumps(self.weights)
        incidence, inverse = self._earlier.within(jumps) + jumps, divide(1.0, self._deaths + self._survivors)
        of_surviving = np.column_stack([-jumps * inverse - incidence * self._greenwood, self._greenwood])
        final = sets.surviving.within(of_surviving)
        final[sets.event_rows] += np.column_stack([(incidence - jumps) * inverse, -inverse])[sets.event_sets]
        final[:, 0] += self._cause_events.T @ per_weight

        a, b = self._history.within(of_surviving).T
        sums = self._sums_with(np.ones(len(a)), self.value, a + self.value * b)
        ones = np.ones(len(final))
        entering = self._increments_at(sets.start, np.outer(ones, [0, 0, 1]))
        leaving = self._increments_at(sets.stop, np.column_stack([final, -ones]))
        return Influence.of(entering + leaving, coef=sums)

    def linearize(self) -> Adjoint:
        return Adjoint(self._influence)

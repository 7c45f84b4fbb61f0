"""Fine and Gray's score: Cox's, on risk sets that keep the rows which failed from another cause.

A row that failed otherwise at T stays at risk at a later time t with the factor G(t-) / G(T-), where G is
the weighted product-limit curve of censoring. The factor is a function of t times a function of T, so every
sum over the risk sets is a cumulative sum, and no row is ever repeated.
"""

from copy import copy
from typing import Self

import numpy as np

from survey_ee._arrays import Array, divide, spread
from survey_ee.equations.survival.cox import CoxEquation, PartialLikelihood
from survey_ee.equations.survival.risk_sets import SAME_TIME, FollowUp, Intervals, RiskSets

_COLUMNS_AT_ONCE = 8  # a derivative through the censoring curve holds about seven copies of its columns


def _sums_from(values: Array) -> Array:
    """At each position, the sum from there to the end."""
    return np.cumsum(values[::-1], axis=0)[::-1]


def _scaled(values: Array, factor: Array) -> Array:
    """Each row times its factor, which may have a column for each replicate."""
    return values * (factor[:, None] if factor.ndim < values.ndim else factor)


class _CensoringTimes:
    """Where one group's ``rows`` and the risk sets fall among the times at which the group is censored.

    Failures come before censorings at a tie, so a row that fails at a time cannot be censored then.

    Attributes
    ----------
    of_rows, of_sets : how many censoring times are before each row's time, and before each risk set's
    censored, competing : positions among ``rows``
    first_set : the first risk set after the time of each competing row
    """

    def __init__(self, sets: RiskSets, competing: Array, rows: Array) -> None:
        time, self.rows, self.competing = sets.follow_up.time[rows], rows, np.flatnonzero(competing[rows])
        self.censored = np.flatnonzero(~(sets.follow_up.event | competing)[rows])
        times, places = np.unique(time[self.censored], return_inverse=True)
        self.of_rows, self.of_sets = (np.searchsorted(times * (1 + SAME_TIME), t) for t in (time, sets.times))
        self.of_rows[self.censored] = places
        self.count, self.competing_rows = len(times), rows[self.competing]
        self.first_set = sets.stop[self.competing_rows]
        # These add up some rows by their position in time.
        self.leaving = spread(self.of_rows, self.count + 1).T
        self.lost = spread(places, self.count + 1).T
        self.joining = spread(self.first_set, len(sets) + 1).T


class _CensoringCurve:
    """One group's G under some weights, which may have a column for each replicate."""

    def __init__(self, times: _CensoringTimes, weights: Array) -> None:
        self.times, weights = times, weights[times.rows]
        self._lost = (times.lost @ weights[times.censored])[:-1]
        self._remaining = _sums_from(times.leaving @ weights)[1:]
        factors = 1 - divide(self._lost, self._lost + self._remaining)
        self._curve = np.cumprod(np.insert(factors, 0, 1.0, axis=0), axis=0)
        self._inverse = divide(1.0, self._curve[times.of_rows[times.competing]])

    def covering(self, values: Array) -> Array:
        """In each risk set, the sum of the competing rows' ``values`` times their factors."""
        so_far = np.cumsum(self.times.joining @ _scaled(values, self._inverse), axis=0)[:-1]
        return _scaled(so_far, self._curve[self.times.of_sets])

    def within(self, values: Array) -> Array:
        """For each competing row, the sum of the later risk sets' ``values`` times its factors."""
        later = _sums_from(_scaled(values, self._curve[self.times.of_sets]))
        return _scaled(np.insert(later, len(later), 0.0, axis=0)[self.times.first_set], self._inverse)

    def derivative(self, of_rows: Array, of_sets: Array) -> Array:
        """`SubdistributionRiskSets.through_censoring`, for this group's rows."""
        times, size = self.times, self._lost + self._remaining
        # A step of G is in the factor of each row that fails by its time, in each risk set after its time.
        earlier = spread(times.of_rows[times.competing], times.count + 1, self._inverse).T @ of_rows
        later = spread(times.of_sets, times.count + 1, self._curve[times.of_sets]).T @ of_sets
        of_steps = np.cumsum(earlier, axis=0)[:-1] * _sums_from(later)[1:]
        outlived = np.cumsum(_scaled(of_steps, divide(self._lost, self._remaining * size)), axis=0)
        derivative = np.insert(outlived, 0, 0.0, axis=0)[times.of_rows]
        derivative[times.censored] -= _scaled(of_steps, divide(1.0, size))[times.of_rows[times.censored]]
        return derivative


class _ExtendedIntervals(Intervals):
    """The risk sets that each row is ``followed`` in, and then those that keep it with its factor."""

    def __init__(self, followed: Intervals, curves: list[_CensoringCurve]) -> None:
        self.count, self.size, self._followed, self._curves = followed.count, followed.size, followed, curves

    def covering(self, values: Array, scale: Array | None = None) -> Array:
        total = self._followed.covering(values, scale)
        for curve in self._curves:
            rows = curve.times.competing_rows
            total += curve.covering(values[rows] if scale is None else _scaled(values[rows], scale[rows]))
        return total

    def within(self, values: Array) -> Array:
        total = self._followed.within(values)
        for curve in self._curves:
            total[curve.times.competing_rows] += curve.within(values)
        return total


class SubdistributionRiskSets(RiskSets):
    """The risk sets of one cause, without strata or delayed entry. Use them through `weighted`.

    Parameters
    ----------
    event, competing : masks of the rows that fail from the cause, and from any other
    groups : codes of the groups that each have their own curve of censoring
    """

    def __init__(self, time: Array, event: Array, competing: Array, groups: Array | None = None) -> None:
        super().__init__(FollowUp(time, event))
        groups = np.zeros(len(time), dtype=np.intp) if groups is None else groups
        self._followed = self.at_risk
        self._censoring = [
            _CensoringTimes(self, competing, np.flatnonzero(groups == group))
            for group in np.unique(groups[competing])
        ]
        self._curves: list[_CensoringCurve] = []
        self.stop = np.where(competing, len(self), self.stop)

    def weighted(self, weights: Array) -> Self:
        """A copy with the censoring curves that these weights give."""
        other: Self = copy(self)
        other._curves = [_CensoringCurve(times, weights) for times in self._censoring]
        other.at_risk = _ExtendedIntervals(self._followed, other._curves)
        return other

    def through_censoring(self, of_rows: Array, of_sets: Array) -> Array:
        """The derivative for each weight of ``sum(of_rows * at_risk.within(of_sets))``, through G alone.

        Both are matrices with a column for each sum, or with one column that is the same in all sums.
        """
        total = np.zeros((len(of_rows), max(of_rows.shape[1], of_sets.shape[1])))
        for curve in self._curves:
            total[curve.times.rows] = curve.derivative(of_rows[curve.times.competing_rows], of_sets)
        return total


class SubdistributionLikelihood(PartialLikelihood):
    """Fine and Gray's likelihood, in which weights also affect the score through the censoring curve."""

    risk_sets: SubdistributionRiskSets

    def residuals(self, factor: Array | float = 1.0) -> Array:
        sets, risk = self.risk_sets, self.hazards.weighted_risk[:, None]
        scale = np.reshape(factor, (-1, 1))
        residuals = super().residuals(factor)
        gradient, jumps = scale * self.jump_gradient, scale * self.hazards.jumps[:, None]
        for start in range(0, self.exog.shape[1], _COLUMNS_AT_ONCE):
            some = slice(start, start + _COLUMNS_AT_ONCE)
            residuals[:, some] -= sets.through_censoring(risk, gradient[:, some])
            residuals[:, some] -= sets.through_censoring(risk * self.exog[:, some], jumps)
        return residuals

    def jump_residuals(self, multiples: Array) -> Array:
        """The derivative of ``jumps @ multiples`` with respect to each row's weight."""
        sets, hazards, (of_event, of_member) = self.risk_sets, self.hazards, self.jump_derivatives()
        of_sets = of_member[:, None] * multiples
        residuals = sets.through_censoring(hazards.weighted_risk[:, None], of_sets)
        residuals += hazards.risk[:, None] * sets.at_risk.within(of_sets)
        residuals[sets.event_rows] += of_event[sets.event_rows, None] * multiples[sets.event_sets]
        return residuals


class FineGrayEquation(CoxEquation):
    """Cox's equation on `SubdistributionRiskSets`. Each replicate estimates the censoring curve again."""

    row_copies = 7

    def at(self, theta: Array) -> SubdistributionLikelihood:
        return SubdistributionLikelihood(self, theta)

"""Curves from a model of hazards, and their derivatives through the coefficients and the baseline hazard."""

from collections.abc import Callable, Iterator
from copy import copy
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple, Self

import numpy as np
from scipy import special

from survey_ee._arrays import CACHE_CELLS, Array, chunks, spread
from survey_ee._tolerances import ARITHMETIC_ERROR
from survey_ee.equations.equation import Estimate
from survey_ee.equations.statistic import Statistic
from survey_ee.equations.survival.cox import CoxEquation, PartialLikelihood, partial_likelihood
from survey_ee.equations.survival.fine_gray import SubdistributionLikelihood
from survey_ee.equations.survival.risk_sets import Intervals
from survey_ee.steps.base import Adjoint, Block
from survey_ee.steps.influence import Influence

_SERIES_ERROR = 1e-13  # the most that is left out of any row's survival
_LEAST_HAZARD = 1e-100  # in place of a cumulative hazard of zero, as a divisor


@dataclass(frozen=True)
class People:
    """Rows of a model matrix, on the equation's working scale and centred as its strata are."""

    exog: Array
    offset: Array
    stratum: Array

    @classmethod
    def of(cls, equation: CoxEquation, exog: Array, offset: Array | None, stratum: Array) -> Self:
        centred = (exog - equation.centres[stratum]) @ equation.transform
        return cls(centred, (0.0 if offset is None else offset) - equation.offset_centres[stratum], stratum)

    def risk(self, theta: Array) -> Array:
        return np.exp(self.exog @ theta + self.offset)

    def person(self, row: int) -> "People":
        return People(self.exog[[row]], self.offset[[row]], self.stratum[[row]])


class _Baseline:
    """Each stratum's cumulative baseline hazard at some ascending ``times``."""

    def __init__(self, point: PartialLikelihood, times: Array) -> None:
        self._point, self._sets = point, point.risk_sets
        self._shape = self._sets.n_strata, len(times)
        strata, when = np.repeat(np.arange(self._shape[0]), len(times)), np.tile(times, self._shape[0])
        self.until = self._sets.until(strata, when).reshape(self._shape)
        self._history = self._sets.history(strata, when)

    def so_far(self, values: Array) -> Array:
        """Strata by times: the sums of each risk set's ``values``, such as the hazard's jumps."""
        return self._history.within(values).reshape(*self._shape, *values.shape[1:])

    def _times_before(self, position: Array) -> Array:
        """For each row, how many of the times come before its stratum's risk sets reach a ``position``."""
        stratum, (count, times), apart = self._sets.stratum, self._shape, len(self._sets) + 2
        keys = (self.until + apart * np.arange(count)[:, None]).ravel()
        return np.searchsorted(keys, position + apart * stratum) - times * stratum

    def pullback(self, slopes: Array, at: Array) -> Influence:
        """The weights' effects on some estimates through the baseline hazard, with the coefficients fixed.

        Each estimate depends on the hazards at one time, whose position is in ``at``. ``slopes`` has the
        derivatives with respect to those hazards, strata by estimates.
        """
        sets, risk = self._sets, self._point.hazards.risk
        of_event, of_member = self._point.jump_derivatives()
        first, growing = sets.first[sets.stratum], self.so_far(of_member)[:, at] * slopes
        reached, left = np.arange(self._shape[1] + 1)[:, None] <= at, self._times_before(sets.stop)
        # A row's derivative grows while it is at risk, and is constant once it has left. Each piece is a
        # factor for each row, times its stratum's values at the times before or after some step of that row.
        final = of_event + risk * sets.at_risk.within(of_member)
        pieces = [(risk, growing, ~reached, left), (final, slopes, reached, left)]
        if (late := sets.start > first).any():  # take away what would have grown before a delayed entry
            entered = np.minimum(self._times_before(sets.start + 1), left)
            missed = risk * Intervals(first, sets.start, len(sets)).within(of_member)
            pieces[1] = (final + missed, slopes, reached, left)
            pieces += [(-risk * late, growing, ~reached, entered), (-missed, slopes, reached, entered)]
        if self.until.size > len(risk):  # with so many strata, rows by estimates is the smaller table
            whole = np.zeros((len(risk), len(at)))
            for rows, (factor, values, side, step) in product(chunks(*whole.shape, CACHE_CELLS), pieces):
                whole[rows] += factor[rows, None] * values[sets.stratum[rows]] * side[step[rows]]
            return Influence.of(whole)
        terms = []
        for factor, values, side, step in pieces:
            basis = spread(sets.stratum * len(side) + step, len(values) * len(side), factor)
            terms.append(Influence.of(basis, coef=(values[:, None] * side).reshape(-1, len(at))))
        return sum(terms[1:], terms[0])


class _Slopes(NamedTuple):
    """A curve's partial derivatives at each of its times.

    Attributes
    ----------
    weights : rows by times; None for one person's curve
    baseline : strata by times
    coefficients : times by coefficients
    """

    weights: Array | Influence | None
    baseline: Array
    coefficients: Array


class _RowByRow:
    """The survival of one person, or the weighted mean survival of the fit's rows, from its definition.

    ``baseline`` has the cumulative hazards, strata by times.
    """

    def __init__(self, people: People, risk: Array, baseline: Array, weights: Array) -> None:
        self._people, self._risk, self._baseline, self._total = people, risk, baseline, weights.sum()
        self._shares = weights / self._total if len(risk) > 1 else np.ones(1)

    def _in_chunks(self) -> Iterator[tuple[slice, Array, Array]]:
        """A few rows at a time, with their cumulative baseline hazards and their survival."""
        for rows in chunks(len(self._risk), self._baseline.shape[1], CACHE_CELLS):
            hazard = self._baseline[self._people.stratum[rows]]
            yield rows, hazard, np.exp(-self._risk[rows, None] * hazard)

    def value(self) -> Array:
        return np.sum([self._shares[rows] @ survival for rows, _, survival in self._in_chunks()], axis=0)

    def slopes(self) -> _Slopes:
        people, risk, shares, count = self._people, self._risk, self._shares, self._baseline.shape[1]
        of_weights, of_baseline = np.empty((len(risk), count)), np.zeros(self._baseline.shape)
        gradient = np.zeros((count, people.exog.shape[1]))
        for rows, hazard, survival in self._in_chunks():
            slope = -(shares[rows] * risk[rows])[:, None] * survival
            present, codes = np.unique(people.stratum[rows], return_inverse=True)
            of_baseline[present] += spread(codes, len(present)).T @ slope
            gradient += (slope * hazard).T @ people.exog[rows]
            of_weights[rows] = survival
        of_weights -= shares @ of_weights
        of_weights /= self._total
        return _Slopes(of_weights if len(risk) > 1 else None, of_baseline, gradient)


class _Series:
    """The same as `_RowByRow`, with the rows' survival at all times as a product of two narrow matrices.

    Let M be a stratum's largest cumulative hazard H, and N a Poisson count with the mean ``risk * M``. Then
    ``exp(-risk * H) - 1`` is the expectation of ``(1 - H / M) ** N - 1``. The terms of that sum have one
    sign, and those after the first ``length`` come to less than the probability of a larger count.
    """

    def __init__(self, people: People, means: Array, baseline: Array, weights: Array, length: int) -> None:
        self._exog, self._baseline, self._total = people.exog, baseline[:, None], weights.sum()
        chances, last = np.empty((length, len(means))), np.exp(-means)
        for count, chance in enumerate(chances, 1):
            last = np.multiply(last, means, out=chance)
            last *= 1 / count
        # The two matrices: rows by pairs of a stratum and a count from 1, and those pairs by times.
        self._chances = chances.T if len(baseline) == 1 else spread(people.stratum, len(baseline), chances.T)
        counts, most = np.arange(1, length + 1)[:, None], _largest(baseline)[:, None, None]
        spent = self._baseline / most
        with np.errstate(divide="ignore"):
            self._powers = np.expm1(counts * np.log1p(-spent)).reshape(-1, baseline.shape[1])
        self._of_baseline = -counts * (1 - spent) ** (counts - 1) / most
        self._shares = weights / self._total
        self._mean_chances = self._chances.T @ self._shares

    def value(self) -> Array:
        return 1 + self._mean_chances @ self._powers

    def slopes(self) -> _Slopes:
        coef, chances = self._powers / self._total, self._mean_chances
        of_log_risk = (self._of_baseline * self._baseline).reshape(coef.shape)
        mean = Influence.of(np.ones((len(self._shares), 1)), coef=-(chances @ coef)[None])
        return _Slopes(
            Influence.of(self._chances, coef=coef) + mean,
            np.einsum("sk,skt->st", chances.reshape(len(self._baseline), -1), self._of_baseline),
            of_log_risk.T @ Influence.of(self._exog, self._shares).against(self._chances),
        )


def _largest(baseline: Array) -> Array:
    return baseline.max(axis=1, initial=_LEAST_HAZARD)


def _mean_survival(people: People, theta: Array, baseline: Array, weights: Array) -> _RowByRow | _Series:
    """Use the series if it has fewer terms than there are times, since it is then faster."""
    risk = people.risk(theta)
    if baseline.size <= len(risk) and baseline.min() >= 0:
        means, lengths = risk * _largest(baseline)[people.stratum], np.arange(1, baseline.shape[1])
        if (enough := special.pdtrc(lengths - 1, means.max()) < _SERIES_ERROR).any():
            return _Series(people, means, baseline, weights, lengths[enough][0])
    return _RowByRow(people, risk, baseline, weights)


class CoxCurves(Statistic):
    """Survival at pairs of a curve's number and a time, sorted by both. ``people`` makes a curve's people."""

    fit: Estimate
    start = 1.0  # the value before any event

    def __init__(self, fit: Estimate, people: Callable[[int], People], curves: Array, times: Array) -> None:
        self.fit, self.weights, self._point = fit, fit.weights, partial_likelihood(fit)
        self._people, self.curves, self.times = people, curves, times
        jumps = self._point.hazards.jumps
        self.value = self._means(fit.theta[None], jumps[:, None], self.weights[:, None])[0]

    def _each(self) -> Iterator[tuple[People, Array]]:
        """Each curve's people, and a mask of its estimates. Only one curve's matrix is held at a time."""
        for number in np.unique(self.curves):
            yield self._people(number), self.curves == number

    def _means(self, thetas: Array, jumps: Array, weights: Array) -> Array:
        """The estimates for each row of ``thetas``, with the matching column of ``jumps`` and ``weights``."""
        times, at = np.unique(self.times, return_inverse=True)
        baseline, means = _Baseline(self._point, times), np.empty((len(thetas), len(at)))
        for people, mask in self._each():
            for k, theta in enumerate(thetas):
                hazards = baseline.so_far(jumps[:, k])[:, at[mask]]
                means[k, mask] = _mean_survival(people, theta, hazards, weights[:, k]).value()
        return means

    def selected(self, which: Array | slice) -> Self:
        part = copy(self)
        part.curves, part.times, part.value = self.curves[which], self.times[which], self.value[which]
        part.replicated = {}
        return part

    def _through_baseline(self, baseline: _Baseline, slopes: Array, at: Array) -> Influence:
        return baseline.pullback(slopes, at)

    def linearize(self) -> Adjoint:
        fit, point, (times, at) = self.fit, self._point, np.unique(self.times, return_inverse=True)
        baseline, terms, dense = _Baseline(point, times), [], None
        hazards, of_jumps = baseline.so_far(point.hazards.jumps), baseline.so_far(point.jump_gradient)
        of_baseline, gradient = np.empty((len(hazards), len(at))), np.empty((len(at), len(fit.theta)))
        for people, mask in self._each():
            slopes = _mean_survival(people, fit.theta, hazards[:, at[mask]], self.weights).slopes()
            of_baseline[:, mask] = slopes.baseline
            through_jumps = np.einsum("st,stp->tp", slopes.baseline, of_jumps[:, at[mask]])
            gradient[mask] = slopes.coefficients + through_jumps
            if isinstance(slopes.weights, Influence):
                places = np.flatnonzero(mask)[:, None] == np.arange(len(at))
                terms.append(slopes.weights.times(1.0 * places))
            elif slopes.weights is not None:  # these curves share one matrix of rows by estimates
                dense = np.zeros((len(self.weights), len(at))) if dense is None else dense
                dense[:, mask] = slopes.weights
        if dense is not None:
            terms.append(Influence.of(dense))
        through_fit = point.adjoint().g.times((gradient @ fit.inverse).T)
        return Adjoint(sum(terms, self._through_baseline(baseline, of_baseline, at) + through_fit))

    def replicate(self, block: Block, one_step: bool) -> Array:
        thetas = self.fit.replicate(block, one_step) if block.fits is None else block.fits
        return self._means(thetas, self._point.equation.hazards(thetas.T, block.weights).jumps, block.weights)


class FineGrayCurves(CoxCurves):
    """The cumulative incidence under Fine and Gray's model: one minus the curve that Cox's formula gives."""

    start = 0.0

    def __init__(self, fit: Estimate, people: Callable[[int], People], curves: Array, times: Array) -> None:
        super().__init__(fit, people, curves, times)
        # Before the first event, a mean of ones is 1 only to within rounding.
        self.value = np.where(np.abs(1 - self.value) < ARITHMETIC_ERROR, 0.0, 1 - self.value)

    def _through_baseline(self, baseline: _Baseline, slopes: Array, at: Array) -> Influence:
        """Rows also act through the curve of censoring, so their derivatives are formed at every time."""
        assert isinstance(self._point, SubdistributionLikelihood)
        reached = np.arange(len(self._point.risk_sets))[:, None] < baseline.until
        at_times = np.arange(reached.shape[1])[:, None] == at
        return Influence.of(self._point.jump_residuals(reached), coef=at_times * slopes)

    def linearize(self) -> Adjoint:
        return Adjoint(super().linearize().g.scaled(np.full(len(self.weights), -1.0)))

    def replicate(self, block: Block, one_step: bool) -> Array:
        return 1 - super().replicate(block, one_step)

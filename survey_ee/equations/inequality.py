"""The Gini index, Lorenz ordinates and relative poverty, as functions of the weights, for many domains.

The incomes are sorted once. After that, each set of weights costs a few passes over them.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from survey_ee._arrays import Array, Matrix, divide, spread
from survey_ee._tolerances import ARITHMETIC_ERROR, SUBTRACTION_ERROR
from survey_ee.equations.ratios import FunctionOfRatios, Ratios
from survey_ee.equations.statistic import RowSums, Statistic
from survey_ee.steps.base import Adjoint, Block
from survey_ee.steps.influence import Influence


class SortedIncomes:
    """The distinct incomes, or points, of each of ``count`` domains in increasing order. None is empty.

    Attributes
    ----------
    values, domain : of each point
    first, last : each domain's lowest and highest point
    point : of each row
    sample : the distributions under the full sample's weights
    """

    def __init__(self, values: Array, weights: Array, domain: Array, count: int) -> None:
        self._distinct, rank = np.unique(values, return_inverse=True)
        self._keys, self.point = np.arange(len(self._distinct)), rank
        if count > 1:
            self._keys, self.point = np.unique(self._key(domain, rank), return_inverse=True)
        self.domain, rank = np.divmod(self._keys, len(self._distinct))
        self.values, self.count = self._distinct[rank], count
        self.first = np.searchsorted(self.domain, np.arange(count))
        self.last = np.append(self.first[1:], len(self.domain)) - 1
        self._to_points = spread(self.point, len(self.values)).T
        self._least_size = SUBTRACTION_ERROR * np.bincount(domain, np.abs(weights), count)
        self.sample = self.under(weights[:, None])

    def _key(self, domain: Array, rank: Array) -> Array:
        return domain.astype(np.int64) * len(self._distinct) + rank

    def under(self, weights: Array) -> "IncomeShares":
        """The distributions under each column of ``weights``."""
        masses = np.ascontiguousarray((self._to_points @ weights).T)
        sizes = self.sums(masses)
        present = np.abs(sizes) > self._least_size
        masses *= divide(present, sizes)[:, self.domain]
        return IncomeShares(self, masses, present)

    def sums(self, terms: Array) -> Array:
        """The sums over each domain's points, for each row of ``terms``."""
        return np.add.reduceat(terms, self.first, axis=1)

    def running(self, terms: Array) -> Array:
        """For each point, the sum over its domain's points up to it."""
        sums = terms.copy()
        # Starting each domain near zero keeps a poor domain's digits after a rich one.
        sums[:, self.first[1:]] -= self.sums(terms)[:, :-1]
        return np.cumsum(sums, axis=1, out=sums)

    def at_most(self, running: Array, values: Array, domain: Array) -> Array:
        """``running`` sums at any ``values``, each in its ``domain``."""
        keys = self._key(domain, np.searchsorted(self._distinct, values, "right"))
        point = np.searchsorted(self._keys, keys) - 1
        return np.where(point >= self.first[domain], running.take(point, axis=-1), 0.0)


@dataclass(frozen=True)
class IncomeShares:
    """Each domain's distribution of income under some sets of weights. Every array has a row for each set.

    Attributes
    ----------
    shares : of its domain's weight, at each point
    present : mask of the domains that have any weight
    """

    incomes: SortedIncomes
    shares: Array
    present: Array

    @cached_property
    def cumulative(self) -> Array:
        """The distribution function at each point."""
        return self.incomes.running(self.shares)

    @cached_property
    def means(self) -> Array:
        """Each domain's mean. It is NaN unless positive, since only a positive total can be shared out."""
        terms = self.shares * self.incomes.values
        means = self.incomes.sums(terms)
        return np.where(means > ARITHMETIC_ERROR * self.incomes.sums(np.abs(terms)), means, np.nan)

    def reaching(self, levels: Array, side: int = -1) -> Array:
        """Sets by domains by ``levels``: the first point to reach a level, or with ``side=1`` to pass it."""
        incomes, (sets, size) = self.incomes, self.shares.shape
        # Lifting each function above the one before it lets one search serve them all.
        lifts = 2.0 * np.arange(sets * incomes.count).reshape(sets, -1)
        lifted = np.clip(self.cumulative, 0.0, 1.0) + lifts[:, incomes.domain]
        # Negative weights can make a function dip; a level is reached when it is first reached.
        ladder = np.maximum.accumulate(lifted.ravel())
        slack = side * max(ARITHMETIC_ERROR, 4 * np.spacing(lifts.max()))
        found = np.searchsorted(ladder, lifts[:, :, None] + (levels + slack))
        found -= size * np.arange(sets)[:, None, None]
        return np.clip(found, incomes.first[:, None], incomes.last[:, None])


class Gini:
    """Half the mean absolute difference of two incomes, over their mean."""

    width = 1

    def __init__(self, incomes: SortedIncomes) -> None:
        self.incomes, self._lowest = incomes, incomes.values[incomes.first]
        # Differences do not depend on the origin, and from this one equal incomes give exactly zero.
        self._excess = incomes.values - self._lowest[incomes.domain]
        self._partial_means = incomes.running(incomes.sample.shares * self._excess)[0]
        self._mean_excess = incomes.sums(incomes.sample.shares * self._excess)[0]
        self.value = self._of(incomes.sample)[0]

    def _of(self, given: IncomeShares) -> Array:
        below_less_above = 2 * given.cumulative - given.shares - 1
        return self.incomes.sums(given.shares * self._excess * below_less_above) / given.means

    def __call__(self, weights: Array) -> Array:
        return self._of(self.incomes.under(weights))

    def linearized(self, values: Array, domain: Array, column: int) -> Array:
        """The influence function of each ``domain``'s index, at any ``values``."""
        incomes, sample = self.incomes, self.incomes.sample
        running = np.array([sample.cumulative[0], self._partial_means])
        below, partial = incomes.at_most(running, values, domain)
        distance = (values - self._lowest[domain]) * (2 * below - 1) + self._mean_excess[domain] - 2 * partial
        mean = sample.means[0, domain]
        return (distance - self.value[domain] * (values + mean)) / mean


class Lorenz:
    """The share of all income that the poorest share of the population has, at each of some ``levels``."""

    def __init__(self, incomes: SortedIncomes, levels: Array) -> None:
        self.incomes, self.levels, self.width = incomes, levels, len(levels)
        self._inner = (levels > 0) & (levels < 1)
        self.value = self._of(incomes.sample)[0]
        # At a corner of the curve, as equal weights often give, this averages the slopes on its two sides.
        self._quantiles = np.mean([incomes.values[incomes.sample.reaching(levels, s)[0]] for s in (-1, 1)], 0)

    def _of(self, given: IncomeShares) -> Array:
        incomes, point = self.incomes, given.reaching(self.levels)
        sets, means = np.arange(len(point))[:, None, None], given.means[:, :, None]
        # In units of the domain's mean, so that all domains' running sums are of one size.
        relative = incomes.values * np.nan_to_num(1 / given.means)[:, incomes.domain]
        held = incomes.running(given.shares * relative)[sets, point]
        held -= (given.cumulative[sets, point] - self.levels) * relative[sets, point]
        held = np.where(np.abs(held) < ARITHMETIC_ERROR, 0.0, held)
        held = np.where(self._inner, held, self.levels)
        return np.where(np.isnan(means), np.nan, held).reshape(len(sets), -1)

    def __call__(self, weights: Array) -> Array:
        return self._of(self.incomes.under(weights))

    def linearized(self, values: Array, domain: Array, column: int) -> Array:
        """The influence function of each ``domain``'s ordinate at one level. It needs no density."""
        quantile, ordinate = self._quantiles[domain, column], self.value[domain * self.width + column]
        effect = self.levels[column] * quantile - np.maximum(quantile - values, 0.0) - ordinate * values
        return self._inner[column] * effect / self.incomes.sample.means[0, domain]


def poverty_gaps(values: Array, line: Array | float, order: float) -> Array:
    """``(1 - values / line) ** order`` below the line, and zero from it on."""
    poor = values < line
    return 1.0 * poor if order == 0 else np.where(poor, 1 - values / line, 0.0) ** order


class RelativePoverty:
    """Each domain's mean poverty gap, below a ``share`` of the median of all the rows.

    Parameters
    ----------
    members : sparse indicator, rows by domains. A row that is in none still counts in the median.
    """

    def __init__(self, values: Array, weights: Array, members: Matrix, share: float, order: float) -> None:
        self.values, self.weights, self.members, self.order = values, weights, members, order
        # An income at the line is not below it, whichever way the product rounds.
        self.share = share * (1 - ARITHMETIC_ERROR)
        self.incomes = SortedIncomes(values, weights, np.zeros(len(values), dtype=np.intp), 1)
        self.median = float(self._quantile(self.incomes.sample, 0.5)[0])
        self.line = self.share * self.median

    def _quantile(self, given: IncomeShares, level: float) -> Array:
        points = given.reaching(np.array([level])).ravel()
        return np.where(given.present.ravel(), self.incomes.values[points], np.nan)

    def _domain_means(self, terms: Array, weights: Array) -> Array:
        return divide(self.members.T @ (weights * terms), self.members.T @ weights, np.nan)

    def __call__(self, weights: Array) -> Array:
        lines = self.share * self._quantile(self.incomes.under(weights), 0.5)
        gaps = poverty_gaps(self.values[:, None], np.where(lines > 0, lines, np.nan), self.order)
        return np.where(lines > 0, self._domain_means(gaps, weights), np.nan).T

    @cached_property
    def bandwidth(self) -> float:
        """Silverman's rule on Kish's effective sample size, which no change of units affects."""
        weights, size = np.abs(self.weights), self.weights.sum() ** 2 / np.square(self.weights).sum()
        deviations = self.values - np.average(self.values, weights=weights)
        sd = np.sqrt(np.average(deviations**2, weights=weights))
        low, high = (self._quantile(self.incomes.sample, level)[0] for level in (0.25, 0.75))
        return float(0.9 * (min(sd, (high - low) / 1.34) or sd) * size**-0.2)

    def _kernel(self, at: float) -> Array:
        z = (self.values - at) / self.bandwidth
        return np.exp(-0.5 * z**2) / (self.bandwidth * np.sqrt(2 * np.pi))

    def _line_slopes(self) -> Array:
        """The derivative of each row's gap with respect to the line. Below order 1 it must be smoothed."""
        values, line, order, step = self.values, self.line, self.order, self.bandwidth
        if order == 0:
            return self._kernel(line)
        if order >= 1:
            return order * poverty_gaps(values, line, order - 1) * values / line**2
        above, below = (np.maximum((line + change - values) / line, 0.0) ** order for change in (step, -step))
        return (above - below) / (2 * step) - order * poverty_gaps(values, line, order) / line

    def sensitivity(self) -> Array:
        """How each domain's estimate moves, through the line, with the share at or below the median.

        It is NaN if negative weights leave no positive density at the median.
        """
        if self.bandwidth <= ARITHMETIC_ERROR * self.median:  # all incomes are equal, so the line is fixed
            return np.zeros(self.members.shape[1])
        density = np.average(self._kernel(self.median), weights=self.weights)
        slopes = np.nan_to_num(self._domain_means(self._line_slopes(), self.weights))
        return -self.share * slopes / (density if density > 0 else np.nan)


class RatesAtMovingLine(FunctionOfRatios):
    """Domains' poverty at a fixed line, plus the first-order effect of the median's error on the line.

    The last of the ``ratios`` is the share at or below the median. It is smooth in the weights where the
    median is not, so a jackknife of it is consistent, as in Woodruff's interval.
    """

    def __init__(self, ratios: Ratios, sensitivity: Array) -> None:
        self.sensitivity, self._at_median, count = sensitivity, ratios.value[-1], len(sensitivity)
        derivative = sparse.vstack([sparse.identity(count), sparse.csr_array(sensitivity[None])], "csr")
        super().__init__(ratios, self._rates, derivative, ratios.members[:, :count])

    def _rates(self, means: Array) -> Array:
        return means[:, :-1] + (means[:, -1:] - self._at_median) * self.sensitivity

    def linearize(self) -> Adjoint:
        """The derivatives. Their part through the line has rank one, and is never multiplied out."""

        def combined(part: Influence) -> Influence:
            through_line = part.columns(np.array([len(self.group)])).times(self.sensitivity[None])
            return part.columns(self.group) + through_line

        parts = self.ratios.linearize()
        return Adjoint(combined(parts.g), {key: combined(slope) for key, slope in parts.slopes.items()})

    srs_variance = Statistic.srs_variance  # which keeps that part unformed too


class Recomputed(Statistic):
    """A statistic that ``exact`` finds again for each column of replicate weights.

    Its ``approximation`` by sums has the same value and derivative. That also gives the one-step replicates,
    and the effect of Rao and Shao's adjustment on the others.
    """

    def __init__(self, approximation: FunctionOfRatios, exact: Callable[[Array], Array]) -> None:
        self.approximation, self.exact = approximation, exact
        self.value, self.weights = approximation.value, approximation.weights

    def linearize(self) -> Adjoint:
        return self.approximation.linearize()

    def srs_variance(self) -> Array:
        return self.approximation.srs_variance()

    def row_sums(self, one_step: bool) -> RowSums | None:
        return self.approximation.row_sums(one_step) if one_step else None

    def replicate(self, block: Block, one_step: bool) -> Array:
        sums = self.approximation.row_sums(one_step)
        if one_step:
            return sums.evaluate(block)
        values = self.exact(block.weights)
        if block.shifts:
            values += sums.evaluate(block) - sums.evaluate(replace(block, shifts={}))
        return values

"""One stage of sampling, and the variance of a total that it causes."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np
import pandas as pd

from survey_ee._arrays import Array, divide, is_constant_within, representatives, spread
from survey_ee._errors import SurveyError, preview
from survey_ee._limits import BATCH_CELLS
from survey_ee._tolerances import RECOMPUTATION_ERROR
from survey_ee.steps.influence import Influence

LonelyRule = Literal["raise", "certainty", "adjust", "average"]

_MOST_MEANS = 5_000_000  # strata times estimates, above which the strata's means are not formed


@dataclass(frozen=True)
class Stage:
    """One stage of sampling. Units are numbered stratum by stratum.

    Attributes
    ----------
    unit : each row's sampling unit
    stratum : each unit's stratum
    fpc : each stratum's population count, or its sampling fraction when ``is_fraction``
    reach : for each stratum, the product of the sampling fractions above it
    labels : a frame with a row for each stratum, to name it by
    probability : each unit's inclusion probability, with ``pps``; ``fpc`` is then the strata's means
    pair_weights : with joint probabilities, ``p_i p_j / p_ij - 1`` for each pair of units
    poisson : whether each unit was drawn independently of the others, so that their number is random
    """

    unit: Array
    stratum: Array
    fpc: Array
    is_fraction: bool
    reach: Array
    labels: pd.DataFrame
    probability: Array | None = None
    pair_weights: Array | None = None
    poisson: bool = False

    @cached_property
    def sizes(self) -> Array:
        """The number of sampled units in each stratum."""
        return np.bincount(self.stratum)

    @cached_property
    def fraction(self) -> Array:
        """Each stratum's sampling fraction."""
        fraction = self.fpc if self.is_fraction else self.sizes / self.fpc
        return np.where(np.abs(fraction - 1) < RECOMPUTATION_ERROR, 1.0, fraction)

    @property
    def inclusion(self) -> Array:
        """Each unit's chance of being in the sample, over this stage and those above it."""
        here = self.fraction[self.stratum] if self.probability is None else self.probability
        return here * self.reach[self.stratum]

    @cached_property
    def lonely(self) -> Array:
        """Mask of the strata that have only one sampled unit, which was not certain to be drawn."""
        return (self.sizes == 1) & (self.fraction < 1) & (self.reach > 0) & (not self.poisson)

    @property
    def centred(self) -> Array:
        """Mask of the strata whose variance comes from their units' deviations from the stratum's mean."""
        return (self.sizes > 1) & (not self.poisson)

    def name(self, strata: Array | int) -> str:
        """The labels of some strata, for a message."""
        if self.labels.columns.empty:
            return "the whole sample"
        labels = self.labels.iloc[np.atleast_1d(strata)].itertuples(index=False, name=None)
        shown = preview((row[0] if len(row) == 1 else row for row in labels), 10)
        return f"{shown} of {', '.join(map(str, self.labels.columns))}"

    def with_probabilities(self, by_row: Array) -> "Stage":
        """The stage with an inclusion probability for each unit, from those given by row."""
        probability = by_row[representatives(self.unit, len(self.stratum))]
        mean = np.bincount(self.stratum, probability) / self.sizes
        return replace(self, fpc=mean, is_fraction=True, probability=probability)

    def multipliers(self, rule: LonelyRule, active: Array | None = None) -> Array:
        """Each stratum's ``1 - f``, with the rule for lonely strata applied.

        The rule ``average`` counts only the strata with an ``active`` row, if those rows are given.
        """
        kept = (1 - self.fraction) * self.reach
        if rule == "adjust" or not self.lonely.any():
            return kept
        kept[self.lonely] = 0.0
        if rule == "average":
            counted = self.reach > 0
            if active is not None:
                counted &= np.bincount(self.stratum[self.unit[active]], minlength=len(kept)) > 0
            kept *= divide(counted.sum(), (counted & ~self.lonely).sum(), np.nan)
        return kept

    def unit_multipliers(self, rule: LonelyRule, active: Array | None = None) -> Array:
        """`multipliers` for each unit. With ``pps``, the unit's inclusion probability replaces ``f``."""
        kept = self.multipliers(rule, active)[self.stratum]
        if self.probability is None:
            return kept
        return kept * divide(1 - self.probability, 1 - self.fraction[self.stratum])

    def square_multipliers(self, rule: LonelyRule, active: Array | None = None) -> Array:
        """What multiplies each unit's squared deviation: `unit_multipliers`, and n / (n - 1) if centred."""
        correction = divide(self.sizes, (self.sizes - 1) * self.centred, 1.0)
        return self.unit_multipliers(rule, active) * correction[self.stratum]

    def borrowing(self, rows: Array, groups: Array, count: int) -> Array:
        """The factor of the rule ``average`` for each group of ``rows``, had it been estimated alone."""
        group, stratum = distinct_pairs(groups, self.stratum[self.unit[rows]], len(self.sizes))
        measured = np.bincount(group, ~self.lonely[stratum], count)
        return divide(np.bincount(group, minlength=count), measured, 1.0)

    def variance(self, influence: Influence, rule: LonelyRule, active: Array | None, diagonal: bool) -> Array:
        """This stage's part of the covariance of the total of ``influence``, or only its ``diagonal``."""
        count, strata = len(self.stratum), len(self.sizes)
        totals = influence.merged(self.unit, count)
        if self.pair_weights is not None:
            return _sen_yates_grundy(totals.toarray(), self.pair_weights, diagonal)
        if count * 10 < len(self.unit) and count * influence.n_columns < BATCH_CELLS:
            totals = Influence.of(totals.toarray())  # one pass over the rows, not two
        factor = self.square_multipliers(rule, active)
        if self.poisson:
            return totals.gram(factor, diagonal=diagonal)
        if strata * influence.n_columns > _MOST_MEANS:
            return self._without_means(totals, factor, diagonal)
        sums = totals.merged(self.stratum, strata).toarray()
        means = sums / self.sizes[:, None]
        means[self.lonely] = sums.sum(axis=0) / count
        centred = totals + Influence.of(spread(self.stratum, strata), coef=-means)
        return centred.gram(factor, diagonal=diagonal)

    def _without_means(self, totals: Influence, factor: Array, diagonal: bool) -> Array:
        """The variance as a difference of sums of squares, which needs no strata-by-estimates matrix."""
        strata = len(self.sizes)
        sums = totals.merged(self.stratum, strata)
        within = np.where(self.lonely[self.stratum], 0.0, factor)
        average = np.bincount(self.stratum, within) / self.sizes
        cov = totals.gram(within, diagonal=diagonal) - sums.gram(average / self.sizes, diagonal=diagonal)
        if self.probability is not None:
            uneven = totals.scaled(within - average[self.stratum]).merged(self.stratum, strata)
            cross = sums.gram(1 / self.sizes, uneven, diagonal=diagonal)
            cov -= cross + cross.T
        if self.lonely.any():
            ones = np.ones((strata, 1))
            centred = sums + Influence.of(ones, coef=-sums.against(ones) / len(self.stratum))
            cov += centred.gram(np.bincount(self.stratum, factor - within), diagonal=diagonal)
        variances = cov if diagonal else np.einsum("ii->i", cov)
        variances[variances < 0] = 0.0  # a zero can round to just below
        return cov


def _sen_yates_grundy(totals: Array, pair_weights: Array, diagonal: bool) -> Array:
    """Half the sum, over all pairs, of the pair's weight times the squared difference of its totals."""
    totals = totals - np.median(totals, axis=0)  # differences stay the same, and keep their digits
    differences = pair_weights.sum(axis=1)[:, None] * totals - pair_weights @ totals
    return np.einsum("ij,ij->j", totals, differences) if diagonal else totals.T @ differences


def check_one_for_each_psu(psu: Array, count: int, probabilities: Array) -> None:
    if not (constant := is_constant_within(psu, count, probabilities, RECOMPUTATION_ERROR)).all():
        values = probabilities[psu == np.argmin(constant)]
        raise SurveyError(
            f"With pps, fpc is the inclusion probability of a PSU, but it varies within "
            f"{(~constant).sum():,} of them, in one from {values.min():g} to {values.max():g}. Give a later "
            "stage's probabilities in that stage's fpc, or in the weights."
        )


def distinct_pairs(first: Array, second: Array, size: int) -> tuple[Array, Array]:
    """The pairs of codes that occur; ``second`` is below ``size``."""
    return np.divmod(pd.unique(first.astype(np.int64) * size + second), size)

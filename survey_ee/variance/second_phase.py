"""The variance that is lost because a second phase estimates the mean of each of its strata.

With m rows selected in a stratum, a share f of it, linearization lacks (1 - f) / (m - 1) times their squared
residuals (Rao, On double sampling for stratification and analytical surveys). This module extends that to
unequal weights, clusters and replicates. It gives each selected unit an independent error of one variance,
works out how much of those errors a method misses, and estimates their variance from the residuals.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from survey_ee._arrays import Array, divide, representatives, spread
from survey_ee._errors import SurveyWarning, warn
from survey_ee.data.groups import cross_codes
from survey_ee.design.chain import Chain
from survey_ee.design.replicates.schemes import Scheme
from survey_ee.design.sampling.stage import LonelyRule, Stage
from survey_ee.equations.statistic import Statistic
from survey_ee.steps.influence import Influence
from survey_ee.steps.inverse_probability import Subsample, WeightingClasses

_MOST_OVERSTATED = 1.25  # replicates' expected variance over the true one, above which they get a warning
_MOST_MISSED = 0.1  # of the variance within weighting classes, above which linearization gets a warning


@dataclass(frozen=True)
class SecondPhase:
    """A second phase in a chain. ``find_g`` gives an estimate's derivative g just after that ``step``."""

    chain: Chain
    step: Subsample
    find_g: Callable[[], Influence]  # not called unless needed, since it is slow for some statistics

    def linearization_term(self, diagonal: bool) -> Array | float:
        """What to add to the linearized covariance."""
        g, structure = self.find_g(), self.chain.sampling
        total: Array | float = 0.0
        for stage in structure.stages:
            units = _SelectedUnits(self.chain, self.step, stage.unit)
            total += units.estimate(units.missed_by_stage(stage, structure.lonely_psu), g, diagonal)
        return total

    def replication_term(self, scheme: Scheme, diagonal: bool) -> Array | float:
        """What to add to the replicates' covariance. A jackknife overstates it instead, and gets nothing.

        An excess is left in, since subtracting it could make a variance negative. There is a warning if the
        replicates are expected to overstate the variance within second-phase strata by more than a quarter.
        """
        chain, step = self.chain, self.step
        psu = np.arange(len(chain.base)) if chain.structure is None else chain.structure.first.unit
        units = _SelectedUnits(chain, step, psu)
        right, found = units.in_replicates(scheme, chain.base)
        sizes = step.classes.sums(step.entering) ** 2
        if (ratio := float(divide(sizes @ found, sizes @ right))) > _MOST_OVERSTATED:
            way_out = "Merge" if chain.structure is None else "Use cov_type='linearization', or merge"
            warn(
                "The second-phase strata have so few selected units that these replicates overstate the "
                f"variance, by up to about {ratio - 1:.0%}. {way_out} strata that were subsampled at similar "
                "rates.",
                SurveyWarning,
            )
        if scheme.deletes_one or not (right > found).any():
            return 0.0
        return units.estimate(right - found, self.find_g(), diagonal)


def second_phases(chain: Chain, statistic: Statistic) -> list[SecondPhase]:
    def g_after(step: Subsample) -> Influence:
        return chain.pullback_to(step, statistic.linearize()).g

    return [SecondPhase(chain, s, partial(g_after, s)) for s in chain.steps if isinstance(s, Subsample)]


def missed_by_linearization(chain: Chain, statistic: Statistic, diagonal: bool) -> Array | float:
    """What to add to the linearized covariance, for all the second phases in the chain."""
    _warn_of_small_classes(chain)
    return sum(phase.linearization_term(diagonal) for phase in second_phases(chain, statistic))


def _warn_of_small_classes(chain: Chain) -> None:
    """Warn if the same term, which weighting classes do not get, would be a tenth of their variance.

    A class with m respondents and the response rate f misses (1 - f) / m of its variance. The classes count
    by their squared weights.
    """
    for step in chain.steps:
        if isinstance(step, WeightingClasses) and not isinstance(step, Subsample):
            squares = (step.entering * step.factor) ** 2
            respondents = step.classes.to_rows(step.classes.sums(squares > 0))
            missed = divide(squares @ divide(1 - step.chance, respondents), squares.sum())
            if missed > _MOST_MISSED:
                warn(
                    "The weighting classes have so few respondents that linearization misses about "
                    f"{missed:.0%} of the variance within them. Use cov_type='jackknife', which errs on the "
                    "large side, or merge classes.",
                    SurveyWarning,
                )


class _SelectedUnits:
    """The selected rows, grouped by second-phase stratum and by the first phase's sampling unit.

    If all of a stratum's are in one sampling unit, each base row is a unit of its own. Variances are in
    units of the errors' variance times the stratum's squared weight.

    Attributes
    ----------
    unit : of each row
    stratum, share : of each unit, its second-phase stratum and its part of that stratum's final weight
    before, after : each row's part of its stratum's weight, on both sides of the step
    """

    def __init__(self, chain: Chain, step: Subsample, sampling_unit: Array) -> None:
        classes, origin = step.classes, chain.before(step).base_rows(np.arange(len(step.entering)))
        self.step, self.origin, self.count = step, origin, len(classes)
        self.codes = np.maximum(classes.codes, 0)  # a row in no stratum has no weight, so any will do
        self.before = divide(step.entering, classes.to_rows(classes.sums(step.entering)))
        self.after = self.before * step.factor
        self._group(sampling_unit[origin])
        if (alone := self._selected < 2).any():
            self._group(np.where(alone[self.codes], origin, sampling_unit[origin]))

    def _group(self, labels: Array) -> None:
        """Make a unit of the rows of each second-phase stratum that have the same label."""
        self.unit, count = cross_codes(self.codes, labels)
        self.stratum = self.codes[representatives(self.unit, count)]
        self.share = np.bincount(self.unit, self.after)
        self._selected = self._by_stratum(self.share != 0)

    def _by_stratum(self, values: Array) -> Array:
        return np.bincount(self.stratum, values, self.count)

    def estimate(self, missed: Array, g: Influence, diagonal: bool) -> Array:
        """The covariance that each stratum's ``missed`` variance stands for. Nothing is ever subtracted."""
        squares = self.share**2
        expected = self._by_stratum(squares * (1 - 2 * self.share + self._by_stratum(squares)[self.stratum]))
        factor = divide(np.maximum(missed, 0.0), expected * (self._selected > 1))
        residuals = self.step.contribution(g).scaled(self.step.entering)  # w d (g - mean of g in the stratum)
        return residuals.merged(self.unit, len(self.share)).gram(factor[self.stratum], diagonal=diagonal)

    def missed_by_stage(self, stage: Stage, rule: LonelyRule) -> Array:
        """How much less the stage's variance operator makes of the errors than with fixed weights.

        Linearization counts an error in its own sampling unit, and through the stratum's mean also in
        every other, by the weight that the step moved there.
        """
        sampling_unit = stage.unit[self.origin]
        cell, count = cross_codes(self.codes, sampling_unit)
        first = representatives(cell, count)
        stratum, sampling_unit = self.codes[first], sampling_unit[first]
        moved = np.bincount(cell, self.after - self.before)
        own = np.bincount(cell, self.after * self.share[self.unit])
        first_phase = stage.stratum[sampling_unit]
        crossed, _ = cross_codes(stratum, first_phase)
        factor = stage.square_multipliers(rule)[sampling_unit]
        centre = np.where(stage.centred, 1 / stage.sizes, 0.0)[first_phase]
        applied = factor * (moved - centre * np.bincount(crossed, moved)[crossed])
        whole = self._by_stratum(self.share**2)[stratum]
        return np.bincount(stratum, applied * (2 * own - whole * moved), self.count)

    def in_replicates(self, scheme: Scheme, base: Array) -> tuple[Array, Array]:
        """Each stratum's replicate variance of the errors: with the step's factors fixed, and recomputed."""
        per_weight = divide(1.0, base[self.origin])
        to_units = spread(self.unit, len(self.share), self.after * per_weight)[:, self.share != 0].T
        to_strata = spread(self.codes, self.count, self.before * per_weight).T
        share, stratum = self.share[self.share != 0, None], self.stratum[self.share != 0]
        members, totals = spread(stratum, self.count).T, np.zeros((2, self.count))
        for which in scheme.blocks(max(len(base), len(self.origin))):
            weights = scheme.weights(which)[self.origin]
            fixed = to_units @ weights
            redone = fixed * divide(to_strata @ weights, members @ fixed)[stratum]
            for total, shares in zip(totals, (fixed, redone), strict=True):
                total += members @ ((shares - share) ** 2 @ scheme.rscales[which])
        return scheme.scale * totals[0], scheme.scale * totals[1]

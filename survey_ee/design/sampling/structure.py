"""How the rows were sampled: the stages together, with their variance and degrees of freedom."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from survey_ee._arrays import Array, is_constant_within, representatives
from survey_ee._errors import SurveyError, preview
from survey_ee.data.groups import cross_codes
from survey_ee.design.sampling.stage import LonelyRule, Stage, check_one_for_each_psu, distinct_pairs
from survey_ee.steps.influence import Influence


@dataclass(frozen=True)
class Structure:
    """How the rows were sampled. ``psu_labels`` is None when each row is its own PSU."""

    stages: tuple[Stage, ...]
    lonely_psu: LonelyRule
    psu_labels: pd.Index | None

    def __post_init__(self) -> None:
        """Refuse a stage with more units than its population, or with a lonely unit that no rule covers."""
        for number, stage in enumerate(self.stages, 1):
            if (over := np.flatnonzero(stage.fraction > 1)).size:
                raise SurveyError(
                    f"fpc is below the number of sampled units at stage {number} in {stage.name(over)}: "
                    f"{stage.fpc[over[0]]:g} against {stage.sizes[over[0]]}. Give the population count of "
                    "the units that psu names (rows, without psu), or fractions throughout."
                )
            if stage.pair_weights is not None and stage.lonely.any() and self.lonely_psu != "certainty":
                raise SurveyError(
                    f"Joint probabilities compare pairs of PSUs, but only one has a probability below 1 in "
                    f"{stage.name(np.flatnonzero(stage.lonely))}. Set lonely_psu='certainty' (adds nothing), "
                    "or use pps='brewer' with another rule."
                )
            if self.lonely_psu == "raise" and stage.lonely.any():
                unit = "PSU" if number == 1 else f"unit at stage {number}"
                unit += "" if stage.probability is None else " with a probability below 1"
                raise SurveyError(
                    f"Only one {unit} was sampled in "
                    f"{stage.name(np.flatnonzero(stage.lonely))}, so no variance can be estimated there. "
                    "Merge strata, or set lonely_psu to 'certainty' (adds nothing), 'adjust' (centres on "
                    "the grand mean) or 'average' (borrows from the other strata). If you filtered the "
                    "frame, make the design from all of it and use design.subset."
                )

    @property
    def first(self) -> Stage:
        return self.stages[0]

    @property
    def has_fpc(self) -> bool:
        return bool(self.first.fraction.any())

    @property
    def inclusion(self) -> Array:
        """Each row's product of sampling fractions."""
        last = self.stages[-1]
        return last.inclusion[last.unit]

    @property
    def pps(self) -> str | None:
        """How unequal probabilities are treated, in words; None if the design has none."""
        if self.first.probability is None:
            return None
        if self.first.poisson:
            return "Poisson sampling"
        return "Brewer's approximation" if self.first.pair_weights is None else "joint probabilities"

    def refuse_joint(self, what: str) -> None:
        """Raise for a method that takes the PSUs one at a time, if the design has joint probabilities."""
        if self.first.pair_weights is not None:
            raise SurveyError(
                f"{what} cannot use the joint probabilities in pps. Use cov_type='jl_greg' with the design's "
                "degrees of freedom, or make the design with pps='brewer'."
            )

    def variance(self, influence: Influence, active: Array | None = None, diagonal: bool = False) -> Array:
        """The covariance of the total of weighted ``influence``, or only its ``diagonal``."""
        parts = [stage.variance(influence, self.lonely_psu, active, diagonal) for stage in self.stages]
        return np.sum(parts, axis=0)

    def population_squares(self, influence: Influence, level: int, diagonal: bool = False) -> Array:
        """Estimate the sum of squared totals over the population's units of stage ``level``, from 0.

        A sampled unit's total is itself estimated by the later stages, whose variance is subtracted.
        """
        stage = self.stages[level]
        squares = influence.merged(stage.unit, len(stage.stratum)).gram(stage.inclusion, diagonal=diagonal)
        for later in self.stages[level + 1 :]:
            squares -= later.variance(influence, self.lonely_psu, None, diagonal)
        return squares

    def count(self, rows: Array) -> tuple[int, int]:
        """The numbers of PSUs and strata with one of ``rows``."""
        units = np.bincount(self.first.unit[rows], minlength=len(self.first.stratum)) > 0
        return int(units.sum()), int(np.count_nonzero(np.bincount(self.first.stratum[units])))

    def degrees_of_freedom(self, rows: Array) -> int:
        """PSUs less strata, of those with one of ``rows``. A Poisson sample counts as one stratum."""
        psus, strata = self.count(rows)
        return psus - (min(strata, 1) if self.first.poisson else strata)

    def degrees_of_freedom_by_group(self, rows: Array, groups: Array, count: int) -> Array:
        """`degrees_of_freedom` of each group's ``rows``."""
        stage = self.first
        group, unit = distinct_pairs(groups, stage.unit[rows], len(stage.stratum))
        in_stratum, _ = distinct_pairs(group, stage.stratum[unit], len(stage.sizes))
        psus, strata = np.bincount(group, minlength=count), np.bincount(in_stratum, minlength=count)
        return psus - (np.minimum(strata, 1) if stage.poisson else strata)

    def within_one_psu(self, rows: Array, groups: Array, count: int) -> Array:
        """Whether each group's ``rows`` lie in one PSU that was not certain to be drawn."""
        stage = self.first
        if not is_constant_within(groups[::101], count, stage.unit[rows[::101]]).any():
            return np.zeros(count, dtype=bool)  # a few rows mostly show that every group has several PSUs
        unit = stage.unit[rows]
        alone = is_constant_within(groups, count, unit)
        if alone.any():
            alone &= np.bincount(groups, stage.fraction[stage.stratum[unit]] < 1, count) > 0
        return alone

    def psu_name(self, unit: int) -> str:
        stage = self.first
        if self.psu_labels is None:
            return f"row {np.argmax(stage.unit == unit)}"
        stratum = "" if stage.labels.columns.empty else f" in stratum {stage.name(stage.stratum[unit])}"
        return f"PSU {preview([self.psu_labels[unit]])}{stratum}"

    def without_fpc(self) -> "Structure":
        """The same strata and PSUs, as if sampled with replacement."""
        zeros = np.zeros(len(self.first.fpc))
        stage = replace(
            self.first, fpc=zeros, is_fraction=True, probability=None, pair_weights=None, poisson=False
        )
        rule = "certainty" if self.lonely_psu == "raise" else self.lonely_psu  # for take-all strata of one
        return Structure((stage,), rule, self.psu_labels)

    def with_psus(self, codes: Array, labels: pd.Index) -> "Structure":
        """The same strata, with groups of rows as the PSUs."""
        if self.first.pair_weights is not None:
            raise SurveyError(
                "The joint probabilities in pps are between rows, but a subject has several. Give "
                "SurveyDesign the subject's id as psu, with a matrix of subjects by subjects."
            )
        stratum = self.first.stratum[self.first.unit]
        unit, count = cross_codes(stratum, codes)
        first = representatives(unit, count)
        stage = replace(self.first, unit=unit, stratum=stratum[first])
        if self.first.probability is not None:
            by_row = self.first.probability[self.first.unit]
            check_one_for_each_psu(unit, count, by_row)
            stage = stage.with_probabilities(by_row)
        return replace(self, stages=(stage,), psu_labels=labels[codes[first]])

"""Strata, sampling units and fractions, and the variance operator that they define."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from survey_ee._arrays import Array, divide, is_constant_within, representatives, spread
from survey_ee._errors import SurveyError, choose, preview, warn
from survey_ee.inputs.frames import Columns, as_list, column, numbers, require
from survey_ee.inputs.groups import Groups, combine, group_rows
from survey_ee.steps.influence import Influence

LONELY_RULES = ("raise", "certainty", "adjust", "average")
_MOST_MEANS = 5_000_000


@dataclass(frozen=True)
class Stage:
    """One stage of sampling. Units are numbered stratum by stratum.

    Attributes
    ----------
    unit : of each row
    stratum : of each unit
    fpc : each stratum's population count, or its sampling fraction when ``is_fraction``
    reach : for each stratum, the product of the sampling fractions above it
    labels : a frame with a row for each stratum, to name it by
    """

    unit: Array
    stratum: Array
    fpc: Array
    is_fraction: bool
    reach: Array
    labels: pd.DataFrame

    @cached_property
    def sizes(self) -> Array:
        return np.bincount(self.stratum)

    @cached_property
    def fraction(self) -> Array:
        fraction = self.fpc if self.is_fraction else self.sizes / self.fpc
        return np.where(np.abs(fraction - 1) < 1e-9, 1.0, fraction)

    @cached_property
    def lonely(self) -> Array:
        return (self.sizes == 1) & (self.fraction < 1) & (self.reach > 0)

    def name(self, strata: Any) -> str:
        if self.labels.columns.empty:
            return "the whole sample"
        labels = self.labels.iloc[np.atleast_1d(strata)].itertuples(index=False, name=None)
        shown = preview((row[0] if len(row) == 1 else row for row in labels), 10)
        return f"{shown} of {', '.join(map(str, self.labels.columns))}"

    def multipliers(self, rule: str, active: Array | None = None) -> Array:
        """Each stratum's ``1 - f``, with the rule for lonely strata applied.

        ``average`` counts the strata with an ``active`` row, or all.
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

    def borrowing(self, rows: Array, groups: Array, count: int) -> Array:
        """The factor of the rule ``average`` for each group of ``rows``, had it been estimated alone."""
        group, stratum = _distinct_pairs(groups, self.stratum[self.unit[rows]], len(self.sizes))
        return divide(
            np.bincount(group, minlength=count), np.bincount(group, ~self.lonely[stratum], count), 1.0
        )

    def variance(self, influence: Influence, rule: str, active: Array | None) -> Array:
        count, strata = len(self.stratum), len(self.sizes)
        totals = influence.merged(self.unit, count)
        if count * 10 < len(self.unit) and count * influence.n_columns < 1e7:
            totals = Influence.of(totals.toarray())  # one pass over the rows, not two
        factor = self.multipliers(rule, active) * divide(self.sizes, self.sizes - 1, 1.0)
        if strata * influence.n_columns > _MOST_MEANS:
            return self._without_means(totals, factor)
        sums = totals.merged(self.stratum, strata).toarray()
        means = sums / self.sizes[:, None]
        means[self.lonely] = sums.sum(axis=0) / count
        centred = totals + Influence.of(spread(self.stratum, strata), coef=-means)
        return centred.gram(factor[self.stratum])

    def _without_means(self, totals: Influence, factor: Array) -> Array:
        """The same as a difference of sums of squares, which needs no strata-by-estimates matrix."""
        sums = totals.merged(self.stratum, len(self.sizes))
        within = np.where(self.lonely, 0.0, factor)
        cov = totals.gram(within[self.stratum]) - sums.gram(within / self.sizes)
        if self.lonely.any():
            ones = np.ones((len(self.sizes), 1))
            centred = sums + Influence.of(ones, coef=-sums.against(ones) / len(self.stratum))
            cov += centred.gram(factor - within)
        np.fill_diagonal(cov, np.maximum(np.diag(cov), 0.0))  # a zero can round to just below
        return cov


@dataclass(frozen=True)
class Structure:
    """How the rows were sampled. ``psu_labels`` is None when each row is its own PSU."""

    stages: tuple[Stage, ...]
    lonely_psu: str
    psu_labels: pd.Index | None
    has_fpc: bool

    def __post_init__(self) -> None:
        for number, stage in enumerate(self.stages, 1):
            if (over := np.flatnonzero(stage.fraction > 1)).size:
                raise SurveyError(
                    f"fpc is below the number of sampled units at stage {number} in {stage.name(over)}: "
                    f"{stage.fpc[over[0]]:g} against {stage.sizes[over[0]]}. Give the population count of "
                    "the units that psu names (rows, without psu), or fractions throughout."
                )
            if self.lonely_psu == "raise" and stage.lonely.any():
                raise SurveyError(
                    f"Only one {'PSU' if number == 1 else f'unit at stage {number}'} was sampled in "
                    f"{stage.name(np.flatnonzero(stage.lonely))}, so no variance can be estimated there. "
                    "Merge strata, or set lonely_psu to 'certainty' (adds nothing), 'adjust' (centres on "
                    "the grand mean) or 'average' (borrows from the other strata). If you filtered the "
                    "frame, make the design from all of it and use design.subset."
                )

    @property
    def first(self) -> Stage:
        return self.stages[0]

    @property
    def inclusion(self) -> Array:
        """Each row's product of sampling fractions."""
        last = self.stages[-1]
        return (last.reach * last.fraction)[last.stratum[last.unit]]

    def variance(self, influence: Influence, active: Array | None = None) -> Array:
        """The covariance of the total of weighted ``influence``."""
        return np.sum([stage.variance(influence, self.lonely_psu, active) for stage in self.stages], axis=0)

    def count(self, rows: Array) -> tuple[int, int]:
        """The numbers of PSUs and strata with one of ``rows``."""
        units = np.bincount(self.first.unit[rows], minlength=len(self.first.stratum)) > 0
        return int(units.sum()), int(np.count_nonzero(np.bincount(self.first.stratum[units])))

    def count_by_group(self, rows: Array, groups: Array, count: int) -> tuple[Array, Array]:
        """The numbers of PSUs and strata with one of each group's ``rows``."""
        stage = self.first
        group, unit = _distinct_pairs(groups, stage.unit[rows], len(stage.stratum))
        in_stratum, _ = _distinct_pairs(group, stage.stratum[unit], len(stage.sizes))
        return np.bincount(group, minlength=count), np.bincount(in_stratum, minlength=count)

    def psu_name(self, unit: int) -> str:
        stage = self.first
        if self.psu_labels is None:
            return f"row {np.argmax(stage.unit == unit)}"
        stratum = "" if stage.labels.columns.empty else f" in stratum {stage.name(stage.stratum[unit])}"
        return f"PSU {preview([self.psu_labels[unit]])}{stratum}"

    def without_fpc(self) -> "Structure":
        stage = replace(self.first, fpc=np.zeros(len(self.first.fpc)), is_fraction=True)
        rule = "certainty" if self.lonely_psu == "raise" else self.lonely_psu  # for take-all strata of one
        return Structure((stage,), rule, self.psu_labels, False)

    def with_psus(self, codes: Array, labels: pd.Index) -> "Structure":
        """The same strata, with groups of rows as the PSUs."""
        stratum = self.first.stratum[self.first.unit]
        unit, count = combine(stratum, codes)
        first = representatives(unit, count)
        stage = replace(self.first, unit=unit, stratum=stratum[first])
        return replace(self, stages=(stage,), psu_labels=labels[codes[first]])


def _distinct_pairs(first: Array, second: Array, size: int) -> tuple[Array, Array]:
    """The pairs of codes that occur; ``second`` is below ``size``."""
    return np.divmod(pd.unique(first.astype(np.int64) * size + second), size)


def read_structure(
    frame: pd.DataFrame, strata: Columns, psu: Columns, fpc: Columns, lonely: str
) -> Structure:
    """The structure that columns of ``frame`` describe, with one column a stage in each list."""
    choose("lonely_psu", lonely, LONELY_RULES)
    layers, units, sizes = as_list(strata), as_list(psu), as_list(fpc)
    depth = max(len(units), len(sizes), 1)
    if len(layers) > depth or len(sizes) > len(units) + 1:
        raise SurveyError(
            f"strata, psu and fpc take one column for each stage, but there are {len(layers)}, {len(units)} "
            f"and {len(sizes)}. To cross several variables in one stage, combine them into one column."
        )
    if 0 < len(sizes) < depth:
        warn(
            f"Stage {len(sizes) + 1} has no fpc, so the variance within the units above it is left out. "
            "Give an fpc for every stage; a column of zeros means sampling with replacement."
        )
    parent, reach, names = np.zeros(len(frame), dtype=np.intp), np.ones(1), []
    stages, psu_labels = [], None
    for number in range(depth):
        stratum, count = parent, len(reach)
        if number < len(layers):
            stratum, count = combine(parent, _labelled(frame, layers[number], "strata").codes)
            names.append(layers[number])
        first = representatives(stratum, count)
        labels = frame[list(dict.fromkeys(names))].iloc[first]
        own = _labelled(frame, units[number], "psu") if number < len(units) else None
        unit, n_units = combine(stratum, np.arange(len(frame)) if own is None else own.codes)
        one_row = representatives(unit, n_units)
        stage = Stage(unit, stratum[one_row], np.zeros(count), True, reach[parent[first]], labels)
        if number < len(sizes):
            stage = _with_fpc(stage, frame, sizes[number], stratum, first)
        if own is not None:
            names.append(units[number])
            psu_labels = own.labels[own.codes[one_row]] if number == 0 else psu_labels
        if number < max(len(sizes), 1):
            stages.append(stage)
        parent, reach = unit, (stage.reach * stage.fraction)[stage.stratum]
    return Structure(tuple(stages), lonely, psu_labels, bool(stages[0].fraction.any()))


def _labelled(frame: pd.DataFrame, name: Any, argument: str) -> Groups:
    """Every row's group. SAS and Stata store missing text as a blank, which must not become a stratum."""
    everyone = np.ones(len(frame), dtype=bool)
    groups = group_rows(frame, name, argument, everyone, everyone)
    if groups.labels.dtype.kind in "OUS":
        blank = groups.labels.isin(["", " ", b"", b" "])
        require(~blank[groups.codes], frame.index, f"{argument} column {name!r} is blank", "Fill it in.")
    return groups


def _with_fpc(stage: Stage, frame: pd.DataFrame, name: Any, stratum: Array, first: Array) -> Stage:
    what = f"fpc column {name!r}"
    values = numbers(column(frame, name, "fpc"), what)
    way_out = "Give a population count or a sampling fraction for every row."
    require(values >= 0, frame.index, f"{what} is missing or negative", way_out, values)
    varies = np.flatnonzero(~is_constant_within(stratum, len(first), np.minimum(values, 1e300), 1e-9))
    if varies.size:
        raise SurveyError(
            f"{what} varies within {stage.name(varies)}: it has "
            f"{preview(pd.unique(values[stratum == varies[0]]))}. Give one value for each stratum."
        )
    is_fraction = bool((values <= 1).all())
    return replace(
        stage,
        fpc=values[first] if is_fraction else np.maximum(values[first], 1e-300),
        is_fraction=is_fraction,
    )

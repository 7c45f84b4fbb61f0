"""Where a calibration's totals come from: the user, a population frame, the first phase or another survey."""

import pickle
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import singledispatch
from typing import Any, TypedDict

import numpy as np
import pandas as pd
from scipy import sparse

from survey_ee._arrays import Array, Matrix
from survey_ee._errors import SurveyError, SurveyWarning, nearest, warn
from survey_ee.data.frames import column, from_polars
from survey_ee.data.groups import group_rows
from survey_ee.design.file import StepRecord, SurveyFile
from survey_ee.design.operations.control_totals import Margin, formula_margins, population_frame
from survey_ee.formula.coding import Term
from survey_ee.formula.factors import Factor, require_by_row
from survey_ee.formula.formulas import Evaluated
from survey_ee.steps.base import Step
from survey_ee.steps.calibration import SampleTotals, SurveyTotals

FIRST_PHASE = "first_phase"
_IN_FIRST_PHASE = "the first phase"
_PHASES = {"subsample": "subsample", "adjust_nonresponse": "nonresponse"}  # each step's name, and its kind


class Controls(TypedDict):
    """All that a design keeps of another survey, besides the totals. See `SurveyTotals`."""

    cov: Array
    df: float


@dataclass(frozen=True)
class CalibrationVariables:
    """A step's ``margins`` in the sample, and how to find the same ones in other rows.

    Attributes
    ----------
    columns : all that the margins read
    terms, factors : of the formula; without one, each margin's groups name their own columns
    """

    margins: list[Margin]
    columns: list[Hashable]
    terms: list[Term] | None = None
    factors: dict[str, Factor] = field(default_factory=dict)

    def _found_in(self, frame: pd.DataFrame, rows: Array, where: str) -> list[Margin]:
        if where != _IN_FIRST_PHASE:  # which is the sample's own frame
            require_by_row(self.factors.values(), where)
        try:
            for name in self.columns:
                column(frame, name, "totals")
            if self.terms is not None:
                return formula_margins(Evaluated.on(frame, self.terms, self.factors), rows)
            names = (list(own.groups.labels.names) for own in self.margins if own.groups is not None)
            groups = (group_rows(frame, one, "totals", rows, rows) for one in names)
            return [Margin(own.aliases, one) for own, one in zip(self.margins, groups, strict=True)]
        except SurveyError as error:
            raise type(error)(f"In {where}: {error}") from None

    def counted_in(self, population: pd.DataFrame) -> dict[Hashable, object]:
        """The totals by margin of a frame with a row for each unit."""
        ones = np.ones(len(population))
        found = self._found_in(population, ones > 0, "the population frame")
        return {margin.name: margin.totals(ones) for margin in found}

    def matrix(self, frame: pd.DataFrame, rows: Array, weights: Array, where: str) -> Matrix:
        """The variables of ``rows`` (a mask), with a column for each of the sample's totals."""
        pairs = zip(self.margins, self._found_in(frame, rows, where), strict=True)
        return sparse.hstack([own.columns_of(other, rows, weights, where) for own, other in pairs], "csr")

    def by_margin(self, totals: Array) -> dict[Hashable, object]:
        """``totals`` as a user would give them."""
        ends = np.cumsum([len(margin.labels) for margin in self.margins])
        parts = zip(self.margins, np.split(totals, ends[:-1]), strict=True)
        return {margin.name: margin.labelled(part) for margin, part in parts}

    @property
    def identity(self) -> bytes:
        """A key by which to tell whether two completed files have the same calibration variables."""
        memories = [factor.memory for factor in self.factors.values()]
        return pickle.dumps(([margin.labels for margin in self.margins], memories))


class ControlSurvey:
    """Another survey's design, given as totals. The estimators implement this, in `descriptive`."""

    def estimate(
        self, sample: SurveyFile, variables: CalibrationVariables, earlier: Sequence[CalibrationVariables]
    ) -> tuple[Array, Controls]:
        """Its totals of ``variables``. ``earlier`` has those of each `SurveyTotals` in the sample's chain."""
        raise NotImplementedError


@singledispatch
def as_source(totals: object) -> Any:
    """``totals``, with a `ControlSurvey` in place of a design.

    Estimating a design's totals takes the layers above this one, which therefore register that case.
    """
    return totals


def margins_with_source(margins: object) -> Any:
    """`as_source` for the argument of ``rake``, in which each margin names the source."""
    if not isinstance(margins, Mapping):
        return margins
    sources = {id(value): as_source(value) for value in margins.values()}
    return {key: sources[id(value)] for key, value in margins.items()}


def is_estimated(totals: object) -> bool:
    return isinstance(totals, str | ControlSurvey)


@dataclass(frozen=True)
class Targets:
    """The totals of one step.

    Attributes
    ----------
    file : the file before the step, with the ``source`` of estimated totals in its chain
    totals : by margin
    controls : for totals from another survey
    origin : for the step's description
    as_given : whether the user wrote the numbers
    """

    file: SurveyFile
    totals: Any
    source: Step | None = None
    controls: Controls | None = None
    origin: str = ""
    as_given: bool = False

    @property
    def from_first_phase(self) -> bool:
        return isinstance(self.source, SampleTotals) and self.source.shares is None


def read_targets(
    file: SurveyFile, variables: CalibrationVariables, totals: object, controls: Controls | None
) -> Targets:
    """A saved design gives plain ``totals`` and their ``controls`` in place of the other survey."""
    if isinstance(totals, str):
        if totals != FIRST_PHASE:
            raise SurveyError(f"totals cannot be the text {totals!r}. {nearest(totals, [FIRST_PHASE])}")
        return _from_first_phase(file, variables)
    if isinstance(frame := from_polars(totals), pd.DataFrame):
        totals = variables.counted_in(population_frame(frame, file.weights))
        _warn_if_own_rows(file, len(frame))
        return Targets(file, totals)
    if isinstance(totals, ControlSurvey):
        earlier = [one.variables for one in file.log if isinstance(one.variables, CalibrationVariables)]
        estimates, controls = totals.estimate(file, variables, earlier)
        totals = variables.by_margin(estimates)
    if controls is None:
        return Targets(file, totals, as_given=True)
    assert isinstance(totals, Mapping)
    estimates = np.concatenate([margin.match(totals[margin.name]) for margin in variables.margins])
    source = SurveyTotals(estimates, controls["cov"], controls["df"])
    file = replace(file, chain=file.chain.then(source))
    return Targets(file, totals, source, controls, ", with totals from another survey")


def share_targets(file: SurveyFile, margins: list[Margin], given: Mapping[Any, object]) -> Targets:
    """Each margin's shares of the sum of the weights."""
    parts = [margin.match(given[margin.name]) for margin in margins]
    shares = [part / part.sum() for part in parts]
    pairs = zip(margins, shares, strict=True)
    totals = {margin.name: margin.labelled(part * file.weights.sum()) for margin, part in pairs}
    source = SampleTotals(np.ones((len(file.weights), 1)), np.concatenate(shares))
    return Targets(replace(file, chain=file.chain.then(source)), totals, source, origin=", as shares")


def _last_phase(file: SurveyFile) -> tuple[StepRecord | None, set[str]]:
    """The latest step that left a second phase, and the names of the steps since."""
    for position, record in reversed(list(enumerate(file.log))):
        if record.name in _PHASES:
            return record, {later.name for later in file.log[position + 1 :]}
    return None, set()


def _from_first_phase(file: SurveyFile, variables: CalibrationVariables) -> Targets:
    phase, since = _last_phase(file)
    if phase is None:
        raise SurveyError(
            "totals='first_phase' needs an earlier subsample or adjust_nonresponse. Make the design from the "
            "whole first phase, and mark the second with one of those."
        )
    if "expand" in since:
        raise SurveyError(
            "totals='first_phase' cannot be used here, because expand has changed the rows since the first "
            "phase. Calibrate to it before expand."
        )
    if "subset" in since:
        warn(
            f"A subset came after {phase.name}, so its rows are weighted up to the whole first phase. To "
            f"analyse a domain, take the subset after calibrating, or before {phase.name}.",
            SurveyWarning,
        )
    assert phase.had_weight is not None
    left_out = phase.had_weight & ~file.has_weight
    file.warn_if_imputed(variables.columns, "in the first phase's totals", left_out)
    z = variables.matrix(file.frame, phase.had_weight, phase.before, _IN_FIRST_PHASE)
    steps, source = file.chain.steps, SampleTotals(z)
    position = max(k for k, step in enumerate(steps) if step.kind in _PHASES.values())
    chain = replace(file.chain, steps=(*steps[:position], source, *steps[position:]))
    totals = variables.by_margin(z.T @ phase.before)
    return Targets(replace(file, chain=chain), totals, source, origin=", with totals from the first phase")


def _warn_if_own_rows(file: SurveyFile, size: int) -> None:
    """Warn if a population frame has as many rows as the sample, which is right only for a census."""
    phase, structure = _last_phase(file)[0], file.chain.structure
    sizes = [len(file.origin.data)] + ([] if phase is None else [np.count_nonzero(phase.before)])
    if size in sizes and not (structure and structure.has_fpc and (structure.inclusion == 1).all()):
        after = "" if phase else ", after subsample or adjust_nonresponse"
        warn(
            f"The frame given as totals has as many rows as the design, {size:,}, so it seems to be the "
            "sample itself. Its totals are taken as known, which leaves their variance out of the standard "
            f"errors. Give 'first_phase' as the totals instead{after}.",
            SurveyWarning,
        )

"""Where a calibration's totals come from: the user, a population frame, the first phase or another survey."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import singledispatch
from typing import Any, Literal, TypeAlias, TypedDict

import numpy as np
import pandas as pd

from survey_ee._arrays import Array
from survey_ee._errors import InputWarning, SurveyError, SurveyWarning, nearest, warn
from survey_ee._types import PolarsFrame
from survey_ee.data.frames import as_frame, from_polars
from survey_ee.design.file import StepRecord, SurveyFile
from survey_ee.design.operations.calibration_variables import IN_FIRST_PHASE, CalibrationVariables
from survey_ee.steps.base import Step
from survey_ee.steps.calibration import SampleTotals, SurveyTotals

# A level may be of any type, and a mapping's key type must match exactly.
Totals: TypeAlias = Mapping[Any, object] | pd.Series | pd.DataFrame | PolarsFrame

FIRST_PHASE = "first_phase"
_PHASES = {"subsample": "subsample", "adjust_nonresponse": "nonresponse"}  # each step's name, and its kind


class Controls(TypedDict):
    """All that a design keeps of another survey, besides the totals. See `SurveyTotals`."""

    cov: Array
    df: float


class ControlSurvey:
    """Another survey's design, given as totals. The estimators implement this, in `descriptive`."""

    def estimate(
        self, sample: SurveyFile, variables: CalibrationVariables, earlier: Sequence[CalibrationVariables]
    ) -> tuple[Array, Controls]:
        """The survey's totals of ``variables``. ``earlier`` has those of the sample's `SurveyTotals`."""
        raise NotImplementedError


@singledispatch
def as_source(totals: object) -> object:
    """``totals``, with a `ControlSurvey` in place of a design.

    Estimating a design's totals takes the layers above this one, which therefore register that case.
    """
    return totals


def margins_with_source(margins: object) -> object:
    """`as_source` for the argument of ``rake``, in which each margin names the source."""
    if not isinstance(margins, Mapping):
        return margins
    sources = {id(value): as_source(value) for value in margins.values()}
    return {key: sources[id(value)] for key, value in margins.items()}


@dataclass(frozen=True)
class Targets:
    """What a calibration step must meet.

    Attributes
    ----------
    file : the file before the step, with any ``source`` already in its chain
    totals : by margin. They are not yet checked if the user gave them.
    source : the step that estimates the totals, unless they are taken as known
    controls : for totals from another survey, their covariance and degrees of freedom
    """

    file: SurveyFile
    variables: CalibrationVariables
    totals: object
    origin: Literal["user", "population", "shares", "first_phase", "survey"]
    source: Step | None = None
    controls: Controls | None = None


def read_targets(
    file: SurveyFile, variables: CalibrationVariables, totals: object, controls: Controls | None
) -> Targets:
    """Read ``totals``. In place of another survey, a saved design gives numbers and their ``controls``."""
    if isinstance(totals, str):
        if totals != FIRST_PHASE:
            raise SurveyError(f"totals cannot be the text {totals!r}. {nearest(totals, [FIRST_PHASE])}")
        return _from_first_phase(file, variables)
    if isinstance(frame := from_polars(totals), pd.DataFrame):
        return Targets(file, variables, population_totals(file, variables, frame), "population")
    if isinstance(totals, ControlSurvey):
        earlier = [step.variables for step in file.log if isinstance(step.variables, CalibrationVariables)]
        estimates, controls = totals.estimate(file, variables, earlier)
        totals = variables.by_margin(estimates)
    if controls is None:
        return Targets(file, variables, totals, "user")
    assert isinstance(totals, Mapping)
    estimates = np.concatenate([margin.match(totals[margin.name]) for margin in variables.margins])
    source = SurveyTotals(estimates, controls["cov"], controls["df"])
    file = replace(file, chain=file.chain.then(source))
    return Targets(file, variables, totals, "survey", source, controls)


def share_targets(file: SurveyFile, variables: CalibrationVariables, given: Mapping[Any, object]) -> Targets:
    """Targets that divide the sum of the weights in the ``given`` proportions."""
    parts = [margin.match(given[margin.name]) for margin in variables.margins]
    shares = np.concatenate([part / part.sum() for part in parts])
    totals = variables.by_margin(shares * file.weights.sum())
    source = SampleTotals(np.ones((len(file.weights), 1)), shares)
    return Targets(replace(file, chain=file.chain.then(source)), variables, totals, "shares", source)


def _from_first_phase(file: SurveyFile, variables: CalibrationVariables) -> Targets:
    """The first phase's totals. The step that sums them goes into the chain before the second phase."""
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
    left_out = phase.had_weight & ~file.has_weight
    file.warn_if_imputed(variables.columns, "in the first phase's totals", left_out)
    z = variables.matrix(file.frame, phase.had_weight, phase.before, IN_FIRST_PHASE)
    steps, source = file.chain.steps, SampleTotals(z)
    position = max(k for k, step in enumerate(steps) if step.kind in _PHASES.values())
    chain = replace(file.chain, steps=(*steps[:position], source, *steps[position:]))
    totals = variables.by_margin(z.T @ phase.before)
    return Targets(replace(file, chain=chain), variables, totals, "first_phase", source)


def _last_phase(file: SurveyFile) -> tuple[StepRecord | None, set[str]]:
    """The latest `subsample` or `adjust_nonresponse`, and the names of the steps since."""
    for position, record in reversed(list(enumerate(file.log))):
        if record.name in _PHASES:
            return record, {later.name for later in file.log[position + 1 :]}
    return None, set()


def population_totals(
    file: SurveyFile, variables: CalibrationVariables, frame: pd.DataFrame
) -> dict[Hashable, object]:
    """The totals of a frame with a row for each unit, which must not be a table of counts or another sample.

    The frame is refused if it has fewer rows than the sample, and gets a warning if it has fewer than half
    the sum of the weights.
    """
    population, implied = as_frame(frame, "totals"), float(file.weights.sum())
    rows, rule = len(population), "A frame given as totals must have a row for each unit of the population"
    way_out = "Give a table of counts as totals by level, such as table.groupby('sex')['count'].sum()."
    if rows < (sampled := np.count_nonzero(file.weights)):
        raise SurveyError(f"{rule}, but it has {rows:,} rows and the sample {sampled:,}. {way_out}")
    if rows < implied / 2:
        warn(
            f"{rule}. This one has {rows:,} rows, but the weights sum to {implied:,.0f}. {way_out} If the "
            "frame is the population, rescale the weights to its size.",
            InputWarning,
        )
    ones = np.ones(rows)
    margins = variables.margins_in(population, ones > 0, "the population frame")
    _warn_if_sample_itself(file, rows)
    return {margin.name: margin.totals(ones) for margin in margins}


def _warn_if_sample_itself(file: SurveyFile, size: int) -> None:
    """Warn if a population frame has as many rows as the sample, which is right only for a census."""
    phase, structure = _last_phase(file)[0], file.chain.structure
    sizes = [len(file.origin.data)] + ([] if phase is None else [np.count_nonzero(phase.before)])
    if size in sizes and not (structure and (structure.inclusion == 1).all()):
        after = "" if phase else ", after subsample or adjust_nonresponse"
        warn(
            f"The frame given as totals has as many rows as the design, {size:,}, so it seems to be the "
            "sample itself. Its totals are taken as known, which leaves their variance out of the standard "
            f"errors. Give 'first_phase' as the totals instead{after}.",
            SurveyWarning,
        )

"""`SurveyFacts`, which describes a named survey, and the reading of its frames and their years."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np
import pandas as pd

from survey_ee._arrays import Array
from survey_ee._errors import SurveyError, nearest, preview
from survey_ee._text import level_text
from survey_ee._types import Frame
from survey_ee.data.frames import as_frame, from_polars, plain, require
from survey_ee.design.sampling.stage import LonelyRule
from survey_ee.surveys.stacking import find_column, stack

Frames: TypeAlias = Frame | Sequence[Frame]

UNKNOWN = 0  # the year of a lone frame that does not say. Frames in a list are then numbered from 1.
POOL_BY_HAND = "Analyse each on its own, or follow the agency's guidance with se.SurveyDesign."
SUM_TO_THE_SAMPLE = "the weights sum to about the size of the sample"


def weight_column(frame: pd.DataFrame, name: str) -> str:
    if (found := find_column(frame, name)) is None:
        raise SurveyError(f"weight: there is no column {name!r}. {nearest(name, frame.columns)}")
    return found


@dataclass(frozen=True)
class WeightRequest:
    """A frame with its distinct years, the survey's main weights, and the weight that the caller named."""

    frame: pd.DataFrame
    years: list[int]
    main: Sequence[str]
    named: str | None

    def weight(self) -> str:
        """The named column, or else the only main weight that the frame has."""
        if self.named is not None:
            return weight_column(self.frame, self.named)
        present = [found for name in self.main if (found := find_column(self.frame, name))]
        if len(present) > 1:
            choices = " or ".join(f"weight={name!r}" for name in present)
            raise SurveyError(
                f"The frame has the weights {preview(present)}. Choose the one for the units that you "
                f"analyse, such as persons or households: give {choices}."
            )
        if not present:
            raise SurveyError(
                f"The frame has no weight: there is no column {' or '.join(self.main)}. Keep it when you "
                "read the file, or name another with weight=."
            )
        return present[0]


@dataclass
class YearPlan:
    """How to weight each year.

    Attributes
    ----------
    columns, factors : each year's weight column, and what multiplies it, if anything
    times : a column that multiplies the weights too
    strata, psu : names to look for in place of the survey's usual ones
    calendar : each year's calendar year, where the survey numbers them otherwise
    """

    columns: dict[int, str]
    factors: dict[int, float] = field(default_factory=dict)
    times: str | None = None
    strata: Sequence[str] = ()
    psu: Sequence[str] = ()
    calendar: dict[int, int] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


def as_they_are(request: WeightRequest) -> YearPlan:
    """The rule that leaves every year's weights unchanged."""
    return YearPlan(dict.fromkeys(request.years, request.weight()))


def averaged_over_years(request: WeightRequest) -> YearPlan:
    """The rule that divides the weights by the number of years."""
    return equal_shares(dict.fromkeys(request.years, request.weight()))


def equal_shares(columns: dict[int, str]) -> YearPlan:
    return YearPlan(columns, dict.fromkeys(columns, 1 / len(columns)))


def _calendar_year(text: str) -> int | None:
    found = set(re.findall(r"(?<!\d)(?:19|20)\d\d(?!\d)", text))
    return int(found.pop()) if len(found) == 1 else None


@dataclass(frozen=True)
class SurveyFacts:
    """What an agency says about its survey. Of several names for a column, the first in the frame is used.

    Attributes
    ----------
    weights : the main weights, which no row may lack. If a frame has several, the caller must choose.
    rule : finds each year's weight
    no_pooling : why several years are refused; None if ``rule`` pools them
    year_columns, parse_year : where the year is, and how to read one of its values
    derive_years : finds the years in other columns, and is tried first
    first_year, too_early : the first year with this design, and what to do about earlier ones
    strata_within : what the strata are crossed with, because their codes recur: "year" or "country"
    where_to_find : advice for a frame without strata or PSUs
    totals : why totals are not population counts, if they are not
    weight_notes : the summary's note for a weight, in which the column's name fills any braces
    """

    name: str
    weights: Sequence[str]
    strata: Sequence[str] = ()
    psu: Sequence[str] = ()
    lonely_psu: LonelyRule = "raise"
    rule: Callable[[WeightRequest], YearPlan] = as_they_are
    no_pooling: str | None = None
    year_columns: Sequence[str] = ("year",)
    parse_year: Callable[[str], int | None] = _calendar_year
    derive_years: Callable[[pd.DataFrame], Array | None] | None = None
    first_year: int = 0
    too_early: str = ""
    country: Sequence[str] = ()
    strata_within: str | None = None
    where_to_find: str = "Keep it when you read the file."
    totals: str | None = None
    weight_notes: Mapping[str, str] = field(default_factory=dict)


def frame_and_years(survey: SurveyFacts, data: Frames) -> tuple[pd.DataFrame, Array]:
    """The caller's frames as one, and the year of each of its rows."""
    if isinstance(data, dict) and any(isinstance(from_polars(one), pd.DataFrame) for one in data.values()):
        raise SurveyError("data is a dict of frames. Give a list, with a column for the year in each frame.")
    if isinstance(data, list | tuple):
        frames = [as_frame(one, f"Frame {number}") for number, one in enumerate(data, 1)]
    else:
        frames = [as_frame(data)]
    if not frames:
        raise SurveyError("data is an empty list. Give a frame, or a list with one for each year.")
    if survey.no_pooling is not None:
        _require_one_year(survey, frames)
        return frames[0], np.full(len(frames[0]), UNKNOWN)
    years = _years_of_each(survey, frames)
    frame = frames[0] if len(frames) == 1 else stack(frames, [*survey.strata, *survey.psu])
    return frame, np.concatenate(years)


def _require_one_year(survey: SurveyFacts, frames: list[pd.DataFrame]) -> None:
    name = find_column(frames[0], *survey.year_columns)
    if len(frames) > 1:
        found = f"data is a list of {len(frames)} frames"
    elif name is not None and len(distinct := frames[0][name].dropna().unique()) > 1:
        found = f"{name!r} has the values {preview(distinct)}"
    else:
        return
    raise SurveyError(
        f"There is no rule for pooling several years of {survey.name}, but {found}. {survey.no_pooling}"
    )


def _years_of(survey: SurveyFacts, frame: pd.DataFrame) -> Array | None:
    if survey.derive_years is not None and (derived := survey.derive_years(frame)) is not None:
        return derived
    name = find_column(frame, *survey.year_columns)
    return None if name is None else _parsed_years(frame[name], survey.parse_year)


def _years_of_each(survey: SurveyFacts, frames: list[pd.DataFrame]) -> list[Array]:
    """The years of each frame's rows. No two frames may hold the same year."""
    found = [_years_of(survey, frame) for frame in frames]
    if all(years is None for years in found):
        if len(frames) == 1:
            return [np.full(len(frames[0]), UNKNOWN)]
        if "year" in survey.year_columns:  # NHANES' weights depend on the cycle, so a number will not do
            return [np.full(len(frame), number) for number, frame in enumerate(frames, 1)]
    known = []
    holder: dict[int, int] = {}  # the number of the frame that has each year
    for number, years in enumerate(found, 1):
        if years is None:
            raise SurveyError(
                f"Frame {number} does not say which year it holds. Give it the column "
                f"{' or '.join(survey.year_columns)}."
            )
        for year in np.unique(years).tolist():
            if year < survey.first_year:
                raise SurveyError(
                    f"This design of {survey.name} starts in {survey.first_year}, but the data have {year}. "
                    f"{survey.too_early}"
                )
            if holder.setdefault(year, number) != number:
                raise SurveyError(
                    f"Frames {holder[year]} and {number} hold the same year or cycle, {year}. Give each "
                    "once: merge its files, or stack the parts of its sample with pandas.concat."
                )
        known.append(years)
    return known


def _parsed_years(values: pd.Series, parse: Callable[[str], int | None]) -> Array:
    """Whole numbers from a column of numbers, text or labels."""
    codes, distinct = pd.factorize(plain(values))
    require(codes >= 0, values.index, f"{values.name!r} is missing", "Every row needs its year.")
    texts = [one.decode() if isinstance(one, bytes) else level_text(one) for one in distinct]
    years = [parse(text) for text in texts]
    if unread := [text for text, year in zip(texts, years, strict=True) if year is None]:
        raise SurveyError(
            f"{values.name!r} should give the survey's year, but holds {preview(unread)}. Recode it, or "
            "rename it if it is something else."
        )
    return np.array(years)[codes]

"""Make a named survey's design from its facts and the caller's frames, with notes on each choice."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias, TypeVar

import numpy as np
import pandas as pd

from survey_ee._arrays import Array
from survey_ee._errors import SurveyError, nearest, preview
from survey_ee._text import level_text
from survey_ee._types import Frame
from survey_ee.data.frames import as_frame, flush_to_zero, from_polars, numbers, plain, require, with_columns
from survey_ee.design.base import file_of, holding
from survey_ee.design.designs import ReplicateDesign, SurveyDesign
from survey_ee.design.replicates.arguments import ReplicateMethod
from survey_ee.design.sampling.stage import LonelyRule
from survey_ee.surveys.stacking import find_column, plain_name, stack

Frames: TypeAlias = Frame | Sequence[Frame]
Declared = TypeVar("Declared", SurveyDesign, ReplicateDesign)

UNKNOWN = 0  # the year of a lone frame that does not say. Frames in a list are then numbered from 1.
POOL_BY_HAND = "Analyse each on its own, or follow the agency's guidance with se.SurveyDesign."
SUM_TO_THE_SAMPLE = "the weights sum to about the size of the sample"
_REPLICATES = 80  # in the files of both the ACS and PISA
_LONELY_RULES = {
    "raise": "A stratum with a lonely PSU would be an error (lonely_psu='raise').",
    "adjust": "A lonely PSU is centred on the mean of all PSUs (lonely_psu='adjust').",
}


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

    def plan(self, averaged: bool = False) -> "YearPlan":
        """The plan that uses `weight` in every year."""
        return YearPlan(dict.fromkeys(self.years, self.weight()), averaged=averaged)


@dataclass
class YearPlan:
    """How to weight each year.

    Attributes
    ----------
    columns, factors : each year's weight column, and what multiplies it, if anything
    averaged : whether the weights are divided by the number of years instead
    times : a column that multiplies the weights too
    strata, psu : names to look for in place of the survey's usual ones
    calendar : each year's calendar year, where the survey numbers them otherwise
    """

    columns: dict[int, str]
    factors: dict[int, float] = field(default_factory=dict)
    averaged: bool = False
    times: str | None = None
    strata: Sequence[str] = ()
    psu: Sequence[str] = ()
    calendar: dict[int, int] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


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
    country, strata_by_year : the strata are crossed with the country or the year, since their codes recur
    where_to_find : advice for a frame without strata or PSUs
    totals : why totals are not population counts, if they are not
    """

    name: str
    weights: Sequence[str]
    strata: Sequence[str] = ()
    psu: Sequence[str] = ()
    lonely_psu: LonelyRule = "raise"
    rule: Callable[[WeightRequest], YearPlan] = WeightRequest.plan
    no_pooling: str | None = None
    year_columns: Sequence[str] = ("year",)
    parse_year: Callable[[str], int | None] = _calendar_year
    derive_years: Callable[[pd.DataFrame], Array | None] | None = None
    first_year: int = 0
    too_early: str = ""
    country: Sequence[str] = ()
    strata_by_year: bool = False
    where_to_find: str = "Keep it when you read the file."
    totals: str | None = None


def _frame_and_years(survey: SurveyFacts, data: Frames) -> tuple[pd.DataFrame, Array]:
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
    """Each row's year, from a column of numbers, text or labels; None if the frame does not say."""
    if survey.derive_years is not None and (derived := survey.derive_years(frame)) is not None:
        return derived
    if (name := find_column(frame, *survey.year_columns)) is None:
        return None
    codes, distinct = pd.factorize(plain(frame[name]))
    require(codes >= 0, frame.index, f"{name!r} is missing", "Every row needs its year.")
    texts = [one.decode() if isinstance(one, bytes) else level_text(one) for one in distinct]
    years = [survey.parse_year(text) for text in texts]
    if unread := [text for text, year in zip(texts, years, strict=True) if year is None]:
        raise SurveyError(
            f"{name!r} should give the survey's year, but holds {preview(unread)}. Recode it, or "
            "rename it if it is something else."
        )
    return np.array(years)[codes]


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


class DesignDraft:
    """A survey's frame and weight, with the notes for its summary. A ``with_`` method makes the design.

    The ``frame`` gains a column for whatever is derived, such as a pooled weight.
    """

    def __init__(self, survey: SurveyFacts, data: Frames, weight: str | None) -> None:
        if weight is not None and not isinstance(weight, str):
            raise SurveyError(f"weight must be the name of a column, not a {type(weight).__name__}.")
        self.survey = survey
        self.frame, self.years = _frame_and_years(survey, data)
        request = WeightRequest(self.frame, np.unique(self.years).tolist(), survey.weights, weight)
        self.plan = survey.rule(request)
        self.notes = [f"This is the design of {survey.name}.", *self.plan.notes]
        self.pooled = len(self.plan.columns) > 1
        self.weight = self._weight()
        if self.pooled:
            self._add_year()
        if survey.totals is not None:
            self.notes.append(f"Totals are not population counts: {survey.totals}.")
        elif self.pooled:
            self.notes.append(
                "A total is an average over the years. A total for one year alone, or of a variable that "
                "some years lack, is too small: it is only those years' share of that average."
            )

    def _add_column(self, name: str, values: Array) -> str:
        """Add a column, and return its name, which gains underscores until it is new."""
        while name in self.frame.columns:
            name += "_"
        self.frame = with_columns(self.frame, {name: values})
        return name

    def _weight(self) -> str:
        """The name of the design's weight: the agency's column, or a new one if anything is changed."""
        plan, weights = self.plan, np.zeros(len(self.frame))
        sources: dict[str, list[int]] = {}  # how the weight is made, in words, and in which years
        for year, name in plan.columns.items():
            calendar_year = plan.calendar.get(year, year)
            rows = self.years == year
            factor = 1 / len(plan.columns) if plan.averaged else plan.factors.get(year, 1.0)
            values = flush_to_zero(numbers(plain(self.frame[name]), f"The weight {name!r}"))[rows]
            if not np.nan_to_num(values).any():
                where = f" of {calendar_year}. Leave that year out" if self.pooled else ""
                raise SurveyError(f"The weight {name!r} is zero or missing in every row{where}.")
            if plain_name(name) in map(plain_name, self.survey.weights) or plan.times:
                way_out = "Drop those rows from the frame if they are no part of the sample."
                require(~np.isnan(values), self.frame.index[rows], f"The weight {name!r} is missing", way_out)
            weights[rows] = values * factor
            scaled = "" if factor == 1 else f" divided by {1 / factor:,.7g}"
            sources.setdefault(name + scaled, []).append(calendar_year)
        if plan.times:
            weights *= numbers(plain(self.frame[plan.times]), f"The weight {plan.times!r}")
            sources = {f"{source} times {plan.times}": years for source, years in sources.items()}
        if missing := np.count_nonzero(np.isnan(weights)):
            self.notes.append(f"{missing:,} rows have no weight. They stay in the design, and do not count.")
        if list(sources) == [name]:
            return name
        name = self._add_column("pooled_weight" if self.pooled else "scaled_weight", weights)
        parts = [text + f" in {preview(years, 20)}" * self.pooled for text, years in sources.items()]
        self.notes.append(f"The weight {name} is {'; '.join(parts)}.")
        return name

    def _add_year(self) -> None:
        """Give the frame a column of calendar years, unless its column ``year`` has them."""
        distinct, positions = np.unique(self.years, return_inverse=True)
        calendar = [self.plan.calendar.get(year, year) for year in distinct.tolist()]
        values, name = np.array(calendar)[positions], "year"
        present = self.frame[name].to_numpy(object, na_value=0) if name in self.frame else None
        if present is None or not np.array_equal(present, values):
            name = self._add_column(name, values)
        meaning = "numbers the frames" if calendar[0] == 1 else "has each row's year"
        meaning = "has the first year of each row's cycle" if self.plan.calendar else meaning
        self.notes.append(f"The column {name} {meaning}: {preview(sorted(calendar), 40)}.")

    def design_column(self, names: Sequence[str], role: str) -> str:
        """The frame's column for the first of ``names`` that it has. No value may be missing."""
        advice = self.survey.where_to_find
        if (name := find_column(self.frame, *names)) is None:
            listed = " or ".join(names)
            raise SurveyError(f"There is no column {listed}, with {self.survey.name}'s {role}. {advice}")
        problem = f"{name!r}, with {self.survey.name}'s {role}, is missing"
        way_out = f"Every row of the sample needs a value. {advice}"
        require(self.frame[name].notna().to_numpy(), self.frame.index, problem, way_out)
        return name

    def _countries(self) -> str | None:
        """The column of countries, if there are several."""
        name = find_column(self.frame, *self.survey.country)
        return name if name is not None and self.frame[name].nunique() > 1 else None

    def with_strata(self) -> SurveyDesign:
        survey = self.survey
        strata = self.design_column(self.plan.strata or survey.strata, "strata")
        psu = self.design_column(self.plan.psu or survey.psu, "PSUs")
        if survey.strata_by_year and self.pooled:
            strata = self._crossed(strata, "year", self.years)
        elif country := self._countries():
            strata = self._crossed(strata, "country", pd.factorize(self.frame[country], sort=True)[0] + 1)
        elif self.pooled:
            self.notes.append("The codes of strata and PSUs are kept as they are across the years.")
        self.notes.append(_LONELY_RULES[survey.lonely_psu])
        columns: dict[str, Any] = {"weights": self.weight, "strata": strata, "psu": psu}
        try:
            design = SurveyDesign(self.frame, **columns, lonely_psu=survey.lonely_psu, missing_weights="zero")
        except SurveyError as error:
            if "lonely_psu" not in str(error):
                raise
            raise SurveyError(f"{error} Only se.SurveyDesign takes lonely_psu.") from None
        return self.noted(design)

    def _crossed(self, strata: str, within: str, groups: Array) -> str:
        """Add a column of the ``strata`` crossed with the rows' ``groups``, and return its name."""
        codes = pd.factorize(self.frame[strata], sort=True)[0]
        crossed = np.unique(groups * (codes.max() + 1) + codes, return_inverse=True)[1] + 1
        name = self._add_column(f"stratum_by_{within}", crossed)
        self.notes.append(f"The strata {name} are {strata} crossed with the {within}.")
        return name

    def with_replicates(self, replicates: list[Any], **options: Any) -> ReplicateDesign:
        """The design with these replicate columns. The ``options`` are those of `ReplicateDesign`."""
        if country := self._countries():
            self.notes.append(
                f"There are several countries: use by={country!r}. They share the replicates, so a "
                "contrast's standard error differs by chance from the agency's, which adds the two variances."
            )
        return self.noted(ReplicateDesign(self.frame, weights=self.weight, replicates=replicates, **options))

    def with_replicate_columns(
        self, by_weight: Mapping[str, Sequence[str]], method: ReplicateMethod, rho: float | None = None
    ) -> ReplicateDesign:
        """The design with the file's replicates. ``by_weight`` has what their names may start with."""
        survey = self.survey.name
        if (prefixes := by_weight.get(plain_name(self.weight))) is None:
            raise SurveyError(
                f"{survey}'s replicates belong to {' or '.join(by_weight)}, not to "
                f"{self.weight!r}. Declare another weight and its replicates with se.ReplicateDesign."
            )
        present = [prefix for prefix in prefixes if find_column(self.frame, f"{prefix}1")]
        if len(present) > 1:
            raise SurveyError(
                f"The frame has both {present[0]}1 and {present[1]}1, which are from different years. There "
                f"is no rule for pooling several years of {survey}. {self.survey.no_pooling}"
            )
        wanted = [f"{(present or prefixes)[0]}{number}" for number in range(1, _REPLICATES + 1)]
        names = [find_column(self.frame, name) for name in wanted]
        if absent := [name for name, found in zip(wanted, names, strict=True) if found is None]:
            raise SurveyError(
                f"{self.weight} needs its {_REPLICATES} replicate weights, {wanted[0]} to {wanted[-1]}, but "
                f"there is no column {preview(absent, 3)}. Keep them all when you read the file."
            )
        kind = "successive differences" if rho is None else f"Fay's, with rho {rho}"
        self.notes.append(f"The replicates {names[0]} to {names[-1]} are {kind}.")
        return self.with_replicates(names, method=method, rho=rho)

    def noted(self, design: Declared) -> Declared:
        return holding(type(design), file_of(design).with_notes(self.notes))

"""Make a named survey's design from its facts and the caller's frames, with notes on each choice."""

import re
from collections.abc import Hashable, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from survey_ee._arrays import Array
from survey_ee._errors import InputWarning, SurveyError, preview, warn
from survey_ee._types import Frame
from survey_ee.data.frames import (
    as_frame,
    flush_to_zero,
    from_polars,
    is_numeric,
    numbers,
    plain,
    require,
    with_columns,
)
from survey_ee.design.base import file_of, holding
from survey_ee.design.designs import ReplicateDesign, SurveyDesign
from survey_ee.design.operations.starting import with_notes
from survey_ee.surveys._facts import NamedSurvey, PlausibleValues, ShippedReplicates, ZoneJackknife
from survey_ee.surveys._stacking import find_column, spelling, stack, unused_name
from survey_ee.surveys._years import UNKNOWN, WeightRequest, YearPlan, read_years

Frames: TypeAlias = Frame | Sequence[Frame]

_LONELY_RULES = {
    "raise": "A stratum with a lonely PSU would be an error (lonely_psu='raise').",
    "adjust": "A lonely PSU is centred on the mean of all PSUs (lonely_psu='adjust').",
}


def declare(survey: NamedSurvey, data: Frames, weight: str | None) -> Any:
    """The survey's design: a `SurveyDesign`, a `ReplicateDesign`, or with plausible values a multiple one."""
    if weight is not None and not isinstance(weight, str):
        raise SurveyError(f"weight must be the name of a column, not a {type(weight).__name__}.")
    frame, years = _read(survey, data)
    plan = survey.rule(WeightRequest(frame, np.unique(years).tolist(), survey.weights, weight))
    draft = _Draft(survey, frame, years, plan)
    design = draft.with_strata() if survey.replicates is None else draft.with_replicates(survey.replicates)
    values = survey.plausible_values
    stems = {} if values is None else draft.plausible_values(values)
    design = holding(type(design), with_notes(file_of(design), draft.notes))
    if values is None or not stems:
        return design
    return design.declare_multiple(stems, within="first" if values.first_only else "average")


def _read(survey: NamedSurvey, data: Frames) -> tuple[pd.DataFrame, Array]:
    """One frame, and each row's year."""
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


def _require_one_year(survey: NamedSurvey, frames: list[pd.DataFrame]) -> None:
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


def _years_of(survey: NamedSurvey, frame: pd.DataFrame) -> Array | None:
    if survey.derive_years is not None and (derived := survey.derive_years(frame)) is not None:
        return derived
    name = find_column(frame, *survey.year_columns)
    return None if name is None else read_years(frame[name], survey.parse_year)


def _years_of_each(survey: NamedSurvey, frames: list[pd.DataFrame]) -> list[Array]:
    found = [_years_of(survey, frame) for frame in frames]
    if all(years is None for years in found):
        if len(frames) == 1:
            return [np.full(len(frames[0]), UNKNOWN)]
        if "year" in survey.year_columns:  # NHANES' weights depend on the cycle, so a number will not do
            return [np.full(len(frame), number) for number, frame in enumerate(frames, 1)]
    known, holder = [], dict[int, int]()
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


class _Draft:
    """A design in the making: its frame, which gains columns, and the notes for its summary."""

    def __init__(self, survey: NamedSurvey, frame: pd.DataFrame, years: Array, plan: YearPlan) -> None:
        self.survey, self.frame, self.years, self.plan = survey, frame, years, plan
        self.notes = [f"This is the design of {survey.name}.", *plan.notes]
        self.pooled = len(plan.columns) > 1
        self.weight = self._weight()
        if self.pooled:
            self._add_year()
        self._note_totals()

    def _add(self, name: str, values: Array) -> str:
        name = unused_name(self.frame, name)
        self.frame = with_columns(self.frame, {name: values})
        return name

    def _calendar(self, year: int) -> int:
        return self.plan.calendar.get(year, year)

    def _is_main(self, name: str) -> bool:
        return spelling(name) in map(spelling, self.survey.weights)

    def _weight(self) -> str:
        """The name of the design's weight: the agency's column, or a new one if anything is changed."""
        plan, weights, sources = self.plan, np.zeros(len(self.frame)), dict[str, list[int]]()
        for year, name in plan.columns.items():
            rows, factor = self.years == year, plan.factors[year]
            values = flush_to_zero(numbers(plain(self.frame[name]), f"The weight {name!r}"))[rows]
            if not np.nan_to_num(values).any():
                where = f" of {self._calendar(year)}. Leave that year out" if self.pooled else ""
                raise SurveyError(f"The weight {name!r} is zero or missing in every row{where}.")
            if self._is_main(name) or plan.times:
                way_out = "Drop those rows from the frame if they are no part of the sample."
                require(~np.isnan(values), self.frame.index[rows], f"The weight {name!r} is missing", way_out)
            weights[rows] = values * factor
            scaled = "" if factor == 1 else f" divided by {1 / factor:,.7g}"
            sources.setdefault(name + scaled, []).append(self._calendar(year))
        if plan.times:
            weights *= numbers(plain(self.frame[plan.times]), f"The weight {plan.times!r}")
            sources = {f"{source} times {plan.times}": years for source, years in sources.items()}
        if missing := np.count_nonzero(np.isnan(weights)):
            self.notes.append(f"{missing:,} rows have no weight. They stay in the design, and do not count.")
        if list(sources) == [name]:
            return name
        name = self._add("pooled_weight" if self.pooled else "scaled_weight", weights)
        parts = [text + f" in {preview(years, 20)}" * self.pooled for text, years in sources.items()]
        self.notes.append(f"The weight {name} is {'; '.join(parts)}.")
        return name

    def _add_year(self) -> None:
        distinct, positions = np.unique(self.years, return_inverse=True)
        calendar = [self._calendar(year) for year in distinct.tolist()]
        values, name = np.array(calendar)[positions], "year"
        if name not in self.frame or not np.array_equal(
            self.frame[name].to_numpy(object, na_value=0), values
        ):
            name = self._add(name, values)
        meaning = "numbers the frames" if calendar[0] == 1 else "has each row's year"
        meaning = "has the first year of each row's cycle" if self.plan.calendar else meaning
        self.notes.append(f"The column {name} {meaning}: {preview(sorted(calendar), 40)}.")

    def _note_totals(self) -> None:
        survey, columns = self.survey, list(dict.fromkeys(self.plan.columns.values()))
        self.notes += [
            survey.weight_notes[key] for key in map(spelling, columns) if key in survey.weight_notes
        ]
        if survey.totals is not None:
            self.notes.append(f"Totals are not population counts: {survey.totals}.")
        elif self.pooled:
            self.notes.append(
                "A total is an average over the years. A total for one year alone, or of a variable that "
                "some years lack, is too small: it is only those years' share of that average."
            )
        elif spelling(columns[0]) in survey.normalized:
            self.notes.append(f"Totals are not population counts: {columns[0]} is normalized.")

    def _design_column(self, names: Sequence[str], role: str) -> str:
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
        strata = self._design_column(self.plan.strata or survey.strata, "strata")
        psu = self._design_column(self.plan.psu or survey.psu, "PSUs")
        if survey.strata_within == "year" and self.pooled:
            strata = self._crossed(strata, "year", self.years)
        elif survey.strata_within == "country" and (country := self._countries()):
            strata = self._crossed(strata, "country", pd.factorize(self.frame[country], sort=True)[0] + 1)
        elif self.pooled:
            self.notes.append("The codes of strata and PSUs are kept as they are across the years.")
        self.notes.append(_LONELY_RULES[survey.lonely_psu])
        columns: dict[str, Any] = {"weights": self.weight, "strata": strata, "psu": psu}
        try:
            return SurveyDesign(self.frame, **columns, lonely_psu=survey.lonely_psu, missing_weights="zero")
        except SurveyError as error:
            if "lonely_psu" not in str(error):
                raise
            raise SurveyError(f"{error} Only se.SurveyDesign takes lonely_psu.") from None

    def _crossed(self, strata: str, within: str, groups: Array) -> str:
        codes = pd.factorize(self.frame[strata], sort=True)[0]
        crossed = np.unique(groups * (codes.max() + 1) + codes, return_inverse=True)[1] + 1
        name = self._add(f"stratum_by_{within}", crossed)
        self.notes.append(f"The strata {name} are {strata} crossed with the {within}.")
        return name

    def with_replicates(self, replicates: ShippedReplicates | ZoneJackknife) -> ReplicateDesign:
        if isinstance(replicates, ShippedReplicates):
            options = self._shipped(replicates)
        else:
            options = self._from_zones(replicates)
        if country := self._countries():
            self.notes.append(
                f"There are several countries: use by={country!r}. They share the replicates, so a "
                "contrast's standard error differs by chance from the agency's, which adds the two variances."
            )
        return ReplicateDesign(self.frame, weights=self.weight, **options)

    def _shipped(self, replicates: ShippedReplicates) -> dict[str, Any]:
        survey, count = self.survey.name, replicates.count
        if (prefixes := replicates.prefixes.get(spelling(self.weight))) is None:
            raise SurveyError(
                f"{survey}'s replicates belong to {' or '.join(replicates.prefixes)}, not to "
                f"{self.weight!r}. Declare another weight and its replicates with se.ReplicateDesign."
            )
        present = [prefix for prefix in prefixes if find_column(self.frame, f"{prefix}1")]
        if len(present) > 1:
            raise SurveyError(
                f"The frame has both {present[0]}1 and {present[1]}1, which are from different years. There "
                f"is no rule for pooling several years of {survey}. {self.survey.no_pooling}"
            )
        wanted = [f"{(present or prefixes)[0]}{number}" for number in range(1, count + 1)]
        names = [find_column(self.frame, name) for name in wanted]
        if absent := [name for name, found in zip(wanted, names, strict=True) if found is None]:
            raise SurveyError(
                f"{self.weight} needs its {count} replicate weights, {wanted[0]} to {wanted[-1]}, but there "
                f"is no column {preview(absent, 3)}. Keep them all when you read the file."
            )
        kind = "successive differences" if replicates.rho is None else f"Fay's, with rho {replicates.rho}"
        self.notes.append(f"The replicates {names[0]} to {names[-1]} are {kind}.")
        return {"replicates": names, "method": replicates.method, "rho": replicates.rho}

    def _from_zones(self, jackknife: ZoneJackknife) -> dict[str, Any]:
        zone = self._design_column([jackknife.zone], "jackknife zones")
        half = self._design_column([jackknife.half], "halves of the zones")
        zones, doubled = pd.factorize(self.frame[zone], sort=True)[0], _is_doubled(self.frame[half])
        weights = np.nan_to_num(numbers(plain(self.frame[self.weight]), ""))
        halves = [doubled, ~doubled] if jackknife.mirrored else [doubled]
        prefix = "jackknife_"
        while any(str(name).startswith(prefix) for name in self.frame.columns):
            prefix = f"zone_{prefix}"
        factors = (np.where(zones == one, 2.0 * kept, 1.0) for kept in halves for one in np.unique(zones))
        columns: dict[Hashable, Array] = {f"{prefix}{k}": weights * f for k, f in enumerate(factors, 1)}
        self.frame = with_columns(self.frame, columns)
        self.notes.append(
            f"The replicates {prefix}1 to {prefix}{len(columns)} are made from {zone} and {half}: "
            + (
                "two for each zone, with scale 1/2."
                if jackknife.mirrored
                else "one for each zone, with scale 1."
            )
        )
        return {
            "replicates": list(columns),
            "method": "jk2",
            "scale": 1 / len(halves),
            "missing_weights": "zero",
        }

    def plausible_values(self, values: PlausibleValues) -> dict[str, list[str]]:
        """Each complete set of plausible values, under its stem as the frame spells it."""
        sets: dict[str, dict[int, str]] = {}
        stems: dict[str, str] = {}
        for name in self.frame.columns:
            if found := re.fullmatch(values.pattern, str(name), re.IGNORECASE):
                stem = stems.setdefault(found["stem"].upper(), found["stem"])
                sets.setdefault(stem, {})[int(found["number"])] = name
        largest = max((max(columns) for columns in sets.values()), default=0)
        count = min(count for count in values.counts if count >= largest)
        complete = {stem: [own[k] for k in sorted(own)] for stem, own in sets.items() if len(own) == count}
        if partial := [stem for stem in sets if stem not in complete]:
            warn(
                f"The frame lacks some of the {count} plausible values of {preview(partial)}, so those are "
                "not declared. One value alone gives too small a standard error: keep them all.",
                InputWarning,
            )
        if complete and count < values.counts[-1] and find_column(self.frame, *values.most_beside):
            warn(
                f"This year has {values.counts[-1]} plausible values, but the frame has {count}. Keep them "
                "all to get the published estimates.",
                InputWarning,
            )
        if taken := [stem for stem in complete if stem in self.frame.columns]:
            raise SurveyError(
                f"The plausible values are declared as {preview(taken)}, which the frame has already. Rename "
                "or drop that column."
            )
        if complete:
            source = "that of the first" if values.first_only else "averaged over them"
            self.notes.append(f"With {count} plausible values, the sampling variance is {source}.")
        return complete


def _is_doubled(half: pd.Series) -> Array:
    """Where ``JKREP`` is 1. Two labels stand for 0 and 1, in the order of their categories."""
    half = plain(half)
    if isinstance(half.dtype, pd.CategoricalDtype) and not is_numeric(half):
        half = half.cat.remove_unused_categories()
        if len(half.cat.categories) == 2:
            return half.cat.codes.to_numpy() == 1
    values = numbers(half, f"{half.name!r}")
    require(np.isin(values, (0, 1)), half.index, f"{half.name!r} is not 0 or 1", "Correct it.", values)
    return values == 1

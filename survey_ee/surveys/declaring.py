"""Make a named survey's design from its facts and the caller's frames, with notes on each choice."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from survey_ee._arrays import Array
from survey_ee._errors import SurveyError, preview
from survey_ee.data.frames import flush_to_zero, numbers, plain, require, with_columns
from survey_ee.design.base import file_of, holding
from survey_ee.design.designs import ReplicateDesign, SurveyDesign
from survey_ee.design.replicates.arguments import ReplicateMethod
from survey_ee.surveys.facts import Frames, SurveyFacts, WeightRequest, frame_and_years
from survey_ee.surveys.stacking import find_column, plain_name

Declared = TypeVar("Declared", SurveyDesign, ReplicateDesign)

_REPLICATES = 80  # in the files of both the ACS and PISA
_LONELY_RULES = {
    "raise": "A stratum with a lonely PSU would be an error (lonely_psu='raise').",
    "adjust": "A lonely PSU is centred on the mean of all PSUs (lonely_psu='adjust').",
}


class DesignDraft:
    """A survey's frame and weight, with the notes for its summary. A ``with_`` method makes the design.

    The ``frame`` gains a column for whatever is derived, such as a pooled weight.
    """

    def __init__(self, survey: SurveyFacts, data: Frames, weight: str | None) -> None:
        if weight is not None and not isinstance(weight, str):
            raise SurveyError(f"weight must be the name of a column, not a {type(weight).__name__}.")
        self.survey = survey
        self.frame, self.years = frame_and_years(survey, data)
        self.plan = survey.rule(
            WeightRequest(self.frame, np.unique(self.years).tolist(), survey.weights, weight)
        )
        self.notes = [f"This is the design of {survey.name}.", *self.plan.notes]
        self.pooled = len(self.plan.columns) > 1
        self.weight = self._weight()
        if self.pooled:
            self._add_year()
        self._note_totals()

    def _add_column(self, name: str, values: Array) -> str:
        """Add a column, and return its name, which gains underscores until it is new."""
        while name in self.frame.columns:
            name += "_"
        self.frame = with_columns(self.frame, {name: values})
        return name

    def _calendar(self, year: int) -> int:
        return self.plan.calendar.get(year, year)

    def _weight(self) -> str:
        """The name of the design's weight: the agency's column, or a new one if anything is changed."""
        plan, weights = self.plan, np.zeros(len(self.frame))
        sources: dict[str, list[int]] = {}  # how the weight is made, in words, and in which years
        for year, name in plan.columns.items():
            rows, factor = self.years == year, plan.factors.get(year, 1.0)
            values = flush_to_zero(numbers(plain(self.frame[name]), f"The weight {name!r}"))[rows]
            if not np.nan_to_num(values).any():
                where = f" of {self._calendar(year)}. Leave that year out" if self.pooled else ""
                raise SurveyError(f"The weight {name!r} is zero or missing in every row{where}.")
            if plain_name(name) in map(plain_name, self.survey.weights) or plan.times:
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
        name = self._add_column("pooled_weight" if self.pooled else "scaled_weight", weights)
        parts = [text + f" in {preview(years, 20)}" * self.pooled for text, years in sources.items()]
        self.notes.append(f"The weight {name} is {'; '.join(parts)}.")
        return name

    def _add_year(self) -> None:
        """Give the frame a column of calendar years, unless its column ``year`` has them."""
        distinct, positions = np.unique(self.years, return_inverse=True)
        calendar = [self._calendar(year) for year in distinct.tolist()]
        values, name = np.array(calendar)[positions], "year"
        present = self.frame[name].to_numpy(object, na_value=0) if name in self.frame else None
        if present is None or not np.array_equal(present, values):
            name = self._add_column(name, values)
        meaning = "numbers the frames" if calendar[0] == 1 else "has each row's year"
        meaning = "has the first year of each row's cycle" if self.plan.calendar else meaning
        self.notes.append(f"The column {name} {meaning}: {preview(sorted(calendar), 40)}.")

    def _note_totals(self) -> None:
        survey = self.survey
        for name in dict.fromkeys(self.plan.columns.values()):
            if note := survey.weight_notes.get(plain_name(name)):
                self.notes.append(note.format(name))
        if survey.totals is not None:
            self.notes.append(f"Totals are not population counts: {survey.totals}.")
        elif self.pooled:
            self.notes.append(
                "A total is an average over the years. A total for one year alone, or of a variable that "
                "some years lack, is too small: it is only those years' share of that average."
            )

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
        if survey.strata_within == "year" and self.pooled:
            strata = self._crossed(strata, "year", self.years)
        elif survey.strata_within == "country" and (country := self._countries()):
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
        survey, count = self.survey.name, _REPLICATES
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
        wanted = [f"{(present or prefixes)[0]}{number}" for number in range(1, count + 1)]
        names = [find_column(self.frame, name) for name in wanted]
        if absent := [name for name, found in zip(wanted, names, strict=True) if found is None]:
            raise SurveyError(
                f"{self.weight} needs its {count} replicate weights, {wanted[0]} to {wanted[-1]}, but there "
                f"is no column {preview(absent, 3)}. Keep them all when you read the file."
            )
        kind = "successive differences" if rho is None else f"Fay's, with rho {rho}"
        self.notes.append(f"The replicates {names[0]} to {names[-1]} are {kind}.")
        return self.with_replicates(names, method=method, rho=rho)

    def noted(self, design: Declared) -> Declared:
        """The design with the notes so far."""
        return holding(type(design), file_of(design).with_notes(self.notes))

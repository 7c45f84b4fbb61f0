"""A model's response: its values, its range, and the imputed variable that it may be derived from."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from statsmodels.genmod import families

from survey_ee._arrays import Array, divide
from survey_ee._errors import SurveyError, preview
from survey_ee._tolerances import RECOMPUTATION_ERROR
from survey_ee.data.frames import numbers, plain, require
from survey_ee.design.file import ImputedVariable, SurveyFile
from survey_ee.equations.families import Mean
from survey_ee.equations.glm import RESPONSE
from survey_ee.formula.coding import Coding
from survey_ee.formula.formulas import Evaluated
from survey_ee.steps.imputation import ImputedOutcome

_WAY_OUT = "make it a column before imputing, and impute that"
NUMERIC_LEVELS = ("integer", "floating", "mixed-integer-float", "boolean")  # as pandas infers them


def name_of(response: Evaluated) -> str:
    return " + ".join(factor.name for factor in response.factors.values())


@dataclass(frozen=True)
class ImputedResponse:
    """A response that is a function of an imputed variable, or of several with the same donors.

    Attributes
    ----------
    donors_and_recipients : the response's columns in the imputation's classes, also outside the model's rows
    origin : for each analysed row, its row when the variable was imputed
    is_bare : whether the response is the variable itself, and not a transformation
    """

    name: str
    imputed: ImputedVariable
    donors_and_recipients: pd.DataFrame
    origin: Array
    is_bare: bool
    bias_adjust: bool

    @classmethod
    def find(
        cls, response: Evaluated, file: SurveyFile, rows: Array, bias_adjust: bool
    ) -> "ImputedResponse | None":
        """None if the response is not imputed. ``rows`` are the analysed rows' positions in the file."""
        name = name_of(response)
        variables = {column: file.imputed[column] for column in response.columns if column in file.imputed}
        if not variables:
            if bias_adjust:
                raise SurveyError(
                    f"bias_adjust corrects for imputation, and {name!r} is not imputed in the design."
                )
            return None
        variable, imputed = next(iter(variables.items()))
        if len(variables) < len(response.columns) or not all(map(imputed.shares_donors, variables.values())):
            raise SurveyError(
                f"The response {name!r} combines the imputed {variable!r} with other columns, so it is not a "
                "value that was imputed and its variance is unknown. Use an offset or exposure, or "
                f"{_WAY_OUT}."
            )
        codes = [code.replace('"', "'") for code in response.factors]
        is_bare = codes in ([variable], [f"Q({variable!r})"])
        for one in variables.values() if not is_bare else ():
            one.require_hot_deck(f"The transformed response {name!r}", _WAY_OUT)
        table = pd.DataFrame({column: one.completed.array for column, one in variables.items()})
        origin = imputed.now(np.arange(len(table)))[rows]
        return cls(name, imputed, table[imputed.step.in_classes], origin, is_bare, bias_adjust)

    def follow(self, key: int, in_classes: Array, analysed: Array) -> ImputedOutcome:
        """The outcome for one row-wise function of the response, such as the indicator of a level.

        Give its values on `donors_and_recipients`, and in the analysed rows. The model then uses
        ``outcome.values[self.origin]``, which has any bias adjustment.
        """
        values = np.zeros(len(self.imputed.completed))
        values[self.origin] = analysed  # a respondent without a class keeps its own value
        values[self.imputed.step.in_classes] = in_classes
        if not np.allclose(values[self.origin], analysed, rtol=RECOMPUTATION_ERROR, atol=0):
            raise self.not_by_row()
        return self.imputed.follow(key, values, f"The response {self.name!r}", self.bias_adjust)

    def follow_levels(self, response: Evaluated, analysed: Array, levels: pd.Index) -> list[ImputedOutcome]:
        """An outcome for the indicator of each of ``levels``, whose position is its key.

        ``response`` has one factor, of numbers or categories. ``analysed`` has each analysed row's place in
        ``levels``. A donor outside the model's rows may have another level: it counts against them all.
        """
        self.imputed.require_hot_deck(f"A model of the levels of {self.name!r}", "use impute_multiple")
        (factor,) = response.factors.values()
        values = factor.evaluate(self.donors_and_recipients)
        if not values.known.all():
            odd = self.donors_and_recipients[~values.known].iloc[:, 0].unique()
            raise SurveyError(
                f"The response {self.name!r} is missing where {self.imputed.completed.name!r} is "
                f"{preview(odd)}. Every donor must have a level, so recode those values, or subset before "
                "imputing."
            )
        codes = levels.get_indexer(values.data[:, 0]) if values.levels is None else values.recode(levels).data
        return [self.follow(k, 1.0 * (codes == k), 1.0 * (analysed == k)) for k in range(len(levels))]

    def not_by_row(self) -> SurveyError:
        return SurveyError(
            f"The response {self.name!r} is not a function of each row's {self.imputed.completed.name!r} "
            f"alone (with the same number of trials in every row, if it has any). Instead {_WAY_OUT}."
        )


@dataclass(frozen=True)
class DependentVariable:
    """One column, or for a binomial model successes and failures, in every row of a table."""

    evaluated: Evaluated
    coding: Coding
    endog: Array

    @classmethod
    def read(cls, evaluated: Evaluated, counted: Array, family: families.Family) -> "DependentVariable":
        """``counted`` marks the rows that are analysed."""
        evaluated = evaluated.restrict_levels(counted)
        binomial, name = isinstance(family, families.Binomial), name_of(evaluated)
        for values in evaluated.values.values():
            if values.levels is not None and (
                len(values.levels) != 2 or not binomial or len(evaluated.terms) > 1
            ):
                numeric = values.levels.inferred_type in NUMERIC_LEVELS
                raise SurveyError(
                    f"The response {name!r} is not numeric: it has the levels {preview(values.levels)}. "
                    "Only a Binomial family takes that, with exactly two levels. Recode it as numbers"
                    f"{' with .astype(float)' * numeric}, or model its levels with se.ordinal or se.mnlogit."
                )
        coding = evaluated.coding()
        if len(coding.names) > 1 + binomial:
            raise SurveyError(
                f"The response {name!r} has {len(coding.names)} columns. Only Binomial takes two, for "
                "successes and failures. Put one variable on the left of the formula."
            )
        return cls(evaluated, coding, coding.matrix(evaluated.values, length=len(counted)))

    @property
    def name(self) -> str:
        return name_of(self.evaluated)

    @property
    def event(self) -> str | None:
        """A warning that names the modelled level of a text or boolean response, which is the first."""
        levels = next(iter(self.evaluated.values.values())).levels
        if levels is None:
            return None
        message = (
            f"The modelled event is {self.name} == {preview(levels[:1])}, the first level, as in "
            "statsmodels. Give a response of 0 and 1 to choose it yourself"
        )
        if levels.inferred_type in NUMERIC_LEVELS and set(levels) == {0, 1}:
            held = "true and false" if levels.inferred_type == "boolean" else "categories"
            return f"{message}. It is held as {held}: convert it with .astype(float) to model {max(levels)}."
        if self.name in self.evaluated.columns:
            return f"{message}, such as I(1.0 * ({self.name} == {preview(levels[1:])})) in the formula."
        return f"{message}."

    @property
    def y(self) -> Array:
        return _proportion(self.endog)

    @property
    def trials(self) -> Array | None:
        return self.endog.sum(axis=1) if self.endog.shape[1] == 2 else None

    def check_range(self, real: Array, family: families.Family) -> None:
        """Only the observed values, which ``real`` marks, must be in the family's range."""
        mean, index = Mean(family), self.evaluated.table.index
        if (trials := self.trials) is not None:
            good = ((self.endog >= 0).all(axis=1) & (trials > 0)) | ~real
            problem = f"{self.name!r} has negative counts or no trials"
            require(good, index, problem, "Leave those rows out with subset.")
        y = self.y
        problem = f"{self.name!r} is outside the family's range, {mean.low:g} to {mean.high:g},"
        in_range = (y >= mean.low) & (y <= mean.high)
        require(in_range | ~real, index, problem, "Recode it; set codes for missing to NaN.", y)

    def follow(
        self, file: SurveyFile, rows: Array, counted: Array, bias_adjust: bool
    ) -> ImputedOutcome | None:
        """The step that moves the response with its imputed variable; ``rows`` are in the design."""
        imputed = ImputedResponse.find(self.evaluated, file, rows[counted], bias_adjust)
        if imputed is None:
            return None
        if imputed.is_bare and self.event is None:
            variable = plain(imputed.donors_and_recipients.iloc[:, 0])
            values = numbers(variable, f"The response {self.name!r}")[:, None]
        else:
            values = self._on(imputed.donors_and_recipients)
        if values.shape[1] == 2 and np.ptp(values.sum(axis=1)) != 0:
            raise imputed.not_by_row()
        return imputed.follow(RESPONSE, _proportion(values), self.y[counted])

    def _on(self, table: pd.DataFrame) -> Array:
        """The response for donors, who may have levels that the domain lacks; those are non-events."""
        factor = next(iter(self.coding.factors.values()))
        if factor.levels is None:
            return self.coding.transform(table)
        return 1.0 * (factor.factor.evaluate(table).recode(factor.levels).data == 0)[:, None]


def _proportion(endog: Array) -> Array:
    return endog[:, 0] if endog.shape[1] == 1 else divide(endog[:, 0], endog.sum(axis=1), np.nan)

"""Reading a numeric response, and following any response back to the imputed variable in it."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
from statsmodels.genmod import families

from survey_ee._arrays import Array, divide
from survey_ee._errors import SurveyError, preview
from survey_ee._tolerances import RECOMPUTATION_ERROR
from survey_ee.data.frames import numbers, plain, require
from survey_ee.design.file import SurveyFile
from survey_ee.design.imputed import ImputedVariable
from survey_ee.equations.families import Mean
from survey_ee.equations.glm import RESPONSE
from survey_ee.formula.coding import Coding
from survey_ee.formula.formulas import Evaluated
from survey_ee.formula.syntax import column_in
from survey_ee.models.rows.reader import ResponseValues, RowReader
from survey_ee.steps.imputation import ImputedOutcome

_WAY_OUT = "make it a column before imputing, and impute that"
NUMERIC_LEVELS = ("integer", "floating", "mixed-integer-float", "boolean")  # as pandas infers them


def response_name(response: Evaluated) -> str:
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
    def find(cls, response: Evaluated, file: SurveyFile, rows: Array, bias_adjust: bool) -> Self | None:
        """None if the response is not imputed. ``rows`` are the analysed rows' positions in the file."""
        name = response_name(response)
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
        is_bare = [column_in(code, ["Q"]) for code in response.factors] == [variable]
        if not is_bare:
            for one in variables.values():
                one.require_hot_deck(f"The transformed response {name!r}", _WAY_OUT)
        table = pd.DataFrame({column: one.completed.array for column, one in variables.items()})
        origin = imputed.now(np.arange(len(table)))[rows]
        return cls(name, imputed, table[imputed.step.in_classes], origin, is_bare, bias_adjust)

    def follow(self, key: int, in_classes: Array, analysed: Array) -> ImputedOutcome:
        """The outcome for one row-wise function of the response, such as the indicator of a level.

        Give that function's values on `donors_and_recipients`, and in the analysed rows.
        """
        values = np.zeros(len(self.imputed.completed))
        values[self.origin] = analysed  # a respondent without a class keeps its own value
        values[self.imputed.step.in_classes] = in_classes
        if not np.allclose(values[self.origin], analysed, rtol=RECOMPUTATION_ERROR, atol=0):
            raise self.not_by_row()
        return self.imputed.follow(key, values, f"The response {self.name!r}", self.bias_adjust)

    def follow_levels(self, response: Evaluated, analysed: Array, levels: pd.Index) -> list[ImputedOutcome]:
        """An outcome for the indicator of each of ``levels``, whose position is its key.

        ``response`` has one factor, imputed by a hot deck. ``analysed`` has each analysed row's place in
        ``levels``. A donor outside the model's rows may have another level, and then every indicator is zero.
        """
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


def read_observed(reader: RowReader) -> ResponseValues:
    """One numeric column, for a model whose variance cannot follow a single imputation of it."""
    left = reader.left.restrict_levels(reader.counted)
    coding = _coding(left, binomial=False)
    for name in left.columns:
        imputed = reader.file.imputed.get(name)
        if imputed is not None and (imputed.problem or imputed.mask[reader.rows[reader.counted]].any()):
            raise SurveyError(
                f"The response uses {name!r}, which is singly imputed, and this model's variance cannot "
                "account for that. Use impute_multiple, or leave it missing and use adjust_nonresponse."
            )
    endog = coding.matrix(left.values, length=len(reader.counted))
    return ResponseValues(response_name(left), endog, coding.names, endog[:, 0])


def read_mean(reader: RowReader) -> ResponseValues:
    """The response of a GLM or GEE: one column, or successes and failures. It may be singly imputed."""
    call, counted = reader.call, reader.counted
    left = reader.left.restrict_levels(counted)
    coding = _coding(left, isinstance(call.family, families.Binomial))
    endog = coding.matrix(left.values, length=len(counted))
    trials = endog.sum(axis=1) if endog.shape[1] == 2 else None
    name, warning = response_name(left), _event_warning(left)
    response = ResponseValues(name, endog, coding.names, _proportion(endog), trials=trials, warning=warning)
    if imputed := ImputedResponse.find(left, reader.file, reader.rows[counted], call.bias_adjust):
        outcome = imputed.follow(RESPONSE, _in_classes(imputed, coding), response.y[counted])
        response = replace(response, outcomes=[outcome])
    _check_range(reader, response)
    return response


def _coding(left: Evaluated, binomial: bool) -> Coding:
    """How the response becomes one numeric column. A ``binomial`` response may have two columns or levels."""
    name = response_name(left)
    for values in left.values.values():
        if values.levels is not None and (len(values.levels) != 2 or not binomial or len(left.terms) > 1):
            numeric = values.levels.inferred_type in NUMERIC_LEVELS
            raise SurveyError(
                f"The response {name!r} is not numeric: it has the levels {preview(values.levels)}. "
                "Only a Binomial family takes that, with exactly two levels. Recode it as numbers"
                f"{' with .astype(float)' * numeric}, or model its levels with se.ordinal or se.mnlogit."
            )
    coding = left.coding()
    if len(coding.names) > 1 + binomial:
        raise SurveyError(
            f"The response {name!r} has {len(coding.names)} columns. Only Binomial takes two, for "
            "successes and failures. Put one variable on the left of the formula."
        )
    return coding


def _event_warning(left: Evaluated) -> str | None:
    """A warning that names the modelled level of a text or boolean response, which is the first."""
    name, levels = response_name(left), next(iter(left.values.values())).levels
    if levels is None:
        return None
    message = (
        f"The modelled event is {name} == {preview(levels[:1])}, the first level, as in "
        "statsmodels. Give a response of 0 and 1 to choose it yourself"
    )
    if levels.inferred_type in NUMERIC_LEVELS and set(levels) == {0, 1}:
        held = "true and false" if levels.inferred_type == "boolean" else "categories"
        return f"{message}. It is held as {held}: convert it with .astype(float) to model {max(levels)}."
    if name in left.columns:
        return f"{message}, such as I(1.0 * ({name} == {preview(levels[1:])})) in the formula."
    return f"{message}."


def _check_range(reader: RowReader, response: ResponseValues) -> None:
    """Refuse an observed value outside the family's range. An imputed value may lie outside it."""
    name, y, index = response.name, response.y, reader.table.index
    mean, unobserved = Mean(reader.call.family), ~reader.really_observed(response.outcomes)
    if response.trials is not None:
        good = (response.endog >= 0).all(axis=1) & (response.trials > 0)
        problem = f"{name!r} has negative counts or no trials"
        require(good | unobserved, index, problem, "Leave those rows out with subset.")
    problem = f"{name!r} is outside the family's range, {mean.low:g} to {mean.high:g},"
    in_range = (y >= mean.low) & (y <= mean.high)
    require(in_range | unobserved, index, problem, "Recode it; set codes for missing to NaN.", y)


def _in_classes(imputed: ImputedResponse, coding: Coding) -> Array:
    """The response of the donors and recipients. A level that the analysed rows lack is not the event."""
    table, coded = imputed.donors_and_recipients, next(iter(coding.factors.values()))
    if coded.levels is not None:
        return 1.0 * (coded.factor.evaluate(table).recode(coded.levels).data == 0)
    if imputed.is_bare:
        return numbers(plain(table.iloc[:, 0]), f"The response {imputed.name!r}")
    endog = coding.transform(table)
    if endog.shape[1] == 2 and np.ptp(endog.sum(axis=1)) != 0:
        raise imputed.not_by_row()
    return _proportion(endog)


def _proportion(endog: Array) -> Array:
    return endog[:, 0] if endog.shape[1] == 1 else divide(endog[:, 0], endog.sum(axis=1), np.nan)

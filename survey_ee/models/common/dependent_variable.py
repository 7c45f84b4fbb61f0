"""A model's response: its values, its range, and its tie to an imputed variable."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.genmod import families

from survey_ee._arrays import Array, divide
from survey_ee._errors import SurveyError, preview
from survey_ee.design.file import SurveyFile
from survey_ee.equations.families import Mean
from survey_ee.equations.glm import RESPONSE
from survey_ee.inputs.formulas import Coding, Evaluated
from survey_ee.inputs.frames import numbers, plain, require
from survey_ee.steps.imputation import ImputedOutcome


@dataclass(frozen=True)
class DependentVariable:
    """One column, or for a binomial model successes and failures, in every row of a table."""

    evaluated: Evaluated
    coding: Coding
    endog: Array

    @classmethod
    def read(cls, evaluated: Evaluated, counted: Array, family: Any) -> "DependentVariable":
        """``counted`` marks the rows that are analysed."""
        evaluated = evaluated.restrict_levels(counted)
        binomial, name = (
            isinstance(family, families.Binomial),
            " + ".join(f.name for f in evaluated.factors.values()),
        )
        for values in evaluated.values.values():
            if values.levels is not None and (
                len(values.levels) != 2 or not binomial or len(evaluated.terms) > 1
            ):
                raise SurveyError(
                    f"The response {name!r} is not numeric: it has the levels {preview(values.levels)}. "
                    "Only a Binomial family takes that, with exactly two levels. Recode it as numbers."
                )
        coding = evaluated.coding()
        if len(coding.names) > 1 + binomial:
            raise SurveyError(
                f"The response {name!r} has {len(coding.names)} columns. Only Binomial takes two."
            )
        return cls(evaluated, coding, coding.matrix(evaluated.values, length=len(counted)))

    @property
    def name(self) -> str:
        return " + ".join(factor.name for factor in self.evaluated.factors.values())

    @property
    def event(self) -> str | None:
        """What a text or boolean response models, since it is rarely what its user expects."""
        levels = next(iter(self.evaluated.values.values())).levels
        if levels is None:
            return None
        return (
            f"The modelled event is {self.name} == {preview(levels[:1])}, the first level, as in "
            "statsmodels. Give a response of 0 and 1 to choose it yourself."
        )

    @property
    def y(self) -> Array:
        return _proportion(self.endog)

    @property
    def trials(self) -> Array | None:
        return self.endog.sum(axis=1) if self.endog.shape[1] == 2 else None

    def check_range(self, real: Array, family: Any) -> None:
        """Imputed values may leave the family's range; ``real`` ones may not."""
        mean, index = Mean(family), self.evaluated.table.index
        if (trials := self.trials) is not None:
            good = ((self.endog >= 0).all(axis=1) & (trials > 0)) | ~real
            require(
                good,
                index,
                f"{self.name!r} has negative counts or no trials",
                "Leave those rows out with subset.",
            )
        y = self.y
        problem = f"{self.name!r} is outside the family's range, {mean.low:g} to {mean.high:g},"
        require(
            ((y >= mean.low) & (y <= mean.high)) | ~real,
            index,
            problem,
            "Recode it; set codes for missing to NaN.",
            y,
        )

    def follow(
        self, file: SurveyFile, rows: Array, counted: Array, bias_adjust: bool
    ) -> ImputedOutcome | None:
        """The step that moves the response with its imputed variable; ``rows`` are in the design."""
        columns, codes = self.evaluated.columns, list(self.evaluated.factors)
        variables = [name for name in columns if name in file.imputed]
        if not variables:
            if bias_adjust:
                raise SurveyError(
                    f"bias_adjust corrects for imputation, and {self.name!r} is not imputed in the design."
                )
            return None
        variable, what = variables[0], f"The response {self.name!r}"
        imputed, way_out = file.imputed[variable], "make it a column and impute that"
        if len(columns) > 1:
            raise SurveyError(
                f"{what} combines the imputed {variable!r} with other columns, so it is not a value that was "
                f"imputed and its variance is unknown. Use an offset or exposure, or {way_out}."
            )
        if codes == [variable] and self.event is None:
            return imputed.follow(RESPONSE, numbers(plain(imputed.completed), what), what, bias_adjust)
        if codes[0].replace('"', "'") not in (variable, f"Q({variable!r})") or len(codes) > 1:
            imputed.require_hot_deck(f"The transformed response {self.name!r}", way_out)
        used = imputed.step.observed | imputed.step.imputed
        values = self._on(imputed.completed[used].to_frame(variable))
        y = np.zeros(len(used))
        y[used] = _proportion(values)
        inside = counted & imputed.now(used)[rows]
        same_trials = values.shape[1] == 1 or np.ptp(values.sum(axis=1)) == 0
        if not (same_trials and np.allclose(imputed.now(y)[rows][inside], self.y[inside], rtol=1e-9, atol=0)):
            raise SurveyError(
                f"{what} is not a function of each row's {variable!r} alone, with fixed trials. Instead "
                f"{way_out}."
            )
        return imputed.follow(RESPONSE, y, what, bias_adjust)

    def _on(self, table: pd.DataFrame) -> Array:
        """The response for donors, who may have levels that the domain lacks; those are non-events."""
        factor = next(iter(self.coding.factors.values()))
        if factor.levels is None:
            return self.coding.transform(table)
        return 1.0 * (factor.factor.evaluate(table).recode(factor.levels).data == 0)[:, None]


def _proportion(endog: Array) -> Array:
    return endog[:, 0] if endog.shape[1] == 1 else divide(endog[:, 0], endog.sum(axis=1), np.nan)

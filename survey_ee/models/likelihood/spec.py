"""What the likelihood models share: their parameters' labels and order, and estimates on the boundary."""

from collections.abc import Callable, Hashable, Sequence
from copy import copy
from itertools import compress
from typing import ClassVar, Self

import numpy as np
import pandas as pd

from survey_ee._arrays import Array
from survey_ee._errors import EstimationWarning, SurveyError, collected_notes, preview, warn
from survey_ee._types import CovKwds
from survey_ee._wide_matrix import join_columns
from survey_ee.effects.interface import AnalysedRows, Description, Record
from survey_ee.effects.prediction import ABSENT, OtherPredictor
from survey_ee.equations.equation import Estimate
from survey_ee.equations.likelihood import LikelihoodEquation
from survey_ee.formula.coding import Coding, Term
from survey_ee.formula.formulas import codes_of
from survey_ee.formula.joined import JoinedCoding, coding_of
from survey_ee.formula.matrix_columns import MatrixColumn
from survey_ee.models.base.description import reference_notes
from survey_ee.models.base.regression import RegressionSpec
from survey_ee.models.likelihood.reading import SecondFormula, read_two_formulas, second_terms
from survey_ee.models.rows.model_frame import ModelArguments, ModelFrame
from survey_ee.variance.analysis import Analysis


def _equation_of(analysis: Analysis) -> LikelihoodEquation:
    estimate = analysis.statistic
    assert isinstance(estimate, Estimate) and isinstance(estimate.equation, LikelihoodEquation)
    return estimate.equation


class LikelihoodSpec(RegressionSpec):
    """A model whose `equation` is a `LikelihoodEquation`. Its coefficients come before its ``scalars``."""

    def labels_for(self, columns: Sequence[str]) -> pd.Index:
        labels = pd.Index([*columns, *self.scalars])
        if labels.has_duplicates:
            raise SurveyError(
                f"{preview(labels[labels.duplicated()])} names both a column and another parameter of this "
                "model. Rename the variable, or write it inside I()."
            )
        return labels

    def record(self, analysis: Analysis, cov_kwds: CovKwds) -> Record:
        """A parameter on the boundary gets no variance. On the working scale it is held fixed."""
        equation = _equation_of(analysis)
        if equation.on_boundary.size:
            _ = analysis.working_cov  # with any warnings of the variance method
            with collected_notes():  # a held parameter's variance is zero, and may round to a negative number
                _ = analysis.cov
        record = super().record(analysis, cov_kwds)
        for message in equation.boundary_warnings:
            warn(self._with_consequence(message), EstimationWarning)
        if (unknown := equation.on_boundary).size:
            record.setdefault("working", (np.eye(len(record["cov"])), record["params"], record["cov"]))
            cov = record["cov"] = record["cov"].copy()
            cov[unknown], cov[:, unknown] = np.nan, np.nan
        return record

    def describe(self, analysis: Analysis, df: float) -> Description:
        description = super().describe(analysis, df)
        description["notes"] += map(self._with_consequence, _equation_of(analysis).boundary_warnings)
        return description

    @staticmethod
    def _with_consequence(message: str) -> str:
        return (
            f"{message} A parameter on that boundary has no standard error, and the other standard errors "
            "treat it as known."
        )


class TwoFormulaSpec(LikelihoodSpec):
    """A likelihood with a second linear predictor, whose coefficients come first, as in statsmodels.

    Attributes
    ----------
    argument : the option that holds the second formula
    prefix : of its coefficients' names
    heading, ratio : what a table calls it, and the exponentials of its coefficients
    """

    argument: ClassVar[str]
    prefix: ClassVar[str]
    heading: ClassVar[str]
    ratio: ClassVar[str]
    kept: ClassVar[tuple[str, ...]] = ("second_terms",)
    second_terms: list[Term]
    _second: SecondFormula | None = None
    _joined: Self | None = None

    def other_codes(self, call: ModelArguments) -> list[str]:
        return codes_of(second_terms(call, self.argument))

    def read(self, model_frame: ModelFrame) -> AnalysedRows:
        terms = second_terms(self.call, self.argument)
        sample, self._second = read_two_formulas(model_frame, terms, self.read_response)
        self.second_terms = self._second.coding.terms
        return sample

    @property
    def second(self) -> SecondFormula:
        """Without data it has no rows. A saved file holds its factors among those of both formulas."""
        if self._second is None:
            assert self._wider is not None
            self._second = SecondFormula(coding_of(self.second_terms, self._wider.coding), np.empty((0, 0)))
        return self._second

    @property
    def second_names(self) -> list[str]:
        return [self.prefix + name for name in self.second.coding.names]

    @property
    def with_other_terms(self) -> Self:
        if isinstance(self.coding, JoinedCoding):
            return self
        if self._joined is None:
            coding: Coding = JoinedCoding(self.coding, self.second.coding)
            if self.design is None:
                self._joined = copy(self)
                self._joined.coding = coding
            else:
                self._joined = self.with_matrix(coding, join_columns(self.sample.data.exog, self.second.exog))
        return self._joined

    def with_only(self, keeps: Callable[[MatrixColumn], bool]) -> Self:
        """Both formulas lose their other columns."""
        other: Self = super().with_only(keeps)
        coding, exog = self.second
        kept = np.array([keeps(column) for column in coding.columns])
        dropped = compress(coding.names, ~kept)
        other._second = SecondFormula(coding_of(coding.terms, coding, dropped), exog[:, kept])
        return other

    @property
    def joined_positions(self) -> Array:
        """For the second predictor and then the first, the coefficients of `with_other_terms`' columns."""
        count, width = len(self.second_names), len(self.with_other_terms.coding.names)
        second, first = np.arange(count), np.arange(count, width)
        return np.array([[*np.full_like(first, ABSENT), *second], [*first, *np.full_like(second, ABSENT)]])

    def labels_for(self, columns: Sequence[str]) -> pd.Index:
        return super().labels_for([*self.second_names, *columns])

    def predictors_for(self, width: int) -> dict[Hashable, Array]:
        return {None: len(self.second_names) + np.arange(width)}

    @property
    def terms(self) -> dict[str, Array]:
        second = {self.prefix + term: own for term, own in self.second.coding.term_columns.items()}
        return second | super().terms

    def describe(self, analysis: Analysis, df: float) -> Description:
        description = super().describe(analysis, df)
        description["notes"] += reference_notes(self.second.coding, self.prefix)
        return description

    @property
    def other_predictors(self) -> Sequence[OtherPredictor]:
        return [
            OtherPredictor(self.heading, self.ratio, self.second.coding, np.arange(len(self.second_names)))
        ]

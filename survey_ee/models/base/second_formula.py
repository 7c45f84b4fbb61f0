"""Models with a second formula, such as the instruments or a zero-inflated model's inflation."""

from collections.abc import Callable, Hashable, Sequence
from copy import copy
from functools import cached_property
from itertools import compress
from typing import ClassVar, Self

import numpy as np
import pandas as pd

from survey_ee._arrays import Array
from survey_ee._limits import require_cells
from survey_ee._wide_matrix import join_columns
from survey_ee.effects.interface import AnalysedRows, Description
from survey_ee.effects.prediction import ABSENT, OtherPredictor
from survey_ee.formula.coding import Coding, JoinedCoding, codes_of, coding_of, make_coding
from survey_ee.formula.formulas import check_language, parse_right
from survey_ee.formula.matrix_columns import MatrixColumn
from survey_ee.models.base.regression import RegressionSpec, reference_notes
from survey_ee.models.rows.model_frame import ModelArguments, ModelFrame
from survey_ee.models.rows.reader import RowReader
from survey_ee.saving.portable import Stored
from survey_ee.variance.analysis import Analysis


class TwoFormulaSpec(RegressionSpec):
    """A model of the rows that also have the variables of a second, one-sided formula.

    Attributes
    ----------
    argument : the name of the option that holds the second formula
    second_coding, second_exog : how that formula makes its columns, and those columns in the analysed rows
    """

    argument: ClassVar[str]

    def other_codes(self, call: ModelArguments) -> list[str]:
        terms = parse_right(call.options[self.argument], self.argument)
        check_language(call.options[self.argument])
        return codes_of(terms)

    def read(self, model_frame: ModelFrame) -> AnalysedRows:
        terms = parse_right(self.call.options[self.argument], self.argument)
        reader = RowReader.of_complete_rows(model_frame, second=terms)
        sample, coding = reader.sample(self.read_response(reader)), reader.coding_of(terms)
        require_cells(len(sample.rows), len(sample.data.names) + len(coding.names))
        self.second_coding = coding
        self.second_exog = coding.matrix(reader.right.values, np.flatnonzero(reader.counted))
        return sample


class TwoPredictorSpec(TwoFormulaSpec):
    """A model whose second formula is a linear predictor. Its coefficients come first, as in statsmodels.

    Attributes
    ----------
    prefix : the start of those coefficients' names
    heading, second_ratio : what a table calls that predictor, and the exponentials of its coefficients
    """

    prefix: ClassVar[str]
    heading: ClassVar[str]
    second_ratio: ClassVar[str]

    @property
    def second_names(self) -> list[str]:
        return [self.prefix + name for name in self.second_coding.names]

    def labels_for(self, columns: Sequence[str]) -> pd.Index:
        return super().labels_for([*self.second_names, *columns])

    def predictors_for(self, width: int) -> dict[Hashable, Array]:
        return {None: len(self.second_names) + np.arange(width)}

    @property
    def terms(self) -> dict[str, Array]:
        second = {self.prefix + term: columns for term, columns in self.second_coding.term_columns.items()}
        return second | super().terms

    @property
    def other_predictors(self) -> Sequence[OtherPredictor]:
        positions = np.arange(len(self.second_names))
        return [OtherPredictor(self.heading, self.second_ratio, self.second_coding, positions)]

    @property
    def with_other_terms(self) -> Self:
        return self if isinstance(self.coding, JoinedCoding) else self._joined

    @cached_property
    def _joined(self) -> Self:
        coding = JoinedCoding(self.coding, self.second_coding)
        if self.design is not None:
            return self.with_matrix(coding, join_columns(self.sample.data.exog, self.second_exog))
        joined = copy(self)
        joined.coding = coding
        return joined

    @property
    def whole_coding(self) -> Coding:
        return self.with_other_terms.coding

    @property
    def joined_positions(self) -> Array:
        """The `LinearPredictors.positions` of the second formula's predictor, and then of the first's."""
        count, width = len(self.second_names), len(self.whole_coding.names)
        second, first = np.arange(count), np.arange(count, width)
        return np.array([[*np.full_like(first, ABSENT), *second], [*first, *np.full_like(second, ABSENT)]])

    def with_only(self, keeps: Callable[[MatrixColumn], bool]) -> Self:
        """Both formulas lose their other columns."""
        other: Self = super().with_only(keeps)
        coding = self.second_coding
        kept = np.array([keeps(column) for column in coding.columns])
        other.second_coding = coding_of(coding.terms, coding, compress(coding.names, ~kept))
        other.second_exog = self.second_exog[:, kept]
        return other

    def describe(self, analysis: Analysis, df: float) -> Description:
        description = super().describe(analysis, df)
        description["notes"] += reference_notes(self.second_coding, self.prefix)
        return description

    def outline(self) -> Stored:
        """The second formula is saved as its terms, and its factors among those of both formulas."""
        stored = super().outline()
        stored["extras"]["second_terms"] = self.second_coding.terms
        if self.with_other_terms is not self:
            stored["wider"] = self.with_other_terms.outline()
            stored["left_out"] = stored["wider"]["left_out"]
        return stored

    @classmethod
    def _from_outline(cls, stored: Stored) -> Self:
        self = super()._from_outline(stored)
        whole = make_coding(stored["wider"]["coding"])
        self.second_coding = coding_of(stored["extras"]["second_terms"], whole)
        return self

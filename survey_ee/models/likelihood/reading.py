"""Reading a model's arguments, a response that must be observed, and a second formula on the same rows."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from survey_ee._arrays import Array
from survey_ee._limits import require_cells
from survey_ee.effects.interface import AnalysedRows
from survey_ee.formula.coding import Coding, Term
from survey_ee.formula.formulas import check_language, parse_right
from survey_ee.formula.joined import coding_of, distinct_terms
from survey_ee.models.rows.model_frame import ModelArguments, ModelFrame
from survey_ee.models.rows.reader import ResponseValues, RowReader


class SecondFormula(NamedTuple):
    """How a second formula makes its columns, and those columns in the analysed rows."""

    coding: Coding
    exog: Array


class _FirstOfTwo(RowReader):
    """It evaluates the terms of both formulas, and its model matrix is the first's."""

    first: list[Term]
    whole: Coding

    def _coding(self) -> Coding:
        self.whole = self.right.coding()
        return coding_of(self.first, self.whole, self.call.drop_cols)


def second_terms(call: ModelArguments, argument: str) -> list[Term]:
    terms = parse_right(call.options[argument], argument)
    check_language(call.options[argument])
    return terms


def read_two_formulas(
    model_frame: ModelFrame, terms: list[Term], read_response: Callable[[RowReader], ResponseValues]
) -> tuple[AnalysedRows, SecondFormula]:
    first, model_frame.right = model_frame.right, distinct_terms(model_frame.right + terms)
    positions = np.flatnonzero(model_frame.inside & model_frame.file.has_weight[model_frame.rows])
    reader = _FirstOfTwo(model_frame, *model_frame.table(positions), positions, read_response)
    reader.first = first
    reader.settle(reader.left.known & reader.has_covariates)
    rows = np.flatnonzero(reader.counted)
    sample, second = reader.sample(model_frame.file.chain, rows), coding_of(terms, reader.whole)
    require_cells(len(rows), len(sample.data.names) + len(second.names))
    return sample, SecondFormula(second, second.matrix(reader.right.values, rows))

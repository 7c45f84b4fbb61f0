"""What the ordinal and multinomial models share: a response read as one indicator for each level."""

from typing import ClassVar

import numpy as np
import pandas as pd

from survey_ee._arrays import Array
from survey_ee._errors import SurveyError, preview
from survey_ee._limits import MAX_COEFFICIENTS, MAX_RESPONSE_LEVELS, too_large
from survey_ee.effects.interface import AnalysedRows
from survey_ee.formula.factors import FactorValues
from survey_ee.models.base.regression import RegressionSpec
from survey_ee.models.rows.model_frame import ModelFrame
from survey_ee.models.rows.reader import ResponseValues, RowReader, read_rows
from survey_ee.models.rows.response import NUMERIC_LEVELS, ImputedResponse, response_name


def _levels(values: FactorValues, counted: Array, name: str, ordered: bool) -> tuple[Array, pd.Index]:
    """Each row's position among the levels, and the levels."""
    if values.levels is None:
        codes, levels = pd.factorize(np.where(counted, values.data[:, 0], np.nan), sort=True)
        whole = (levels % 1 == 0).all() and np.abs(levels).max() < 2**53
        return codes, pd.Index(levels.astype(np.int64) if whole else levels)
    if ordered and not values.ordered:
        if values.levels.inferred_type not in NUMERIC_LEVELS:
            raise SurveyError(
                f"The response {name!r} has the levels {preview(values.levels)}, in no stated order. Make it "
                "numbers, or pd.Categorical(values, categories=[lowest, ..., highest], ordered=True). For "
                "levels without an order, use se.mnlogit."
            )
        values = values.recode(values.levels.sort_values())
    assert values.levels is not None
    return values.data, values.levels


class CategoricalSpec(RegressionSpec):
    """``levels`` are the response's, in the model's order. If ``ordered``, the data must state it."""

    ordered: ClassVar[bool]
    levels: pd.Index

    def read_response(self, reader: RowReader) -> ResponseValues:
        """An indicator of each level of the analysed rows."""
        left, counted = reader.left.restrict_levels(reader.counted), reader.counted
        name, (values, *others) = response_name(left), left.values.values()
        if others or (values.levels is None and values.data.shape[1] > 1):
            raise SurveyError(f"The response {name!r} has several columns. Give one, with each row's level.")
        imputed = ImputedResponse.find(left, reader.file, reader.rows[counted], reader.call.bias_adjust)
        if imputed is not None:  # before the levels are counted, since an imputed mean makes one of its own
            imputed.imputed.require_hot_deck(f"A model of the levels of {name!r}", "use impute_multiple")
        codes, levels = _levels(values, counted, name, self.ordered)
        if not 2 <= len(levels) <= MAX_RESPONSE_LEVELS:
            several = len(levels) > 1
            raise SurveyError(
                f"The response {name!r} has {len(levels):,} level{'s' * several} in the analysed rows, "
                f"{preview(levels)}, and the model takes 2 to {MAX_RESPONSE_LEVELS}."
                + (" Group its values, or fit se.glm." if several else "")
            )
        totals = np.bincount(codes[counted], reader.file.weights[reader.rows[counted]], len(levels))
        if (totals <= 0).any():
            raise SurveyError(
                f"The level {preview(levels[totals <= 0])} of {name!r} has no positive weight. Merge levels."
            )
        if not self.ordered and values.contrast is not None:
            raise SurveyError(
                f"The coding in the response {name!r} would have no effect. Name its reference level with "
                "se.mnlogit(..., reference=)."
            )
        outcomes = [] if imputed is None else imputed.follow_levels(left, codes[counted], levels)
        indicators = 1.0 * (codes == np.arange(len(levels))[:, None])
        self.levels = levels.rename(name)
        return ResponseValues(name, 1.0 * codes[:, None], [name], indicators.T, outcomes)

    def read(self, model_frame: ModelFrame) -> AnalysedRows:
        sample = read_rows(model_frame, self.read_response, own_intercept=self.ordered)
        self.check_size(len(self.labels_for(sample.data.names)))
        return sample

    def check_size(self, count: int) -> None:
        if count > MAX_COEFFICIENTS:
            need = f"The {len(self.levels)} levels and the terms need {count:,} coefficients"
            raise too_large(need, MAX_COEFFICIENTS, "Merge levels, or use fewer terms.")

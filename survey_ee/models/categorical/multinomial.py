"""The multinomial logit model of a response whose levels have no order."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from survey_ee._arrays import Array
from survey_ee._errors import SurveyError, SurveyWarning, nearest, preview, warn
from survey_ee._types import Frame, Subset
from survey_ee.data.levels import as_level
from survey_ee.design.base import Design
from survey_ee.effects.interface import AnalysedRows, EffectScale
from survey_ee.effects.prediction import LinearPredictors, Prediction
from survey_ee.equations.categorical import MultinomialEquation
from survey_ee.equations.families import softmax
from survey_ee.equations.glm import Regression
from survey_ee.inference.contrasts import constraint_names
from survey_ee.models.base.model import FormulaModel, formula_model, registered
from survey_ee.models.base.multiple_model import model_maker
from survey_ee.models.base.results import ModelResults
from survey_ee.models.categorical.spec import CategoricalSpec
from survey_ee.models.rows.model_frame import ModelFrame
from survey_ee.models.rows.reader import ResponseValues, RowReader


class _MultinomialProbabilities(Prediction):
    """There is a linear predictor for each level but the reference."""

    scale = "logit"

    def __init__(self, levels: pd.Index, reference: int, width: int) -> None:
        self.predictors = LinearPredictors(np.arange((len(levels) - 1) * width).reshape(-1, width))
        self.levels, self._reference = levels, reference
        self.quantity = f"Predicted probability of {levels.name}"

    def __call__(self, eta: Array) -> Array:
        return softmax(eta, self._reference)

    def derivative(self, eta: Array) -> Array:
        chance = self(eta)
        same_level = np.delete(np.eye(len(chance)), self._reference, axis=1)
        return chance[:, None] * (same_level[:, :, None] - np.delete(chance, self._reference, axis=0))


class MultinomialSpec(CategoricalSpec):
    title, ordered = "Survey multinomial logit model", False
    kept = "levels", "reference"
    reference: Hashable

    def read(self, model_frame: ModelFrame) -> AnalysedRows:
        """Also warn of a level of the response that lies in one PSU, since its slopes rest on its rows."""
        sample = super().read(model_frame)
        rows, codes = sample.shown, sample.endog[sample.shown, 0].astype(np.intp)
        thin = sample.chain.within_one_psu(rows, codes, len(self.levels))
        if thin.any() and not thin.all() and sample.data.names != ["Intercept"]:
            note = (
                f"The response's level {preview(self.levels[thin])} occurs in one PSU only, so the standard "
                "errors of the slopes that involve it are too small. Merge that level with another."
            )
            warn(note, SurveyWarning)
            sample.notes.append(note)
        return sample

    def read_response(self, reader: RowReader) -> ResponseValues:
        response = super().read_response(reader)
        levels, given = self.levels.tolist(), as_level(self.reference, self.levels)
        if given is not None and not (isinstance(given, Hashable) and given in levels):
            raise SurveyError(
                f"reference={given!r} is not a level of {self.levels.name!r} in the analysed rows. "
                f"{nearest(given, levels)}"
            )
        self.reference = levels[0 if given is None else levels.index(given)]
        return response

    @property
    def _reference(self) -> int:
        return self.levels.tolist().index(self.reference)

    def labels_for(self, columns: Sequence[str]) -> pd.Index:
        others = self.levels.delete(self._reference)
        codes = np.divmod(np.arange(len(others) * len(columns)), len(columns))
        return pd.MultiIndex([others, columns], codes, names=[self.levels.name, "term"])

    def predictors_for(self, width: int) -> dict[Hashable, Array]:
        others = self.levels.delete(self._reference)
        return {level: k * width + np.arange(width) for k, level in enumerate(others)}

    def equation(self, data: Regression) -> MultinomialEquation:
        names, imputed = constraint_names(self.labels_for(data.names)), bool(self.sample.outcomes)
        return MultinomialEquation(data, names, self.levels.tolist(), imputed, self._reference)

    @property
    def prediction(self) -> Prediction:
        return _MultinomialProbabilities(self.levels, self._reference, len(self.coding.names))

    def facts(self) -> dict[str, str]:
        return {"Reference level": str(self.reference)}

    @property
    def effect_scale(self) -> EffectScale:
        return EffectScale(self.response_name, "Odds ratio", self.reference)


@registered(MultinomialSpec, ModelResults)
class SurveyMNLogit(FormulaModel[MultinomialSpec, ModelResults]):
    """The model that `mnlogit` makes.

    Attributes
    ----------
    levels : Index
        Of the response.
    reference : one of them

    Examples
    --------
    >>> import survey_ee as se
    >>> se.mnlogit("stype ~ meals", design=se.SurveyDesign(se.datasets.load_schools("stratified"))).reference
    'E'
    """

    _made_with = "se.mnlogit(formula, design=...)"

    def _adopt(self, spec: MultinomialSpec) -> None:
        super()._adopt(spec)
        self.levels, self.reference = spec.levels, spec.reference


@model_maker
def mnlogit(
    formula: str,
    data: Frame | None = None,
    subset: Subset = None,
    *,
    design: Design,
    reference: Hashable = None,
    bias_adjust: bool = False,
) -> SurveyMNLogit:
    """A model of a response with several levels: ``log(P(Y = k) / P(Y = reference)) = x'b_k``.

    Its ``params`` are indexed by level and term.

    Parameters
    ----------
    formula : str
        Its response is numbers, text or a categorical, with at most 50 levels.
    data, subset
        As in `glm`.
    design : SurveyDesign, ReplicateDesign or MultipleDesign
        The response may be imputed by a hot deck, which the variance accounts for, or multiply imputed. Other
        single imputations of it are refused.
    reference : optional
        A level of the response; the default is the first.
    bias_adjust : bool
        As in `glm`.

    Returns
    -------
    SurveyMNLogit
        The model, not yet fitted: call its ``fit()``.

    See Also
    --------
    ordinal : For levels that have an order.
    glm : For two levels.

    References
    ----------
    Agresti (2013). *Categorical Data Analysis*.

    Binder (1983). On the variances of asymptotically normal estimators from complex surveys.

    Examples
    --------
    >>> import survey_ee as se
    >>> design = se.SurveyDesign(se.datasets.load_schools("cluster"), weights="pw", psu="dnum")
    >>> list(se.mnlogit("stype ~ meals", design=design).fit().params.index)
    [('H', 'Intercept'), ('H', 'meals'), ('M', 'Intercept'), ('M', 'meals')]
    """
    options = {"reference": reference}
    return formula_model(
        MultinomialSpec, design, formula, data, subset, bias_adjust=bias_adjust, options=options
    )

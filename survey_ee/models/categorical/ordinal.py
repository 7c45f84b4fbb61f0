"""Cumulative-link models of an ordered response."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Literal

import numpy as np
import pandas as pd

from survey_ee._arrays import Array
from survey_ee._errors import SurveyError, choose
from survey_ee._types import Frame, Subset
from survey_ee.data.frames import as_list
from survey_ee.design.base import Design
from survey_ee.effects.prediction import LinearPredictors, Prediction
from survey_ee.equations.categorical import OrdinalEquation
from survey_ee.equations.families import DISTRIBUTIONS
from survey_ee.equations.glm import Regression
from survey_ee.inference.estimates import PoolingRules
from survey_ee.inference.hypotheses import TestResult, read_hypothesis
from survey_ee.inference.quasi_score import Method
from survey_ee.models.base.model import FormulaModel, formula_model, registered
from survey_ee.models.base.multiple_model import model_maker
from survey_ee.models.base.pooled import PooledFit
from survey_ee.models.base.refitted_tests import score_test_extension
from survey_ee.models.base.results import ModelResults
from survey_ee.models.categorical.spec import CategoricalSpec
from survey_ee.pooling.results import pools


class _OrdinalProbabilities(Prediction):
    """There is a linear predictor for each cut."""

    scale = "logit"

    def __init__(self, link: str, levels: pd.Index, width: int) -> None:
        cuts = len(levels) - 1
        slopes = np.tile(np.arange(width), (cuts, 1))
        self.predictors = LinearPredictors(slopes, width + np.arange(cuts), sign=-1.0)
        self._distribution, self.levels = DISTRIBUTIONS[link], levels
        self.quantity = f"Predicted probability of {levels.name}"

    def __call__(self, eta: Array) -> Array:
        return self._distribution.probabilities(eta)[0]

    def derivative(self, eta: Array) -> Array:
        signs = np.eye(len(eta) + 1, len(eta)) - np.eye(len(eta) + 1, len(eta), -1)
        return signs[:, :, None] * self._distribution.probabilities(eta)[1]


class OrdinalSpec(CategoricalSpec):
    title, ordered = "Survey ordinal model", True
    kept = "levels", "link"
    link: str

    def labels_for(self, columns: Sequence[str]) -> pd.Index:
        return pd.Index([*columns, *(f"{low}/{high}" for low, high in pairwise(self.levels))])

    def equation(self, data: Regression, varying: Array | None = None) -> OrdinalEquation:
        """``varying`` has the positions of any columns whose slopes may differ between the cuts."""
        names = self.labels_for(data.names).tolist()
        if varying is not None:
            names += [f"{data.names[j]} at {cut}" for cut in names[len(data.names) + 1 :] for j in varying]
        imputed = bool(self.sample.outcomes)
        return OrdinalEquation(data, names, self.levels.tolist(), imputed, DISTRIBUTIONS[self.link], varying)

    @property
    def prediction(self) -> Prediction:
        return _OrdinalProbabilities(self.link, self.levels, len(self.coding.names))

    def facts(self) -> dict[str, str]:
        order = " < ".join(map(str, self.levels))
        return {"Levels": order, "Model": f"{self.link} P(Y <= k) = cut k - x'b"}

    @property
    def ratio_name(self) -> str | None:
        return "Odds ratio" if self.link == "logit" else None


class OrdinalResults(ModelResults):
    """The results of `ordinal`: the slopes, then the cuts.

    Examples
    --------
    >>> import survey_ee as se
    >>> design = se.SurveyDesign(se.datasets.load_schools("stratified"), weights="pw", strata="stype")
    >>> list(se.ordinal("I(api00 // 200) ~ meals", design=design).fit().params.index)
    ['meals', '1/2', '2/3', '3/4']
    """

    _pooling_rules = PoolingRules(on_each_file="proportional_odds_test")
    model: "SurveyOrdinal"

    def proportional_odds_test(
        self,
        terms: str | Sequence[str] | None = None,
        *,
        method: Method = "quasi_score",
    ) -> TestResult:
        """The quasi-score test that the slopes are the same at every cut, under any link.

        Parameters
        ----------
        terms : str or list of str, optional
            The terms whose slopes may differ under the alternative; the default is all.
        method : {"quasi_score", "rao_scott"}
            As in `quasi_score_test`. There are (levels - 2) constraints for each coefficient, which is
            often more than a design's degrees of freedom: ``"rao_scott"`` still works then.

        Returns
        -------
        TestResult
            With ``statistic``, ``df_num``, ``df_denom`` and ``pvalue``.

        Examples
        --------
        >>> import survey_ee as se
        >>> design = se.SurveyDesign(se.datasets.load_nhanes(), weights="WTMEC2YR")
        >>> fit = se.ordinal("race ~ RIAGENDR + agecat", design=design).fit()
        >>> fit.proportional_odds_test("agecat").df_num
        6
        """
        spec, data = self._fit.spec, self._fit.spec.sample.data
        names = list(self._terms) if terms is None else as_list(terms)
        if len(spec.levels) < 3 or not names:
            raise SurveyError("The test needs a response with three levels or more, and a term.")
        columns = np.flatnonzero(read_hypothesis(names, data.names, self._terms)[0].any(axis=0))
        count = len(self.params) + len(columns) * (len(spec.levels) - 2)
        spec.check_size(count)
        label = f"{'every term' if terms is None else ', '.join(names)} has the same slopes at every cut"
        return score_test_extension(
            self._fit, spec.equation(data, columns), np.arange(len(self.params), count), method, label
        )


@pools(OrdinalResults)
class PooledOrdinalResults(PooledFit, OrdinalResults):
    """An ordinal model's fits to several completed files."""


@registered(OrdinalSpec, OrdinalResults)
class SurveyOrdinal(FormulaModel[OrdinalSpec, OrdinalResults]):
    """The model that `ordinal` makes.

    Attributes
    ----------
    levels : Index
        Of the response, from the lowest.
    link : str

    Examples
    --------
    >>> import survey_ee as se
    >>> se.ordinal("race ~ agecat", design=se.SurveyDesign(se.datasets.load_nhanes())).levels.tolist()
    [1, 2, 3, 4]
    """

    _made_with = "se.ordinal(formula, design=...)"

    def _adopt(self, spec: OrdinalSpec) -> None:
        super()._adopt(spec)
        self.levels, self.link = spec.levels, spec.link


@model_maker
def ordinal(
    formula: str,
    data: Frame | None = None,
    subset: Subset = None,
    *,
    design: Design,
    link: Literal["logit", "probit", "cloglog"] = "logit",
    bias_adjust: bool = False,
) -> SurveyOrdinal:
    """A model of an ordered response: ``P(Y <= k) = F(cut_k - x'b)``, so a positive slope raises it.

    Parameters
    ----------
    formula : str
        Its response is numbers or an ordered categorical. The cuts stand in for the intercept.
    data, subset
        As in `glm`.
    design : SurveyDesign, ReplicateDesign or MultipleDesign
        The response may be imputed by a hot deck, which the variance accounts for, or multiply imputed. Other
        single imputations of it are refused.
    link : {"logit", "probit", "cloglog"}
        F is the logistic or normal distribution, or ``1 - exp(-exp(t))``.
    bias_adjust : bool
        As in `glm`.

    Returns
    -------
    SurveyOrdinal
        The model, not yet fitted: call its ``fit()``.

    See Also
    --------
    mnlogit : For levels that have no order.
    OrdinalResults.proportional_odds_test : Whether one slope serves for every cut.

    References
    ----------
    McCullagh (1980). Regression models for ordinal data.

    Binder (1983). On the variances of asymptotically normal estimators from complex surveys.

    Examples
    --------
    >>> import survey_ee as se
    >>> design = se.SurveyDesign(se.datasets.load_schools("stratified"), weights="pw", strata="stype")
    >>> fit = se.ordinal("I(api00 // 200) ~ meals", design=design).fit()
    >>> fit.odds_ratios()["odds_ratio"].round(2).to_dict()
    {'meals': 0.92}
    """
    options = {"link": choose("link", link, DISTRIBUTIONS)}
    return formula_model(OrdinalSpec, design, formula, data, subset, bias_adjust=bias_adjust, options=options)

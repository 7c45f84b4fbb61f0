"""The least that a new likelihood model needs, as in docs/contributing.md. It is a Poisson regression."""

import pickle
from dataclasses import dataclass

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import survey_ee as se
from survey_ee.equations.likelihood import Derivatives, LikelihoodEquation, RowLikelihood
from survey_ee.equations.maximizer import Predictor
from survey_ee.models.base.model import FormulaModel, formula_model, registered
from survey_ee.models.base.multiple_model import model_maker
from survey_ee.models.likelihood.spec import LikelihoodSpec


@dataclass(frozen=True)
class Counts(RowLikelihood):
    y: np.ndarray

    def derivatives(self, values, whole):
        mu = np.exp(values[0])
        return Derivatives([self.y - mu], {(0, 0): mu}, self.y * values[0] - mu)

    def starts(self, shares, fitted):
        yield [np.log(shares @ self.y)]


class CountsSpec(LikelihoodSpec):
    title, ratio_name = "Poisson regression", "Rate ratio"

    def equation(self, data):
        log_mean = Predictor(data.exog, data.names, logarithmic=True)
        return LikelihoodEquation(Counts(data.y), data.weights, [log_mean])

    @property
    def prediction(self):
        return self.mean_through(sm.families.links.Log(), "log")


@registered(CountsSpec, se.ModelResults)
class SurveyCounts(FormulaModel[CountsSpec, se.ModelResults]):
    _made_with = "poisson(formula, design=...)"


@model_maker
def poisson(formula, data=None, subset=None, *, design):
    return formula_model(CountsSpec, design, formula, data, subset)


DESIGN = se.SurveyDesign(se.datasets.load_schools("cluster"), weights="pw", psu="dnum")


@pytest.mark.parametrize("case", ["linearization", "jackknife", "imputed"])
def test_it_gives_what_the_glm_does(case):
    design, cov_type, formula = DESIGN, case, "enroll ~ avg_ed + stype"
    if case == "imputed":
        design, cov_type = DESIGN.impute_multiple("avg_ed", predictors=["enroll", "stype"], m=2, seed=1), None
    fit = pickle.loads(pickle.dumps(poisson(formula, design=design).fit(cov_type=cov_type)))
    glm = se.glm(formula, design=design, family=sm.families.Poisson()).fit(cov_type=cov_type)
    assert_allclose(fit.rate_ratios(), glm.rate_ratios(), rtol=1e-6)
    assert_allclose(fit.marginal_effects().bse, glm.marginal_effects().bse, rtol=1e-6)
    assert_allclose(
        fit.likelihood_ratio_test("stype").pvalue, glm.likelihood_ratio_test("stype").pvalue, 1e-5
    )

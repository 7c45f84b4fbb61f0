"""A model that the package does not know gets everything from shared code.

It is a lognormal regression. Its predicted mean also depends on the variance, which has a formula of its own.
"""

import io

import numpy as np
import pytest
from numpy.testing import assert_allclose

import survey_ee as se
from survey_ee.effects.prediction import LinearPredictors, Prediction
from survey_ee.equations.custom import CustomEquation
from survey_ee.models.base.model import FormulaModel, formula_model, registered
from survey_ee.models.base.multiple_model import model_maker
from survey_ee.models.base.second_formula import TwoPredictorSpec
from tests.models.custom.cases import design_of, sample


class LognormalMean(Prediction):
    quantity = "Predicted mean"

    def __init__(self, positions):
        self.predictors = LinearPredictors(positions, offset_in=slice(1, 2))

    def __call__(self, eta):
        return np.exp(eta[1:] + eta[:1] / 2)

    def derivative(self, eta):
        return np.stack([self(eta) / 2, self(eta)], axis=1)


class LognormalSpec(TwoPredictorSpec):
    title, argument, prefix = "Lognormal regression", "variance", "variance "
    heading, second_ratio = "Residual variance", "exponential"

    def equation(self, data):
        z, count = self.second_exog, len(self.second_names)

        def scores(theta, shifts):
            residual = np.log(data.y) - data.exog @ theta[count:] - data.offset
            return np.hstack([z * (residual**2 - z @ theta[:count])[:, None], data.exog * residual[:, None]])

        names = list(self.labels_for(data.names))
        equation = CustomEquation(scores, None, data.weights, names, np.ones(len(names)))
        equation.starts = lambda: iter([np.ones(len(names))])
        return equation

    @property
    def prediction(self):
        return LognormalMean(self.joined_positions)


@registered(LognormalSpec, se.ModelResults)
class Lognormal(FormulaModel[LognormalSpec, se.ModelResults]):
    pass


@model_maker
def lognormal(formula, *, design, exposure, variance="~ binary"):
    vectors, options = {"exposure": exposure}, {"variance": variance}
    return formula_model(LognormalSpec, design, formula, None, None, vectors=vectors, options=options)


FRAME = sample()
DESIGN = design_of(FRAME)


def test_coefficients_tests_and_subgroups_are_a_linear_models():
    fit = lognormal("full ~ x", design=DESIGN, exposure="z").fit()
    linear = se.glm("np.log(full / z) ~ x", design=DESIGN).fit()
    assert_allclose(fit.summary_frame()[2:], linear.summary_frame(), rtol=1e-6)
    assert_allclose(fit.quasi_score_test(add="k").pvalue, linear.quasi_score_test(add="k").pvalue, rtol=1e-6)
    for call in (lambda one: one.subgroups("x", by="k"), lambda one: one.dose_response("x", reference=0)):
        assert_allclose(call(fit).bse, call(linear).bse, rtol=1e-6)
    assert "variance" in se.regression_table(fit).as_text()


@pytest.mark.parametrize("cov_type", ["jl_greg", "jackknife_rao_shao"])
def test_a_margin_is_the_solution_of_one_more_equation(cov_type):
    def stacked(theta, frame):
        residual = np.log(frame["full"] / frame["z"]) - theta[0] - theta[1] * frame["x"]
        excess = residual**2 - theta[2] - theta[3] * frame["binary"]
        at_one = frame["z"] * np.exp(theta[0] + theta[1] + (theta[2] + theta[3]) / 2)
        scores = residual, residual * frame["x"], excess, excess * frame["binary"], at_one - theta[4]
        return np.column_stack(scores)

    expected = se.SurveyEE(stacked, DESIGN, start_params=[0, 0, 0.1, 0, 2]).fit(cov_type)
    fit = lognormal("full ~ x", design=DESIGN, exposure="z").fit(cov_type=cov_type)
    margin = fit.predictive_margins({"x": 1, "binary": 1})
    assert_allclose(margin.params, expected.params.iloc[4:], rtol=1e-6)
    assert_allclose(margin.bse, expected.bse.iloc[4:], rtol=1e-5)


def test_it_predicts_after_saving_without_data():
    fit = lognormal("full ~ x", design=DESIGN, exposure="z").fit()
    expected = fit.transform(lambda p: 3 * np.exp(p @ [0.5, 0.5, 1, 2]))
    fit.save(file := io.BytesIO(), remove_data=True)
    found = se.ModelResults.load(io.BytesIO(file.getvalue())).get_prediction({"x": 2, "z": 3, "binary": 1})
    assert_allclose([found.params, found.bse], [expected.params, expected.bse], rtol=1e-6)


def test_it_is_pooled():
    design = DESIGN.impute_multiple("y", predictors=["full", "x", "z"], m=2, seed=1)
    fit = lognormal("full ~ y", design=design, exposure="z").fit()
    files = [lognormal("full ~ y", design=file, exposure="z").fit() for file in design.completed()]
    assert_allclose(fit.params, np.mean([one.params for one in files], axis=0))
    effects = [one.marginal_effects().params for one in files]
    assert len(effects[0]) == 2
    assert_allclose(fit.marginal_effects().params, np.mean(effects, axis=0))

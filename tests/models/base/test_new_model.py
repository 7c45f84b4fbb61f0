"""A model that the package does not know gets everything from shared code.

It is a lognormal regression. Its predicted mean also depends on the variance, which has a formula of its own.
"""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import survey_ee as se
from survey_ee.effects.prediction import ABSENT, LinearPredictors, Prediction
from survey_ee.equations.custom import CustomEquation
from survey_ee.models.base.model import FormulaModel, model_of
from survey_ee.models.base.multiple_model import model_maker
from survey_ee.models.base.regression import RegressionSpec
from survey_ee.models.rows.model_frame import formula_call
from tests.models.custom.cases import design_of, sample


class LognormalMean(Prediction):
    quantity = "Predicted mean"

    def __init__(self, labels, columns):
        positions = [labels.get_indexer([prefix + name for name in columns]) for prefix in ("", "variance ")]
        constants = np.array([ABSENT, labels.get_loc("variance")])
        self.predictors = LinearPredictors(np.array(positions), constants, offset_in=slice(1))

    def __call__(self, eta):
        return np.exp(eta[:1] + eta[1:] / 2)

    def derivative(self, eta):
        return np.stack([self(eta), self(eta) / 2], axis=1)


class LognormalSpec(RegressionSpec):
    title = "Lognormal regression"

    kept = ("variance",)

    @property
    def other_terms(self):
        return () if vars(self).get("_is_wider") else self.variance

    @other_terms.setter
    def other_terms(self, _):
        self._is_wider = True

    def labels_for(self, columns):
        return pd.Index([*columns, "variance", *(f"variance {name}" for name in self.variance)])

    def equation(self, data):
        wider, width = self.with_other_terms.sample.data, len(data.names)
        z = wider.exog[:, pd.Index(wider.names).get_indexer(["Intercept", *self.variance])]

        def scores(theta, shifts):
            residual = np.log(data.y) - data.exog @ theta[:width] - data.offset
            return np.hstack([data.exog * residual[:, None], z * (residual**2 - z @ theta[width:])[:, None]])

        names = list(self.labels_for(data.names))
        equation = CustomEquation(scores, None, data.weights, names, np.ones(len(names)))
        equation.starts = lambda: iter([np.ones(len(names))])
        return equation

    @property
    def prediction(self):
        return LognormalMean(self.labels, self.with_other_terms.coding.names)


class Lognormal(FormulaModel[LognormalSpec, se.ModelResults]):
    pass


@model_maker
def lognormal(formula, *, design, exposure, variance=("binary",)):
    vectors, options = {"exposure": exposure}, {"variance": list(variance)}
    call = formula_call(formula, None, None, vectors=vectors, options=options)
    return model_of(LognormalSpec(design, call))


FRAME = sample()
DESIGN = design_of(FRAME)


def test_coefficients_tests_and_subgroups_are_a_linear_models():
    fit = lognormal("full ~ x", design=DESIGN, exposure="z").fit()
    linear = se.glm("np.log(full / z) ~ x", design=DESIGN).fit()
    assert_allclose(fit.summary_frame()[:2], linear.summary_frame(), rtol=1e-6)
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
    expected = fit.transform(lambda p: 3 * np.exp(p @ [1, 2, 0.5, 0.5]))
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

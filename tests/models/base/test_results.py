"""Every fit is one class of results, and is saved in one way."""

import io
import pickle
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import survey_ee as se
from tests.models.custom.cases import design_of, regression, sample

FRAME = sample().assign(level=lambda frame: pd.qcut(frame["full"], 3, labels=False), id=np.arange(160) // 2)
DESIGN = design_of(FRAME)
MODELS = {
    "glm": lambda: se.glm("full ~ x", design=DESIGN),
    "gee": lambda: se.gee("full ~ x", "id", design=DESIGN),
    "ordinal": lambda: se.ordinal("level ~ x", design=DESIGN),
    "mnlogit": lambda: se.mnlogit("level ~ x", design=DESIGN),
    "phreg": lambda: se.phreg("full ~ x + z", status="binary", design=DESIGN),
    "custom": lambda: se.SurveyEE(regression("full"), DESIGN, start_params=[0, 0]),
}
each_model = pytest.mark.parametrize("name", MODELS)


def saved(fit, **options):
    fit.save(file := io.BytesIO(), **options)
    return file.getvalue()


def load(content):
    return se.ModelResults.load(io.BytesIO(content))


@each_model
def test_one_line_of_ancestors(name):
    fit = MODELS[name]().fit()
    kind = type(getattr(fit, "_results", fit))
    assert all(isinstance(fit, base) for base in (kind, se.ModelResults, se.Coefficients, se.Estimates))
    ours = [base for base in kind.__mro__ if base.__module__.startswith("survey_ee")]
    assert len(ours[1:]) <= 4 and ours[-3:] == [se.ModelResults, se.Coefficients, se.Estimates]
    assert all(child.__bases__[0] is parent for child, parent in pairwise(ours))
    assert type(kind) is type and type(type(fit)) is type
    assert type(fit).save is se.ModelResults.save
    assert type(fit).load.__func__ is se.ModelResults.load.__func__


def test_a_fit_is_not_of_another_kind():
    assert not isinstance(MODELS["glm"]().fit(), se.SurveyGEEResults | se.OrdinalResults | se.PooledFit)
    assert not isinstance(sm.GLM(FRAME["full"], FRAME["x"]).fit(), se.ModelResults)


@each_model
def test_what_all_estimates_have_works_on_every_fit(name):
    fit = MODELS[name]().fit()
    first = np.eye(len(fit.params))[:1]
    assert_allclose(fit.summary_frame()["std_err"], fit.bse)
    assert_allclose(fit.variance_decomposition()["total"], np.diag(fit.cov_params()))
    assert_allclose(fit.transform(lambda params: 2 * params).bse, 2 * fit.bse)
    assert_allclose(fit.contrasts().params, fit.params.iloc[1:] - fit.params.iloc[0])
    assert_allclose(fit.t_test(first).conf_int(), fit.conf_int()[:1])
    assert_allclose(fit.wald_test(first).pvalue, fit.pvalues.iloc[0])
    assert fit.converged and 0 <= fit.test_equal().pvalue <= 1 and (fit.design_effects() > 0).all()


@each_model
@pytest.mark.parametrize("remove_data", [False, True])
def test_every_fit_is_saved(name, remove_data):
    fit, kept = MODELS[name]().fit(), MODELS[name]().fit()
    loaded = load(saved(fit, remove_data=remove_data))
    assert type(loaded) is type(kept) and loaded.nobs == kept.nobs
    assert (loaded.model.design is None) == (fit.model.design is None) == remove_data
    pd.testing.assert_frame_equal(loaded.summary_frame(details=True), kept.summary_frame(details=True))
    pd.testing.assert_frame_equal(loaded.wald_test_terms().table, kept.wald_test_terms().table)
    first = np.eye(len(kept.params))[:1]
    if remove_data:
        with pytest.raises(se.SurveyError, match="data, which were removed"):
            loaded.quasi_score_test(first)
    else:
        assert_allclose(loaded.quasi_score_test(first).statistic, kept.quasi_score_test(first).statistic)


@each_model
def test_what_is_derived_from_a_fit_can_be_pickled(name):
    contrasts = MODELS[name]().fit().contrasts()
    loaded = pickle.loads(pickle.dumps(contrasts))
    pd.testing.assert_frame_equal(loaded.summary_frame(), contrasts.summary_frame())
    pd.testing.assert_frame_equal(loaded.variance_decomposition(), contrasts.variance_decomposition())


def test_a_saved_equation_keeps_its_jacobian_and_imputation():
    def jacobian(theta, frame):
        return -np.ones((len(frame), 1, 1))

    design = DESIGN.impute("y", method="hotdeck", classes="k", seed=1)
    model = se.SurveyEE(lambda t, frame: frame["y"] - t[0], design, start_params=[0], jacobian=jacobian)
    fit = model.fit(cov_type="jackknife_rao_shao")
    loaded = load(saved(fit))
    assert str(loaded.summary()) == str(fit.summary())
    pd.testing.assert_frame_equal(loaded.variance_decomposition(), fit.variance_decomposition())
    assert_allclose(loaded.model.fit().bse, se.mean("y", design).bse)


def test_an_equation_without_data_keeps_no_value_of_its_function():
    values = FRAME["full"].to_numpy()
    fit = se.SurveyEE(lambda theta, frame: values - theta[0], DESIGN, start_params=[0]).fit()
    assert values[5].tobytes() in saved(fit)
    assert values[5].tobytes() not in saved(fit, remove_data=True)
    with pytest.raises(se.SurveyError, match="data, which were removed"):
        fit.model.fit()


def test_a_function_that_fails_on_loading_leaves_the_numbers(tmp_path):
    def scores(theta, frame):
        return frame["full"] - theta[0] + float((tmp_path / "shift").read_text())

    (tmp_path / "shift").write_text("1")
    fit = se.SurveyEE(scores, DESIGN, start_params=[0]).fit()
    content = saved(fit)
    (tmp_path / "shift").unlink()
    with pytest.warns(se.SurveyWarning, match="numbers are loaded, but not the data"):
        assert_allclose(load(content).bse, fit.bse)


@pytest.mark.parametrize(
    "call",
    [
        lambda fit: fit.predict(),
        lambda fit: fit.get_prediction(),
        lambda fit: fit.predictive_margins(),
        lambda fit: fit.marginal_effects(),
        lambda fit: fit.dose_response("x", reference=0),
        lambda fit: fit.subgroups("x", by="k"),
        lambda fit: fit.odds_ratios(),
        lambda fit: fit.quasi_score_test(add="z"),
        lambda fit: fit.plot_coefficients(exponentiate=True),
    ],
)
def test_an_equation_says_what_needs_a_formula(call):
    with pytest.raises(se.SurveyError, match="needs a model made from a formula, and SurveyEE has none"):
        call(MODELS["custom"]().fit())


@each_model
def test_a_model_can_be_pickled_before_it_is_fitted(name):
    model = MODELS[name]()
    assert_allclose(pickle.loads(pickle.dumps(model)).fit().bse, model.fit().bse)


@pytest.mark.parametrize("custom", [False, True])
def test_the_models_of_completed_files_can_be_pickled(custom):
    design = DESIGN.impute_multiple("y", predictors="x", m=3, seed=1)
    if custom:
        model = se.SurveyEE(regression("y"), design, start_params=[0, 0])
    else:
        model = se.glm("y ~ x", subset="y > y.min()", design=design)
    loaded, fit = pickle.loads(pickle.dumps(model)).fit(), model.fit()
    assert loaded.converged
    pd.testing.assert_frame_equal(loaded.summary_frame(), fit.summary_frame())


@pytest.mark.parametrize("df", ["design", "effective"])
def test_predictions_of_a_line_have_the_variance_of_its_coefficients(df):
    fit = se.ivreg("full ~ x", instruments="~ I(x + z)", design=DESIGN).fit(cov_kwds={"df": df})
    predicted = fit.get_prediction({"x": [0.0, 1.0]})
    assert_allclose(predicted.df.iloc[0], fit.df["Intercept"])
    assert_allclose(predicted.variance_decomposition()["total"], predicted.bse**2)
    assert_allclose(predicted.contrasts().summary_frame(), fit.summary_frame().loc[["x"]], rtol=1e-6)


def test_a_multinomial_model_has_a_linear_prediction_for_each_other_level():
    fit = MODELS["mnlogit"]().fit()
    risks = fit.predict().to_numpy()
    assert_allclose(fit.predict(which="linear"), np.log(risks[:, 1:] / risks[:, :1]))

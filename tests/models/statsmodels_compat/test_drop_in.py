"""Without a design the models are statsmodels' own; with one, its companions accept the results."""

import numpy as np
import patsy
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import stats
from statsmodels.iolib.summary2 import summary_col

import survey_ee as se
from survey_ee.models.statsmodels_compat import hypotheses

each_model = pytest.mark.parametrize(("name", "keywords"), [("glm", {}), ("gee", {"groups": "dnum"})])
# statsmodels 0.15 warns about an environment that the user passes, as it does through smf.
PATSY_NAMES = pytest.param(
    patsy.EvalEnvironment([{"k": 4}]),
    marks=pytest.mark.filterwarnings("ignore:EvalEnvironment is deprecated"),
)


def assert_same_fit(ours, theirs):
    assert type(ours) is type(theirs)
    np.testing.assert_array_equal(ours.params, theirs.params)
    np.testing.assert_array_equal(ours.cov_params(), theirs.cov_params())


@each_model
@pytest.mark.filterwarnings("error")
def test_local_names_are_found_without_a_warning(name, keywords):
    def share(percent):
        return percent / 100

    schools = se.datasets.load_schools("cluster")
    ours = getattr(se, name)("api00 ~ share(meals)", data=schools, **keywords).fit()
    # smf.gee in 0.14 does not see local names.
    theirs = getattr(smf, name)("api00 ~ I(meals / 100)", data=schools, **keywords).fit()
    assert_same_fit(ours, theirs)
    np.testing.assert_array_equal(ours.predict(schools.head()), theirs.predict(schools.head()))


@each_model
@pytest.mark.parametrize("names", [{"k": 4}, PATSY_NAMES], ids=["dict", "patsy"])
def test_eval_env_supplies_names(name, keywords, names):
    schools = se.datasets.load_schools("cluster")
    ours = getattr(se, name)("api00 ~ I(meals / k)", data=schools, eval_env=names, **keywords).fit()
    theirs = getattr(smf, name)("api00 ~ I(meals / k)", data=schools.assign(k=4), **keywords).fit()
    assert_same_fit(ours, theirs)


def test_arrays_without_a_design_make_statsmodels_models():
    schools = se.datasets.load_schools("cluster")
    arrays = schools["api00"], sm.add_constant(schools["meals"])
    assert_same_fit(se.SurveyGLM(*arrays).fit(cov_type="HC1"), sm.GLM(*arrays).fit(cov_type="HC1"))
    assert_same_fit(se.SurveyGEE(*arrays, schools["dnum"]).fit(), sm.GEE(*arrays, schools["dnum"]).fit())


@pytest.mark.parametrize("keywords", [{"weights": "pw"}, {"bias_adjust": True}])
def test_survey_arguments_point_to_the_design(keywords):
    with pytest.raises(se.SurveyError, match="design="):
        se.glm("api00 ~ meals", se.datasets.load_schools("cluster"), **keywords)


def survey_fit(name, keywords):
    schools = se.datasets.load_schools("cluster").eval("won = 1.0 * (awards == 'Yes')")
    schools["stype"] = schools["stype"].astype("category").cat.add_categories("unused")  # it takes no text
    design, family = se.SurveyDesign(schools, weights="pw", psu="dnum"), sm.families.Binomial()
    return getattr(se, name)("won ~ meals + stype", design=design, family=family, **keywords).fit()


@each_model
def test_summary_col(name, keywords):
    fit = survey_fit(name, keywords)
    table = summary_col([fit, fit], stars=True, info_dict={"N": lambda one: str(one.nobs)}).as_text()
    assert f"({fit.bse['Intercept']:.4f})" in table and "183" in table


@each_model
def test_stargazer(name, keywords):
    fit, stargazer = survey_fit(name, keywords), pytest.importorskip("stargazer.stargazer")
    table = stargazer.Stargazer([fit])
    assert f"({fit.bse['Intercept']:.3f})" in table.render_html()
    table.show_confidence_intervals(True)
    assert f"{fit.conf_int().loc['Intercept', 0]:.3f}" in table.render_latex()


@each_model
def test_marginaleffects(name, keywords):
    fit, effects = survey_fit(name, keywords), pytest.importorskip("marginaleffects")
    theirs, ours = effects.predictions(fit), fit.get_prediction(which="mean").summary_frame()
    np.testing.assert_allclose(theirs["std_error"], ours["se"], rtol=1e-4)
    np.testing.assert_allclose(theirs["conf_low"], ours["predicted"] - 2.144787 * ours["se"], rtol=1e-4)
    averaged = effects.avg_predictions(fit, variables={"stype": ["E", "H", "M"]}, by="stype", wts="pw")
    np.testing.assert_allclose(averaged["estimate"], fit.predictive_margins("stype").params)


def test_tests_take_another_covariance_or_the_normal_distribution():
    design = se.SurveyDesign(se.datasets.load_schools("stratified"), weights="pw", strata="stype")
    fit = se.glm("api00 ~ mobility", design=design).fit()
    t, wider = fit.tvalues["mobility"], 4 * fit.cov_params().to_numpy()
    np.testing.assert_allclose(fit.t_test("mobility = 0", wider).tvalue, t / 2)
    np.testing.assert_allclose(fit.wald_test("mobility = 0", wider).statistic, t**2 / 4)
    np.testing.assert_allclose(fit.t_test("mobility = 0", use_t=False).pvalue, 2 * stats.norm.sf(abs(t)))


def test_too_many_pairs_are_refused_in_a_pooled_fit_too(monkeypatch):
    monkeypatch.setattr(hypotheses, "MAX_PAIRWISE_LEVELS", 2)
    design = se.SurveyDesign(se.datasets.load_schools("srs"), weights="pw")
    design = design.impute_multiple("avg_ed", predictors=["api00", "stype"], m=2, seed=1)
    pooled = se.glm("api00 ~ avg_ed + stype", design=design).fit()
    for fit in (pooled, pooled.fits[0]):
        with pytest.raises(se.SurveyError, match="'stype' makes about 3 pairs"):
            fit.t_test_pairwise("stype")


@each_model
def test_tests_follow_names_and_degrees_of_freedom_that_the_user_sets(name, keywords):
    design = se.SurveyDesign(se.datasets.load_schools("cluster"), weights="pw", psu="dnum")
    fit = getattr(se, name)("api00 ~ ell + mobility", design=design, **keywords).fit()
    t = fit.tvalues["ell"]
    fit.model.exog_names[:] = ["constant", "learners", "movers"]
    fit._results.df_resid = fit._results.df_resid_inference = 5
    np.testing.assert_allclose(fit.t_test("learners = 0").pvalue, 2 * stats.t.sf(abs(t), 5))
    assert fit.df.to_dict() == {"constant": 5, "learners": 5, "movers": 5}

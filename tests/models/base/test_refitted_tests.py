"""A factor's trend test is the Wald test of the model that has its scores in its place."""

import pickle

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import survey_ee as se
from tests.comparisons import make_design, make_frame, same_test

SCORES = {"low": 1.0, "mid": 2.5, "high": 7.0}
DESIGN = make_design().assign(
    score=lambda t: t.level.map(SCORES).astype(float), rank=lambda t: t.level.cat.codes
)
MODELS = {
    "logit": lambda term, d: se.glm(f"ill ~ {term} + x", design=d, family=sm.families.Binomial()),
    "gee": lambda term, d: se.gee(f"y ~ {term} + x", "id", design=d, cov_struct=sm.cov_struct.Exchangeable()),
    "ordinal": lambda term, d: se.ordinal(f"grade ~ {term} + sex", design=d),
    "multinomial": lambda term, d: se.mnlogit(f"grade ~ {term} + x", design=d),
    "cox": lambda term, d: se.phreg(f"time ~ {term} + x", status="ill", design=d),
}


def agrees(test, fit, name):
    expected = fit.f_test(name)
    assert test.df_num == expected.df_num
    if test.df_num == 1:
        assert_allclose([test.fvalue, test.pvalue], [expected.fvalue, expected.pvalue], rtol=1e-5)
    else:
        assert_allclose(test.statistic, expected.fvalue * expected.df_num, rtol=1e-5)


@pytest.mark.parametrize("cov_type", [None, "jackknife_rao_shao"])
@pytest.mark.parametrize("kind", MODELS)
def test_every_model(kind, cov_type):
    design = DESIGN.poststratify("sex", {"F": 3000, "M": 2000})
    fit, scored = (MODELS[kind](term, design).fit(cov_type=cov_type) for term in ("level", "score"))
    agrees(fit.trend_test("level", scores=SCORES), scored, "score")


@pytest.mark.parametrize("term", ["level", "0 + level", "C(level, Treatment('mid'))", "C(level, Sum)"])
def test_the_coding_does_not_matter(term):
    fit = MODELS["logit"](term, DESIGN).fit()
    agrees(fit.trend_test("level"), MODELS["logit"]("rank", DESIGN).fit(), "rank")
    same_test(pickle.loads(pickle.dumps(fit)).trend_test("level"), fit.trend_test("level", scores=[3, 4, 5]))


@pytest.mark.parametrize("how", ["hot deck", "multiple", "many levels"])
def test_imputed_and_wide_models(how):
    design, other = DESIGN.impute("holed", method="hotdeck", classes="sex", seed=1), "y"
    if how == "multiple":
        design = DESIGN.impute_multiple("holed", predictors=["y", "level", "score"], m=3, seed=1)
    elif how == "many levels":
        design, other = design.assign(area=lambda t: t.index % 47), "C(area)"
    fit, scored = (se.glm(f"holed ~ {term} + {other}", design=design).fit() for term in ("level", "score"))
    agrees(fit.trend_test("level", scores=SCORES), scored, "score")


@pytest.mark.parametrize(
    ("term", "message"), [("x", "not one factor"), ("level", "no single trend"), ("levle", "no term")]
)
def test_what_has_no_trend(term, message):
    with pytest.raises(se.SurveyError, match=message):
        se.glm("y ~ level * sex + x", design=DESIGN).fit().trend_test(term)


def test_a_panel_with_dropout_and_splines():
    subjects = make_frame(n=600).assign(id=range(600), rank=lambda t: t.level.cat.codes)
    waves, rng = subjects.loc[subjects.index.repeat(3)].reset_index(drop=True), np.random.default_rng(0)
    waves["wave"] = waves.index % 3
    last = rng.integers(5, size=600).repeat(3)
    waves["y"] = (waves["y"] + rng.normal(size=len(waves))).mask(waves["wave"] > last)
    options = {"time": "wave", "design": make_design(waves), "cov_struct": sm.cov_struct.Exchangeable()}
    options["missingness"] = se.ResponseModel("~ rcs(last(y), 3) + rcs(x, 3)")
    fit, scored = (se.gee(f"y ~ {term} + rcs(x, 4)", "id", **options).fit() for term in ("level", "rank"))
    agrees(fit.trend_test("level"), scored, "rank")
    assert f"rcs(x, 4): {np.percentile(waves.x[waves.y.notna()], 5):.4g}, " in str(fit.summary())

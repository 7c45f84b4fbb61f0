"""Dose-response curves, against fits that spell them out."""

import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import survey_ee as se
from tests.design.samples import clustered
from tests.effects.cases import DESIGN, FRAME, fit


def test_a_dose_response_curve_is_a_contrast():
    result = fit("event ~ kind * x + I(x ** 2) + region")
    curve = result.dose_response("x", reference=2, at=[2, 4], given={"kind": "b"})
    test = result.t_test("2 * x + 2 * kind[T.b]:x + 12 * I(x ** 2)")
    assert_allclose(curve.params, [0, test.effect[0]], atol=1e-12)
    assert_allclose(curve.conf_int(), [[0, 0], *test.conf_int()], atol=1e-12)
    assert_allclose(curve.nonlinearity.pvalue, result.pvalues["I(x ** 2)"])
    assert_allclose(curve.overall.statistic, 2 * result.f_test("x + kind[T.b]:x = 0, I(x ** 2) = 0").fvalue)
    with pytest.raises(se.SurveyError, match=r"given=.'kind': 'a'"):
        result.dose_response("x", reference=2)


def test_the_test_of_non_linearity_does_not_depend_on_the_basis():
    spline, powers = fit("event ~ bs(x, df=3)"), fit("event ~ x + I(x ** 2) + I(x ** 3)")
    curves = [one.dose_response("x", reference=3) for one in (spline, powers)]
    assert_allclose(*(curve.summary_frame() for curve in curves), atol=1e-7)
    expected = 2 * powers.f_test(["I(x ** 2)", "I(x ** 3)"]).fvalue
    assert_allclose([curve.nonlinearity.statistic for curve in curves], expected, rtol=1e-6)
    assert fit("event ~ x").dose_response("x", reference=3).nonlinearity is None
    axes = curves[0].plot().axes[0]
    assert axes.get_yscale() == "log" and "Odds ratio" in axes.get_ylabel()


@pytest.mark.parametrize(
    "arguments, message",
    [({"variable": "kind"}, "no curve"), ({"reference": "a"}, "one value"), ({"at": []}, "at must"),
     ({"at": [-1]}, "undefined"), ({"variable": "xx"}, "'x'"), ({"given": {"kind": "a"}}, "does not take")],
)  # fmt: skip
def test_bad_curves(arguments, message):
    with pytest.raises(se.SurveyError, match=message):
        fit("event ~ np.log(x) + kind").dose_response(**{"variable": "x", "reference": 2} | arguments)


def test_a_curve_of_a_variable_whose_gaps_the_formula_fills():
    design = DESIGN.assign(v=FRAME["x"].mask(FRAME["id"] % 7 == 0))
    result = fit("event ~ v.fillna(0) + v.isna()", design=design)
    assert_allclose(result.dose_response("v", reference=1, at=3).params, 2 * result.params["v.fillna(0)"])


@pytest.mark.parametrize(
    "terms", ["np.log(x)", "cr(np.log(x), df=4)", "cr(np.sqrt(x), df=3)", "I(x ** 2)", "bs(1 / x, df=4)"]
)
def test_terms_that_cannot_form_a_line_have_no_test_of_one(terms):
    curve = fit(f"event ~ {terms}").dose_response("x", reference=3)
    with pytest.raises(se.SurveyError, match="cannot form a sloping straight line"):
        _ = curve.nonlinearity
    assert "Non-linearity: not tested" in " ".join(se.table(curve).notes)
    wider = fit(f"full ~ x + {terms}", sm.families.Gaussian())
    test = wider.dose_response("x", reference=3).nonlinearity
    assert_allclose(test.statistic, test.df_num * wider.f_test(terms).fvalue, rtol=1e-5)


def test_curves_pooled_by_hand_have_the_tests_of_the_pooled_fit():
    frame = FRAME.assign(full=FRAME["full"].where(FRAME["id"] % 5 > 0))
    design = clustered(frame).impute_multiple("full", predictors="x", m=4, seed=1)
    pooled = se.glm("full ~ x + I(x ** 2)", design=design).fit()
    curve, *each = (one.dose_response("x", reference=2, at=[1, 4]) for one in [pooled, *pooled.fits])
    by_hand = se.pool(each)
    assert_allclose(by_hand.bse, curve.bse)
    assert_allclose(by_hand.overall.statistic, curve.overall.statistic)
    assert_allclose(by_hand.nonlinearity.pvalue, curve.nonlinearity.pvalue)

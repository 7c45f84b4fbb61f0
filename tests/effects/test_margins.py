"""Margins and effects by variable, against fits that spell them out."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import survey_ee as se
from tests.design.samples import (
    assert_same,
    assert_same_cov,
    influences,
    jackknife,
    variance_of_total,
)
from tests.effects.cases import BINOMIAL, DESIGN, FRAME, fit
from tests.models.gee.cases import logit


@pytest.mark.parametrize("cov_type", [None, "jackknife_rao_shao"])
def test_effects_go_through_squares_and_interactions(cov_type):
    x, b = FRAME["x"].to_numpy(), 1.0 * (FRAME["kind"] == "b").to_numpy()

    def columns(b, x):
        return np.column_stack([x**0, b + 0 * x, x, b * x, np.log(x)])

    def effects(w):
        beta = logit(columns(b, x), FRAME["event"].to_numpy(), w)
        low, high, own = (1 / (1 + np.exp(-columns(value, x) @ beta)) for value in (0, 1, b))
        return (
            np.array([w @ (high - low), w @ (own * (1 - own) * (beta[2] + beta[3] * b + beta[4] / x))])
            / w.sum()
        )

    result = fit("event ~ kind * x + np.log(x)", cov_type=cov_type).marginal_effects()
    assert list(result.params.index) == [("kind", "b - a"), ("x", "slope")]
    assert_allclose(result.params, effects(FRAME["w"].to_numpy()), rtol=1e-5)
    cov = jackknife(FRAME, effects) if cov_type else variance_of_total(FRAME, influences(FRAME, effects))
    assert_same_cov(result.cov_params(), cov, 1e-5)


def test_a_factors_effects_are_its_margins_against_its_reference():
    result = fit("event ~ C(code, Treatment(1)) + x")
    expected = result.predictive_margins("code").contrasts(1)
    assert_same(result.marginal_effects("code"), expected, 1e-8)
    by_column = result.get_margeff(dummy=True)
    assert_allclose(by_column.margeff[:2], expected.params, rtol=1e-8)
    assert_allclose(by_column.margeff_se[:2], expected.bse, rtol=1e-6)


@pytest.mark.parametrize("terms", ["region", "x + I(x ** 2)", "kind * x", "bs(x, df=3)", "0 + kind"])
def test_get_margeff_warns_when_a_column_cannot_move_alone(terms):
    with pytest.warns(se.SurveyWarning, match="marginal_effects"):
        fit(f"event ~ {terms}").get_margeff(dummy=terms != "region")


def test_get_margeff_warns_of_a_factor_in_arrays():
    exog = sm.add_constant(pd.get_dummies(FRAME["region"], drop_first=True, dtype=float))
    with pytest.warns(se.SurveyWarning, match="never 1 together"):
        se.SurveyGLM(FRAME["event"], exog, BINOMIAL, design=DESIGN).fit().get_margeff(dummy=True)


@pytest.mark.parametrize("term", ["I(x > 3)", "np.floor(x)", "I(x * (x > 3))", "pd.cut(x, [0, 3, 9])"])
def test_a_step_has_no_slope(term):
    with pytest.raises(se.SurveyError, match="in steps"):
        fit(f"event ~ x + {term}").marginal_effects()


def test_a_kink_and_a_spline_have_one():
    kink = fit("full ~ x + np.maximum(x - 3, 0)", None)
    share = np.average(FRAME["x"] > 3, weights=FRAME["w"])
    assert_allclose(kink.marginal_effects().params, kink.params @ [0, 1, share], rtol=1e-8)
    cubic = fit("event ~ x + I(x ** 2) + I(x ** 3)")
    assert_same(fit("event ~ bs(x, df=3)").marginal_effects(), cubic.marginal_effects(), 1e-5)


@pytest.mark.parametrize("model", [se.ordinal, se.mnlogit])
def test_margins_of_levels_are_compared_within_each_level(model):
    result = model("code ~ x + kind", design=DESIGN).fit()
    margins, effects = result.predictive_margins("kind"), result.marginal_effects("kind")
    assert list(margins.contrasts().params.index) == [("b - a", level) for level in range(3)]
    assert_allclose(margins.contrasts().summary_frame(), effects.summary_frame(), rtol=1e-6)
    ratios = margins.contrasts("b", ratio=True).params["a / b"]
    assert_allclose(ratios, margins.params["a"] / margins.params["b"])
    assert_allclose(margins.test_equal().statistic, 2 * effects.f_test(np.eye(3)[:2]).fvalue, rtol=1e-4)


@pytest.mark.parametrize(
    "term, message",
    [("np.sqrt(v)", "infinitely steep"), ("I(1.0 * (v > 2.5) * later)", "in steps")],
)
def test_terms_without_a_slope(term, message):
    with pytest.raises(se.SurveyError, match=message):
        fit(
            f"event ~ {term}", design=DESIGN.assign(v=FRAME["id"] % 7, later=1 * (FRAME["id"] > 9))
        ).marginal_effects("v")


@pytest.mark.parametrize("family", [BINOMIAL, sm.families.Poisson(), sm.families.Gaussian()])
def test_replicates_of_dummies_effects_are_those_of_refits(family):
    names, frame = [f"r{k}" for k in range(3)], FRAME.copy()
    frame[names] = frame[["w"]].to_numpy() * np.random.default_rng(0).uniform(0.5, 1.5, (len(frame), 3))

    def effects(design):
        return se.glm("event ~ C(code) + x", design=design, family=family).fit().get_margeff(dummy=True)

    found = effects(se.ReplicateDesign(frame, weights="w", replicates=names, method="other", scale=1))
    moves = np.array(
        [effects(se.SurveyDesign(frame, weights=name)).margeff - found.margeff for name in names]
    )
    assert_same_cov(found.margeff_cov, moves.T @ moves, 1e-6)

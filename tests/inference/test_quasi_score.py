"""Quasi-score tests against Hidiroglou, Rao and Yung's definition."""

from functools import cache

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

import survey_ee as se
from tests.design.samples import SIZES, clustered, influences, jackknife, sample, variance_of_total

PROBIT = sm.families.Binomial(sm.families.links.Probit())
FRAME = sample().assign(event=lambda rows: 1.0 * (rows["y"] > 9).mask(rows["y"].isna()).astype(float))
FRAME["event"] = FRAME["event"].where(FRAME["responded"], 1 - FRAME["event"])


@cache
def design():
    return (
        clustered(FRAME).poststratify("kind", SIZES).impute("event", method="hotdeck", classes="kind", seed=1)
    )


def fit(right, cov_type=None, **more):
    return se.glm(f"event ~ {right}", design=design(), family=PROBIT, **more).fit(cov_type=cov_type)


@cache
def residual_score():
    """The score of ``region`` given ``x`` as a function of the base weights, and its information."""
    null, x = fit("x"), np.asarray(patsy.dmatrix("x + region", FRAME))[:, [0, 3, 1, 2]]
    eta, final = x[:, :2] @ null.params.to_numpy(), design().weights.to_numpy()
    mu, slope = stats.norm.cdf(eta), stats.norm.pdf(eta)
    c = x * (slope / mu / (1 - mu))[:, None]
    jacobian = (c.T * final * slope) @ x
    c = c[:, 2:] - c[:, :2] @ np.linalg.solve(jacobian[:2, :2], jacobian[:2, 2:])
    y, seen = design().data["event"].to_numpy(), FRAME["event"].notna().to_numpy()
    z = pd.get_dummies(FRAME["kind"]).to_numpy(float)

    def means(w):
        return z @ ((w * seen * y) @ z / ((w * seen) @ z))

    def score(w):
        w = w * (z @ (np.array([*SIZES.values()]) / (w @ z)))
        return (w * (y + ~seen * (means(w) - means(final)) - mu)) @ c

    return score, (c.T * final * slope) @ x[:, 2:]


@pytest.mark.parametrize("cov_type", ["jl_greg", "jackknife_rao_shao"])
def test_the_statistic_accounts_for_calibration_and_imputation(cov_type):
    score = residual_score()[0]
    cov = (
        variance_of_total(FRAME, influences(FRAME, score))
        if cov_type == "jl_greg"
        else jackknife(FRAME, score)
    )
    value = score(FRAME["w"].to_numpy())
    expected, test = (
        value @ np.linalg.solve(cov, value),
        fit("x + region", cov_type).quasi_score_test("region"),
    )
    assert_allclose(test.statistic, expected, rtol=1e-7)
    assert (test.df_num, test.df_denom) == (2, 8)
    pvalues = stats.f.sf(expected * 8 / 18, 2, 8), stats.chi2.sf(expected, 2)
    assert_allclose([test.pvalue, test.pvalue_chi2], pvalues, rtol=1e-7)


def test_rao_scott_is_the_working_statistic_with_a_satterthwaite_reference():
    score, information = residual_score()
    value = score(FRAME["w"].to_numpy())
    effects = np.linalg.eigvals(
        np.linalg.solve(information, variance_of_total(FRAME, influences(FRAME, score)))
    )
    nu, working = effects.sum() ** 2 / (effects**2).sum(), value @ np.linalg.solve(information, value)
    test = fit("x + region").quasi_score_test("region", method="rao_scott")
    assert_allclose([test.df_num, test.pvalue], [nu, stats.f.sf(working / effects.sum(), nu, 9)], rtol=1e-7)


def test_every_way_to_write_one_hypothesis_agrees():
    full, null, rows = fit("x + region"), fit("x"), np.eye(4)[1:3]
    dummies = pd.get_dummies(FRAME["region"], drop_first=True, dtype=float)
    tests = [
        full.quasi_score_test(["region[T.south]", "region[T.west]"]),
        full.quasi_score_test("region[T.south] = region[T.west], region[T.west] = 0"),
        full.quasi_score_test([[1, 2], [3, -1], [4, 1]] @ rows),
        full.quasi_score_test((rows, [0, 0])),
        fit("x + C(region, Sum)").quasi_score_test("region"),
        null.quasi_score_test(add="region"),
        null.score_test(dummies),
        null.score_test(dummies.iloc[::-1]),
        null.score_test(dummies.to_numpy()),
        full.compare_score_test(null),
    ]
    expected = full.quasi_score_test("region")
    assert_allclose([test.pvalue for test in tests], expected.pvalue, rtol=1e-7)
    assert_allclose(full.quasi_score_test_terms().loc["region", "pvalue"], expected.pvalue)
    assert_allclose(tuple(null.score_test(dummies)), [expected.statistic, expected.pvalue, 2], rtol=1e-7)


def test_a_general_constraint_is_a_change_of_basis_and_an_offset():
    reduced = fit("I(x + w)", offset=0.1 * FRAME["x"]).quasi_score_test(add="w")
    assert_allclose(fit("x + w").quasi_score_test("x = w + 0.1").statistic, reduced.statistic, rtol=1e-7)


def test_a_term_that_separates_can_still_be_added():
    frame = FRAME.assign(event=FRAME["event"].mask(FRAME["region"] == "west", 0.0))
    null = se.glm("event ~ x", design=clustered(frame), family=sm.families.Binomial()).fit()
    assert null.quasi_score_test(add="region").pvalue < 0.05


@pytest.mark.parametrize(
    "arguments, message",
    [
        ({"hypothesis": "regoin"}, "'region'"),
        ({"hypothesis": "x = 0, x = 1"}, "contradict"),
        ({"hypothesis": np.eye(3)}, "4 columns"),
        ({"add": "x"}, "already in the model"),
        ({"add": "u"}, "different rows"),
        ({}, "either a hypothesis"),
        ({"hypothesis": "x", "method": "wald"}, "rao_scott"),
    ],
)
def test_bad_hypotheses(arguments, message):
    with pytest.raises(se.SurveyError, match=message):
        fit("x + region").quasi_score_test(**arguments)


def test_a_model_that_is_not_nested_is_refused():
    with pytest.raises(se.SurveyError, match="not nested"):
        fit("x + region").compare_score_test(fit("w"))

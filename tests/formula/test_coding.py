"""Splines beside the terms that they repeat, and wide factors."""

import pickle

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose

import survey_ee as se
from survey_ee.data.equality import is_same
from tests.design.samples import assert_same_cov, clustered, sample
from tests.formula.test_matrix_columns import evaluated


@pytest.mark.parametrize(
    "right",
    [
        "cr(x, df=4)",
        "cc(x, df=4) + cr(w, knots=[9, 11])",
        "bs(x, df=5, include_intercept=True)",
        "te(cr(x, df=3), cr(w, df=3))",
        "kind * cr(x, df=4)",
        "cr(x, df=3):region",
        "C(kind, Sum) + cr(x, df=3):C(kind, Sum)",
        "w * cr(x, df=3)",
        "cr(x, df=3) * cr(w, df=3)",
        "0 + kind + cr(x, df=4)",
        "0 + cr(x, df=4) + cr(w, df=3)",
        "0 + cr(x, df=4)",
    ],
)
def test_a_spline_gives_the_fit_of_its_whole_basis(right):
    frame = sample()
    whole, root = patsy.dmatrix(right, frame), np.sqrt(frame["w"].to_numpy())
    params = np.linalg.lstsq(whole * root[:, None], frame["full"] * root, rcond=1e-10)[0]
    fit, new = se.glm(f"full ~ {right}", design=clustered(frame)).fit(), frame.iloc[[7, 3, 50]]
    assert len(fit.params) == np.linalg.matrix_rank(whole)
    expected = patsy.dmatrix(whole.design_info, new) @ params
    assert_allclose(fit.predict(new), expected)
    assert_allclose(patsy.dmatrix(fit.model._spec.coding.design_info, new) @ fit.params.to_numpy(), expected)
    fit.remove_data()
    assert_allclose(pickle.loads(pickle.dumps(fit)).predict(new), expected)


def test_a_spline_has_the_errors_and_tests_of_its_centred_form():
    terms, new = ("cr(x, df=4)", "cr(x, df=3, constraints='center')"), sample().head(3)
    fits = [se.glm(f"full ~ {term} + kind", design=clustered()).fit() for term in terms]
    assert_same_cov(*(fit.get_prediction(new).se_mean for fit in fits))
    assert_allclose(*(fit.quasi_score_test(term).pvalue for fit, term in zip(fits, terms, strict=True)))
    assert_allclose(*(fit.t_test_pairwise("kind").result_frame["std err"] for fit in fits))
    assert_allclose(*(fit.wald_test_terms().table["pvalue"][1:].astype(float) for fit in fits))


def test_a_spline_keeps_the_columns_that_the_user_chose_and_fits_beside_cut_points():
    formula, design = "full ~ cr(x, df=4)", clustered(sample().assign(grade=np.arange(120) % 3))
    for dropped in ("Intercept", "cr(x, df=4)[3]"):
        names = se.glm(formula, design=design, drop_cols=[dropped]).exog_names
        assert len(names) == 4 and "cr(x, df=4)[0]" in names
    assert len(se.ordinal("grade ~ cr(x, df=4)", design=design).fit().params) == 3 + 2


@pytest.mark.parametrize(
    "right", ["wide * x", "0 + wide:g", "x:wide:C(g, Sum) + g", "bs(x, df=3):wide + one"]
)
def test_wide_factors_are_patsys(right):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.normal(size=300), "g": rng.choice(list("abc"), 300), "one": "a"})
    frame["wide"] = pd.Categorical(rng.integers(0, 20, 300))
    ours, rows = evaluated(right, frame), np.arange(0, 300, 2)
    expected = np.asarray(patsy.dmatrix(right, frame))[rows]
    assert_allclose(ours.coding().matrix(ours.values, rows), expected, atol=1e-13)


def test_new_rows_may_hold_numbers_in_another_type():
    coding = evaluated("0 + x", pd.DataFrame({"x": [0.5, 2.0]})).coding()
    assert_allclose(coding.transform(pd.DataFrame({"x": [True, None, False]})).ravel(), [1, np.nan, 0])
    with pytest.raises(se.SurveyError, match="was numeric in the fit"):
        coding.transform(pd.DataFrame({"x": ["a", "b"]}))
    coding = evaluated("x", pd.DataFrame({"x": pd.Categorical([1, 2, 3])})).coding()
    assert_allclose(coding.transform(pd.DataFrame({"x": [3.0, 1.0]})), [[1, 0, 1], [1, 0, 0]])
    with pytest.raises(se.SurveyError, match="levels that the fit did not see: 4"):
        coding.transform(pd.DataFrame({"x": [3, 4]}))


def test_a_factor_with_one_level_has_no_column():
    coding = evaluated("C(g) + C(g):x", pd.DataFrame({"g": [1, 1], "x": [0.5, 2.0]})).coding()
    assert [column.name for column in coding.columns] == ["Intercept", "C(g)[1]:x"]
    assert_allclose(coding.transform(pd.DataFrame({"g": [1], "x": [3.0]})), [[1, 3]])


@pytest.mark.parametrize(
    "code", ["center(x)", "standardize(x)", "bs(x, df=4)", "rcs(x, 3)", "te(cr(x, df=3), cc(w, df=3))"]
)
def test_what_transforms_have_learnt_can_be_compared(code):
    frames = sample(), sample(), sample().assign(x=lambda t: t.x + 1)
    first, again, shifted = (evaluated(code, frame).factors[code].memory for frame in frames)
    assert is_same(first, again) and not is_same(first, shifted)

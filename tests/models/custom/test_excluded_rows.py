"""An estimating function may expect every row, or only those that a subset keeps."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import survey_ee as se
from tests.design.samples import assert_same, clustered, sample


def coded():
    return sample().assign(high=lambda rows: (rows["y"] > 9).where(rows["y"].notna()).astype(float))


def shares(theta, frame):
    return np.eye(2)[frame["high"].astype(int)] - theta


def slope(theta, frame):
    return -np.eye(2)[None].repeat(len(frame["high"].astype(int)), axis=0)


@pytest.mark.parametrize("jacobian", [None, slope])
@pytest.mark.parametrize("cov_type", ["jl_greg", "jackknife_rao_shao"])
def test_a_function_that_fails_on_excluded_rows(jacobian, cov_type):
    design = clustered(coded()).subset("high.notna()")
    fit = se.SurveyEE(shares, design, start_params=[0.5, 0.5], jacobian=jacobian).fit(cov_type)
    assert_same(fit, se.proportion("high", design, cov_type=cov_type), 1e-6)


def test_with_an_imputed_variable():
    design = clustered(coded()).subset("kind == 'a'").impute("high", method="hotdeck", seed=1)
    assert design.data["high"].isna().any()
    fit = se.SurveyEE(shares, design, start_params=[0.5, 0.5]).fit()
    assert_same(fit, se.proportion("high", design), 1e-6)


def test_a_function_that_expects_every_row():
    frame = sample()
    design, y = clustered(frame).subset("kind == 'a'"), frame["full"].to_numpy()
    fit = se.SurveyEE(lambda theta, rows: y - theta[0] * rows["x"], design, start_params=[1]).fit()
    assert_same(fit, se.ratio("full", "x", design), 1e-6)


def test_a_function_that_always_fails_shows_its_own_error():
    with pytest.raises(KeyError, match="absent"):
        se.SurveyEE(lambda theta, rows: rows["absent"], clustered().subset("x > 2"), start_params=[1])


def test_it_is_pooled_over_multiple_imputations():
    design = clustered().impute_multiple("y", predictors="x", m=3, seed=1)
    fit = se.SurveyEE(lambda theta, rows: rows["y"] - theta[0], design, start_params=[1]).fit()
    assert_allclose(fit.bse, se.mean("y", design).bse, rtol=1e-6)

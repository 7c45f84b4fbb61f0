"""Deviances at the edge of a family, and what a summary prints."""

import csv
import io

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import survey_ee as se
from tests.design.samples import clustered, sample

FRAME = sample().eval("days = (id % 4) * full").assign(person=lambda rows: rows["id"] // 2)
GAMMA = sm.families.Gamma(sm.families.links.Log())


def test_zeros_leave_a_gamma_model_its_test_but_no_deviance():
    zeros, near = (
        se.glm(f"{y} ~ x + kind", design=clustered(FRAME), family=GAMMA).fit()
        for y in ("days", "I(days + 1e-9)")
    )
    assert_allclose(
        zeros.likelihood_ratio_test("x").statistic, near.likelihood_ratio_test("x").statistic, rtol=1e-6
    )
    assert np.isfinite([zeros.pearson_chi2, near.deviance]).all()
    assert not any(hasattr(zeros, name) for name in ("deviance", "null_deviance", "aic"))


def test_a_tweedie_power_without_a_likelihood():
    family = sm.families.Tweedie(var_power=2.5)
    ours = se.glm("full ~ x", design=se.SurveyDesign(FRAME), family=family).fit()
    ours.remove_data()
    assert_allclose(ours.deviance, smf.glm("full ~ x", FRAME, family=family).fit().deviance)
    assert not hasattr(ours, "aic")


def test_statsmodels_solver_keywords_change_nothing():
    model, panel = (
        se.glm("full ~ x", design=clustered(FRAME)),
        se.gee("full ~ x", "person", design=clustered(FRAME)),
    )
    assert_allclose(model.fit(atol=1e-3, wls_method="qr", max_start_irls=0).bse, model.fit().bse)
    assert_allclose(panel.fit(params_niter=2, first_dep_update=3).bse, panel.fit().bse)
    with pytest.raises(se.SurveyError, match="'maxiter'"):
        model.fit(maxitr=3)


def test_the_summary_names_each_reference_level():
    frame = FRAME.assign(answer=np.where(FRAME["kind"] == "a", "-9. Refused", "1. Yes"))
    summary = se.glm("full ~ answer + C(region, Treatment('west'))", design=clustered(frame)).fit().summary()
    assert "answer = '-9. Refused'" in str(summary) and "= 'west'" in " ".join(str(summary).split())


def test_a_summarys_csv_keeps_its_cells(nhanes_design):
    design = se.SurveyDesign(nhanes_design.data.rename(columns={"HI_CHOL": "y"}))
    summary = se.glm("y ~ C(race, Sum)", design=design).fit().summary(yname="=1+1")
    cells = [cell for row in csv.reader(io.StringIO(summary.as_csv())) for cell in row]
    assert {"7,846", "C(race, Sum)[S.1]", "'=1+1"} <= set(cells)


@pytest.mark.skipif(sm.__version__.startswith("0.14"), reason="one engine")
def test_pairwise_tests_under_either_engine(monkeypatch):
    import statsmodels.formula

    fit = se.glm("full ~ region", design=clustered(FRAME)).fit()
    monkeypatch.setattr(statsmodels.formula.options, "formula_engine", "formulaic")
    assert_allclose(fit.t_test_pairwise("region").result_frame["std err"][:2], fit.bse[1:])

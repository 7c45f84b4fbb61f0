"""A factor of many levels is held without its zeros, and every result is that of the dense matrix."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import survey_ee as se
from survey_ee._wide_matrix import WideMatrix
from survey_ee.formula import coding
from tests.design.samples import SIZES, assert_same, clustered, sample

FRAME = sample(size=60).assign(
    area=lambda rows: (rows["id"] % 43).map("area {}".format),
    year=lambda rows: 1990 + rows["id"] % 30,
    state=lambda rows: rows["id"] % 43 // 10,
)
DESIGN = clustered(FRAME).poststratify("kind", SIZES).impute("y", method="hotdeck", classes="kind", seed=1)
FAMILY = sm.families.Gamma(sm.families.links.Log())


def both(monkeypatch, run):
    wide = run()
    monkeypatch.setattr(coding, "_MANY_LEVELS", 10**6)
    return wide, run()


@pytest.mark.parametrize("terms", ["x + area + kind", "0 + area", "area:x + u", "area + year + I(year ** 2)"])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"cov_type": "jackknife_rao_shao"},
        {"cov_type": "jackknife_rao_shao", "cov_kwds": {"one_step": True}},
    ],
)
def test_the_fit_is_the_same(monkeypatch, terms, options):
    wide, dense = both(
        monkeypatch, lambda: se.glm(f"y ~ {terms}", design=DESIGN, family=FAMILY).fit(**options)
    )
    assert isinstance(wide.model._spec.sample.data.exog, WideMatrix)
    assert_same(wide, dense, 1e-6)
    assert_allclose(wide.aic, dense.aic)
    assert_allclose(wide.design_effects(), dense.design_effects(), rtol=1e-6)


def test_what_follows_a_fit_needs_no_dense_matrix(monkeypatch):
    gaps = FRAME.assign(area=FRAME["area"].mask(FRAME["id"] == 3))

    def run():
        fit = se.glm("y ~ x + area + kind", design=DESIGN, family=FAMILY).fit()
        str(fit.summary())
        parts = [
            fit.predict(gaps),
            fit.get_prediction(gaps).se,
            fit.resid_pearson,
            fit.get_prediction(average=True).se,
        ]
        parts += [
            fit.predictive_margins("kind").bse,
            fit.marginal_effects("x").bse,
            fit.dose_response("x", reference=2).bse,
        ]
        parts += [fit.quasi_score_test("kind").pvalue, fit.likelihood_ratio_test("x").pvalue]
        parts += [fit.quasi_score_test(add=["C(state)", "year", "I(year ** 2)"]).pvalue]
        return np.hstack([*parts, pickle.loads(pickle.dumps(fit)).predict()])

    monkeypatch.setattr("survey_ee._limits.MAX_CELLS", 10_000)
    wide = run()
    monkeypatch.undo()
    assert_allclose(wide, both(monkeypatch, run)[1], rtol=1e-6)


def test_a_wide_factor_can_be_added(monkeypatch):
    def run():
        fit = se.glm("y ~ x + C(state)", design=DESIGN).fit()
        test = fit.quasi_score_test(add="area", method="rao_scott")
        return [test.statistic, test.pvalue, len(test._tested.value)]

    wide, dense = both(monkeypatch, run)
    assert wide[-1] == 43 - 5
    assert_allclose(wide, dense, rtol=1e-6)


@pytest.mark.parametrize("terms", ["area * x", "area + year + I(year ** 2)", "0 + area"])
def test_predictions_have_the_same_errors(monkeypatch, terms):
    def run():
        return se.glm(f"y ~ {terms}", design=DESIGN).fit().get_prediction(FRAME).se

    assert_allclose(*both(monkeypatch, run), rtol=1e-6)


def test_the_dense_matrix_is_there_when_asked_for(monkeypatch):
    def run():
        fit = se.glm("y ~ x + area", design=DESIGN).fit(cov_kwds={"df": "effective"})
        parts = [fit.model.exog, fit.model.data.orig_exog, fit.df, fit.quasi_score_test(add="kind").pvalue]
        parts += [fit.get_margeff().margeff_se, fit.subgroups("x", by="kind").bse]
        return np.hstack([np.ravel(part) for part in parts])

    assert_allclose(*both(monkeypatch, run), rtol=1e-6)


@pytest.mark.parametrize("terms, column", [("C(state) + area", "area"), ("area + x + I(2 * x)", r"2 \* x")])
def test_aliased_columns_are_named(terms, column):
    with pytest.raises(se.SurveyError, match=f"aliased.*{column}"):
        se.glm(f"y ~ {terms}", design=DESIGN).fit()


def test_a_cell_of_a_wide_interaction_inside_one_psu():
    frame = FRAME.assign(z=1.0 * ((FRAME["area"] != "area 7") | (FRAME["id"] < 60)) * FRAME["x"])
    with pytest.warns(se.SurveyWarning, match="one PSU only.*area 7"):
        se.glm("full ~ area:z", design=clustered(frame))


def test_a_dense_matrix_that_cannot_fit_is_refused():
    frame = pd.DataFrame({"y": np.arange(400_000) % 3, "county": np.arange(400_000) % 1500})
    with pytest.raises(se.SurveyError, match="limit is 4 GB"):
        se.ordinal("y ~ C(county)", design=se.SurveyDesign(frame))


def test_the_limit_follows_a_cap_on_memory(monkeypatch):
    monkeypatch.setattr("survey_ee._limits._address_space", lambda: 5e9)
    frame = pd.DataFrame({"y": np.arange(100_000) % 3, "county": np.arange(100_000) % 1500})
    with pytest.raises(se.SurveyError, match="limit is 1 GB, given the cap"):
        se.ordinal("y ~ C(county)", design=se.SurveyDesign(frame))


def test_one_step_with_many_columns_is_weighted_least_squares():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"y": rng.normal(size=1260), "x": rng.normal(size=1260)}).assign(
        county=np.arange(1260) % 210, psu=np.arange(1260) // 210
    )
    design = se.SurveyDesign(frame, psu="psu").to_replicates("jackknife")
    fit = se.glm("y ~ x + C(county)", design=design).fit(cov_kwds={"one_step": True})
    refits = [
        sm.WLS(frame["y"], fit.model.exog, w).fit().params for _, w in design.replicate_weights().items()
    ]
    assert_allclose(fit.bse, np.sqrt(5 / 6 * np.sum((np.array(refits) - fit.params.to_numpy()) ** 2, axis=0)))


def test_one_step_without_sums_follows_the_imputation(monkeypatch):
    def run():
        model = se.glm("y ~ x + area", design=DESIGN, family=FAMILY)
        return model.fit(cov_type="jackknife_rao_shao", cov_kwds={"one_step": True})

    summed = run()
    monkeypatch.setattr("survey_ee.equations.equation._MOST_SUMMED", 0)
    assert_same(run(), summed, 1e-8)


@pytest.mark.parametrize("psu", [None, "psu"])
@pytest.mark.parametrize("imputed", [False, True])
def test_one_step_by_each_psus_jacobian_is_one_step_in_each_replicate(psu, imputed, monkeypatch):
    rng, row = np.random.default_rng(0), np.arange(440)
    frame = pd.DataFrame({"county": row % 110, "stratum": row // 220, "psu": row // 20})
    frame[["x", "y", "w"]] = rng.uniform(1, 2, (440, 3))
    frame["y"] = frame["y"].mask(imputed & (row % 7 == 0))
    design = se.SurveyDesign(frame, weights="w", strata="stratum", psu=psu)
    design = design.impute("y", method="hotdeck", seed=1) if imputed else design
    model = se.glm("y ~ x + C(county)", design=design.subset(frame["psu"] != 3))

    def errors():
        return model.fit(cov_type="jackknife_rao_shao", cov_kwds={"one_step": True}).bse

    by_psu = errors()
    monkeypatch.setattr("survey_ee.equations.equation._MOST_SUMMED", 0)
    monkeypatch.setattr("survey_ee.variance.delete_one.HELD_CELLS", 0)
    assert_allclose(by_psu, errors(), rtol=1e-8)


@pytest.mark.parametrize("one_step", [False, True])
@pytest.mark.parametrize("level", [0, 7])
def test_the_replicate_that_loses_a_level_is_named(level, one_step):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"y": rng.normal(size=2100), "county": np.arange(2100) % 210, "w": 1.0})
    for r in range(5):
        frame[f"r{r}"] = 1.0 * (frame.index // 210 != r) * ((frame["county"] != level) | (r != 3))
    design = se.ReplicateDesign(
        frame, weights="w", replicates=[f"r{r}" for r in range(5)], method="bootstrap"
    )
    with pytest.raises(se.SurveyError, match=r"'r3'.*no rows left"):
        se.glm("y ~ C(county)", design=design).fit(cov_kwds={"one_step": one_step})

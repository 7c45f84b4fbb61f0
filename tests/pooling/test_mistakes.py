"""What goes wrong easily with several files, and must not do so without a word."""

from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import survey_ee as se
from tests.design.multiple.cases import complete, describe, imputed, sample


def test_each_files_own_quartiles_need_names():
    with pytest.raises(se.SurveyError, match="cuts 'q' at different points"):
        imputed().assign(q=lambda t: pd.qcut(t.x, 4))
    named = imputed().assign(q=lambda t: pd.qcut(t.x, 4, labels=list("abcd")))
    assert_allclose(se.total(None, named, by="q").counts, 80, atol=2)


@pytest.mark.parametrize(
    "use",
    [
        lambda design, mask: design.subset(mask),
        lambda design, mask: design.assign(high=mask),
        lambda design, mask: se.glm("y ~ age", subset=mask, design=design),
    ],
)
def test_a_mask_made_from_an_imputed_variable_gets_a_warning(use):
    design = imputed()
    with pytest.warns(se.SurveyWarning, match="come from 'x', but are the same in every"):
        use(design, design.data["x"] > 0)
    use(design, design.data["x"].isna())
    use(design, design.data["age"] > 40)


def test_a_recode_is_imputed_wherever_its_variable_is():
    design = imputed().assign(high=lambda t: 1.0 * (t.x > 0))
    assert design.data["high"].isna().equals(sample()["x"].isna())


def test_chains_that_cannot_leave_their_start_get_a_warning():
    frame = complete().assign(x=sample()["x"], twice=lambda t: 2 * t.x)
    with pytest.warns(se.SurveyWarning, match="'x', 'twice' have not converged"):
        describe(frame).impute_multiple(["x", "twice"], predictors="y", m=5, seed=1)
    describe(frame).impute_multiple("x", predictors="y", m=5, seed=1)


def test_a_joint_test_warns_of_domains_in_few_psus_not_of_missing_information():
    design = imputed().assign(part=lambda t: np.where(t.psu < 2, "few", t.region))
    with pytest.warns(se.SurveyWarning, match="'few' has only 1"):
        se.mean("x", design, by="part").test_equal()
    far_apart = describe().assign(u=lambda t: t.y + (t.grade == "low")).declare_multiple({"v": ["y", "u"]})
    means = se.mean("v", far_apart, by="grade")
    assert means.df.min() < 2
    means.test_equal()


def test_a_smaller_pooled_fit_is_tested_against_a_larger():
    small, large = (se.glm(formula, design=imputed()).fit() for formula in ("y ~ x", "y ~ x + kind"))
    assert_allclose(large.compare_score_test(small).pvalue, large.quasi_score_test("kind").pvalue)
    with pytest.raises(se.SurveyError, match="must be a pooled fit"):
        large.compare_score_test(small.fits[0])


def test_a_pooled_gee_has_its_working_structure_and_covariance():
    fit = se.gee("y ~ x", "psu", design=imputed(), cov_struct=sm.cov_struct.Exchangeable()).fit()
    each = [one.cov_struct.dep_params for one in fit.fits]
    assert_allclose(fit.cov_struct.dep_params, np.mean(each))
    assert fit.fits[0].cov_struct.dep_params == each[0] != each[1]
    assert_allclose(fit.cov_robust, fit.cov_params())
    assert not hasattr(se.glm("y ~ x", design=imputed()).fit(), "cov_struct")


def test_notes_that_differ_only_in_their_numbers_are_all_kept():
    design = imputed().subset("age > 25").subset("age > 30")
    notes = se.mean("x", design).summary().notes
    assert notes[:3] == se.mean("x", design.completed(0)).summary().notes[:3]
    assert "Step 3: subset age > 30." in notes


def schools(noise=0.0, seed=0):
    """A third of 150 schools lack their own variables. The slope of y on size is 1."""
    rng, school = np.random.default_rng(seed), np.arange(150).repeat(8)
    size, lost = rng.normal(size=150)[school], school % 3 == 0
    frame = pd.DataFrame({"school": school, "stratum": school // 10, "y": size + rng.normal(size=1200)})
    own = {"size": size + noise * rng.normal(size=1200), "large": 1.0 * (size > 0)}
    return frame.assign(**{name: np.where(lost, np.nan, values) for name, values in own.items()})


@pytest.mark.parametrize("noise", [0.0, 0.01])
def test_a_variable_that_whole_psus_lack_keeps_its_slope(noise):
    slopes = []
    for seed in range(4):  # one sample's slope has an error of about 0.04
        design = se.SurveyDesign(schools(noise, seed), strata="stratum", psu="school")
        design = design.impute_multiple("size", predictors="y", m=5, iterations=2, seed=1)
        slopes.append(se.glm("y ~ size", design=design).fit().params["size"])
    assert_allclose(np.mean(slopes), 1, atol=0.1)


def test_a_psus_own_variable_gets_one_value_in_each():
    frame = schools().assign(size=lambda t: t["size"].mask(t.index % 5 == 0))
    design = se.SurveyDesign(frame, psu="school")
    filled = design.impute_multiple(["size", "large"], predictors="y", m=2, seed=1).completed(1).data
    assert (filled.groupby("school")[["size", "large"]].nunique(dropna=False) == 1).all().all()
    assert not filled.isna().any().any()


def test_gaps_that_the_rest_of_a_psu_fills_have_converged():
    frame = schools().dropna().assign(size=lambda t: t["size"].mask(t.index % 5 == 0))
    for seed in range(5):
        design = se.SurveyDesign(frame.sample(frac=0.9, random_state=seed), psu="school")
        summary = design.impute_multiple("size", predictors="y", m=3, seed=1).summary()
        assert summary.tables["Imputed variables"]["r_hat"].item() < 1


def test_short_chains_of_a_rare_value_may_stand_still_by_chance():
    frame = complete().assign(rare=lambda t: (1.0 * (t.id % 30 == 1)).mask(t.id % 20 == 0))
    for seed in range(60):
        describe(frame).impute_multiple("rare", m=2, iterations=3, seed=seed)


@pytest.mark.parametrize(
    "more", [lambda t, k: t, lambda t, k: t.assign(number=k), lambda t, k: t.assign(high=t.x > 0)]
)
def test_the_original_data_among_completed_frames_are_refused(more):
    frames = [more(one, k) for k, one in enumerate([sample(), *(one.data for one in imputed().completed())])]
    with pytest.raises(se.SurveyError, match="File 1 has missing values that all the others fill"):
        describe().declare_multiple(frames)
    describe().declare_multiple(frames[1:])
    fits = [se.glm("y ~ x", design=describe(frame)).fit() for frame in frames]
    with pytest.warns(se.SurveyWarning, match=f"Fit 1 has {sample()['x'].count()} rows, and all the others"):
        se.pool(fits)


def test_a_question_that_an_imputed_answer_skips_is_no_uncompleted_file():
    frames = [one.data.assign(packs=lambda t: t.age.where(t.smokes == 1)) for one in imputed().completed()]
    assert describe().declare_multiple(frames).m == 3


def test_a_census_has_the_degrees_of_freedom_of_its_imputations():
    census = se.SurveyDesign(sample().assign(size=320), fpc="size")
    result = se.mean("x", census.impute_multiple("x", m=5, iterations=1, seed=1))
    assert result.df.tolist() == [4] and np.isfinite(result.conf_int()).all().all()


def test_the_groups_mean_predictors_count_against_the_limit_on_memory(monkeypatch):
    frame = schools().assign(code=np.arange(1200) % 101)
    gaps = {
        "scattered": frame["y"].mask(frame.index % 9 == 0),
        "whole": frame["y"].mask(frame["stratum"] < 3),
    }
    design = se.SurveyDesign(frame.assign(**gaps), psu="stratum")
    for module in ("imputation_model", "imputing"):
        monkeypatch.setattr(f"survey_ee.design.multiple.{module}.MAX_IMPUTATION_BYTES", 5.5 * 8 * 1200 * 100)
    design.impute_multiple("scattered", predictors="C(code)", m=2, iterations=1, seed=1)
    with pytest.raises(se.SurveyError, match="needs about"):
        design.impute_multiple("whole", predictors="C(code)", m=2, iterations=1, seed=1)


@pytest.mark.parametrize("count", [9, 10])
def test_ten_unfilled_values_make_a_file_the_original_data(count):
    frames = [complete().assign(x=lambda t, k=k: t.x + k) for k in range(3)]
    frames[0]["x"] = frames[0]["x"].mask(frames[0]["id"] < count)
    with pytest.raises(se.SurveyError, match="not completed") if count == 10 else nullcontext():
        describe(frames[1]).declare_multiple([frame[["x"]] for frame in frames])
    with pytest.warns(se.SurveyWarning, match="original data") if count == 10 else nullcontext():
        se.pool(se.glm("y ~ x", design=describe(frame)).fit() for frame in frames)


def test_a_recode_of_a_predictor_is_not_said_to_be_left_out():
    frame = sample().assign(north=lambda t: 1 * (t.region == "north"), fall=lambda t: -(t.age // 10))
    frame = frame.assign(band=pd.cut(frame.age, [0, 30, 50, 99]), near=frame.age + frame.id % 2)
    design = describe(frame).impute_multiple("x", predictors=["age", "region"], m=2, iterations=1, seed=1)
    for name in ("north", "fall", "band", "near"):
        notes = se.glm(f"x ~ {name}", design=design).fit().summary().notes
        assert any("left out" in note for note in notes) == (name == "near")

"""Panels as people have them."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from statsmodels.genmod import cov_struct
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import survey_ee as se
from tests.design.samples import assert_same, changed, clustered
from tests.models.gee.cases import FORMULA, exog, gee, panel, with_gaps


def test_a_repeated_wave_is_an_error():
    with pytest.raises(se.SurveyError, match=r"repeat a \(subject, wave\).*\(0, 0\)"):
        gee(clustered(changed(panel(), "wave", 0)))


def test_a_subject_in_two_psus_is_an_error():
    with pytest.raises(se.SurveyError, match="1 subjects are in two PSUs: 0"):
        gee(clustered(changed(panel(), "psu", 3)))


@pytest.mark.parametrize("name, argument", [("id", "groups"), ("wave", "time")])
def test_a_missing_subject_or_wave_is_an_error(name, argument):
    with pytest.raises(se.SurveyError, match=f"{argument} is missing"):
        gee(clustered(changed(panel(), name, np.nan)))


def test_without_psus_subjects_are_the_psus():
    frame = panel()
    fit = gee(clustered(frame, psu=None)).fit()
    assert_same(fit, gee(clustered(frame, psu="id")).fit())
    assert fit.df_resid == 72 - 2


def test_a_filtered_panel_keeps_its_other_subjects_in_the_design():
    frame = panel()
    filtered = gee(clustered(frame, psu=None), data=frame[frame["kind"] == "a"]).fit()
    assert_same(filtered, gee(clustered(frame, psu="id").subset("kind == 'a'")).fit())


@pytest.mark.parametrize(
    "structure", [cov_struct.Nested(), cov_struct.GlobalOddsRatio("ordinal"), cov_struct.Exchangeable]
)
def test_other_structures_are_refused_by_name(structure):
    with pytest.raises(
        se.SurveyError, match=getattr(structure, "__name__", type(structure).__name__) + r"\."
    ):
        gee(clustered(panel()), structure)


def test_the_given_structure_and_frame_are_untouched():
    frame, structure = with_gaps(panel()), cov_struct.Exchangeable()
    before = frame.copy()
    fit = gee(clustered(frame), structure, data=frame).fit()
    assert structure.dep_params == 0 < fit.cov_struct.dep_params
    assert isinstance(fit.cov_struct, cov_struct.Exchangeable) and fit.cov_struct.summary()
    pd.testing.assert_frame_equal(frame, before)


def test_a_structure_can_be_held_fixed():
    structure = cov_struct.Exchangeable()
    fit = gee(clustered(panel()), structure, update_dep=False).fit()
    assert_same(fit, gee(clustered(panel())).fit())


def test_a_correlation_that_is_not_positive_definite_suggests_independence():
    frame = panel()
    frame["y"] += 5 * np.random.default_rng(0).normal(size=72)[frame["id"]]
    with pytest.raises(se.SurveyError, match=r"not positive definite.*Independence"):
        gee(clustered(frame), cov_struct.Stationary(max_lag=1, grid=True)).fit()


def test_no_convergence_warns_and_shows_in_the_summary():
    model = gee(clustered(panel(binary=True)), cov_struct.Unstructured(), family=sm.families.Binomial())
    with pytest.warns(ConvergenceWarning, match="Independence"):
        fit = model.fit(maxiter=1)
    assert not fit.converged and "did not converge" in str(fit.summary())


def test_subjects_with_one_wave_each_give_the_glm():
    design = clustered(panel().query("wave == id % 4"))
    assert_same(gee(design, cov_struct.Exchangeable()).fit(), se.glm(FORMULA, design=design).fit())


def test_time_as_dates_or_an_ordered_categorical_but_not_text():
    frame, structure = with_gaps(panel()), cov_struct.Autoregressive(grid=True)
    seasons = pd.Categorical.from_codes(frame["wave"], ["spring", "summer", "autumn", "winter"], True)
    dates = pd.Timestamp("2020-01-01") + pd.to_timedelta(frame["wave"] * 90, "D")
    frame = frame.assign(season=seasons, date=dates, day=dates.dt.date, month=dates.dt.to_period("M"))
    design = clustered(frame.assign(text=seasons.astype(str), visit=frame["wave"] + frame["id"] / 100))
    with pytest.warns(se.SurveyWarning, match="few of a subject's successive rows are one step apart"):
        se.gee(FORMULA, "id", time="visit", design=design, cov_struct=cov_struct.Stationary(grid=True))
    for time in ("season", "date", "day", "month"):
        fit = se.gee(FORMULA, "id", time=time, design=design, cov_struct=structure).fit()
        assert_same(fit, gee(design, structure).fit())
    with pytest.raises(se.SurveyError, match="time is text"):
        se.gee(FORMULA, "id", time="text", design=design, cov_struct=structure)


def test_a_grid_needs_a_quarter_of_successive_rows_to_be_neighbours():
    def with_neighbours(count):
        frame = panel(waves=2).eval(f"wave = wave * (1 + (id >= {count}))")
        return gee(clustered(frame), cov_struct.Autoregressive(grid=True))

    with_neighbours(18)
    with pytest.warns(se.SurveyWarning, match="few of a subject's successive rows are one step apart"):
        with_neighbours(17)


def test_an_unstructured_fit_without_time_can_be_read_again():
    design = clustered(panel())
    with pytest.warns(se.SurveyWarning, match="No time was given"):
        fit = se.gee(FORMULA, "id", design=design, cov_struct=cov_struct.Unstructured()).fit()
        loaded = pickle.loads(pickle.dumps(fit))
        test = loaded.quasi_score_test(add="kind")
    with_time = gee(design, cov_struct.Unstructured()).fit()
    assert_same(loaded, with_time)
    assert_allclose(test.pvalue, with_time.quasi_score_test(add="kind").pvalue)


def test_an_ordered_structure_without_time_warns():
    design, structure = clustered(panel()), cov_struct.Autoregressive(grid=True)
    with pytest.warns(se.SurveyWarning, match="No time was given"):
        fit = se.gee(FORMULA, "id", design=design, cov_struct=structure).fit()
    assert_same(fit, gee(design, structure).fit())


def test_classes_that_pool_waves_warn():
    design = clustered(with_gaps(panel())).impute("y", method="hotdeck", classes="kind", seed=1)
    with pytest.warns(se.SurveyWarning, match="pool waves"):
        gee(design)
    gee(design, panel=False)
    assert "ignored 'C(wave)'" in str(se.gee("y ~ C(wave)", "id", design=design).fit().summary())
    gee(clustered(with_gaps(panel())).impute("y", method="hotdeck", classes="wave", seed=1))


def test_groups_may_be_the_psus_of_a_two_stage_design():
    schools = se.datasets.load_schools("two_stage")
    design = se.SurveyDesign(schools, psu=["dnum", "snum"], fpc=["fpc1", "fpc2"])
    assert_same(
        se.gee("api00 ~ meals", "dnum", design=design).fit(), se.glm("api00 ~ meals", design=design).fit()
    )


@pytest.mark.parametrize("method", ["jackknife", "bootstrap"])
def test_supplied_replicates_must_keep_subjects_together(method):
    def supplied(psu):
        made = clustered(panel(24), psu=psu).to_replicates(method).replicate_weights()
        frame = panel(24).join(made)
        return se.ReplicateDesign(frame, weights="w", replicates=list(made), method="other", scale=1)

    assert gee(supplied("id")).fit().bse.all()
    with pytest.warns(se.SurveyWarning, match="do not keep a subject's rows together"):
        gee(supplied(None))


def test_arrays_and_vectors_give_the_formulas_fit():
    frame, structure = with_gaps(panel()), cov_struct.Unstructured()
    design = clustered(frame).impute("y", method="hotdeck", classes="wave", seed=1)
    columns = [frame[name].to_numpy() for name in ("y", "id", "wave")]
    arrays = se.SurveyGEE(
        columns[0], exog(frame), columns[1], columns[2], cov_struct=structure, design=design
    )
    assert_same(arrays.fit(), gee(design, structure).fit())
    vectors = se.gee(FORMULA, frame["id"], frame, time=frame["wave"], cov_struct=structure, design=design)
    assert_same(vectors.fit(), gee(design, structure).fit())


def test_offset_and_exposure():
    frame = panel(binary=True).eval("years = 1 + id % 3").eval("log_years = log(years)")
    options = {"family": sm.families.Poisson(), "cov_struct": cov_struct.Exchangeable()}
    ours = se.gee(FORMULA, "id", exposure="years", design=se.SurveyDesign(frame), **options).fit()
    assert_same(
        ours, se.gee(FORMULA, "id", offset="log_years", design=se.SurveyDesign(frame), **options).fit()
    )
    theirs = se.gee(FORMULA, "id", frame, offset="log_years", **options).fit(ctol=1e-11)
    assert_allclose(ours.params, theirs.params, rtol=1e-7)
    assert_allclose(ours.fittedvalues, theirs.fittedvalues, rtol=1e-7)
    assert_allclose(ours.resid_centered, theirs.resid_centered, atol=1e-7)


def test_robust_means_the_default_and_statsmodels_other_types_are_refused():
    model = gee(clustered(panel()))
    assert model.fit(cov_type="robust").cov_type == "jl_greg"
    for cov_type in ("naive", "bias_reduced"):
        with pytest.raises(se.SurveyError, match="jl_greg"):
            model.fit(cov_type=cov_type)
        with pytest.raises(se.SurveyError, match="fit again"):
            model.fit().standard_errors(cov_type)


def test_weights_point_to_the_design():
    frame = panel()
    with pytest.raises(se.SurveyError, match="design="):
        gee(clustered(frame), weights=frame["w"])
    with pytest.warns(se.SurveyWarning, match="design="):
        se.gee(FORMULA, "id", frame, weights=frame["w"])


def test_odds_ratios_need_a_binary_response_and_a_design():
    with pytest.raises(se.SurveyError, match="0 and 1"):
        gee(clustered(panel()), se.PairwiseOddsRatio())
    with pytest.raises(se.SurveyError, match="needs a design"):
        se.gee(FORMULA, "id", panel(), cov_struct=se.PairwiseOddsRatio())

"""Weights by wave correct for dropout however the file records a missed wave."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.special import expit

import survey_ee as se
from tests.design.samples import assert_same, clustered
from tests.models.gee.cases import gee

FORMULA = "y ~ wave + age + kind"
STRUCTURES = {
    "exchangeable": sm.cov_struct.Exchangeable,
    "unstructured": sm.cov_struct.Unstructured,
    "autoregressive": lambda: sm.cov_struct.Autoregressive(grid=False),
}


def dropouts(n=240):
    """Those with a high response leave. ``w`` is the exact inverse probability, and every slope is 0."""
    random, subject = np.random.default_rng(0), np.repeat(np.arange(n), 4)
    y = random.normal(size=(n, 1)) + 0.6 * random.normal(size=(n, 4))
    chance = np.column_stack([np.ones(n), expit(1.6 - 0.7 * y[:, :-1])])
    seen = np.logical_and.accumulate(random.random((n, 4)) < chance, axis=1).ravel()
    wave, inverse = np.tile(np.arange(4), n), 1 / np.cumprod(chance, axis=1).ravel()
    columns = {"id": subject, "stratum": subject % 12 // 6, "psu": subject % 6, "wave": wave, "seen": seen}
    columns |= {"age": random.integers(20, 60, n)[subject] + 2 * wave, "x": random.normal(size=4 * n)}
    columns |= {"kind": random.choice(["a", "b"], n)[subject], "inverse": inverse, "w": inverse * seen}
    return pd.DataFrame(columns | {"y": np.where(seen, y.ravel(), np.nan)})


def blanked(frame):
    return frame.assign(age=frame["age"].where(frame["seen"]), kind=frame["kind"].where(frame["seen"]))


RECORDS = {
    "no row": lambda frame: clustered(frame[frame["seen"]].sample(frac=1, random_state=0)),
    "no covariates": lambda frame: clustered(blanked(frame)),
    "nullable": lambda frame: clustered(blanked(frame).convert_dtypes()),
    "outside the domain": lambda frame: clustered(frame.assign(w=frame["inverse"])).subset("seen"),
    "a weight and no response": lambda frame: clustered(frame.assign(w=frame["inverse"])),
}


@pytest.mark.parametrize("record", RECORDS)
@pytest.mark.parametrize("structure", STRUCTURES)
def test_a_missed_wave_counts_as_a_row_without_weight(record, structure):
    frame = dropouts()
    kept, other = (
        gee(design, STRUCTURES[structure](), FORMULA).fit()
        for design in (clustered(frame), RECORDS[record](frame))
    )
    assert_same(other, kept, 1e-7)
    assert other.nobs == frame["seen"].sum() and other.model.num_group == 240


def test_the_added_rows_have_no_weight_in_replicates_tests_or_margins():
    frame = dropouts()
    kept, absent = (
        gee(clustered(one), sm.cov_struct.Exchangeable(), FORMULA).fit(cov_type="jackknife_rao_shao")
        for one in (frame, frame[frame["seen"]])
    )
    assert_same(absent, kept, 1e-6)
    assert_same(absent.predictive_margins("kind"), kept.predictive_margins("kind"), 1e-6)
    assert_allclose(absent.quasi_score_test("wave").pvalue, kept.quasi_score_test("wave").pvalue, rtol=1e-6)


@pytest.mark.parametrize("cov_type", ["jl_greg", "pgee_hotdeck"])
def test_with_a_hot_deck(cov_type):
    frame = dropouts()
    frame["flag"] = frame["seen"] & (np.random.default_rng(1).random(len(frame)) < 0.2)
    designs = (
        clustered(one).declare_imputed("y", flag="flag", method="hotdeck", classes="wave")
        for one in (frame, frame[frame["seen"]])
    )
    assert_same(*(gee(one, sm.cov_struct.Exchangeable(), FORMULA).fit(cov_type=cov_type) for one in designs))


def test_the_slope_is_unbiased():
    frame = dropouts(6000).query("seen")
    design = se.SurveyDesign(frame, weights="w", psu="id")
    fit = gee(design, sm.cov_struct.Exchangeable(), "y ~ wave").fit()
    assert abs(fit.tvalues["wave"]) < 2.5


def test_a_covariate_that_is_unknown_at_missed_waves_leaves_independence():
    design = clustered(dropouts().query("seen"))
    with pytest.warns(se.SurveyWarning, match="'x' is unknown at .* missed waves.* use independence"):
        fit = gee(design, sm.cov_struct.Exchangeable(), "y ~ wave + x").fit()
    assert_same(fit, gee(design, None, "y ~ wave + x").fit(), 1e-7)
    assert 0.5 < fit.cov_struct.dep_params < 0.9 and "independence" in str(fit.summary())


@pytest.mark.parametrize("formula", ["y ~ wave", "y ~ x"])
def test_without_time_a_panel_is_fitted_under_independence(formula):
    design = clustered(dropouts().query("seen").sample(frac=1, random_state=0))
    with pytest.warns(se.SurveyWarning, match="use independence.* give time"):
        fit = se.gee(formula, "id", design=design, cov_struct=STRUCTURES["exchangeable"]()).fit()
    assert_same(fit, se.glm(formula, design=design).fit(), 1e-7)


def test_the_rows_order_can_show_a_panel():
    design = clustered(dropouts().query("seen").drop(columns=["wave", "age"]))
    with pytest.warns(se.SurveyWarning, match="use independence"):
        se.gee("y ~ x", "id", design=design, cov_struct=STRUCTURES["exchangeable"]())


def test_numbered_members_with_unequal_weights_are_no_panel():
    members = dropouts().query("seen").rename(columns={"wave": "member"}).eval("w = 5 + x")
    fit = se.gee("y ~ x", "id", design=clustered(members), cov_struct=STRUCTURES["exchangeable"]()).fit()
    assert "If they correct for missed waves" in " ".join(str(fit.summary()).split())
    assert not np.allclose(fit.params, se.glm("y ~ x", design=clustered(members)).fit().params, rtol=0.01)


@pytest.mark.parametrize("sizes", [[1, 2] * 50, range(10, 26, 2), [9] * 4 + [10] * 36])
def test_couples_few_clusters_and_a_fixed_take_are_no_panel(sizes):
    group, structure = np.repeat(np.arange(len(sizes)), sizes), STRUCTURES["exchangeable"]
    for random in map(np.random.default_rng, range(10)):
        weights = random.lognormal(0, 0.7, len(sizes))[group] * random.uniform(0.7, 1.4, len(group))
        frame = pd.DataFrame({"id": group, "w": weights, "y": random.normal(size=len(group))})
        design = se.SurveyDesign(frame.assign(sex=frame.index % 2), weights="w", psu="id")
        model = se.gee("y ~ sex", "id", design=design, cov_struct=structure())
        assert any("If they correct for missed waves" in note for note in model._sample.notes)


@pytest.mark.parametrize("waves", [2, 4])
def test_a_covariate_shows_a_panel_whose_weights_were_scaled_by_wave(waves):
    frame = dropouts().query(f"seen and wave < {waves}")
    design = clustered(frame.assign(w=frame["w"] / frame.groupby("wave")["w"].transform("mean")))
    with pytest.warns(se.SurveyWarning, match="use independence"):
        se.gee("y ~ wave", "id", design=design, cov_struct=STRUCTURES["exchangeable"]())


def alternating(rho=-0.5):
    e = np.random.default_rng(0).normal(size=(200, 4))
    for k in range(1, 4):
        e[:, k] = rho * e[:, k - 1] + np.sqrt(1 - rho**2) * e[:, k]
    return pd.DataFrame(
        {"id": np.repeat(np.arange(200), 4), "wave": np.tile(np.arange(4), 200), "y": e.ravel()}
    )


def test_a_negative_autoregression_mirrors_the_positive_one():
    frame = alternating().assign(sign=lambda rows: (-1.0) ** rows["wave"]).drop(index=[1, 6, 9])
    negative, positive = (
        gee(se.SurveyDesign(frame), STRUCTURES["autoregressive"](), formula).fit()
        for formula in ("y ~ 1", "I(y * sign) ~ 0 + sign")
    )
    assert_allclose(negative.cov_struct.dep_params, -positive.cov_struct.dep_params)
    assert_allclose(negative.cov_struct.dep_params, -0.5, atol=0.05)
    assert_same(negative, positive)


def test_fractional_lags_cannot_have_a_negative_autoregression():
    frame = alternating().assign(wave=lambda rows: np.array([0, 1, 2.5, 4])[rows["wave"]])
    with pytest.warns(se.SurveyWarning, match="cannot be negative"):
        assert (
            gee(se.SurveyDesign(frame), STRUCTURES["autoregressive"](), "y ~ 1").fit().cov_struct.dep_params
            == 0
        )

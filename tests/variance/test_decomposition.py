"""The decomposition, against fits in which the steps really are frozen."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import survey_ee as se
from survey_ee.design.chain import Chain

TOTALS = {"Intercept": 1600, "z": 50}


@pytest.fixture
def frame():
    rng, n = np.random.default_rng(0), 160
    frame = pd.DataFrame({"h": np.arange(n) // 40, "psu": np.arange(n) // 8, "k": rng.integers(2, size=n)})
    frame = frame.assign(w=rng.uniform(5, 15, n), z=rng.normal(size=n), x=rng.normal(size=n), N=50)
    frame["y"] = (3 * frame["z"] + frame["x"] + rng.normal(size=n)).where(rng.random(n) < 0.9)
    return frame.assign(responded=rng.random(n) < 0.8)


def design_of(frame, **options):
    return se.SurveyDesign(frame, weights="w", strata="h", psu="psu", **options)


def weighted(frame):
    return design_of(frame).adjust_nonresponse("responded", classes="k").calibrate("z", TOTALS)


@pytest.mark.parametrize("cov_type", ["jl_greg", "jackknife_rao_shao"])
def test_partial_sums_equal_fits_with_the_later_steps_frozen(frame, cov_type):
    def fit(design):
        return se.glm("y ~ x", design=design).fit(cov_type=cov_type)

    design = weighted(frame).impute("y", method="hotdeck", classes="k", seed=1)
    whole, completed = fit(design), frame.assign(y=design.data["y"])
    parts = whole.cov_components
    assert list(parts) == ["sampling", "nonresponse", "calibration", "imputation", "total"]
    assert_allclose(parts["sampling"], fit(design_of(completed.assign(w=design.weights))).cov_params())
    before_imputation = parts["sampling"] + parts["nonresponse"] + parts["calibration"]
    assert_allclose(before_imputation, fit(weighted(completed)).cov_params(), rtol=1e-6)
    assert_allclose(before_imputation + parts["imputation"], whole.cov_params())
    assert_allclose(parts["total"], whole.cov_params())
    assert whole.variance_decomposition().loc["Intercept", "calibration"] < 0


def test_a_frozen_calibration_is_a_fixed_factor_on_the_values(frame):
    frame["y"] = frame["y"].fillna(0)
    adjusted, design = design_of(frame).adjust_nonresponse("responded", classes="k"), weighted(frame)
    factor = pd.Series(np.asarray(design.weights)) / pd.Series(np.asarray(adjusted.weights))
    folded = design_of(frame.assign(y=frame["y"] * factor)).adjust_nonresponse("responded", classes="k")
    parts = se.total("y", design).variance_decomposition()
    assert_allclose(parts["sampling"] + parts["nonresponse"], se.total("y", folded).bse ** 2)


def test_columns_follow_the_chain_and_name_each_kind_once(frame):
    design = design_of(frame, fpc="N").subset("x > -2").impute("y", method="mean")
    design = design.poststratify("k", {0: 750, 1: 850}).adjust_nonresponse("responded")
    parts = se.mean("y", design.poststratify("k", {0: 750, 1: 850}), by="h").variance_decomposition()
    assert list(parts) == ["sampling", "imputation", "calibration", "nonresponse", "response", "total"]
    assert_allclose(parts.drop(columns="total").sum(axis=1), parts["total"])


def test_an_imputation_that_the_estimate_does_not_use_adds_nothing(frame):
    parts = se.mean("x", design_of(frame).impute("y", method="mean")).variance_decomposition()
    assert_allclose(parts["total"], se.mean("x", design_of(frame)).bse ** 2)
    assert_allclose(parts["imputation"], 0, atol=1e-18)


def test_replicates_are_repeated_only_when_it_is_asked_for_and_only_once(frame, monkeypatch):
    passes, forward = [], Chain.forward
    monkeypatch.setattr(Chain, "forward", lambda self, weights: passes.append(1) or forward(self, weights))
    design = weighted(frame).to_replicates("bootstrap", n_replicates=10, seed=1)
    passes.clear()
    fit = se.glm("y ~ x", design=design).fit()
    fit.summary()
    assert len(passes) == 1
    fit.variance_decomposition()
    assert_allclose(fit.cov_components["total"], fit.cov_params())
    assert len(passes) == 3


def test_editing_a_component_does_not_reach_the_results(frame):
    result = se.mean("y", weighted(frame))
    before, part = result.bse.iloc[0], result.cov_components["total"]
    part.iloc[0, 0] = 0.0
    assert result.bse.iloc[0] == before
    assert_allclose(result.variance_decomposition()["total"], before**2)

"""Nonresponse adjustment, the second phase and trimming, each against its textbook definition."""

import pickle
from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import brentq

import survey_ee as se
from tests.design.samples import SIZES, assert_same, changed, clustered, sample

JACKKNIFE = {"cov_type": "jackknife_rao_shao"}


def test_propensity_weights_against_statsmodels():
    frame = sample().eval("r = 1 * responded")
    logit = sm.GLM.from_formula("r ~ x + kind", frame, family=sm.families.Binomial(), var_weights=frame["w"])
    expected = frame["w"] * frame["r"] / logit.fit(tol=1e-13).fittedvalues
    assert_allclose(clustered(frame).adjust_nonresponse("r", model="~ x + kind").weights, expected, rtol=1e-8)


@pytest.mark.parametrize("options", [{}, JACKKNIFE])
@pytest.mark.parametrize("query", ["responded", "responded or region == 'west'", "x > 0"])
def test_a_saturated_propensity_model_is_weighting_classes(options, query):
    design = clustered(sample().eval(f"r = {query}"))
    model, classes = (
        design.adjust_nonresponse("r", **how) for how in ({"model": "~ region"}, {"classes": "region"})
    )
    assert_same(se.mean("full", model, **options), se.mean("full", classes, **options), 1e-7)


@pytest.mark.parametrize("code", [2, -1, np.nan, "yes"])
def test_other_response_codes_are_refused(code):
    frame = changed(sample().eval("r = 1 * responded"), "r", code)
    with pytest.raises(se.SurveyError, match=rf"'r' is not true/false or 1/0 in 2 rows \(values {code!r}"):
        clustered(frame).adjust_nonresponse("r")


def test_response_codes_outside_a_subset_do_not_matter():
    frame = changed(sample().eval("r = 1 * responded"), "r", 9)
    design = clustered(frame).subset("r != 9").adjust_nonresponse("r")
    assert_allclose(design.weights.sum(), frame["w"].iloc[2:].sum())


@pytest.mark.parametrize(
    "how, message",
    [
        ({"classes": "region"}, "class 'west' of region has no respondent. Use coarser classes"),
        ({"model": "~ region"}, "no finite fit"),
        ({"classes": "kind", "model": "~ x"}, "not both"),
        ({"classes": "y"}, "'y' is missing"),
        ({"model": "~ y"}, "'y' is missing"),
    ],
)
def test_nonresponse_errors(how, message):
    with pytest.raises(se.SurveyError, match=message):
        clustered(sample().eval("r = region != 'west'")).adjust_nonresponse("r", **how)


@pytest.mark.parametrize("how", [{"classes": "corner"}, {"model": "~ corner"}])
def test_a_replicate_that_loses_all_respondents_is_named(how):
    frame = sample().eval("corner = id < 20").eval("r = id < 10 or (id >= 20 and responded)")
    with pytest.raises(se.SurveyError, match=r"replicate 1, without PSU 1.*coarser"):
        se.mean("full", clustered(frame).adjust_nonresponse("r", **how), **JACKKNIFE)


def test_tiny_response_probabilities_are_pointed_out():
    with pytest.warns(se.SurveyWarning, match="tiny"):
        clustered(sample().eval("r = id == 5")).adjust_nonresponse("r")


def test_decomposition_follows_the_chain():
    design = clustered().adjust_nonresponse("responded", classes="region").poststratify("kind", SIZES)
    parts = se.mean("full", design).variance_decomposition()
    fixed = se.mean("full", clustered(sample().assign(w=design.weights)))
    assert list(parts) == ["sampling", "nonresponse", "calibration", "total"]
    assert_allclose(parts["sampling"], fixed.bse**2)


def test_a_response_probability_below_a_fiftieth_is_pointed_out():
    frame = sample().assign(w=1.0).eval("responded = id < 2")
    clustered(frame[:99]).adjust_nonresponse("responded")
    with pytest.warns(se.SurveyWarning, match="are tiny"):
        clustered(frame[:101]).adjust_nonresponse("responded")


def test_a_pickled_design_warns_if_its_formula_has_changed_its_meaning():
    power = 1

    def curve(values):
        return values**power

    design = clustered().adjust_nonresponse("responded", model="~ curve(x)")
    assert_allclose(pickle.loads(pickle.dumps(design)).weights, design.weights)
    power = 2
    with pytest.warns(se.SurveyWarning, match="no longer give the saved weights"):
        pickle.loads(pickle.dumps(design))


@pytest.mark.parametrize("respondents, missed", [(2, "45%"), (6, "12%"), (7, None)])
def test_linearization_warns_if_small_classes_lose_a_tenth_of_the_variance(respondents, missed):
    rows, y = np.arange(200), np.random.default_rng(0).normal(size=200)
    frame = pd.DataFrame({"h": rows % 10, "r": rows < 10 * respondents, "y": y})
    design = se.SurveyDesign(frame).adjust_nonresponse("r", classes="h")
    with pytest.warns(se.SurveyWarning, match=f"{missed}.*'jackknife'") if missed else nullcontext():
        linearized = se.mean("y", design).bse.item()
    assert linearized < se.mean("y", design, cov_type="jackknife").bse.item()


@pytest.mark.parametrize("population", [None, 4000, 2000])
def test_double_sampling_for_stratification(population):
    """(1/n - 1/N) S^2 for the first phase, and the strata's W^2 (1/m - 1/n) s^2 for the second."""
    frame = sample(1, 1, 2000).assign(
        chosen=lambda t: t.id % np.where(t.kind == "a", 2, 5) == 0, N=population
    )
    frame["full"] += 5 * (frame["kind"] == "a")
    design = se.SurveyDesign(frame, fpc=population and "N").subsample("chosen", strata="kind")
    n, second = frame.groupby("kind").size(), frame[frame["chosen"]].groupby("kind")["full"]
    share = n / 2000
    mean = share @ second.mean()
    spread = share @ (second.var() + (second.mean() - mean) ** 2)
    expected = (1 / 2000 - 1 / (population or np.inf)) * spread
    expected += (share**2 * (1 / second.size() - 1 / n)) @ second.var()
    for cov_type in ("jl_greg", "jackknife_rao_shao"):
        result = se.mean("full", design, cov_type=cov_type)
        assert result.params.iloc[0] == pytest.approx(mean)
        assert result.bse.iloc[0] ** 2 == pytest.approx(expected, rel=0.01)
    assert list(se.mean("full", design).variance_decomposition()) == ["sampling", "subsample", "total"]


def test_it_is_the_weighting_class_step_under_its_own_name():
    design = pickle.loads(pickle.dumps(clustered().subsample("responded", strata="kind")))
    classes, options = (
        clustered().adjust_nonresponse("responded", classes="kind"),
        {"cov_type": "jackknife_rao_shao"},
    )
    assert_same(se.mean("x", design, **options), se.mean("x", classes, **options))
    assert design.summary().facts["Step 1"].startswith("second phase (responded)")


def test_strata_with_too_few_selected_rows():
    frame = sample().assign(responded=lambda t: t.kind == "a")
    with pytest.raises(se.SurveyError, match="second-phase stratum 'b' of kind has no selected row"):
        clustered(frame).subsample("responded", strata="kind")
    frame = changed(frame, "responded", True, [np.argmax(frame["kind"] == "b")])
    with pytest.warns(se.SurveyWarning, match="has one selected row"):
        clustered(frame).subsample("responded", strata="kind")


@pytest.mark.parametrize("value", [2, np.nan, "yes"])
def test_bad_codes(value):
    with pytest.raises(se.SurveyError, match="selected column 'responded' is not true/false"):
        clustered(changed(sample().eval("responded = 1 * responded"), "responded", value)).subsample(
            "responded"
        )


def by_bisection(weights, lower, upper):
    low, high = 0.0, 1e6
    for _ in range(100):
        c = (low + high) / 2
        low, high = (c, high) if np.clip(c * weights, lower, upper).sum() < weights.sum() else (low, c)
    return np.clip(c * weights, lower, upper)


@given(st.integers(0, 10**6), st.none() | st.floats(0, 0.95), st.none() | st.floats(1.05, 5))
def test_the_sum_and_the_bounds_hold(seed, low, high):
    weights = np.round(np.random.default_rng(seed).lognormal(size=40), 1) + 0.1
    lower = None if low is None else low * weights.mean()
    upper = 1e9 if high is None and low is None else high and high * weights.mean()
    design = se.SurveyDesign(pd.DataFrame({"w": [0, *weights]}), weights="w").trim(lower=lower, upper=upper)
    assert_allclose(design.weights, [0, *by_bisection(weights, lower, upper)], rtol=1e-10)


def test_bounds_that_cut_nothing_change_nothing():
    assert_same(se.total("x", clustered().trim(lower=1, upper=100)), se.total("x", clustered()))
    equal = clustered(sample().assign(w=0.1))
    assert_same(se.mean("x", equal.trim(lower=0.1, upper=0.1)), se.mean("x", equal))


def test_bounds_that_every_weight_meets():
    weights = se.SurveyDesign(pd.DataFrame({"w": [1.0, 1, 9, 9]}), weights="w").trim(lower=4, upper=6).weights
    assert_allclose(weights, [4, 4, 6, 6])


def test_negative_weights_need_a_lower_bound():
    with pytest.warns(se.SurveyWarning, match="negative"):
        design = clustered().calibrate("~ x", {"Intercept": 1200, "x": 5000})
    with pytest.raises(se.SurveyError, match="Give lower as well"):
        design.trim(upper=25)
    for lower in (0, 1):
        expected = by_bisection(design.weights.to_numpy(), lower, 25)
        assert_allclose(design.trim(lower=lower, upper=25).weights, expected, atol=1e-9)


def test_after_an_adjustment_the_variance_is_that_of_sampling_each_row_more_often():
    """Trim whole files in which one PSU's rows, of 1,000 copies of the sample, come once more or less."""
    frame, sizes = sample(1, 6, 8), {"a": 400, "b": 150}

    def estimate(copies):
        w = (
            frame["w"]
            * frame["kind"].map(sizes)
            / (frame["w"] * copies).groupby(frame["kind"]).transform("sum")
        )
        c = brentq(lambda c: copies @ np.minimum(c * w, 15) - copies @ w, 1, 10, xtol=1e-14)
        return np.average(frame["x"], weights=copies * np.minimum(c * w, 15))

    more = [0.001 * (frame["psu"] == psu) for psu in range(1, 7)]
    totals = [(estimate(1 + step) - estimate(1 - step)) / 0.002 for step in more]
    result = se.mean("x", clustered(frame).poststratify("kind", sizes).trim(upper=15))
    assert result.bse.iloc[0] ** 2 == pytest.approx(6 * np.var(totals, ddof=1), rel=1e-4)


def test_replicates_keep_their_own_sums_and_are_not_cut():
    design = clustered().to_replicates("jackknife")
    trimmed = pickle.loads(pickle.dumps(design.trim(upper=12))).replicate_weights()
    assert_allclose(trimmed.sum(), design.replicate_weights().sum())
    assert trimmed.max().max() > 12 * 1.3


@pytest.mark.parametrize(
    "bounds, message",
    [
        ({}, "needs lower, upper or both"),
        ({"upper": 0.99}, "upper=0.99 is below the mean weight"),
        ({"lower": 14}, "lower=14 is above the mean weight"),
        ({"lower": 12, "upper": 8}, "keep the sum"),
        ({"upper": "12"}, "must be a weight"),
        ({"upper": np.nan}, "must be a weight"),
        ({"lower": -1}, "must be a weight"),
    ],
)
def test_bad_bounds(bounds, message):
    with pytest.raises(se.SurveyError, match=message):
        clustered(changed(sample(), "w", 0.0)).trim(**bounds)


def test_under_an_fpc_it_adds_no_response_component():
    design = clustered(sample().assign(N=40), fpc="N").trim(upper=12)
    assert list(se.mean("x", design).variance_decomposition()) == ["sampling", "trimming", "total"]

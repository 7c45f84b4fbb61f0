"""Any statistic that the user writes, against the estimators that it restates."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import survey_ee as se
from tests.descriptive.test_covariances import schools
from tests.descriptive.test_estimators import JACKKNIFE
from tests.design.samples import SIZES, assert_same, clustered, sample


def mean_of(name):
    return lambda frame, w: w @ frame[name] / w.sum()


@pytest.mark.parametrize("cov_type", ["jackknife_rao_shao", "jl_greg", "replicate"])
def test_any_statistic_redoes_every_step(cov_type):
    design = clustered(sample().assign(f=0.1), fpc="f").adjust_nonresponse("responded", classes="kind")
    design = (
        design.poststratify("kind", SIZES)
        .impute("y", method="hotdeck", classes="kind", seed=1)
        .subset("x > 2")
    )
    design = design.to_replicates("bootstrap", n_replicates=20, seed=1) if cov_type == "replicate" else design
    ours, expected = (
        se.replicate(mean_of("y"), design, cov_type=cov_type),
        se.mean("y", design, cov_type=cov_type),
    )
    assert_same(ours, expected, 1e-6)
    assert_allclose(ours.variance_decomposition(), expected.variance_decomposition(), rtol=1e-5)


def test_a_nonlinear_use_of_an_imputed_column_is_pointed_out_and_assign_is_the_way_out():
    design = clustered().impute("y", method="hotdeck", classes="kind", seed=1)
    with pytest.warns(se.SurveyWarning, match="treated as real"):
        se.replicate(lambda frame, w: w @ (frame["y"] > 9) / w.sum(), design)
    tied = design.assign(high=lambda f: 1.0 * (f["y"] > 9))
    assert_same(se.replicate(mean_of("high"), tied), se.mean("high", tied, **JACKKNIFE))
    assert_same(se.replicate(mean_of("x"), design), se.mean("x", design, **JACKKNIFE))


def test_the_jackknife_of_a_median_is_warned_of():
    def median(frame, w):
        order = np.argsort(frame["x"].to_numpy())
        return frame["x"].iloc[order[np.searchsorted(np.cumsum(w[order]), w.sum() / 2)]]

    with pytest.warns(se.SurveyWarning, match="as a median does"):
        se.replicate(median, clustered())
    assert (
        se.replicate(median, clustered().to_replicates("bootstrap", n_replicates=20, seed=1)).bse.item() > 0
    )


def test_a_function_may_return_labels_change_its_arguments_and_be_pickled():
    def totals(frame, w):
        frame["x"] *= w
        w[:] = 0
        return frame.groupby("kind")["x"].sum()

    result = pickle.loads(pickle.dumps(se.replicate(totals, clustered())))
    assert result.params.index.tolist() == ["a", "b"]
    assert_same(result, se.total("x", clustered(), by="kind"))


@pytest.mark.parametrize("method", ["jackknife", "bootstrap"])
@pytest.mark.parametrize(
    "function, message",
    [
        (lambda frame, w: np.average(frame["api00"], weights=frame["pw"]), "reads the column 'pw'"),
        (lambda frame, w: w @ frame["api00"] / frame["pw"].sum(), "reads the column 'pw'"),
        (lambda frame, w: frame["api00"].mean(), "does not depend on the weights"),
    ],
)
def test_a_function_that_misses_the_replicates_weights_gets_no_standard_error(function, message, method):
    design = schools().to_replicates(
        method, **({"n_replicates": 5, "seed": 1} if method == "bootstrap" else {})
    )
    with pytest.warns(se.SurveyWarning, match=message):
        result = se.replicate(lambda f, w: {"bad": function(f, w), "good": w @ f["api00"]}, design)
    assert np.isnan(result.bse["bad"])
    assert_allclose(result.bse["good"], se.total("api00", design).bse.item())


def test_details_do_not_call_a_function_for_each_row_of_a_large_file():
    calls = []

    def total(frame, weights):
        calls.append(None)
        return weights @ frame["race"]

    nhanes = se.SurveyDesign(se.datasets.load_nhanes(), weights="WTMEC2YR", strata="SDMVSTRA", psu="SDMVPSU")
    assert se.replicate(total, nhanes).summary_frame(details=True)["deff"].isna().all()
    assert len(calls) < 50


def test_a_jackknife_of_very_many_psus_is_refused_before_any_call():
    def never(frame, weights):
        raise AssertionError

    design = se.SurveyDesign(pd.DataFrame({"w": np.ones(200_000)}), weights="w")
    for each in (design, design.to_replicates("jackknife")):
        with pytest.raises(se.SurveyError, match=r"200,000 times.*bootstrap"):
            se.replicate(never, each)


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda d: se.replicate("x", d), "function must take"),
        (lambda d: se.replicate(lambda frame, w: "x", d), "must return a number"),
        (lambda d: se.replicate(mean_of("u"), d), "not finite on the full sample"),
        (lambda d: se.replicate(lambda frame, w: w @ frame["y"] ** 2, d), "biased under mean imputation"),
        (lambda d: se.replicate(lambda frame, w: 1 / float(w[0]), d), "replicate 1.*ZeroDivisionError"),
    ],
)
def test_errors(call, message):
    with pytest.raises(se.SurveyError, match=message):
        call(clustered().impute("y", method="mean"))


@pytest.mark.parametrize("levels", [[1, 2, 3], ["a", "b", "c"]])
def test_a_middle_category_that_a_donor_has_and_no_imputed_row_has(levels):
    rows = np.arange(60)
    frame = pd.DataFrame({"y": np.array(levels)[2 * (rows % 2)], "psu": rows // 6, "k": rows < 40, "w": 1.0})
    frame.loc[[3, 4, 20], "y"] = levels[1]

    def declared(flag):
        design = se.SurveyDesign(frame.assign(flag=flag), weights="w", psu="psu")
        return design.declare_imputed("y", flag="flag", method="hotdeck", classes="k")

    def share(frame, w):
        return w @ (frame["y"] == levels[1]) / w.sum()

    design = declared(rows % 5 == 1)
    with pytest.warns(se.SurveyWarning, match="treated as real"):
        as_observed = se.replicate(share, design)
    assert as_observed.bse.item() < 0.9 * se.proportion("y", design, **JACKKNIFE).bse[levels[1]]
    # No donor in the imputed rows' class has the category, so there is nothing to warn of.
    design = declared((rows % 5 == 1) & (rows >= 40))
    assert_allclose(se.replicate(share, design).bse, se.proportion("y", design, **JACKKNIFE).bse[levels[1]])


def test_a_total_that_another_draw_would_make_zero_is_still_a_weighted_sum():
    rows = np.arange(60)
    frame = pd.DataFrame({"y": 1.0 * (rows % 5 == 1), "psu": rows // 6, "w": 1 + np.sqrt(rows)})
    design = se.SurveyDesign(frame.assign(flag=np.isin(rows, [1, 6, 11])), weights="w", psu="psu")
    design = design.declare_imputed("y", flag="flag", method="hotdeck")
    total = se.replicate(lambda frame, w: w @ (frame["y"] * (frame["psu"] < 2)), design)
    assert_allclose(total.bse, se.total("y", design.subset("psu < 2"), **JACKKNIFE).bse)

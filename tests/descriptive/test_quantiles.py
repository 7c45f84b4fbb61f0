"""Quantiles and rank tests, against R's survey 4.1 and their definitions."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import survey_ee as se
from tests.descriptive.test_estimators import rao_shao
from tests.design.samples import (
    clustered,
    influences,
    jackknife,
    sample,
    variance_of_total,
)


@pytest.mark.parametrize("cov_type", ["jl_greg", "jackknife_rao_shao"])
@pytest.mark.parametrize("q", [0.3, [0.25, 0.5]])
def test_hot_decked_quantiles_by_woodruffs_definition(cov_type, q):
    frame = sample(psus=8)
    design = clustered(frame).impute("y", method="hotdeck", classes="region", seed=1)
    result = se.quantile("y", design, q=q, by="kind", cov_type=cov_type)
    t = 2.0796138447276626  # on 21 degrees of freedom
    for number, (kind, level) in enumerate((kind, level) for kind in "ab" for level in np.ravel(q)):
        inside = (frame["kind"] == kind).to_numpy()
        cdf = frame["w"][inside].groupby(design.data["y"]).sum().cumsum() / frame["w"][inside].sum()
        value = cdf.ge(level).idxmax()
        below = rao_shao(design, "y", "region", lambda y, value=value: y <= value)

        def share(w, inside=inside, below=below):
            return w * inside @ below(w) / (w @ inside)

        linear = cov_type == "jl_greg"
        variance = variance_of_total(frame, influences(frame, share)) if linear else jackknife(frame, share)
        limits = [cdf.ge(level + sign * t * variance.item() ** 0.5).idxmax() for sign in (-1, 1)]
        assert result.params.iloc[number] == value
        assert result.conf_int().iloc[number].tolist() == limits
        assert_allclose(result.bse.iloc[number], np.ptp(limits) / (2 * t))


def test_a_quantile_is_the_smallest_value_that_reaches_q():
    frame = pd.DataFrame({"y": np.arange(100.0)[::-1], "w": 0.1})
    result = se.quantile("y", se.SurveyDesign(frame, weights="w"), q=[0.3, 0.301, 0.7])
    assert result.params.tolist() == [29, 30, 69]


@pytest.mark.parametrize("name, q", [("tied", 0.5), ("full", 0.999), ("full", 0.001)])
def test_a_quantile_never_has_a_standard_error_of_zero(name, q):
    with pytest.warns(se.SurveyWarning, match="no standard error"):
        result = se.quantile(name, clustered(sample().eval("tied = 1 * (id % 10 == 0)")), q=q)
    assert result.bse.isna().all() and result.conf_int().isna().any(axis=None)


def test_rank_statistics_equal_rs():
    frame = se.datasets.load_schools("stratified").eval("untied = api00 + snum / 1e5")
    design = se.SurveyDesign(frame, weights="pw", strata="stype")
    assert_allclose(se.rank_test("untied", design, by="awards").statistic, 2.0886772867458**2)
    assert_allclose(se.rank_test("untied", design, by="stype").statistic, 6.38356723356828)


def test_tied_and_ordered_values_get_midranks_that_follow_a_hot_deck():
    frame = sample().assign(y=lambda f: f["y"] // 3)
    frame["grade"] = pd.Categorical(
        frame["y"].map(lambda y: f"g{9 - y}", na_action="ignore"), [f"g{9.0 - k}" for k in range(7)], True
    )
    design = clustered(frame).impute("grade", method="hotdeck", classes="kind", seed=1)
    shares = design.data.groupby("grade", observed=True)["w"].sum() / frame["w"].sum()
    ranks = (shares.cumsum() - shares / 2).to_dict()
    ranked = design.assign(rank=lambda f: f["grade"].astype(object).map(ranks).astype(float))
    expected = se.mean("rank", ranked, by="region").test_equal()
    assert_allclose(se.rank_test("grade", design, by="region").pvalue, expected.pvalue)


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda d: se.rank_test("x", d.subset("kind == 'a'"), by="kind"), "only one"),
        (lambda d: se.rank_test("region", d, by="kind"), "must be numeric"),
    ],
)
def test_errors(call, message):
    with pytest.raises(se.SurveyError, match=message):
        call(clustered().impute("y", method="mean"))

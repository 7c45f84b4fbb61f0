"""Totals, means, ratios and proportions: domains, gaps and imputation, against their definitions."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import survey_ee as se
from tests.design.samples import (
    assert_same,
    assert_same_cov,
    changed,
    clustered,
    influences,
    jackknife,
    sample,
    variance_of_total,
)
from tests.steps.definitions import dummies

JACKKNIFE = {"cov_type": "jackknife_rao_shao"}


def check(frame, run, estimate):
    assert_allclose(run().params, estimate(frame["w"].to_numpy()))
    assert_same_cov(run().cov_params(), variance_of_total(frame, influences(frame, estimate)))
    assert_same_cov(run(**JACKKNIFE).cov_params(), jackknife(frame, estimate))


def rao_shao(design, name, classes, function=np.asarray):
    """``function`` of a hot-decked variable under other weights: recipients move with their class's mean."""
    frame, z = design.data, dummies(design.data[classes])
    seen = ~frame.index.isin(design.donors(name).index)
    values = np.asarray(function(frame[name]), dtype=float).reshape(len(frame), -1)

    def means(w):
        return z @ ((z.T * w * seen) @ values / (w * seen @ z)[:, None])

    return lambda w: values + ~seen[:, None] * (means(w) - means(frame["w"].to_numpy()))


def test_domains_are_sorted_and_gaps_are_in_none():
    frame = changed(sample(), "region", None, range(0, 120, 9))
    z, y = dummies(frame["region"]) * frame[["y"]].notna().to_numpy(), frame["y"].fillna(0).to_numpy()
    design = clustered(frame)
    assert se.mean("y", design, by="region").params.index.tolist() == ["north", "south", "west"]
    check(frame, lambda **kw: se.mean("y", design, by="region", **kw), lambda w: w * y @ z / (w @ z))
    check(frame, lambda **kw: se.total("y", design, by="region", **kw), lambda w: w * y @ z)
    assert se.mean("y", design, by="region").nobs == z.sum()


def test_a_categorical_keeps_its_own_order():
    frame = sample().assign(region=lambda f: pd.Categorical(f["region"], ["west", "east", "south", "north"]))
    result = se.mean("full", clustered(frame), by="region").params
    assert result.index.tolist() == ["west", "south", "north"]
    assert_allclose(result, se.mean("full", clustered(), by="region").params[::-1])


def test_known_domain_sizes():
    sizes, design = {"b": 500, "a": 700}, clustered()
    means, totals = (
        se.mean("full", design, by="kind", population_size=sizes),
        se.total("full", design, by="kind"),
    )
    assert_allclose([means.params, means.bse], np.array([totals.params, totals.bse]) / [700, 500])


def test_gaps_over_a_known_size_are_pointed_out():
    with pytest.warns(se.SurveyWarning, match="count as zero"):
        se.mean("y", clustered(), population_size=1200)


def test_heos_three_estimators_of_a_rate():
    """Both parts are hot-decked, in different classes that cut across the strata."""
    design = clustered().impute("y", method="hotdeck", classes="kind", seed=1)
    design = design.impute("u", method="hotdeck", classes="region", seed=2)
    y, u = rao_shao(design, "y", "kind"), rao_shao(design, "u", "region")
    check(sample(), lambda **kw: se.mean("y", design, population_size=9000, **kw), lambda w: w @ y(w) / 9000)
    check(sample(), lambda **kw: se.ratio("y", "u", design, **kw), lambda w: w @ y(w) / (w @ u(w)))


def test_an_imputed_denominator_alone():
    frame, design = sample(), clustered().impute("u", method="hotdeck", classes="region", seed=2)
    x, u = frame["x"].to_numpy(), rao_shao(design, "u", "region")
    check(frame, lambda **kw: se.ratio("x", "u", design, **kw), lambda w: w @ x / (w @ u(w)))


def test_proportions_of_a_hot_decked_category():
    frame = sample().assign(region=lambda f: f["region"].where(f["y"].notna()), side=np.arange(120) % 2)
    design = clustered(frame).impute("region", method="hotdeck", classes="kind", seed=1)
    levels, z = rao_shao(design, "region", "kind", dummies), dummies(frame["side"])
    check(
        frame,
        lambda **kw: se.proportion("region", design, by="side", **kw),
        lambda w: ((z.T * w) @ levels(w) / (w @ z)[:, None]).ravel(),
    )
    assert se.proportion("region", design, by="side").params.index[1] == (0, "south")


def test_bias_adjusted_proportions_sum_to_one_when_a_domain_lacks_a_level():
    frame = sample().assign(region=lambda f: f["region"].where(f["y"].notna()))
    design = clustered(frame).impute("region", method="hotdeck", seed=1)
    domain = design.subset((design.data["region"] != "west").to_numpy())
    assert_allclose(se.proportion("region", domain, bias_adjust=True).params.sum(), 1)


def test_a_domain_with_weight_in_the_replicates_only_is_nan():
    frame = sample().join(clustered().replicate_weights()).eval("w = w * (id % 12 > 0)").eval("rare = w == 0")
    design = se.ReplicateDesign(frame, weights="w", replicates="replicate_.*", method="jk2")
    with pytest.warns(se.SurveyWarning):
        results = [se.mean("x", design, by="rare"), se.quantile("x", design, q=0.5, by="rare")]
    for result in results:
        assert result.params.isna().tolist() == result.bse.isna().tolist() == [False, True]


def test_a_zero_denominator_is_nan():
    design = clustered(sample().eval("part = x * (kind == 'a')"))
    with pytest.warns(se.SurveyWarning, match="'b' of kind has a zero denominator"):
        result = se.ratio("full", "part", design, by="kind")
    assert np.isnan([result.params["b"], result.bse["b"]]).all()
    assert_allclose(result.bse["a"], se.ratio("full", "x", design.subset("kind == 'a'")).bse)


@pytest.mark.parametrize(
    "how, by, attenuated",
    [
        ({"method": "mean"}, None, False),
        ({"method": "mean", "classes": "kind"}, "region", True),
        ({"method": "mean", "classes": ["kind", "region"]}, "region", False),
        ({"method": "regression", "predictors": "~ x"}, "region", True),
        ({"method": "regression", "predictors": "~ x + region"}, "region", False),
    ],
)
def test_the_summary_says_when_domains_are_attenuated(how, by, attenuated):
    design = clustered().impute("y", **how)
    assert ("attenuated" in repr(se.mean("y", design, by=by))) == attenuated
    assert "attenuated" not in repr(se.mean("y", design, by=by, bias_adjust=True))


def test_a_mean_is_an_intercept():
    design = clustered(sample().assign(f=0.1), fpc="f").impute("y", method="hotdeck", classes="kind", seed=1)
    for kwds in ({}, {"framework": "design"}, {"target": "superpopulation"}):
        fit = se.glm("y ~ 0 + region", design=design).fit(cov_kwds=kwds)
        assert_same(se.mean("y", design, by="region", cov_kwds=kwds), fit, 1e-8)


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda d: se.quantile("y", d, q=0.5), "A quantile is biased under mean imputation"),
        (lambda d: se.proportion("y", d), "A proportion is biased under mean imputation"),
        (lambda d: se.quantile("x", d, q=50), "strictly between 0 and 1"),
        (lambda d: se.quantile("x", d, q="median"), "strictly between 0 and 1"),
        (lambda d: se.mean("kind", d), "must be numeric"),
        (lambda d: se.mean("ful", d), "Did you mean 'full'"),
        (lambda d: se.mean("x", d, by="regoin"), "Did you mean 'region'"),
        (lambda d: se.mean(d.data["x"], d), "must name a column"),
        (lambda d: se.mean("x", d.data), "design must be a SurveyDesign"),
        (lambda d: se.mean("x", d, bias_adjust=True), "no variable here is imputed"),
        (lambda d: se.mean("y", d, bias_adjust="no"), "True or False"),
        (lambda d: se.mean("x", d, population_size=0), "must be positive"),
        (lambda d: se.mean("x", d, population_size=10, by="kind"), "a size for each domain"),
        (lambda d: se.mean("x", d, population_size={"a": 10}, by="kind"), "lacks the domains 'b'"),
        (lambda d: se.mean("u", d.subset("u != u")), "No row with a weight has a value of 'u'"),
        (lambda d: se.mean("endless", d), "'endless' is infinite"),
    ],
)
def test_errors(call, message):
    with pytest.raises(se.SurveyError, match=message):
        call(clustered(sample().assign(endless=np.inf)).impute("y", method="mean"))

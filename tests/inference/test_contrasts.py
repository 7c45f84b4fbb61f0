"""Contrasts, tests of equality and trends."""

import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import survey_ee as se
from tests.comparisons import make_design, make_frame, same_test

DESIGN = make_design()
POOLED = DESIGN.impute_multiple("holed", predictors=["y"], m=3, seed=1).assign(big=lambda t: t.holed > 26)
RESULTS = {
    "means": lambda: se.mean("y", DESIGN, by=["sex", "year"]),
    "three levels": lambda: se.mean(["y", "x"], DESIGN, by=["year", "sex"]),
    "replicates": lambda: se.total("y", DESIGN.to_replicates("jackknife"), by=["year", "sex"]),
    "shares": lambda: se.proportion("level", DESIGN, by="year"),
    "quantiles": lambda: se.quantile("x", DESIGN, q=[0.25, 0.5], by="year"),
    "curves": lambda: se.survival("time", "ill", DESIGN, by="year", times=[1, 3]),
    "margins": lambda: se.glm("y ~ C(year) * sex", design=DESIGN).fit().predictive_margins(["year", "sex"]),
    "levels": lambda: se.mnlogit("grade ~ C(year) + x", design=DESIGN).fit().predictive_margins("year"),
    "pooled": lambda: se.proportion("big", POOLED, by=["sex", "year"]),
}


def against(result, name, reference):
    """The matrix of differences from ``reference``, by looking each label up."""
    labels, k = list(result.params.index), result.params.index.names.index(name)
    unit = dict(zip(labels, np.eye(len(labels)), strict=True))
    partner = {label: (*label[:k], reference, *label[k + 1 :]) for label in labels if label[k] != reference}
    return np.array([unit[label] - unit[other] for label, other in partner.items()]), list(partner)


@pytest.mark.parametrize("kind", RESULTS)
def test_contrasts_pair_like_with_like(kind):
    result = RESULTS[kind]()
    matrix, labels = against(result, "year", 2014)
    changes, expected = result.contrasts(2014, over="year"), result.t_test(matrix)
    assert_allclose([changes.params, changes.bse], [expected.effect, expected.sd])
    assert changes.params.index.names == result.params.index.names
    assert list(changes.params.index.droplevel("year")) == list(result.params[labels].index.droplevel("year"))
    ratios, logs = result.contrasts(2014, over="year", ratio=True), result.transform(np.log).t_test(matrix)
    assert_allclose([np.log(ratios.params), ratios.bse / ratios.params], [logs.effect, logs.sd], rtol=1e-4)
    assert len(result.contrasts(over="year", pairwise=True).params) == len(result.params)
    assert "2010 vs " in str(se.table(changes).formatted.index)
    assert pickle.loads(pickle.dumps(changes)).bse.equals(changes.bse)


@pytest.mark.parametrize("kind", RESULTS)
def test_joint_tests_leave_out_only_what_is_implied(kind):
    result, count = RESULTS[kind](), 8 if kind == "three levels" else 4
    matrix, labels = against(result, "year", 2020)
    if kind in ("shares", "levels", "pooled"):
        matrix = matrix[[label[-1] != labels[0][-1] for label in labels]]
    test = result.test_equal(over="year")
    assert (test.df_num, result.trend_test("year").df_num) == (count, count // 2)
    if kind == "pooled":
        assert_allclose(test.pvalue, result.f_test(matrix).pvalue)
    else:
        assert_allclose(test.statistic, count * result.f_test(matrix).fvalue)


def test_over_the_only_domain_is_the_plain_call():
    for result in (se.mean("y", DESIGN, by="year"), RESULTS["shares"](), RESULTS["levels"]()):
        same_test(result.test_equal(over="year"), result.test_equal())
        same_test(result.trend_test(), result.trend_test("year"))
    means = RESULTS["means"]()
    assert means.contrasts(over=["sex", "year"]).params.to_dict() == means.contrasts().params.to_dict()


def test_a_difference_in_differences():
    means = RESULTS["means"]()
    twice, p = means.contrasts(over="year").contrasts(over="sex"), means.params
    assert_allclose(twice.params.iloc[0], p["M", 2014] - p["M", 2010] - p["F", 2014] + p["F", 2010])
    shares = se.proportion("level", DESIGN, by=["year", "sex"])
    assert shares.contrasts(over="year").test_equal(over="sex").df_num == 4


@pytest.mark.parametrize("kind", ["three levels", "shares", "quantiles", "curves", "pooled"])
def test_unlike_estimates_get_a_warning(kind):
    result = RESULTS[kind]()
    with pytest.warns(se.InputWarning, match="unlike estimates.*over="):
        assert_allclose(result.contrasts().params, result.params.iloc[1:] - result.params.iloc[0])


def test_like_estimates_get_none():
    results = [RESULTS[kind]() for kind in ("means", "margins", "levels")]
    results += [se.proportion("level", DESIGN), se.quantile("y", DESIGN, q=[0.5], by="sex")]
    results.append(se.survival("time", "ill", DESIGN, by="year", times=[3]))
    assert [len(result.contrasts().params) for result in results] == [5, 5, 6, 2, 1, 2]


def test_a_group_that_lacks_a_level_keeps_the_order_and_is_named():
    frame = make_frame()
    design = make_design(frame).subset((frame.sex == "M") | (frame.year > 2010))
    means = se.mean("y", design, by=["sex", "year"])
    with pytest.warns(se.NotEstimableWarning, match="sex 'F' has no estimate"):
        assert list(means.contrasts(over="year").params.index) == [
            ("M", "year[2014] - year[2010]"),
            ("M", "year[2020] - year[2010]"),
        ]
    with pytest.warns(se.NotEstimableWarning):
        assert means.test_equal(over="year").df_num == 3
    with pytest.warns(se.NotEstimableWarning):
        assert means.trend_test("year", degree=2).df_num == 1


def test_too_few_psus_are_refused_and_not_taken_for_redundancy():
    means = se.mean("y", DESIGN.subset("stratum < 1"), by=["year", "sex"])
    with pytest.raises(se.SurveyError, match="degrees of freedom"):
        means.test_equal(over="year")


def test_trends_are_the_tabulated_orthogonal_polynomials():
    means = se.mean("y", DESIGN.assign(five=se.quantile_groups("x", 5)), by="five")
    for degree, row in enumerate([[-2, -1, 0, 1, 2], [2, -1, -2, -1, 2], [-1, 2, 0, -2, 1]], 1):
        assert_allclose(means.trend_test(degree=degree).fvalue, means.t_test(np.array([row])).tvalue ** 2)


@given(st.floats(-1e4, 1e4), st.floats(0.01, 100), st.integers(1, 2))
def test_a_trend_ignores_the_origin_and_unit_of_its_scores(shift, unit, degree):
    means, years = se.mean("y", DESIGN, by="year"), np.array([2010, 2014, 2020])
    expected = means.t_test(np.array([[[-14, -2, 16], [6, -10, 4]][degree - 1]])).pvalue
    scores = dict(zip(years[::-1], shift + unit * years[::-1], strict=True))
    assert_allclose(means.trend_test(scores=scores, degree=degree).pvalue, expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r: r.contrasts(over="yaer"), "year"),
        (lambda r: r.contrasts(1999, over="year"), "reference must be"),
        (lambda r: r.test_equal(over=[]), "over must name"),
        (lambda r: r.trend_test(), "Name the one level"),
        (lambda r: r.trend_test("year", scores=[1, 2]), "each of the 3 levels"),
        (lambda r: r.trend_test("year", scores={2010: 1}), "no number for the level 2014"),
        (lambda r: r.trend_test("year", scores=[1, 1, 1]), "different scores"),
        (lambda r: r.trend_test("sex", degree=2), "needs 3 levels"),
        (lambda r: r.trend_test("year", degree=0), "degree must be"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(se.SurveyError, match=message):
        call(RESULTS["means"]())


def test_a_domain_called_q_is_not_taken_for_the_quantile():
    design = DESIGN.assign(q=lambda frame: frame["year"])
    medians = se.quantile("y", design, q=0.5, by=["sex", "q"])
    with pytest.raises(se.SurveyError, match="Name the one level"):
        medians.trend_test()


def test_ratios_of_negative_estimates_are_refused():
    means = se.mean("loss", DESIGN.assign(loss=lambda t: -1 - t.y**2), by="sex")
    with pytest.raises(se.SurveyError, match="is negative"):
        means.contrasts(ratio=True)


def test_a_ratio_of_zero_has_no_standard_error():
    first = DESIGN.data["sex"].min()
    means = se.mean("gain", DESIGN.assign(gain=lambda t: (t.sex == first) * t.y**2), by="sex")
    with pytest.warns(se.NotEstimableWarning, match="is zero, so its ratios"):
        ratios = means.contrasts(ratio=True)
    assert ratios.params.iloc[0] == 0 and np.isnan(ratios.bse.iloc[0])


def test_one_estimate_has_nothing_to_be_compared_with():
    mean = se.mean("y", DESIGN)
    with pytest.raises(se.SurveyError, match="needs at least two estimates"):
        mean.test_equal()
    with pytest.raises(se.SurveyError, match="contrasts need two"):
        mean.contrasts()
    with pytest.raises(se.SurveyError, match="only one level"):
        mean.trend_test()

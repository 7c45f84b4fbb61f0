"""Tests, contrasts and tables of descriptive estimates."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import survey_ee as se
from tests.design.samples import SIZES, assert_same, clustered, sample


@pytest.fixture
def means():
    return se.mean("full", clustered().poststratify("kind", SIZES), by="region")


def test_intervals_use_each_domains_degrees_of_freedom(means):
    assert means.df.tolist() == [9, 9, 8] and means.df_resid == 9
    half = stats.t.ppf(0.95, means.df) * means.bse
    expected = [means.params, means.bse, means.params - half, means.params + half]
    assert_allclose(means.summary_frame(0.1).T, expected)
    assert se.mean("full", clustered(), cov_kwds={"df": 30}).df_resid == 30


@pytest.mark.parametrize("hypothesis", ["north = west + 1", ([[1, 0, -1]], [1])])
def test_t_test(means, hypothesis):
    contrast, result = np.array([1, 0, -1]), means.t_test(hypothesis)
    t = (contrast @ means.params - 1) / np.sqrt(contrast @ means.cov_params() @ contrast)
    assert_allclose(np.ravel([result.tvalue, np.ravel(result.pvalue)]), [t, 2 * stats.t.sf(abs(t), 8)])
    assert result.summary_frame().shape == (1, 6)


def test_f_test(means):
    matrix, result = np.array([[1, -1, 0], [1, 0, -1]]), means.f_test("north = south = west")
    gap = matrix @ means.params
    f = gap @ np.linalg.solve(matrix @ means.cov_params().to_numpy() @ matrix.T, gap) / 2
    assert_allclose([result.fvalue, result.pvalue], [f, stats.f.sf(f, 2, 9)])


def test_numeric_and_crossed_labels_in_a_hypothesis():
    result = se.mean("full", clustered(), by=["psu", "kind"], cov_kwds={"df": 9})
    effect = result.t_test("psu[1]:a = psu[2]:b").effect
    assert_allclose(effect, result.params[1, "a"] - result.params[2, "b"])


def test_contrasts_are_regression_coefficients(means):
    fit = se.glm("full ~ C(region, Treatment('west'))", design=clustered().poststratify("kind", SIZES)).fit()
    contrasts = means.contrasts("west")
    assert contrasts.params.index.tolist() == ["north - west", "south - west"]
    assert_allclose(contrasts.summary_frame()[["estimate", "t"]].T, [fit.params[1:], fit.tvalues[1:]])
    assert_allclose(contrasts.variance_decomposition(), fit.variance_decomposition()[1:])
    pairs = means.contrasts(pairwise=True)
    assert_allclose(pairs.params["west - south"], -contrasts.params["south - west"])


def test_a_domain_without_variance_spoils_only_its_own_contrasts():
    frame = sample()
    with pytest.warns(se.SurveyWarning, match="one PSU"):
        result = se.mean(
            "full", clustered(frame.assign(kind=frame["kind"].mask(frame["id"] < 5, "c"))), by="kind"
        )
    assert result.contrasts().bse.isna().tolist() == [False, True]
    with pytest.raises(se.SurveyError, match="cannot be done"):
        result.f_test("a = b = c")


def test_design_effect_of_a_simple_random_sample_is_its_fpc():
    design = se.SurveyDesign(sample().assign(f=0.25), fpc="f")
    for result in (se.mean("x", design), se.total("x", design), se.ratio("x", "full", design)):
        assert_allclose(result.design_effects(), 0.75)
    assert_allclose(se.proportion("region", design).design_effects(), 0.75)
    assert_allclose(se.quantile("x", design, q=0.5).design_effects(), 0.75)


def test_ratios_come_from_the_log_scale():
    """The log ratio and its standard error are those of R's svycontrast."""
    design = se.SurveyDesign(se.datasets.load_schools("cluster"), weights="pw", psu="dnum", fpc="fpc")
    means = se.mean("api00", design, by="stype")
    logged, ratio = means.transform(lambda p: np.log(p["H"] / p["E"])), means.contrasts(ratio=True)
    assert_allclose([logged.params.item(), logged.bse.item()], [-0.047816719865, 0.04863], atol=5e-6)
    assert_allclose(ratio.conf_int().loc["H / E"], np.exp(logged.conf_int().iloc[0]))
    assert_allclose(ratio.pvalues["H / E"], logged.pvalues.item())


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_a_transform_of_totals_is_their_ratio_in_any_units(unit):
    design = clustered(sample().assign(x=lambda f: f["x"] * unit)).poststratify("kind", SIZES)
    ours = se.total(["x", "full"], design).transform(lambda p: p["full"] / p["x"])
    assert_same(ours, se.ratio("full", "x", design), 1e-7)
    assert_allclose(
        ours.variance_decomposition(), se.ratio("full", "x", design).variance_decomposition(), 1e-6
    )


def test_test_equal_is_the_adjusted_f(means):
    test = means.test_equal()
    f = means.f_test("north = south = west").fvalue * 8 / 9
    assert_allclose([test.fvalue, test.pvalue], [f, stats.f.sf(f, 2, 8)])
    assert f"{f:.4g}" in repr(test)
    assert_allclose(means.contrasts().f_test(np.eye(2)).fvalue * 8 / 9, f)


def test_rounding_is_no_difference():
    means = se.mean("same", clustered(sample().assign(same=0.7)), by="region")
    assert means.contrasts().pvalues.isna().all()
    with pytest.raises(se.SurveyError, match="no sampling variance"):
        means.test_equal()


def test_details(means):
    details = means.summary_frame(details=True)
    expected = [sample().groupby("region").size(), means.df, means.bse / means.params, means.design_effects()]
    assert_allclose(details[["n", "df", "cv", "deff"]].T, expected)


@pytest.mark.parametrize("kind", [int, float])
@pytest.mark.parametrize("written", ["[0] = side[1]", "[0.0] = side[1.0]"])
def test_whole_numbers_are_levels_in_either_spelling(kind, written):
    means = se.mean("x", clustered(sample().assign(side=(np.arange(120) % 2).astype(kind))), by="side")
    assert_allclose(means.t_test(f"side{written}").effect, means.params.iloc[0] - means.params.iloc[1])


@pytest.mark.parametrize(
    "terms, count",
    [
        ("cr(x, df=3, constraints='center')", 3),
        ("np.log(x) + I(x ** 2)", 2),
        ("x + I(x ** 2)", 1),
        ('Q("x")', 1),
    ],
)
def test_a_variable_names_its_terms(terms, count):
    fit = se.glm(f"full ~ {terms} + kind + I(x * id)", design=clustered()).fit()
    assert fit.quasi_score_test("x").df_num == count


def test_results_survive_pickling(means):
    copy = pickle.loads(pickle.dumps(means))
    assert_same(copy, means)
    assert_allclose(copy.variance_decomposition(), means.variance_decomposition())


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda r: r.conf_int(95), "alpha must be between"),
        (lambda r: r.t_test("nort = west"), "neither a term nor a linear constraint"),
        (lambda r: r.contrasts("east"), "reference must be"),
        (lambda r: r.contrasts().design_effects(), "no design effects"),
    ],
)
def test_errors(means, call, message):
    with pytest.raises(se.SurveyError, match=message):
        call(means)


@pytest.mark.parametrize(
    "function",
    [
        lambda p: round(p["E"] / p["H"], 3),
        lambda p: round(p["E"] / p["H"], 5),
        lambda p: round(p["E"] / p["H"]),
        lambda p: round(p["E"]) / p["H"],
        lambda p: max(p["H"], p["M"]),
    ],
)
def test_a_function_with_a_jump_or_a_corner_gets_no_standard_error(function):
    design = se.SurveyDesign(se.datasets.load_schools("stratified"), weights="pw", strata="stype")
    means = se.mean("api00", design, by="stype")
    with pytest.warns(se.SurveyWarning, match="'rough' has a jump"):
        result = means.transform(
            lambda p: {"rough": function(p), "E": p["E"], "one": p["H"] / p["H"], "all": (p / p.sum()).sum()}
        )
    np.testing.assert_allclose(result.bse, [np.nan, means.bse["E"], 0, 0], atol=1e-9)


def test_rounding_to_about_the_size_of_a_step_gives_no_false_slope(means):
    shifts, unit = np.linspace(0, 1, 40), means.bse.iloc[0] / 1000
    with pytest.warns(se.SurveyWarning, match="has a jump"):
        result = means.transform(lambda p: pd.Series(np.round(p.iloc[0] / unit / (0.7 + shifts) + shifts)))
    assert result.bse.isna().all()


def test_a_tiny_slope_is_no_jump(means):
    sizes = np.logspace(-14, -6, 30)
    result = means.transform(lambda p: pd.Series(p.iloc[0] + sizes * p.iloc[1]))
    np.testing.assert_allclose(result.bse, means.bse.iloc[0], rtol=1e-5)

"""Cross-tabulations, against R's survey 4.1, their definitions, and each domain's subset."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.stats import chi2_contingency

import survey_ee as se
from tests.comparisons import make_design, make_frame, same_test
from tests.descriptive.test_estimators import check, rao_shao
from tests.design.samples import SIZES, assert_same, clustered, sample
from tests.simulations import tables
from tests.steps.definitions import dummies

FRAME = make_frame().assign(part=lambda t: t.stratum // 10, some=lambda t: t.grade.where(t.holed.notna()))


DESIGN = make_design(FRAME)


DESIGNS = {
    "plain": lambda: DESIGN,
    "replicates": lambda: DESIGN.to_replicates("jackknife"),
    "hot deck": lambda: DESIGN.impute("some", method="hotdeck", classes="level", seed=1),
    "multiple": lambda: DESIGN.impute_multiple("C(some)", predictors=["level", "part"], m=3, seed=1),
}


def schools():
    frame = se.datasets.load_schools("cluster")
    frame["band"] = pd.cut(frame["enroll"], [0, 400, 900, 5000])
    return se.SurveyDesign(frame, weights="pw", psu="dnum", fpc="fpc")


def with_gaps():
    frame = sample().eval("side = id % 2")
    return frame.assign(
        region=frame["region"].where(frame["y"].notna()), kind=frame["kind"].where(frame["u"].notna())
    )


@pytest.mark.parametrize(
    "column, expected",
    [
        ("awards", [5.0258756379809, 1.71200283432056, 23.96803968048791, 0.01878689508642]),
        ("band", [14.77484729154, 2.616709195529, 36.6339287374, 4.242802765225e-06]),  # with an empty cell
    ],
)
def test_rao_scott_equals_svychisq(column, expected):
    test = se.crosstab("stype", column, schools()).test()
    assert_allclose([test.fvalue, test.df_num, test.df_denom, test.pvalue], expected, rtol=1e-8)


def of_counts(counts):
    cells = np.repeat(np.arange(np.size(counts)), np.ravel(counts))
    return se.crosstab("a", "b", se.SurveyDesign(pd.DataFrame({"a": cells // 3, "b": cells % 3}))).test()


def test_a_simple_random_sample_gets_pearsons_test():
    counts = [[20, 5, 9], [7, 30, 11]]
    test, pearson = of_counts(counts), stats.chi2_contingency(counts)
    assert_allclose(
        [test.statistic, test.df_num], [pearson.statistic * (1 - 1 / np.sum(counts)), pearson.dof]
    )


def test_an_interaction_among_empty_cells_keeps_its_degree_of_freedom():
    """Leaving cells out lowers one design effect, here of the three that can be measured."""
    counts = [[20, 5, 0], [7, 30, 0], [0, 0, 4]]
    test, pearson = of_counts(counts), stats.chi2_contingency(counts)
    assert 3 < test.df_num <= 4 and 1 < test.fvalue / (pearson.statistic / 4) < 3 / 2


def test_what_is_kept_for_pooling_gives_the_test_again():
    test = se.crosstab("stype", "band", schools()).test()
    value, inverse = test._tested.value, np.linalg.inv(test._tested.working)
    effects = inverse @ test._tested.cov
    assert_allclose(value @ inverse @ value / np.trace(effects), test.fvalue)
    assert_allclose(np.trace(effects) ** 2 / np.trace(effects @ effects), test.df_num)


@pytest.mark.parametrize("cov_type", ["jl_greg", "jackknife_rao_shao"])
def test_cells_are_totals_and_shares_by_domain(cov_type):
    design, kwds = clustered().poststratify("kind", SIZES), {"cov_type": cov_type}
    table = se.crosstab("region", "responded", design, **kwds)
    assert table.counts.equals(pd.crosstab(design.data["region"], design.data["responded"]))
    assert_same(table.totals, se.total(None, design, by=["region", "responded"], **kwds))
    rows = se.proportion("responded", design, by="region", **kwds)
    pd.testing.assert_frame_equal(
        table.proportions("index").summary_frame(details=True), rows.summary_frame(details=True)
    )
    columns = se.proportion("region", design, by="responded", **kwds).bse.swaplevel().sort_index()
    assert_allclose(table.proportions("columns").bse, columns)


@pytest.mark.parametrize("normalize, axis", [("all", None), ("index", 1), ("columns", 0)])
def test_both_variables_hot_decked(normalize, axis):
    frame = with_gaps()
    design = clustered(frame).impute("region", method="hotdeck", classes="side", seed=1)
    design = design.impute("kind", method="hotdeck", classes="responded", seed=2)
    a, b, base = (
        rao_shao(design, "region", "side", dummies),
        rao_shao(design, "kind", "responded", dummies),
        frame["w"].to_numpy(),
    )

    def shares(w):
        cells = (a(w).T * w) @ b(base) + (a(base).T * w) @ (b(w) - b(base))
        return (cells / cells.sum(axis=axis, keepdims=True)).ravel()

    check(frame, lambda **kw: se.crosstab("region", "kind", design, **kw).proportions(normalize), shares)


def test_variables_with_one_donor_move_as_their_cell_does():
    design = clustered(with_gaps()).assign(high=lambda f: f["y"].gt(9).where(f["y"].notna()))
    design = design.impute(["region", "high"], method="hotdeck", classes="side", seed=1)
    joined = design.data["region"] + design.data["high"].astype(bool).astype(str)
    frame = with_gaps().assign(cell=joined, flag=lambda f: f["y"].isna())
    cells = clustered(frame).declare_imputed("cell", flag="flag", method="hotdeck", classes="side")
    table = se.crosstab("region", "high", design)
    assert_same(table.proportions(), se.proportion("cell", cells))
    assert "attenuated" not in repr(table)


def test_a_hot_deck_that_ignored_the_other_variable_is_noted_and_adjusted():
    design = clustered(with_gaps()).impute("region", method="hotdeck", classes="side", seed=1)
    assert "attenuated" in repr(se.crosstab("responded", "region", design).test())
    assert "attenuated" not in repr(se.crosstab("side", "region", design).test())
    adjusted = se.crosstab("responded", "region", design, bias_adjust=True).proportions("index")
    assert_same(adjusted, se.proportion("region", design, by="responded", bias_adjust=True))


def test_the_test_ignores_the_order_of_rows_and_levels_and_the_weights_scale():
    frame = sample().sample(frac=1, random_state=0).eval("w = w * 1e6")
    frame["region"] = pd.Categorical(frame["region"], ["west", "east", "north", "south"])
    first, second = (
        se.crosstab("region", "kind", clustered()).test(),
        se.crosstab("kind", "region", clustered(frame)).test(),
    )
    assert_allclose([first.fvalue, first.df_num], [second.fvalue, second.df_num])


def test_a_table_survives_pickling_and_keeps_labels_as_text():
    table = se.crosstab("region", "kind", clustered(sample().replace({"kind": {"a": "<script>"}})))
    assert pickle.loads(pickle.dumps(table)).test() == table.test()
    assert "<script>" not in table._repr_html_()


def test_the_simulation_runs():
    outcome = tables.one_table(*tables.TABLES["2 by 2"], np.random.default_rng(0))
    assert [len(outcome[df]) for df in tables.DF_RULES] == [len(tables.IMPUTATIONS)] * 2


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda d: se.crosstab("id", "x", d), "120 by 120 cells, and the limit"),
        (lambda d: se.crosstab("kind", "kind", d), "both 'kind'"),
        (lambda d: se.crosstab("kind", "regoin", d), "Did you mean 'region'"),
        (lambda d: se.crosstab("kind", "y", d), "biased under mean imputation"),
        (lambda d: se.crosstab("kind", "region", d).proportions("rows"), "normalize must be"),
        (lambda d: se.crosstab("kind", "region", d.subset("kind == 'a'")).test(), "'kind' has one level"),
    ],
)
def test_errors(call, message):
    with pytest.raises(se.SurveyError, match=message):
        call(clustered().impute("y", method="mean"))


def test_huynh_and_feldts_degrees_of_freedom_come_from_unbiased_traces():
    table = se.crosstab("stype", "band", schools())
    usual, test = table.test(), table.test(df="huynh-feldt")
    effects, d = np.linalg.solve(usual._tested.working, usual._tested.cov), 14
    # The expectations of tr(S)^2 and tr(S^2) for a Wishart matrix, in terms of its mean's.
    moments = [[1, 2 / d], [1 / d, 1 + 1 / d]]
    squared_sum, sum_of_squares = np.linalg.solve(
        moments, [np.trace(effects) ** 2, np.trace(effects @ effects)]
    )
    nu = squared_sum / sum_of_squares
    assert usual.df_num < nu < 4
    assert_allclose([test.fvalue, test.df_num, test.df_denom], [usual.fvalue, nu, nu * d])
    assert_allclose(test.pvalue, stats.f.sf(usual.fvalue, nu, nu * d))
    two_by_two = se.crosstab("awards", "sch_wide", schools())
    assert_allclose(two_by_two.test(df="huynh-feldt").pvalue, two_by_two.test().pvalue)


def test_pooling_equal_files_keeps_huynh_and_feldts_test():
    design = schools()
    files = design.declare_multiple([design.data.assign(ell=design.data["ell"] + k) for k in range(3)])
    pooled = se.crosstab("stype", "band", files).test(df="huynh-feldt")
    test = se.crosstab("stype", "band", design).test(df="huynh-feldt")
    assert_allclose([pooled.df_num, pooled.pvalue], [test.df_num, test.pvalue])


@pytest.mark.parametrize("kind", DESIGNS)
def test_each_domain_is_its_subset(kind):
    design = DESIGNS[kind]()
    whole = se.crosstab("level", "some", design, by=["part", "sex"])
    alone = se.crosstab("level", "some", design.subset("part == 1 and sex == 'F'"))
    assert_allclose(whole.counts.xs((1, "F")), alone.counts)
    pairs = [(whole.proportions(way), alone.proportions(way)) for way in ("all", "index", "columns")]
    for ours, theirs in [*pairs, (whole.totals, alone.totals)]:
        assert_allclose(ours.summary_frame().xs((1, "F")), theirs.summary_frame())
    for df in ("satterthwaite", "huynh-feldt"):
        same_test(whole.test(within=(1, "F"), df=df), alone.test(df=df))
    assert_allclose(whole.tests().loc[(1, "F"), "pvalue"], alone.test().pvalue)
    assert "within each part and sex" in whole.test().hypothesis and "all domains together" in repr(whole)
    assert whole.proportions("index").test_equal(over="level").df_num == 16


def test_the_joint_test_adds_up_pearsons_statistics_in_a_simple_sample():
    table = se.crosstab("level", "grade", se.SurveyDesign(FRAME), by="sex")
    pearson = sum(chi2_contingency(table.counts.loc[sex]).statistic for sex in "FM")
    assert_allclose([table.test().statistic, table.test().df_num], [pearson, 8], rtol=0.03)


def test_one_domain_is_no_domain():
    design = DESIGN.assign(one=1)
    same_test(
        se.crosstab("level", "ill", design, by="one").test(), se.crosstab("level", "ill", design).test()
    )


def test_a_domain_with_one_row_level():
    design = DESIGN.subset("sex == 'M' or level == 'mid'")
    table = se.crosstab("level", "ill", design, by="sex")
    same_test(table.test(), table.test(within="M"))
    assert "'F' has one row" in table.test().notes[-1] and table.counts.loc["F"].sum().sum() > 0
    with pytest.warns(se.NotEstimableWarning, match="'F' is not tested"):
        assert np.isnan(table.tests()["pvalue"]).tolist() == [True, False]
    with pytest.warns(se.NotEstimableWarning, match="zero denominator"):
        assert table.proportions("index").params.isna().sum() == 4


def test_bad_arguments():
    with pytest.raises(se.SurveyError, match="is in the table"):
        se.crosstab("level", "ill", DESIGN, by="ill")
    with pytest.raises(se.SurveyError, match="no domain 'X'"):
        se.crosstab("level", "ill", DESIGN, by="sex").test(within="X")
    with pytest.raises(se.SurveyError, match="has none"):
        se.crosstab("level", "ill", DESIGN).tests()

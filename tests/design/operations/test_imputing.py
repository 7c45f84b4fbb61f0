"""Who is imputed, from whom, and what is refused."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import survey_ee as se
from tests.design.samples import assert_same, changed, clustered, sample

JACKKNIFE = {"cov_type": "jackknife_rao_shao"}
HOT = {"method": "hotdeck", "classes": "kind", "seed": 1}


def hot_deck(frame=None, seed=1, **more):
    return clustered(frame).impute("y", method="hotdeck", classes="kind", seed=seed, **more)


@pytest.mark.parametrize("weighted", [True, False])
def test_donors_are_drawn_in_proportion_to_their_weights(weighted):
    donors = pd.DataFrame(
        {"y": np.arange(8.0), "w": [1, 2, 3, 0, 1000, 4000, 5000, 10], "kind": [*"aaaabbbb"]}
    )
    recipients = pd.DataFrame({"y": np.nan, "w": 1, "kind": ["a", "b"] * 20_000})
    design = se.SurveyDesign(pd.concat([donors, recipients], ignore_index=True), weights="w")
    design = design.impute("y", method="hotdeck", classes="kind", weighted=weighted, seed=0)
    uses = np.bincount(design.donors(), minlength=8)
    chance = donors["w"] if weighted else 1.0 * (donors["w"] > 0)
    expected = 20_000 * chance / chance.groupby(donors["kind"]).transform("sum")
    assert uses[3] == 0
    assert stats.chisquare(np.delete(uses, 3), expected.drop(3), ddof=1).pvalue > 0.001


def test_recipients_hold_the_values_of_their_donors():
    frame, design = sample(), hot_deck()
    donors, gaps = design.donors(), frame["y"].isna()
    assert donors.index.equals(frame.index[gaps])
    assert design.data["y"][gaps].tolist() == frame["y"][donors].tolist()
    assert frame["kind"][gaps].tolist() == frame["kind"][donors].tolist()
    assert design.data["y"][~gaps].equals(frame["y"][~gaps])


def test_the_seed_fixes_the_donors():
    assert hot_deck().donors().equals(hot_deck().donors())
    assert hot_deck().donors().equals(hot_deck(seed=np.random.default_rng(1)).donors())
    assert not hot_deck().donors().equals(hot_deck(seed=2).donors())


def test_hot_decks_with_one_seed_are_independent():
    """Shared draws would correlate the errors of different rows, which no variance formula sees."""
    rank = np.arange(4000.0)
    frame = pd.DataFrame(
        {"a": np.where(rank % 4 == 0, np.nan, rank), "b": np.where(rank % 4 == 1, np.nan, rank)}
    )
    design = (
        se.SurveyDesign(frame).impute("a", method="hotdeck", seed=1).impute("b", method="hotdeck", seed=1)
    )
    assert abs(np.corrcoef(design.donors("a"), design.donors("b"))[0, 1]) < 3.5 / np.sqrt(1000)


def test_diagnostics():
    frame, design = sample(), hot_deck()
    table, seen, kind = design.imputation_diagnostics(), frame["y"].notna(), frame["kind"]
    uses = design.donors().value_counts()
    assert table.index.tolist() == ["a", "b"]
    assert_allclose(table["respondents"], seen.groupby(kind).sum())
    assert_allclose(table["recipients"], (~seen).groupby(kind).sum())
    assert_allclose(
        table["response_rate"], (frame["w"] * seen).groupby(kind).sum() / frame["w"].groupby(kind).sum()
    )
    assert_allclose(table["max_donor_uses"], uses.groupby(kind).max())


def test_subset_before_limits_the_imputation_and_after_is_a_domain():
    frame = sample()
    inside, gaps = frame["x"] > 3, frame["y"].isna()
    before = clustered(frame).subset("x > 3").impute("y", method="mean").data["y"]
    after = clustered(frame).impute("y", method="mean").subset("x > 3").data["y"]
    assert before[gaps & ~inside].isna().all()
    for values, donors in [(before, frame[inside & ~gaps]), (after, frame[~gaps])]:
        assert_allclose(values[gaps & inside], np.average(donors["y"], weights=donors["w"]))


@pytest.mark.parametrize(
    "method, predictors", [("hotdeck", None), ("ratio", "x"), ("regression", "~ x + region")]
)
def test_declaring_a_file_gives_what_imputing_it_gave(method, predictors):
    how = {"method": method, "predictors": predictors, "classes": "kind"}
    design = clustered().impute("y", **how)
    delivered = design.data.assign(flag=np.where(sample()["y"].isna(), 2, 5.397605346934028e-79))
    declared = clustered(delivered).declare_imputed("y", flag="flag", **how)
    assert declared.data.equals(delivered)
    assert_same(se.mean("y", declared, by="region"), se.mean("y", design, by="region"))


def test_predictors_that_are_constant_within_a_class_are_harmless():
    within = clustered().impute("y", method="regression", predictors="~ x + kind", classes="kind")
    crossed = clustered().impute("y", method="regression", predictors="~ x * kind")
    for options in ({}, JACKKNIFE):
        assert_same(se.mean("y", within, **options), se.mean("y", crossed, **options))


def test_a_class_whose_ratio_predictor_is_zero_is_imputed_zero():
    frame = sample().eval("x = x * (kind == 'a')").eval("y = y * 1e9")
    design = clustered(frame).impute("y", method="ratio", predictors="x", classes="kind")
    assert (design.data["y"][frame["y"].isna() & (frame["kind"] == "b")] == 0).all()
    assert_allclose(se.mean("y", design).bse, se.mean("y", design, **JACKKNIFE).bse, rtol=0.05)


def test_nothing_to_impute_changes_nothing():
    assert_same(se.mean("full", clustered().impute("full", method="hotdeck")), se.mean("full", clustered()))


@pytest.mark.parametrize(
    "variable, how, message",
    [
        ("y", {"method": "mean", "classes": "gap"}, "class True of gap.*no donor. Use coarser classes"),
        ("y", {"method": "hotdeck", "classes": "u"}, "classes column 'u' is missing"),
        ("y", {"method": "ratio", "predictors": "u"}, "'u' is missing"),
        ("y", {"method": "regression", "predictors": "~ u"}, "'u' is missing.*Impute it first"),
        ("y", {"method": "regression", "predictors": "~ gap"}, "too few respondents"),
        ("y", {"method": "ratio", "predictors": "minus"}, "negative or infinite"),
        ("y", {"method": "ratio"}, "predictors is a column"),
        ("y", {"method": "mean", "predictors": "x"}, "take classes only"),
        ("y", {"method": "mean", "seed": 1}, "seed belongs"),
        ("y", {"method": "hotdeck", "seed": "one"}, "seed must be"),
        ("y", {"method": "mean", "weighted": "no"}, "True or False"),
        ("y", {"method": "median"}, "method must be one of"),
        ("kind", {"method": "mean"}, "not numeric"),
        ("ful", {"method": "mean"}, "Did you mean 'full'"),
    ],
)
def test_errors(variable, how, message):
    with pytest.raises(se.SurveyError, match=message):
        clustered(sample().eval("gap = y != y").eval("minus = -x")).impute(variable, **how)


def test_errors_of_repetition_flags_and_donors():
    with pytest.raises(se.SurveyError, match="already imputed"):
        hot_deck().impute("y", method="mean")
    with pytest.raises(se.SurveyError, match="flagged as imputed by 'responded' but is missing"):
        clustered().declare_imputed("y", flag="responded", method="mean")
    with pytest.raises(se.SurveyError, match="flag column 'kind' must be numeric"):
        clustered().declare_imputed("full", flag="kind", method="mean")
    with pytest.raises(se.SurveyError, match="only for a hot deck"):
        clustered().impute("y", method="mean").donors()
    with pytest.raises(se.SurveyError, match="not an imputed variable"):
        hot_deck().imputation_diagnostics("u")


@pytest.mark.parametrize("replicated", [False, True])
def test_a_replicate_that_loses_all_donors_is_named(replicated):
    frame = changed(sample().eval("corner = id < 20"), "y", np.nan, range(10, 20))
    design = clustered(frame).poststratify("kind", {"a": 600, "b": 600}) if replicated else clustered(frame)
    with pytest.raises(se.SurveyError, match=r"replicate 1, without PSU 1.*True of corner.*coarser classes"):
        se.mean("y", design.impute("y", method="hotdeck", classes="corner"), **JACKKNIFE)


def test_a_class_may_leave_a_replicate_whole():
    design = clustered(sample().eval("corner = id < 10")).impute("y", method="mean", classes="corner")
    assert design.imputation_diagnostics()["recipients"].all()
    assert_allclose(se.mean("y", design, **JACKKNIFE).bse, se.mean("y", design).bse, rtol=0.05)


def test_respondents_without_a_class_are_pointed_out():
    frame = sample()
    frame.loc[frame["y"].dropna().index[:3], "kind"] = None
    with pytest.warns(se.SurveyWarning, match="3 respondents lack a class"):
        hot_deck(frame)


@pytest.mark.parametrize(
    "use",
    [
        lambda design: design.subset("y > 8"),
        lambda design: design.calibrate("~ y", {"Intercept": 1200, "y": 10800}),
        lambda design: design.adjust_nonresponse("responded", model="~ y"),
        lambda design: design.impute("u", method="ratio", predictors="y"),
    ],
)
def test_imputed_values_in_other_roles_are_pointed_out(use):
    with pytest.warns(
        se.SurveyWarning, match="'y' is imputed.*leave out that part of the imputation variance"
    ):
        use(hot_deck())


def test_a_column_computed_from_an_imputed_one_is_pointed_out():
    frame = hot_deck().data.assign(flag=sample()["y"].isna()).eval("logged = log(y)")
    design = clustered(frame).declare_imputed("y", flag="flag", method="hotdeck", classes="kind")
    with pytest.warns(se.SurveyWarning, match="'logged' appears to be computed from 'y'"):
        se.mean("logged", design)


@pytest.mark.parametrize(
    "how",
    [
        {"method": "mean", "classes": "rooms"},
        {"method": "hotdeck", "classes": "rooms", "seed": 1},
        {"method": "ratio", "predictors": "rooms"},
        {"method": "regression", "predictors": "~ rooms"},
    ],
)
def test_classes_and_predictors_are_not_taken_for_computed_columns(how):
    design = clustered(sample().eval("rooms = x // 1"))
    assert_same(se.mean("rooms", design.impute("y", **how)), se.mean("rooms", design))
    twice = design.impute("y", **how).expand(pd.DataFrame({"id": np.arange(240) // 2}), on="id")
    assert_same(se.mean("x", twice), se.mean("x", design))


def test_flags_without_a_zero():
    with pytest.raises(se.SurveyError, match=r"not zero in any row.*codes 1.0, 2.0"):
        clustered(sample().eval("flag = 1 + 1 * responded")).declare_imputed("x", flag="flag", method="mean")


def test_a_regression_through_its_only_respondents():
    frame = sample().assign(y=lambda t: t.full.where((t.kind == "a") | (t.groupby("kind").cumcount() < 2)))
    with pytest.warns(se.SurveyWarning, match="fits its respondents exactly in the class 'b'"):
        clustered(frame).impute("y", method="regression", predictors="~ x", classes="kind")


@pytest.mark.parametrize("method", ["mean", "hotdeck"])
def test_a_domain_imputed_from_one_psu_has_no_standard_error(method):
    frame = sample().assign(y=lambda t: t.y.where((t.id < 10) | (t.region != "north")))
    design = clustered(frame).impute("y", method=method, classes="region")
    with pytest.warns(se.SurveyWarning, match="'north'.*one PSU"):
        assert se.mean("y", design, by="region").bse.isna().tolist() == [True, False, False]
    with pytest.warns(se.SurveyWarning, match="one PSU"):
        se.glm("y ~ region", design=design).fit()


@pytest.mark.parametrize("cov_type", ["jl_greg", "jackknife_rao_shao"])
def test_an_unweighted_imputation_commutes_with_calibration(cov_type):
    how, totals = {"method": "mean", "weighted": False}, {"a": 700, "b": 500}
    first = clustered().impute("y", **how).poststratify("kind", totals)
    last = clustered().poststratify("kind", totals).impute("y", **how)
    assert_same(se.mean("y", first, cov_type=cov_type), se.mean("y", last, cov_type=cov_type))


def test_a_row_takes_what_it_lacks_from_one_complete_donor():
    frame = sample().assign(text=lambda t: t.region.mask(t.id % 7 == 0).astype("category"))
    items = ["y", "u", "text"]
    design = clustered(frame).impute(items, **HOT)
    donors = pd.concat([design.donors(name) for name in items], axis=1)
    assert (donors.nunique(axis=1) == 1).all() and (donors.count(axis=1) > 1).any()
    donor = donors.max(axis=1).astype(int)
    given = frame.loc[donor].set_axis(donor.index)
    assert given[items].notna().all(axis=None) and (given["kind"] == frame.loc[donor.index, "kind"]).all()
    for one in (design, pickle.loads(pickle.dumps(design))):
        pd.testing.assert_frame_equal(one.data, frame.fillna(given[items]))


def test_a_function_of_items_that_are_missing_together_is_a_hot_deck():
    frame = sample().assign(u=lambda t: t.x.where(t.y.notna()), product=lambda t: t.y * t.u)
    linked, right = clustered(frame).impute(["y", "u"], **HOT), clustered(frame).impute("product", **HOT)
    assert_same(se.mean("z", linked.assign(z=lambda t: t.y * t.u)), se.mean("product", right))
    assert_same(se.glm("I(y * u) ~ x", design=linked).fit(), se.glm("product ~ x", design=right).fit())


def test_with_other_gaps_it_is_refused():
    with pytest.raises(se.SurveyError, match="combines the imputed"):
        se.mean("z", clustered().impute(["y", "u"], **HOT).assign(z=lambda t: t.y * t.u))


def test_a_list_of_one_is_that_variable():
    assert_same(se.mean("y", clustered().impute(["y"], **HOT)), se.mean("y", clustered().impute("y", **HOT)))


@pytest.mark.parametrize(
    "items, method, message",
    [
        (["y", "u"], "mean", "needs method='hotdeck'"),
        (["y", "y"], "hotdeck", "different columns"),
        ([], "hotdeck", "different columns"),
        (["y", "other"], "hotdeck", "no donor who has them all"),
    ],
)
def test_bad_lists(items, method, message):
    with pytest.raises(se.SurveyError, match=message):
        clustered(sample().assign(other=lambda t: t.x.where(t.y.isna()))).impute(items, method=method)

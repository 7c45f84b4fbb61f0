import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import survey_ee as se


@pytest.fixture(scope="module")
def schools():
    frame = se.datasets.load_schools("stratified")
    frame.loc[::9, "ell"] = np.nan
    frame.loc[::11, "sch_wide"] = np.nan
    frame.loc[::25, "awards"] = np.nan
    return frame


@pytest.fixture(scope="module")
def design(schools):
    return se.SurveyDesign(schools, weights="pw", strata="stype")


def row(table, variable, level=""):
    return table.frame.xs(variable).xs(level)


def test_the_numbers_are_those_worked_out_by_hand(schools, design):
    table = se.table_one(design, ["ell", "enroll", "sch_wide"], by="awards", median="enroll", spread="sd")
    for group in ("Overall", "No", "Yes"):
        rows = schools if group == "Overall" else schools[schools["awards"] == group]
        known = rows.dropna(subset="ell")
        mean = np.average(known["ell"], weights=known["pw"])
        variance = np.average((known["ell"] - mean) ** 2, weights=known["pw"]) * len(known) / (len(known) - 1)
        got = row(table, "ell").loc[group, ["n", "missing", "mean", "sd"]]
        assert_allclose(got, [len(known), len(rows) - len(known), mean, np.sqrt(variance)])
        ordered = rows.sort_values("enroll")
        reached = np.searchsorted(ordered["pw"].cumsum() / ordered["pw"].sum(), [0.5, 0.25, 0.75])
        assert_allclose(
            row(table, "enroll").loc[group, ["median", "q1", "q3"]], ordered["enroll"].iloc[reached]
        )
        known = rows.dropna(subset="sch_wide")
        yes = known["sch_wide"] == "Yes"
        got = row(table, "sch_wide", "Yes").loc[group, ["n", "percent"]]
        assert_allclose(got, [yes.sum(), 100 * np.average(yes, weights=known["pw"])])
    assert "Overall includes 8 with no value of awards" in table.notes[0]


def steps(design, kind):
    if kind == "replicates":
        return design.to_replicates("bootstrap", n_replicates=30, seed=1)
    if kind == "hot deck":
        return design.impute("ell", method="hotdeck", classes="stype", seed=1)
    if kind == "multiple":
        return design.impute_multiple(
            ["ell", "sch_wide", "awards"], predictors="meals", m=3, iterations=2, seed=1
        )
    return design.subset("stype != 'H'")


@pytest.mark.parametrize(
    ("kind", "said"),
    [
        ("domain", "2 strata"),
        ("replicates", "30 replicates"),
        ("hot deck", "attenuated"),
        ("multiple", "3 imputations"),
    ],
)
def test_every_design_gives_the_single_estimators_numbers(design, kind, said):
    design = steps(design, kind)
    table = se.table_one(design, ["ell", "enroll", "sch_wide"], by="awards", median="enroll")
    means = se.mean("ell", design, by="awards")
    assert_allclose(row(table, "ell")[["mean", "std_err"]].iloc[1:], np.c_[means.params, means.bse])
    tests = (
        means.test_equal(),
        se.rank_test("enroll", design, by="awards"),
        se.crosstab("sch_wide", "awards", design).test(),
    )
    pvalues = [row(table, name)["pvalue"].iloc[0] for name in ("ell", "enroll", "sch_wide")]
    assert_allclose(pvalues, [test.pvalue for test in tests])
    assert said in " ".join(table.notes) and "nan" not in str(table).lower()
    if kind in ("hot deck", "multiple"):
        assert row(table, "ell").loc["Overall", ["n", "missing", "imputed"]].tolist() == [200, 0, 23]


def test_the_layout(design):
    labels = {"ell": "Learners", "awards": {"No": "None"}, ("sch_wide", "Yes"): "Met"}
    cells = se.table_one(design, ["ell", "sch_wide"], by="awards", labels=labels, digits={"ell": 3}).formatted
    assert list(cells) == ["Overall", "awards: None", "awards: Yes", "p-value"]
    assert list(cells.index) == [
        *["Sample, n (%)", "Learners, mean (SE)", "Missing, n"],
        *["sch_wide, n (%)", "No", "Met", "Missing, n"],
    ]
    mean = se.mean("ell", design)
    assert cells.iloc[1, 0] == f"{mean.params.iloc[0]:.3f} ({mean.bse.iloc[0]:.3f})"
    assert list(se.table_one(design, "ell").formatted) == ["Overall"]


@pytest.mark.parametrize("dtype", ["float64", "int8", "Int64", "category", "int64[pyarrow]"])
def test_codes_are_levels_in_any_dtype_unless_told_otherwise(dtype):
    if "pyarrow" in dtype:
        pytest.importorskip("pyarrow")
    design = se.SurveyDesign(pd.DataFrame({"x": [1, 2, 2, 3] * 5, "g": [0, 1] * 10}).astype(dtype))
    cells = se.table_one(design, "x", by="g", labels={("g", 0): "A"}).formatted
    assert cells["g: A"].iloc[2:].to_dict() == {"1": "5 (50.0)", "2": "5 (50.0)", "3": "0 (0.0)"}
    assert se.table_one(design, "x", continuous="x").formatted.iloc[1, 0].startswith("2.0 (")


def test_rows_without_a_weight_are_not_counted():
    frame = pd.DataFrame(
        {"w": [1.0, 1, 1, 0, 0], "x": ["a", "b", "b", "c", None], "y": [True, False] * 2 + [True]}
    )
    cells = se.table_one(se.SurveyDesign(frame, weights="w"), ["x", "y"]).formatted["Overall"]
    assert list(cells.index[1:]) == ["x, n (%)", "a", "b", "y, n (%)", "No", "Yes"]
    assert cells.iloc[0] == "3 (100.0)"


def test_a_variable_that_one_group_lacks_has_no_test_and_says_so(schools):
    frame = schools.assign(
        **{name: schools[name].where(schools["awards"] == "No") for name in ("ell", "sch_wide")}
    )
    with pytest.warns(se.SurveyWarning, match="has no p-value"):
        table = se.table_one(se.SurveyDesign(frame, weights="pw"), ["ell", "sch_wide"], by="awards")
    assert table.formatted.iloc[1, 2:].tolist() == ["n/a", "n/a"]
    assert table.formatted.loc["Yes", "awards: Yes"] == "0 (n/a)"


def test_a_warning_about_the_groups_is_given_once(design):
    imputed = design.impute("awards", method="hotdeck", seed=1)
    with pytest.warns(se.SurveyWarning, match="treated as real") as caught:
        se.table_one(imputed, ["api00", "meals", "api99"], by="awards")
    assert len(caught) == 1 and caught[0].filename == __file__


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"variables": []}, "must name the columns"),
        ({"variables": "meal"}, "Did you mean 'meals'"),
        ({"by": "award"}, "Did you mean 'awards'"),
        ({"by": "ell"}, "leave it out of variables"),
        ({"by": ["stype", "awards"]}, "one column"),
        ({"by": "api00"}, "Make groups"),
        ({"median": "meals"}, "not in variables"),
        ({"median": "ell", "categorical": "ell"}, "Choose one"),
        ({"variables": "snum", "categorical": "snum"}, "levels"),
        ({"variables": "stype", "median": "stype"}, "must be numeric"),
        ({"digits": -1}, "digits"),
        ({"digits": {"meals": 1}}, "not in variables"),
        ({"spread": "iqr"}, "spread must be"),
        ({"labels": ["a"]}, "labels must be a dict"),
        ({"design": pd.DataFrame()}, "takes a design first"),
    ],
)
def test_bad_input(design, arguments, message):
    with pytest.raises(se.SurveyError, match=message):
        se.table_one(**{"design": design, "variables": "ell"} | arguments)


def test_a_variable_that_only_one_group_has_is_not_tested(design):
    only = design.assign(asked=lambda f: f["api00"].where(f["stype"] == "E"))
    with pytest.warns(se.SurveyWarning, match="fewer than two groups of 'stype'"):
        table = se.table_one(only, "asked", by="stype")
    assert table.formatted["p-value"].iloc[1] == "n/a"


def test_footnotes_keep_a_caveat_without_its_code(design):
    imputed = design.impute("ell", method="hotdeck", seed=1)
    assert se.table(se.mean("ell", imputed, by="stype")).notes[-1].endswith("(biased towards zero).")
    with pytest.warns(se.SurveyWarning, match="impute_multiple"):
        table = se.table_one(imputed.assign(many=lambda f: f["ell"] > 20), "api00", by="many")
    assert table.notes[-1].endswith("leave out that part of the imputation variance.")
    assert "bias_adjust" not in str(se.quantile("ell", imputed, q=0.5, by="stype"))


def test_a_mean_is_shown_with_the_interval_of_mean(design):
    table = se.table_one(design, "api00", by="stype", spread="ci", alpha=0.1, digits=2)
    means = [se.mean("api00", design), se.mean("api00", design, by="stype")]
    numbers = np.vstack([np.column_stack([one.params, one.conf_int(0.1)]) for one in means])
    expected = [f"{mean:.2f} ({low:.2f}, {high:.2f})" for mean, low, high in numbers]
    assert table.formatted.loc["api00, mean (90% CI)"].tolist()[:4] == expected


def test_dates_are_refused(schools):
    design = se.SurveyDesign(schools.assign(day=pd.date_range("2020-01-01", periods=200)), weights="pw")
    with pytest.raises(se.SurveyError, match="'day' holds dates or durations"):
        se.table_one(design, "day")

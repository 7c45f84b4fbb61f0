"""The columns that finish a paper's tables, each against the public call or the definition behind it."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

import survey_ee as se

LOGIT = sm.families.Binomial()
SCHOOLS = se.datasets.load_schools("stratified").assign(
    met=lambda t: 1 * (t.sch_wide == "Yes"),
    band=lambda t: pd.cut(t.api00, [0, 550, 700, 1000], labels=["low", "middle", "high"]),
    size=lambda t: pd.cut(t.enroll, [0, 400, 700, 9999], labels=["small", "medium", "large"]),
    ell=lambda t: t.ell.mask(np.arange(len(t)) % 7 == 0),
    cause=lambda t: t.enroll % 3,
    pair=lambda t: t.stype + (t.groupby("stype").cumcount() // 2).astype(str),
)
PLAIN = se.SurveyDesign(SCHOOLS, weights="pw", strata="stype")
DESIGNS = {
    "plain": PLAIN,
    "replicates": PLAIN.to_replicates("bootstrap", n_replicates=20, seed=1),
    "multiple": PLAIN.impute_multiple(
        "ell", predictors=["meals", "met", "size", "band", "stype", "api00", "awards", "enroll"], m=3, seed=1
    ),
}
each_design = pytest.mark.parametrize("design", DESIGNS.values(), ids=list(DESIGNS))
MODELS = {
    "glm": lambda terms, **how: se.glm(f"met ~ {terms}", family=LOGIT, **how),
    "gee": lambda terms, **how: se.gee(f"met ~ {terms}", groups="pair", family=LOGIT, **how),
    "ordinal": lambda terms, **how: se.ordinal(f"band ~ {terms}", **how),
    "mnlogit": lambda terms, **how: se.mnlogit(f"stype ~ {terms}", **how),
    "negativebinomial": lambda terms, **how: se.negativebinomial(f"meals ~ {terms}", **how),
    "tobit": lambda terms, **how: se.tobit(f"meals ~ {terms}", upper=100, **how),
    "finegray": lambda terms, **how: se.finegray(f"api00 ~ {terms}", status="cause", cause=1, **how),
    "cox": lambda terms, **how: se.phreg(f"api00 ~ {terms}", status="met", **how),
}


def moments(values, rows):
    weights = SCHOOLS.pw[rows]
    mean = np.average(values[rows], axis=0, weights=weights)
    return mean, np.cov(values[rows].T, aweights=weights, ddof=0)


def test_standardized_differences_are_their_definitions():
    frame = se.table_one(PLAIN, ["meals", "size"], by="met", smd=True).frame["smd"]
    for name, values in (
        ("meals", SCHOOLS[["meals"]]),
        ("size", pd.get_dummies(SCHOOLS["size"]).iloc[:, 1:]),
    ):
        (m0, v0), (m1, v1) = (moments(values.to_numpy(float), SCHOOLS.met == k) for k in (0, 1))
        distance = np.sqrt((m1 - m0) @ np.linalg.inv(np.atleast_2d(v0 + v1) / 2) @ (m1 - m0))
        assert_allclose(frame[name, "", "Overall"], distance * (np.sign(m1 - m0) if name == "meals" else 1))


def test_standardized_differences_of_several_groups_and_of_several_files():
    def smd(design, by="stype"):
        return se.table_one(design, "ell", by=by, smd=True).frame["smd"]["ell", "", "Overall"]

    assert_allclose(smd(PLAIN), max(abs(smd(PLAIN.subset(f"stype != '{one}'"))) for one in "EHM"))
    files = DESIGNS["multiple"]
    assert_allclose(smd(files, "met"), np.mean([smd(one, "met") for one in files.completed()]))


@each_design
def test_row_percentages_with_their_intervals(design):
    table = se.table_one(design, ["size"], by="met", percent="row", percent_spread="ci", alpha=0.1)
    shares = se.proportion("met", design, by="size")
    own = table.frame.loc["size"].loc[list(shares.params.index)]
    assert_allclose(
        own[["percent", "ci_lower", "ci_upper"]], 100 * shares.summary_frame(0.1).iloc[:, [0, 2, 3]]
    )
    row = own.loc["small", 1]
    expected = f"{row.n:.0f} ({row.percent:.1f}) [{row.ci_lower:.1f}, {row.ci_upper:.1f}]"
    assert table.formatted.loc["small", "met: 1"] == expected and "size, n (%) [90% CI]" in str(table)


def test_a_level_that_a_group_lacks_has_none_of_it():
    design = PLAIN.subset("not (stype == 'H' and met == 1)")
    for percent in ("row", "column"):
        table = se.table_one(design, "stype", by="met", percent=percent, percent_spread="se")
        assert table.formatted.loc["H", "met: 1"] == "0 (0.0)"


@each_design
def test_the_choice_of_table_test(design):
    table = se.crosstab("size", "met", design)
    tests = {"rao_scott": table.test(), "huynh_feldt": table.test(df="huynh-feldt")}
    for name, test in (tests | {"wald": se.proportion("size", design, by="met").test_equal()}).items():
        assert_allclose(se.table_one(design, "size", by="met", test=name).frame["pvalue"].max(), test.pvalue)


def test_those_who_were_not_asked_are_not_missing():
    asked = SCHOOLS.assign(ell=SCHOOLS.ell.where(SCHOOLS.met == 1))
    design = se.SurveyDesign(asked, weights="pw").impute_multiple(
        "ell", predictors="meals", where={"ell": "met == 1"}, m=2, seed=1
    )
    for name in ("ell", "double"):
        cells = se.table_one(design.assign(double=lambda t: 2 * t.ell), name).formatted["Overall"]
        assert cells["Not asked, n"] == "48" and "Missing, n" not in cells


@pytest.mark.parametrize("kind", MODELS)
def test_crude_estimates_are_each_term_alone_on_the_same_rows(kind):
    design = se.SurveyDesign(SCHOOLS, weights="pw", psu="pair")
    fit = MODELS[kind]("size + ell + I(ell ** 2)", design=design).fit()
    frame = se.regression_table(fit, crude=True, trend="size").frame.loc["Crude"]
    for terms in ("size", "ell + I(ell ** 2)"):
        alone = MODELS[kind](terms, design=design, subset="ell.notna()").fit()
        own = frame[frame.index.isin(alone.params.index)]
        assert len(own) >= 2
        assert_allclose(own["coefficient"], alone.params[own.index], rtol=1e-6)
        assert_allclose(own["std_err"], alone.bse[own.index], rtol=1e-6)
        if terms == "size":
            assert_allclose(own["trend_pvalue"], alone.trend_test("size").pvalue, rtol=1e-5)


@each_design
def test_crude_counts_and_trend_together(design):
    fit = se.glm("met ~ size + ell", design=design, family=LOGIT).fit()
    table = se.regression_table(fit, exponentiate=True, crude=True, counts=True, trend={"size": [1, 2, 9]})
    rows = SCHOOLS if isinstance(design, se.MultipleDesign) else SCHOOLS.dropna(subset="ell")
    counts = rows.groupby("size", observed=True).met.agg(["size", "sum"])
    cells = table.formatted
    assert (
        cells.loc[counts.index, ["n", "Events"]].astype(int).to_numpy().tolist() == counts.to_numpy().tolist()
    )
    assert cells.loc["ell", "n"] == str(len(rows))
    assert_allclose(
        table.frame.loc["Adjusted", "trend_pvalue"].max(), fit.trend_test("size", scores=[1, 2, 9]).pvalue
    )
    alone = se.glm("met ~ ell", design=design, family=LOGIT).fit()
    assert_allclose(table.frame.loc[("Crude", "ell"), "std_err"], alone.bse["ell"], rtol=1e-6)
    assert list(cells.index[:6]) == ["size", "small", "medium", "large", "p for trend", "ell"]


def test_crude_estimates_keep_the_weights_for_dropout():
    waves = se.datasets.load_muscatine().query("id % 5 == 0")
    waves = waves[waves.groupby("id").obese.transform(lambda seen: seen.notna().iloc[0]).astype(bool)]
    how = {"groups": "id", "time": "occasion", "design": se.SurveyDesign(waves), "family": LOGIT}
    how |= {"missingness": se.ResponseModel("~ gender + was_observed", pattern="intermittent")}
    whole, alone = (
        se.gee(f"numobese ~ {terms}", cov_struct=sm.cov_struct.Exchangeable(), **how).fit()
        for terms in ("gender + age", "gender")
    )
    frame = se.regression_table(whole, crude=True).frame.loc["Crude", "gender[T.M]"]
    assert_allclose(frame[["coefficient", "std_err"]], [alone.params.iloc[1], alone.bse.iloc[1]], rtol=1e-6)


def test_a_trend_does_not_depend_on_the_contrasts():
    fits = [se.glm(f"api00 ~ {term}", design=PLAIN).fit() for term in ("size", "C(size, Sum)")]
    pvalues = se.regression_table(fits, trend="size").frame["trend_pvalue"].dropna()
    assert len(pvalues) == 4
    assert_allclose(pvalues, pvalues.iloc[0])


def test_an_interaction_has_no_crude_estimate():
    cells = se.regression_table(se.glm("api00 ~ meals * enroll", design=PLAIN).fit(), crude=True).formatted
    assert (cells.iloc[:4, 0] == "").tolist() == [True, False, False, True]


@each_design
def test_standard_errors_and_margins_of_error(design):
    result = se.mean("ell", design, by="stype")
    estimate, error, df = result.params["H"], result.bse["H"], result.df["H"]
    assert se.table(result, spread="se", digits=2).formatted.iloc[1, -1] == f"{estimate:.2f} ({error:.2f})"
    cells = se.table(result, spread="moe", alpha=0.1, digits=2).formatted
    assert cells.iloc[1, -1] == f"{estimate:.2f} (±{stats.t.ppf(0.95, df) * error:.2f})"
    assert cells.columns[-1] == "Mean of ell (90% MOE)"


@each_design
def test_stacked_breakdowns(design):
    breakdowns = [None, "stype", "size"]
    cells = se.table([se.mean("ell", design, by=by) for by in breakdowns], stack=True, digits=1).formatted
    assert list(cells.index) == ["Total", "stype", "E", "H", "M", "size", "small", "medium", "large"]
    assert (
        cells.loc["H"].tolist()
        == se.table(se.mean("ell", design, by="stype"), digits=1).formatted.loc["H"].tolist()
    )
    shares = [se.proportion("awards", design, by=by) for by in breakdowns]
    cell = se.table(shares, stack=True, spread="se", digits=1).formatted.loc[
        "large", "awards: Yes: Weighted % (SE)"
    ]
    assert cell == f"{100 * shares[2].params['large', 'Yes']:.1f} ({100 * shares[2].bse['large', 'Yes']:.1f})"


def test_a_stacked_column_has_commas_in_every_row_or_in_none():
    frame = pd.DataFrame({"y": [-30_000, 34_000, 2000, 2002], "g": list("aabb"), "h": "all"})
    design = se.SurveyDesign(frame)
    results = [se.mean("y", design.subset("g == 'b'"), by="h"), se.mean("y", design, by="g")]
    cells = se.table(results, stack=True, spread="se", digits=0).formatted.iloc[:, -1]
    assert [cells[row].split()[0] for row in ("all", "a", "b")] == ["2,001", "2,000", "2,001"]


@each_design
def test_a_cross_tabulation_by_domain(design):
    result = se.crosstab("size", "met", design, by="awards")
    table = se.table(result)
    assert list(table.formatted.index[:5]) == ["awards: No", "small", "medium", "large", "awards: Yes"]
    assert_allclose(table.frame["estimate"], result.proportions("index").params.reindex(table.frame.index))


def test_subgroups_with_counts_and_an_overall_line():
    fit = se.glm("met ~ meals", design=PLAIN, family=LOGIT).fit()
    table = se.table(fit.subgroups("meals", "stype"), exponentiate=True, counts=True, overall=True)
    assert table.formatted.loc[["H", "Overall"], ["n", "Events"]].to_numpy().tolist() == [
        ["50", "26"],
        ["200", "152"],
    ]
    assert_allclose(table.frame["estimate"].iloc[-1], np.exp(fit.params["meals"]))


@each_design
def test_the_flow_of_rows(design):
    steps = design.subset("stype != 'H'", label="primary and middle schools").subset("meals > 20")
    frame = se.flow_table(steps).frame.iloc[-2:]
    kept = SCHOOLS.query("stype != 'H' and meals > 20")
    assert frame.index[0] == "Restricted to primary and middle schools"
    assert_allclose(frame.iloc[1], [150 - len(kept), len(kept), kept.pw.sum()])


def assert_crude(frame, alone):
    rows = frame.loc[alone.params.index.intersection(frame.index)]
    assert len(rows)
    assert_allclose(rows["estimate"], alone.params[rows.index], rtol=1e-6)
    assert_allclose(rows["std_err"], alone.bse[rows.index], rtol=1e-5)


@each_design
def test_crude_estimates_keep_only_the_excluded_instruments(design):
    fit = se.ivreg("enroll ~ band + ell", design=design, instruments="~ band + meals + met").fit()
    frame, same = se.regression_table(fit, crude=True).frame.loc["Crude"], {"subset": "ell.notna()"}
    assert_crude(frame, se.ivreg("enroll ~ ell", design=design, instruments="~ meals + met", **same).fit())
    assert_crude(frame, se.glm("enroll ~ band", design=design, **same).fit())


@pytest.mark.filterwarnings("ignore:The instruments of .* are weak")
@pytest.mark.parametrize("instruments", ["~ {} + api99 + meals", "~ api00 + api99 + meals + mobility"])
def test_the_trend_of_ivreg_replaces_the_factor_among_the_instruments_too(instruments):
    design = PLAIN.assign(score=lambda t: t["size"].cat.codes)
    factor, scores = (
        se.ivreg(f"ell ~ {x} + api00", design=design, instruments=instruments.format(x)).fit()
        for x in ("size", "score")
    )
    assert_allclose(factor.trend_test("size").pvalue, scores.pvalues["score"], rtol=1e-8)


def test_a_crude_zero_inflated_model_has_the_variable_alone_in_both_formulas():
    rng = np.random.default_rng(1)
    design = PLAIN.assign(y=rng.poisson(3 + SCHOOLS.meals / 30) * (rng.random(len(SCHOOLS)) < 0.6))
    fit = se.zero_inflated("y ~ size + meals", inflation="~ meals + ell", design=design).fit()
    frame = se.regression_table(fit, crude=True, trend="size").frame.loc["Crude"]
    for term, inflation in {"size": "~ 1", "meals": "~ meals"}.items():
        alone = se.zero_inflated(f"y ~ {term}", inflation=inflation, design=design, subset="ell.notna()")
        assert_crude(frame, alone.fit())


@pytest.mark.parametrize("model", [se.negativebinomial, se.zero_inflated])
def test_models_of_counts_have_events(model):
    fit = model("ell ~ size + meals", design=PLAIN).fit()
    expected = SCHOOLS.groupby("size", observed=True)["ell"].sum()
    cells = se.regression_table(fit, counts=True).formatted["Events"]
    assert {f"{n:,.0f}" for n in expected} <= set(cells)
    assert_allclose(fit.subgroups("meals", by="size").counts["events"], expected)


def test_the_codes_of_competing_events_do_not_read_as_counts():
    notes = se.regression_table(MODELS["finegray"]("meals", design=PLAIN).fit()).notes
    assert "Status values taken as competing events: 2; as censoring: 0." in notes


@pytest.mark.parametrize(
    ("query", "words"),
    [
        ("meals.between(10, 70) and not ell.isna()", "10 ≤ meals ≤ 70 and ell is known"),
        ("~(stype == 'H') & ~cause.isin([1, 2])", "stype is not H and cause is not 1 or 2"),
        ("~(ell < 5)", "~(ell < 5)"),
        ("meals.between(10, 70, inclusive='left')", "meals.between(10, 70, inclusive='left')"),
    ],
)
def test_ranges_and_negations_are_put_into_words_only_where_that_is_exact(query, words):
    assert se.flow_table(PLAIN.subset(query)).frame.index[-1] == f"Restricted to those for whom {words}"


FIT = se.glm("api00 ~ meals + size", design=PLAIN).fit()
MEANS = se.mean("meals", PLAIN)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: se.table_one(PLAIN, "size", smd=True), "smd compares groups"),
        (lambda: se.table_one(PLAIN, "size", percent="row"), "compares groups"),
        (lambda: se.table_one(PLAIN, "size", test="fisher"), "test"),
        (lambda: se.regression_table(FIT, trend="meals"), "no model has a factor 'meals'"),
        (lambda: se.regression_table(FIT, crude=[True, False]), "list of 1"),
        (
            lambda: se.regression_table(se.glm("api00 ~ 0 + size", design=PLAIN).fit(), crude=True),
            "intercept",
        ),
        (lambda: se.regression_table(MEANS, counts=True), "needs a regression model"),
        (lambda: se.table([MEANS, se.total("meals", PLAIN)], stack=True), "one quantity"),
        (lambda: se.table(MEANS, stack=True), "list or a dict"),
        (lambda: se.table(MEANS, spread="se", exponentiate=True), "not symmetric"),
        (lambda: se.table(MEANS, overall=True), "subgroups"),
        (lambda: se.flow_table(SCHOOLS), "takes a design"),
        (lambda: PLAIN.subset("meals > 3", label=3), "label must be text"),
    ],
)
def test_refusals(call, message):
    with pytest.raises((se.SurveyError, AttributeError), match=message):
        call()


def test_row_percentages_by_a_column_named_zero():
    design = se.SurveyDesign(SCHOOLS.rename(columns={"met": 0}), weights="pw", strata="stype")
    percent = se.table_one(design, ["size"], by=0, percent="row").frame.loc["size", "percent"]
    totals = SCHOOLS.groupby(["size", "met"], observed=True)["pw"].sum()
    expected = 100 * totals / totals.groupby("size", observed=True).transform("sum")
    assert_allclose(percent.loc[list(expected.index)], expected)

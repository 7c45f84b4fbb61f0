import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import survey_ee as se

LIMITS = ["estimate", "ci_lower", "ci_upper"]


@pytest.fixture(scope="module")
def design():
    schools = se.datasets.load_schools("stratified").assign(won=lambda t: 1 * (t.awards == "Yes"))
    return se.SurveyDesign(schools, weights="pw", strata="stype")


@pytest.fixture(scope="module")
def fit(design):
    formula = "won ~ bs(meals, df=3) + C(api99 > 650)"
    return se.glm(formula, design=design, family=sm.families.Binomial()).fit()


def test_estimates_side_by_side_are_matched_by_label(design):
    some = se.mean("ell", design.subset("stype != 'E'"), by=["stype", "awards"])
    table = se.table({"Some": some, "All": se.mean("meals", design, by=["stype", "awards"])}, digits=1)
    cells = table.formatted
    assert list(cells.index) == ["H", "No", "Yes", "M", "No", "Yes", "E", "No", "Yes"]
    low, high = some.conf_int().loc["M", "Yes"]
    assert cells.iloc[5, :2].tolist() == ["24", f"{some.params['M', 'Yes']:.1f} ({low:.1f}, {high:.1f})"]
    assert cells.iloc[7, :2].tolist() == ["", ""]
    assert_allclose(table.frame.xs("Some")["estimate"], some.params)


@pytest.mark.parametrize("normalize", ["index", "columns", "all"])
def test_a_cross_tabulation_is_pandas_with_weights(design, normalize):
    data, result = design.data, se.crosstab("stype", "awards", design)
    table = se.table(result, normalize=normalize, digits=2)
    shares = pd.crosstab(data["stype"], data["awards"], data["pw"], aggfunc="sum", normalize=normalize)
    cells = table.formatted.to_numpy()
    assert (cells[:, ::2].astype(int) == pd.crosstab(data["stype"], data["awards"])).all(axis=None)
    assert_allclose(
        [[float(cell.split()[0]) for cell in row] for row in cells[:, 1::2]], 100 * shares, atol=0.005
    )
    assert f"= {result.test().fvalue:.2f}" in table.notes[1]


def test_nchs_suppresses_what_its_standard_rejects(design):
    shares = se.proportion("sch_wide", design, by=["stype", "awards"])
    table, decisions = se.table(shares, nchs=True), shares.reliability()["decision"]
    cells = [text for text in table.formatted.iloc[:, -1] if text]
    assert [text == "*" for text in cells] == (decisions == "suppress").tolist() and "*" in cells
    assert_allclose(table.frame[LIMITS[1:]], shares.conf_int(method="nchs"))


def test_subgroups_have_their_interaction_tests(fit):
    result = fit.subgroups("api99", by="stype")
    table = se.table(result, exponentiate=True, labels={"stype": "Type", "api99 > 650": "High before"})
    assert_allclose(table.frame[LIMITS], np.exp(np.c_[result.params, result.conf_int()]))
    assert table.formatted.columns[0] == "High before: Yes vs No: Odds ratio (95% CI)"
    assert table.formatted.loc["Type"].tolist() == ["", "", f"{result.tests['pvalue'].iloc[0]:.3f}"]


def test_a_curve_has_its_reference_and_its_tests(fit):
    curve = fit.dose_response("meals", reference=50, at=[10, 50, 90])
    table = se.table(curve, exponentiate=True)
    assert table.formatted["Odds ratio (95% CI)"]["50"] == "Reference"
    assert_allclose(table.frame["estimate"], np.exp(curve.params))
    assert f"p = {curve.nonlinearity.pvalue:.3f}" in table.notes[0]


def test_a_frame_keeps_its_gaps_blank():
    frame = pd.DataFrame({"x": [1.25, np.nan], "pvalue": [1e-9, 0.5], "note": ["-1", None]}, ["a", "b"])
    assert se.table(frame, digits=3).formatted.to_numpy().tolist() == [
        ["1.250", "<0.001", "-1"],
        ["", "0.500", ""],
    ]


def test_bad_input(design, fit):
    mean, shares = se.mean("ell", design, by="stype"), se.proportion("awards", design)
    for result, arguments, message in [
        (fit, {}, "regression_table"),
        (3, {}, "table takes"),
        (mean, {"nchs": True}, "for proportions"),
        (mean, {"normalize": "all"}, "crosstab"),
        (shares, {"exponentiate": True}, "already"),
        (mean.contrasts(ratio=True), {"exponentiate": True}, "already"),
    ]:
        with pytest.raises(se.SurveyError, match=message):
            se.table(result, **arguments)


def test_results_by_different_variables_never_share_a_row(design):
    results = [se.mean("ell", design, by=name) for name in ("awards", "sch_wide")]
    cells = se.table(results).formatted
    assert list(cells.index) == ["awards", "No", "Yes", "sch_wide", "No", "Yes"]
    assert cells["Result 1: n"].tolist() == ["", "87", "113", "", "", ""]
    assert cells["Result 2: n"].tolist() == ["", "", "", "", "48", "152"]


def test_contrasts_are_named_by_their_levels_labels(design):
    ratios = se.mean("ell", design, by="stype").contrasts("H", ratio=True)
    labels = {"stype": {"E": "Elementary", "H": "High"}, "M / H": "Mine"}
    table = se.table(ratios, labels=labels)
    assert list(table.formatted.index) == ["Elementary vs High", "Mine"]
    assert list(table.frame.index) == ["E / H", "M / H"]
    ticks = ratios.plot_coefficients(labels=labels).axes[0].get_yticklabels()
    assert [tick.get_text() for tick in ticks] == ["Elementary vs High", "Mine"]


def test_contrasts_share_a_row_when_they_compare_the_same_levels(design):
    awards, targets = (se.mean("ell", design, by=name) for name in ("awards", "sch_wide"))
    both = se.table([awards.contrasts(), awards.contrasts(ratio=True)])
    assert list(both.formatted.index) == ["Yes vs No"]
    labels = {"awards": {"Yes": "Award"}, "sch_wide": {"Yes": "Target met"}}
    apart = se.table([awards.contrasts(), targets.contrasts()], labels=labels)
    assert list(apart.formatted.index) == ["Award vs No", "Target met vs No"]


def test_contrasts_within_a_responses_levels_are_named_too(design):
    contrasts = se.mnlogit("stype ~ awards", design=design).fit().predictive_margins("awards").contrasts()
    labels = {"awards": {"Yes": "Award", "No": "None"}}
    assert list(se.table(contrasts, labels=labels).formatted.index) == ["Award vs None", "E", "H", "M"]
    ticks = contrasts.plot_coefficients(labels=labels).axes[0].get_yticklabels()
    assert "Award vs None" in ticks[0].get_text()


@pytest.mark.parametrize("option", [{"spread": "se"}, {"nchs": True}, {"exponentiate": True}])
def test_a_frame_refuses_the_options_of_results(option):
    with pytest.raises(se.SurveyError, match=f"^{next(iter(option))} is for"):
        se.table(pd.DataFrame({"x": [0.1, 0.2]}), **option)


def test_one_stacked_breakdown_has_its_levels_as_rows(design):
    cells = se.table([se.mean("api00", design, by="stype")], stack=True).formatted
    assert list(cells.index) == ["stype", "E", "H", "M"]


def test_a_stacked_heading_names_a_variable_once_if_it_also_makes_the_domains(design):
    totals = se.total("stype", design, by="stype")
    assert se.table([totals, totals], stack=True).formatted.columns[0].startswith("stype: E: ")

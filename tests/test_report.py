import numpy as np
import pandas as pd
import pytest

import survey_ee as se
from survey_ee._report import Report

SCRIPT = "<script>alert(1)</script>"


def cells(values):
    text = Report("", tables={"": pd.DataFrame({"x": values})}).as_text()
    return [line.split()[1] for line in text.splitlines()[-len(values) :]]


def test_every_part_of_a_report_is_escaped():
    table = pd.DataFrame({SCRIPT: [SCRIPT]}, pd.Index([SCRIPT], name=SCRIPT))
    html = Report(SCRIPT, {SCRIPT: SCRIPT}, {SCRIPT: table}, [SCRIPT])._repr_html_()
    assert "<script" not in html
    assert html.count("&lt;script&gt;") == 9


def test_names_and_levels_stay_text_in_every_view():
    schools = se.datasets.load_schools("stratified")
    schools[SCRIPT] = schools["stype"] + SCRIPT
    design = se.SurveyDesign(schools, weights="pw", strata=SCRIPT).poststratify(
        SCRIPT, schools.groupby(SCRIPT)["pw"].sum().to_dict()
    )
    design = design.impute("api00", method="mean", classes=SCRIPT)
    fit = se.glm(f"api00 ~ Q({SCRIPT!r})", design=design).fit()
    views = [design, fit, fit.summary2(), fit.quasi_score_test(f"Q({SCRIPT!r})")]
    views += [fit.quasi_score_test_terms(), fit.get_margeff(), se.mean("api00", design, by=SCRIPT)]
    for view in views:
        html = view._repr_html_()
        assert "<script" not in html and "&lt;script&gt;" in html


@pytest.mark.parametrize(
    ("values", "shown"),
    [
        ([0.5, 12.25], ["0.5000", "12.2500"]),
        ([6194.0000000001, 3914069.0], ["6,194", "3,914,069"]),
        ([1234567, 0], ["1,234,567", "0"]),
        ([-1266671.4, 73391.9], ["-1,266,671", "73,392"]),
        ([0.25, 2.3e-9, 0.0], ["0.2500", "2.300e-09", "0"]),
        ([np.nan, np.inf, 1.5], ["-", "inf", "1.500"]),
        ([np.nan, np.nan], ["-", "-"]),
        ([1e20, 1.0], ["1e+20", "1"]),
    ],
)
def test_numbers_line_up_and_small_ones_never_read_as_zero(values, shown):
    assert cells(values) == shown


def test_limits_have_the_decimals_of_their_errors_and_no_cell_is_nan():
    table = pd.DataFrame(
        {"estimate": [674.43219, 0.0], "std_err": [12.52494, np.nan], "t": [53.8471, np.nan]}
    )
    report = Report(
        "", tables={"": table.assign(pvalue=[3e-120, 0.04321], df=[15.0, 3.26], note=[None, "a"])}
    )
    assert [line.split()[1:] for line in report.as_text().splitlines()[-2:]] == [
        ["674.4", "12.5", "53.85", "<0.0001", "15", "-"],
        ["0.0", "-", "-", "0.0432", "3.3", "a"],
    ]
    assert "NaN" not in report.as_html()


def test_a_long_table_is_cut_and_says_so():
    report = Report("t", tables={"": pd.DataFrame({"x": np.arange(1000.0), "y": 0.5})})
    for view in (report.as_text(), report.as_html()):
        assert "1,000 rows" in view and "999" in view and " 500" not in view and ">500<" not in view


def test_text_holds_the_facts_and_notes():
    report = Report("Title", {"PSUs": "31"}, notes=["A note."])
    assert repr(report) == "Title\n=====\nPSUs: 31\n\nA note."
    assert "A note." in report

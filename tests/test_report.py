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
    design = se.SurveyDesign(schools, weights="pw", strata=SCRIPT).poststratify(SCRIPT, schools)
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
        ([0.5, 12.25], ["0.50000", "12.25000"]),
        ([6194.0000000001, 3914069.0], ["6,194", "3,914,069"]),
        ([1234567, 0], ["1,234,567", "0"]),
        ([-1266671.4, 73391.9], ["-1,266,671", "73,392"]),
        ([0.25, 2.3e-9, 0.0], ["0.2500", "2.300e-09", "0"]),
        ([np.nan, np.inf, 1.5], ["NaN", "inf", "1.5000"]),
        ([np.nan, np.nan], ["NaN", "NaN"]),
        ([1e20, 1.0], ["1e+20", "1"]),
    ],
)
def test_numbers_line_up_and_small_ones_never_read_as_zero(values, shown):
    assert cells(values) == shown


def test_a_long_table_is_cut_and_says_so():
    report = Report("t", tables={"": pd.DataFrame({"x": np.arange(1000.0), "y": 0.5})})
    for view in (report.as_text(), report.as_html()):
        assert "1,000 rows" in view and "999" in view and " 500" not in view and ">500<" not in view


def test_text_holds_the_facts_and_notes():
    report = Report("Title", {"PSUs": "31"}, notes=["A note."])
    assert repr(report) == "Title\n=====\nPSUs: 31\n\nA note."
    assert "A note." in report

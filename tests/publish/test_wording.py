"""A table says what it holds, in one format, whatever its labels and pandas' options are."""

import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest

import survey_ee as se
from survey_ee._escaping import latex_text, with_engine_advice

SCHOOLS = se.datasets.load_schools("stratified")
SCHOOLS["band"] = pd.cut(SCHOOLS["api00"], [0, 550, 700, 1000], labels=["low", "middle", "high"])
SCHOOLS["odd"] = SCHOOLS["stype"].map({"E": "$0 to $9", "M": "<25 & m^2_{~}\\", "H": "$≥α 5%"})  # noqa: RUF001
DESIGN = se.SurveyDesign(SCHOOLS, weights="pw", strata="stype")


def test_which_quantile():
    def text(result):
        return se.table(result).as_text()

    assert "Median of api00" in text(se.quantile("api00", DESIGN, q=0.5))
    upper = se.quantile("api00", DESIGN, q=0.9, by="stype")
    assert "0.9 quantile of api00" in text(upper) and "api00 at 0.9" in text(upper.contrasts())
    assert "Total of enroll" in text(se.total("enroll", DESIGN, by="stype"))


def test_which_reference_level():
    pytest.importorskip("matplotlib")
    fit, labels = se.mnlogit("stype ~ meals", design=DESIGN, reference="M").fit(), {("stype", "M"): "Middle"}
    for result in (fit.subgroups("meals", "awards"), fit.dose_response("meals", reference=50, at=[10, 90])):
        assert "Each level of stype is compared with Middle." in se.table(result, labels=labels).notes
        assert result.summary().facts["Reference level"] == "M"
        axes = result.plot(labels=labels).axes[0]
        assert "against Middle" in axes.get_xlabel() + axes.get_ylabel()
    assert "against M" in fit.plot_coefficients().axes[0].get_xlabel()


@pytest.mark.parametrize("names", [["enroll", "api00"], ["enroll", "rate"], ["rate", "meals"]])
@pytest.mark.parametrize("estimator", [se.mean, se.total])
def test_one_format_in_a_column(estimator, names):
    result = estimator(names, DESIGN.assign(rate=SCHOOLS["meals"] / 1000), by="stype")
    cells = [text for text in se.table(result).formatted.iloc[:, -1] if text]
    assert len({re.sub(r"\d", "0", re.sub(r"(?<![.\d])\d+(,\d{3})*", "0", text)) for text in cells}) == 1


@pytest.mark.parametrize("dtype", [int, float, "Int64", "category"])
def test_years_have_no_comma(dtype, tmp_path):
    table = se.table(pd.DataFrame({"year": pd.Series([2017, 2019]).astype(dtype), "n": [1500, 25000]}))
    assert table.formatted.to_numpy().tolist() == [["2017", "1,500"], ["2019", "25,000"]]
    openpyxl = pytest.importorskip("openpyxl")
    table.save(tmp_path / "years.xlsx")
    assert "," not in openpyxl.load_workbook(tmp_path / "years.xlsx").active["B2"].number_format


@pytest.mark.parametrize(
    "result",
    [
        lambda: se.crosstab("awards", "band", DESIGN).totals,
        lambda: se.proportion("band", DESIGN, by=["awards", "stype"]),
        lambda: se.mean("meals", DESIGN, by=["awards", "band"]),
        lambda: se.ordinal("band ~ awards", design=DESIGN).fit().predictive_margins("awards"),
        lambda: se.ordinal("band ~ awards", design=DESIGN).fit().predictive_margins("awards").contrasts(),
    ],
)
def test_unstack_keeps_the_order_of_levels(result):
    assert list(result().params.unstack().columns) == ["low", "middle", "high"]


def test_curves_and_predictions_keep_the_order_too():
    curves = se.survival("enroll", "one", DESIGN.assign(one=np.ones(200)), by="band", times=[300, 500])
    rows = se.ordinal("band ~ meals", design=DESIGN).fit().get_prediction({"meals": [10, 20]})
    assert list(curves.params.unstack().index) == list(rows.params.unstack()) == ["low", "middle", "high"]


def test_a_mean_year_has_no_comma():
    table = se.table_one(DESIGN.assign(born=1900 + SCHOOLS["meals"]), ["born"])
    assert table.formatted.iloc[-1, 0].startswith("1948.2")


def test_pandas_options_change_nothing():
    curve = se.glm("api00 ~ meals", design=DESIGN).fit().dose_response("meals", reference=50)
    results = [
        curve,
        se.quantile("meals", DESIGN, q=[0.25, 0.5], by="odd"),
        se.crosstab("odd", "band", DESIGN),
    ]
    table = se.table_one(DESIGN, ["meals", "odd"])

    def pages():
        return [
            table.as_latex(),
            table.as_html(),
            *map(repr, results),
            *(one._repr_html_() for one in results),
        ]

    options = {"styler.format.escape": "latex", "styler.render.max_rows": 2, "display.max_colwidth": 5}
    options |= {"display.precision": 1, "display.float_format": "{:.0f}".format, "display.max_columns": 2}
    options |= {"display.multi_sparse": False, "display.colheader_justify": "left", "display.max_rows": 2}
    expected = pages()
    for name, value in options.items():
        with pd.option_context(name, value):
            assert pages() == expected, name


def test_summaries_keep_labels_from_mathjax():
    fit = se.glm("api00 ~ odd", design=DESIGN).fit()
    for page in (fit, fit.summary(), fit.summary2(), fit.summary().tables[1]):
        assert page._repr_html_().startswith('<div class="tex2jax_ignore mathjax_ignore">')


@pytest.mark.parametrize(
    "label, advised",
    [
        ("Ήπειρος", True),
        ("Śląskie", True),
        ("Hà Nội", True),
        ("東京", True),
        ("Łódź", False),
        ("β ≥ 2", False),
    ],
)
def test_letters_that_stop_pdflatex_get_advice(label, advised):
    assert ("XeLaTeX" in se.table(pd.DataFrame({"n": [1]}, [label])).as_latex()) == advised


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs LaTeX")
def test_pdflatex_takes_summaries_and_every_letter_that_gets_no_advice(tmp_path):
    fit = se.glm("api00 ~ odd", design=DESIGN).fit()
    letters = [latex_text(chr(code)) for code in range(32, 0x2300)]
    parts = [fit.summary(title="5% ^").as_latex(), fit.summary2(title="5% ^").as_latex(), ""]
    parts += [text for text in letters if with_engine_advice(text) == text]
    preamble = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
    (tmp_path / "paper.tex").write_text("\n".join([preamble, *parts, r"\end{document}"]), "utf-8")
    done = subprocess.run(
        ["pdflatex", "-halt-on-error", "paper.tex"], cwd=tmp_path, capture_output=True, input=b""
    )
    assert done.returncode == 0, done.stdout[-800:]


@pytest.mark.parametrize("count, parts", [(62, 1), (63, 8)])
def test_a_table_too_wide_for_word_comes_in_parts(count, parts, tmp_path):
    docx = pytest.importorskip("docx")
    se.table(pd.DataFrame([np.arange(count)], ["row"])).save(tmp_path / "wide.docx")
    rows = [
        [cell.text for cell in one.rows[-1].cells] for one in docx.Document(tmp_path / "wide.docx").tables
    ]
    assert [row[0] for row in rows] == ["row"] * parts
    assert [text for row in rows for text in row[1:]] == list(map(str, range(count)))


def test_a_multinomial_fits_table_names_the_reference_level():
    incomplete = DESIGN.assign(z=lambda t: t.api00.where(t.snum % 5 > 0))
    for design in (DESIGN, incomplete.impute_multiple("z", predictors="meals", m=2, iterations=1, seed=1)):
        fit = se.mnlogit("stype ~ meals", design=design, reference="M").fit()
        assert "Each level of stype is compared with M." in se.table(fit, exponentiate=True).notes

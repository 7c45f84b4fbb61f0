"""Every format is read back by a reader that shares no code with its writer."""

import csv
import pickle
import shutil
import subprocess
import sys
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import survey_ee as se
from survey_ee._escaping import csv_cell, latex_text

LABELS = [
    "=1+1",
    "<b>x</b>",
    "50% & up",
    "a|b",
    "<=5",
    "Año ≥ 65 µg/m³ β",
    "$10 to $20",
    "[x]",
    "*a_b*",
    "#N/A",
]
LABELS += ["-9. Refused", "@home", "+1 a", 'say "a", b; =c', "\\input{x}", "a--b ~^"]
SUFFIXES = [".html", ".tex", ".md", ".csv", ".xlsx", ".docx"]


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(1)
    levels = pd.Categorical(LABELS * 8, LABELS)
    frame = pd.DataFrame({"=x": levels, "<i>": np.repeat(["=A1", "<u>&"], 64), "y": rng.normal(-3, 1, 128)})
    design = se.SurveyDesign(frame)
    return se.table_one(design, ["=x", "y"], by="<i>", pvalues=False, title="=T<b>%", notes="=N<b>%")


def saved(table, folder, suffix):
    table.save(path := folder / f"table{suffix}")
    return path


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.texts = set(), []
        self.feed(text)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)

    def handle_data(self, data):
        self.texts.append(data)


def test_html_keeps_labels_as_text(table, tmp_path):
    for text in (saved(table, tmp_path, ".html").read_text("utf-8"), table._repr_html_()):
        page = Page(text)
        assert {*LABELS, "=A1", "<u>&", "<i>", "=T<b>%", "=N<b>%"} <= set(page.texts)
        assert not page.tags & {"b", "i", "u"}


def test_markdown_escapes_its_own_marks(table):
    lines = table.as_markdown().splitlines()
    rows = [line for line in lines if line.startswith("|")]
    assert {row.replace("\\|", "").count("|") for row in rows} == {5}
    for label in (r"a\|b", "&lt;b&gt;x&lt;/b&gt;", r"\*a\_b\*", r"\$10 to \$20", r"\[x\]"):
        assert any(row.startswith(f"| &emsp;{label} |") for row in rows)
    assert lines[-1] == r"\=N&lt;b&gt;%"


def test_csv_has_no_cell_that_a_spreadsheet_would_run(table, tmp_path):
    with saved(table, tmp_path, ".csv").open(encoding="utf-8-sig", newline="") as file:
        rows = list(csv.reader(file))
    assert {len(row) for row in rows} == {4}
    assert not [cell for row in rows for cell in row if cell.startswith(("=", "+", "-", "@"))]
    assert [row[0].removeprefix("'") for row in rows[3 : 3 + len(LABELS)]] == LABELS
    assert rows[3 + len(LABELS)][1].startswith("\N{MINUS SIGN}3.")


@pytest.mark.parametrize(
    ("text", "safe"),
    [("-1.5", "-1.5"), ("+2e-3", "+2e-3"), ("a=b", "a=b"), ("-1+1", "'-1+1"), ("\t=1", "'\t=1")],
)
def test_csv_cell_leaves_numbers_and_plain_text_alone(text, safe):
    assert csv_cell(text) == safe


def test_a_workbook_has_text_and_the_unrounded_numbers(table, tmp_path):
    book = pytest.importorskip("openpyxl").load_workbook(saved(table, tmp_path, ".xlsx"))
    for sheet in book:
        cells = [cell for row in sheet.iter_rows() for cell in row if cell.value is not None]
        assert {cell.data_type for cell in cells} <= {"s", "n"}
        assert {*LABELS, "=A1"} <= {cell.value for cell in cells}
    numbers = pd.read_excel(tmp_path / "table.xlsx", sheet_name="Numbers")
    np.testing.assert_allclose(numbers[table.frame.columns], table.frame, rtol=1e-14)


def test_word_has_the_same_cells(table, tmp_path):
    document = pytest.importorskip("docx").Document(saved(table, tmp_path, ".docx"))
    rows = [
        [cell.text.replace("\N{MINUS SIGN}", "-") for cell in row.cells] for row in document.tables[0].rows
    ]
    assert rows[:2] == [["", "", "<i>", "<i>"], ["Characteristic", "Overall", "<u>&", "=A1"]]
    assert rows[2:] == table.formatted.reset_index().to_numpy().tolist()
    assert [document.paragraphs[k].text for k in (0, -1)] == ["=T<b>%", "=N<b>%"]


@pytest.mark.parametrize(
    ("text", "source"),
    [
        ("50% & up", r"50\% \& up"),
        ("<=5|", r"\textless{}=5\textbar{}"),
        ("\\input{x}", r"\textbackslash{}input\{x\}"),
        ("[x] a--b", "{[}x] a-{}-b"),
        ("é ≥ λ Χ² ₂", r"é $\geq$ $\lambda$ X\textsuperscript{2} \textsubscript{2}"),
    ],
)
def test_latex_escapes(text, source):
    assert latex_text(text) == source


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs LaTeX")
def test_latex_compiles_on_one_page_and_on_several(table, tmp_path):
    long = se.table(pd.DataFrame({"x": np.arange(64.0)}, LABELS * 4), title="100%")
    preamble = r"\documentclass{article}\usepackage{booktabs,longtable}\begin{document}"
    source = "\n".join([preamble, table.as_latex(), long.as_latex(), r"\end{document}"])
    (tmp_path / "paper.tex").write_text(source, "utf-8")
    done = subprocess.run(
        ["pdflatex", "-halt-on-error", "paper.tex"], cwd=tmp_path, capture_output=True, input=b""
    )
    assert done.returncode == 0, done.stdout[-800:]


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.text(st.characters(), max_size=12))
def test_any_text_can_be_saved(tmp_path_factory, text):
    pytest.importorskip("docx"), pytest.importorskip("openpyxl")
    frame = pd.DataFrame(
        [[text]], pd.Index([text], dtype=object), pd.Index([text], dtype=object), dtype=object
    )
    table, folder = se.table(frame, title=text, notes=[text + "\x00\n"]), tmp_path_factory.mktemp("any")
    assert all(saved(table, folder, suffix).stat().st_size for suffix in SUFFIXES)


def test_without_the_extra_a_table_shows_and_says_what_to_install(table, tmp_path, monkeypatch):
    for module in ("openpyxl", "docx"):
        monkeypatch.setitem(sys.modules, module, None)
    assert "<=5" in repr(table) and "&lt;=5" in table._repr_html_()
    for suffix in (".html", ".md", ".csv", ".tex"):
        assert saved(table, tmp_path, suffix).exists()
    for suffix, package in ((".xlsx", "openpyxl"), (".docx", "python-docx")):
        with pytest.raises(ImportError, match=rf"pip install {package}.*survey_ee\[tables\]"):
            saved(table, tmp_path, suffix)
        assert not (tmp_path / f"table{suffix}").exists()


@pytest.mark.parametrize("path", ["table.pdf", "table", 3])
def test_an_unknown_format_lists_the_known_ones(table, path):
    with pytest.raises(se.SurveyError, match=r"\.html, \.tex"):
        table.save(path)


def test_a_table_survives_pickle_and_its_notes_can_be_changed(table):
    copy = pickle.loads(pickle.dumps(table))
    assert str(copy) == str(table)
    copy.notes, copy.title = ["Only this."], "New"
    assert str(copy).startswith("New\n") and str(copy).endswith("-\nOnly this.")


def test_a_screen_gets_the_first_rows_and_a_file_all():
    table = se.table(pd.DataFrame({"x": np.arange(500)}))
    assert "300 more rows" in repr(table) and "499" not in table._repr_html_() and "499" in table.as_html()

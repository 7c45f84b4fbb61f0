"""The README and the manual are run, so that they cannot drift from the code.

A page's Python blocks share one namespace. A block that should warn says so in a comment,
``# warns: part of the message``. A ``text output`` block holds what the block before it prints.
"""

import inspect
import re
import runpy
import warnings
from pathlib import Path
from types import SimpleNamespace

import pytest
from matplotlib import pyplot

import survey_ee as se
from survey_ee.models.statsmodels_compat import refused

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]
FENCE = re.compile(r"^```([^\n]*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
OPTIONAL = {"dask", "distributed", "marginaleffects", "polars", "stargazer"}

each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def read(page):
    return page.read_text(encoding="utf-8")


def run(code, where, namespace):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for category in (DeprecationWarning, PendingDeprecationWarning, ResourceWarning):
            warnings.simplefilter("ignore", category)  # Python does not show them to users
        try:
            exec(compile(code, where, "exec"), namespace)
        except ModuleNotFoundError as error:
            if error.name.split(".")[0] not in OPTIONAL:
                raise
            pytest.skip(f"{where} needs {error.name}")
        finally:
            pyplot.close("all")
    messages, expected = [str(one.message) for one in caught], re.findall(r"# warns: (.*)", code)
    assert not [message for message in messages if not any(part in message for part in expected)]
    assert not [part for part in expected if not any(part in message for message in messages)]


@each_page
def test_examples_run(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    text, namespace, printed = read(page), {"__name__": "__main__"}, None
    for block in FENCE.finditer(text):
        if block[1] == "python":
            padding = "\n" * text.count("\n", 0, block.start(2))  # tracebacks then give the page's lines
            run(padding + block[2], str(page), namespace)
            printed = capsys.readouterr().out
        elif block[1] == "text output":
            assert printed.split() == block[2].split()


def anchors(page):
    headings = re.findall(r"^#+ (.*)", FENCE.sub("", read(page)), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@each_page
def test_relative_links_resolve(page):
    prose = re.sub(r"`[^`\n]*`", "", FENCE.sub("", read(page)))
    for link in re.findall(r"\]\((?!https?:)([^)\s]+)\)", prose):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), link


def test_the_readme_lists_every_page_and_notebook():
    files = [*(ROOT / "docs").glob("*.md"), *(ROOT / "notebooks").glob("*.ipynb")]
    files.remove(ROOT / "docs" / "index.md")  # on the site, it is the README
    readme = read(ROOT / "README.md")
    assert not [file.name for file in files if f"({file.parent.name}/{file.name})" not in readme]


def test_the_manual_stays_short():
    """Edge cases belong in docstrings, formulas in Methods, and simulations in Validation."""
    uncounted = {"CHANGELOG.md", "methods.md", "validation.md"}
    words = {page.name: len(read(page).split()) for page in PAGES if page.name not in uncounted}
    assert sum(words.values()) < 25_000, words


def test_ci_runs_the_readmes_test_command():
    command = next(line for line in read(ROOT / "README.md").splitlines() if "/pytest" in line)
    assert command in read(ROOT / ".ci" / "run")


def formulas(page):
    """A page's mathematics, and its other prose. As on a code host, "$5 or $10" is prose."""
    prose = re.sub(r"`[^`\n]*`", "", FENCE.sub("", read(page)))
    math = re.compile(r"\$\$[^$]+\$\$|(?<![\\\d])\$[^$\s](?:[^$\n]*[^$\s])?\$(?!\d)")
    return math.findall(prose), math.sub("", prose)


@each_page
def test_formulas_survive_a_code_hosts_markdown(page):
    found, prose = formulas(page)
    assert not [one for one in found if re.search(r"[*|]|[})\]']_|\\[^a-zA-Z]", one)]
    assert not re.findall(r".*(?<!\\)\$(?!\d).*", prose)  # a formula that is not closed on its line


@pytest.fixture(scope="module")
def reference():
    return SimpleNamespace(**runpy.run_path(str(ROOT / "docs" / "_site" / "site_reference.py")))


def test_the_reference_has_a_page_for_everything_public(reference):
    titles = {reference.title_of(path) for path in reference.public()}
    assert set(se.__all__) - titles == {"datasets", "surveys"}
    for module in ("datasets", "surveys"):
        assert {f"{module}.{name}" for name in getattr(se, module).__all__} <= titles
    assert len({reference.page_name(path).lower() for path in reference.public()}) == len(titles)


def test_the_reference_gives_our_members_once_and_not_statsmodels(reference):
    homes = reference.homes()
    glm = homes["survey_ee.SurveyGLMResults"]
    assert glm["deviance"] == "survey_ee.SurveyGLMResults"
    assert glm["odds_ratios"] == "survey_ee.ModelResults"
    assert not {"llf", "resid_pearson"} & set(glm)
    assert homes["survey_ee.ReplicateDesign"]["calibrate"] == "survey_ee.SurveyDesign"
    assert "automethod:: calibrate" in reference.page("survey_ee.SurveyDesign")
    assert "automethod:: calibrate" not in reference.page("survey_ee.ReplicateDesign")


def test_everything_in_the_reference_has_a_docstring(reference):
    lacking = [path for path, value in reference.public().items() if not value.__doc__]
    for path, members in reference.homes().items():
        cls = reference.public()[path]
        lacking += [f"{path}.{name}" for name in members if not inspect.getdoc(getattr(cls, name))]
    assert not lacking


def test_the_api_page_names_what_is_inherited_from_statsmodels_or_refused():
    named = set(re.findall(r"\w+", " ".join(re.findall(r"`([^`\n]+)`", read(ROOT / "docs" / "api.md")))))
    classed = {*refused.MODEL_INHERITED, *refused.RESULTS_INHERITED}
    classed |= {*refused.MODEL_REFUSED, *refused.GEE_RESULTS_REFUSED}
    assert classed - named == set()


def test_the_files_and_classes_in_the_contributors_guide_exist():
    folders = [ROOT / "survey_ee", ROOT / "tests", ROOT / "docs"]
    files = folders + [path for folder in folders for path in folder.rglob("*")]
    quoted = set(re.findall(r"`([\w/.]+)`", read(ROOT / "docs" / "contributing.md")))
    paths = {"/" + name.rstrip("/") for name in quoted if name.endswith((".py", "/"))}
    classes = {name for name in quoted if re.fullmatch(r"([A-Z][a-z]+)+", name)}
    source = "".join(map(read, folders[0].rglob("*.py")))
    assert len(paths) > 30 and len(classes) > 10
    assert not [name for name in paths if not any(path.as_posix().endswith(name) for path in files)]
    assert not classes - set(re.findall(r"^class (\w+)", source, re.MULTILINE))

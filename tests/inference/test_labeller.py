import numpy as np
import pandas as pd
import pytest
from matplotlib.text import Text

import survey_ee as se
from survey_ee._text import interval_text, level_text, percent_text
from survey_ee.inference.labeller import Labeller, term_rows
from tests.pooling.test_members import RESULTS, multiple


@pytest.fixture(scope="module")
def design():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"y": rng.normal(size=90), "x": rng.uniform(1, 2, 90), "a b": rng.normal(size=90)})
    frame["sleep"], frame["sex"] = ["<=5", "7-8", "9]: ["] * 30, [1.0, 2.0] * 45
    return se.SurveyDesign(frame)


def names(design, right, labels=None, **arguments):
    coding = se.glm(f"y ~ {right}", design=design, **arguments).fit()._spec.coding
    rows = term_rows(coding, Labeller(labels))
    assert sorted(row.position for row in rows if row.position is not None) == list(range(len(coding.names)))
    return [row.name + " (reference)" * (row.position is None) for row in rows if row.heading != "Intercept"]


@pytest.mark.parametrize(
    ("right", "expected"),
    [
        ("C(sleep, Treatment('7-8'))", ["sleep: 7-8 (reference)", "sleep: 9]: [", "sleep: <=5"]),
        ("x + C(sex)", ["X", "sex: Men (reference)", "sex: 2"]),
        ("0 + C(sex)", ["sex: Men", "sex: 2"]),
        ("C(sex, Sum)", ["sex: S.1.0"]),
        ("C(sex):x", ["sex \xd7 X: Men", "sex \xd7 X: 2"]),
        ("np.log(x) + I(Q('a b') ** 2) + I(x / 10)", ["log(X)", "(a b)²", "X / 10"]),
        ("I(x > 1.5)", ["X > 1.5: No (reference)", "X > 1.5: Yes"]),
        ("bs(x, df=3)", [f"X (spline): Basis {k}" for k in (1, 2, 3)]),
    ],
)
def test_terms_read_as_words(design, right, expected):
    assert names(design, right, {"x": "X", ("sex", 1): "Men"}) == expected


def test_a_term_or_a_coefficient_can_be_labelled_by_its_own_name(design):
    labels = {"I(x / 10)": "Per 10", "sex:x": "Both", "C(sex)[T.2.0]": "Women"}
    assert names(design, "I(x / 10) + C(sex)", labels) == ["Per 10", "sex: 1 (reference)", "sex: Women"]
    assert names(design, "C(sex):x", labels)[0] == "Both: 1"


def test_a_dropped_column_joins_the_reference(design):
    got = names(design, "sleep", drop_cols=["sleep[T.<=5]"])
    assert got == ["sleep: 7-8 (reference)", "sleep: 9]: [", "sleep: <=5 (reference)"]


@pytest.mark.parametrize(
    ("values", "text"),
    [
        ((1.2512, 1.056, 1.481), "1.25 (1.06, 1.48)"),
        ((1.0031, 1.0012, 1.0049), "1.003 (1.001, 1.005)"),
        ((-0.001, -0.5, 0.5), "0.00 (-0.50, 0.50)"),
        ((3687178.2, 3.4e6, 3.9e6), "3,687,178 (3,400,000 to 3,900,000)"),
        ((2.0, 0.01, 400.0), "2.00 (0.01, 400.00)"),
        ((2e-12, 1e-12, 3e-12), "2.00e-12 (1.00e-12, 3.00e-12)"),
        ((2.5, 2.5 - 1e-15, 2.5 + 1e-15), "2.50 (2.50, 2.50)"),
        ((0.5, np.nan, np.nan), "0.50 (n/a)"),
    ],
)
def test_an_interval_has_the_digits_that_it_needs(values, text):
    assert interval_text(*values) == text


def test_levels_and_extreme_percentages():
    assert list(map(level_text, [1.0, np.float32(0.1), 0.1 + 0.2, np.True_, 20092010.0])) == [
        "1",
        "0.1",
        "0.3",
        "Yes",
        "20092010",
    ]
    assert [percent_text(value, 1) for value in (0, 0.01, 99.99, 100)] == ["0.0", "<0.1", ">99.9", "100.0"]


@pytest.mark.parametrize(
    "name",
    [
        "mean",
        "lorenz",
        "glm",
        "margins",
        "effects",
        "dose_response",
        "subgroups",
        "survival",
        "cumulative_incidence",
        "adjusted_survival",
    ],
)
def test_every_plot_takes_the_labels_of_the_data(name):
    labels = {"x": "Exposure", "sex": "Sex at birth", "time": "Years", "y": "Outcome", "grade": "Stage"}
    frame = multiple().completed(0).data.copy()
    frame.attrs["labels"] = labels
    plain, labelled = (
        RESULTS[name](one) for one in (multiple().completed(0), se.SurveyDesign(frame, weights="w", psu="id"))
    )
    method = "plot" if hasattr(plain, "plot") else "plot_coefficients"

    def texts(result, **options):
        return [text.get_text() for text in getattr(result, method)(**options).findobj(Text)]

    assert texts(labelled) == texts(plain, labels=labels) != texts(plain)

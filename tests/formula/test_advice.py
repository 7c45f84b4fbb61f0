"""Terms that Python would read otherwise than their writer, and their neighbours that are sound."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import survey_ee as se

ROW = np.arange(120)
FRAME = pd.DataFrame(
    {"y": np.sin(ROW), "k": ROW % 5, "a": ROW % 2, "b": ROW // 60, "text": (20 + ROW % 15).astype(str)}
)
RANDOM = np.random.default_rng(0)
BITS = pd.DataFrame(RANDOM.integers(0, [2, 2, 8, 9], (60, 4)), columns=["a", "b", "k", "y"]).assign(w=2.0)
DESIGN = se.SurveyDesign(BITS, weights="w")
MASK = 4


def model(term, **columns):
    return se.glm(f"y ~ {term}", design=se.SurveyDesign(FRAME.assign(**columns)))


@pytest.mark.parametrize("term", ["k > 1 & k < 4", "k == 1 | k == 2", "k == 1 | 2", "k > 2 & a", "a & k > 2"])
def test_comparisons_joined_without_brackets_are_refused(term):
    with pytest.raises(se.SurveyError, match="Put each comparison in brackets"):
        model(f"I({term})")


@pytest.mark.parametrize(
    ("term", "meaning"),
    [
        ("(k > 1) & a == 1", "k > 1 and a == 1"),
        ("a & b == True", "a == 1 and b == 1"),
        ("a | b > 0", "a + b > 0"),
        ("k & MASK > 0", "k >= 4"),
    ],
)
def test_a_term_with_one_reading_is_fitted(term, meaning):
    assert_allclose(se.glm(f"y ~ I({term})", design=DESIGN).exog[:, 1], BITS.eval(meaning))


@pytest.mark.parametrize(
    "term", ["a & b == 0", "a & k == 1", "k & a == 1", "a == 1 & b", "(k > 1) & 3 < y", "a & MASK < y"]
)
def test_a_term_with_two_readings_is_refused(term):
    with pytest.raises(se.SurveyError, match="in brackets"):
        se.glm(f"y ~ I({term})", design=DESIGN)


def test_a_random_effect_is_refused():
    with pytest.raises(se.SurveyError, match="no random effects"):
        model("a + (1 | k)")


@pytest.mark.parametrize(
    "term",
    [
        "(k > 1) & (k < 4)",
        "k & 2 > 0",
        "(a & b) == 1",
        "a == (a | b)",
        "a & ~b",
        "~a & b",
        "(k > 1) & ~a",
        "a ^ b",
    ],
)
def test_sound_logic_is_what_pandas_makes_of_it(term):
    assert_array_equal(model(f"I({term})").exog[:, 1], eval(term, dict(FRAME.items())))


@pytest.mark.parametrize("term", ["~a & ~b", "~a | b", "a & ~k", "k ^ 1", "a ^ 2"])
def test_bits_that_are_no_truths_are_refused(term):
    with pytest.raises(se.SurveyError, match=r"flips bits|not a power"):
        model(f"I({term})")


@pytest.mark.parametrize("term", ["I(text * 2)", "I(text + text)", "text.replace('20', np.nan)", "labelled"])
def test_numbers_that_became_a_factor_get_a_warning(term):
    labelled = pd.Categorical((20 + FRAME["k"] + ROW % 15).astype(object).mask(ROW < 9, "-9. Refused"))
    with pytest.warns(se.SurveyWarning, match="holds numbers as text"):
        model(term, labelled=labelled)


@pytest.mark.parametrize("term", ["state", "C(text)", "text.astype('category')", "text.str[:2]", "category"])
def test_codes_get_none(term):
    state = [f"{code:02}" for code in ROW % 15]
    assert model(term, state=state, category=FRAME["text"].astype("category")).exog.shape[1] == 15


def test_expand_shows_identifiers_of_another_type():
    with pytest.raises(se.SurveyError, match="one type and spelling"):
        se.SurveyDesign(FRAME.assign(id=ROW)).expand(pd.DataFrame({"id": ROW.astype(str)}), on="id")

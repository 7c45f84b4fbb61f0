"""The columns that an argument names, as against labels, functions and variables spelt like them."""

import pytest

from survey_ee.formula.syntax import column_in
from survey_ee.formula.used_columns import columns_in_text, columns_named, main_variable

COLUMNS = ["age", "my age", "log", "x", "it's", "आयु", 2020]


@pytest.mark.parametrize(
    ("argument", "expected"),
    [
        ("my age", ["my age"]),
        ("np.log(age) + frame.x", ["age"]),
        ("x == 'age' and x > @age", ["x"]),
        ("`it's` > 1 and `my age` > x", ["my age", "x", "it's"]),
        ("I(Q('my age') + x * Q('log'))", ["my age", "log", "x"]),
        (r"x == 'it\'s' and age > 0 and x != 'log'", ["age", "x"]),
        (r'x == "a \"log\" b" and age > 0', ["age", "x"]),
        (r"x == 'a\\' and age > 0 and x != 'log'", ["age", "x"]),
        (r"Q('it\'s') + age + Q('log')", ["age", "log", "it's"]),
        ("आयु > 18", ["आयु"]),
        ([{"age": "x"}, ("log",), 3], ["age", "log"]),
    ],
)
def test_an_argument_names_only_the_columns_that_it_reads(argument, expected):
    assert columns_named(argument, COLUMNS) == expected


def test_any_whole_word_is_a_mention():
    assert columns_in_text("ages == 'x' or t.log > 2020", COLUMNS) == ["log", "x", 2020]


def test_a_factor_s_settings_are_not_its_variable():
    codes = ["rcs(x, knots)", "x.fillna(z)", "C(Q('my age'))", "I(x + z)"]
    assert [main_variable(code) for code in codes] == ["x", "x", "my age", "I(x + z)"]


def test_the_column_inside_c_and_q():
    assert [column_in(code) for code in ("x", "C(x, Sum)", "C(Q('my age'))")] == ["x", "x", "my age"]
    assert [column_in(code) for code in ("C(x > 1)", "I(x)", "Q('a') + Q('b')", "my age")] == [None] * 4

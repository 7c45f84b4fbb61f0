"""Generated expressions give, in every dtype, the column that the rule gives when worked row by row.

An expression here is its text and a function from a row to the set of values that it may have. None is a
missing value, and an unknown comparison may be both true and false.
"""

import io
import operator
import warnings
from functools import cache
from itertools import product

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from survey_ee.formula.factors import Factor

GRID = product([None, 0, 2, 100], [None, -1.5, 2.0], [None, "a", "b"], [None, False, True])
ROWS = [
    {"k": k, "x": x, "g": g, "flag": flag, "age": 100 - number // 2}
    for number, (k, x, g, flag) in enumerate(GRID)
]
EITHER = {False, True}


@cache
def frames():
    plain = pd.DataFrame(ROWS).set_axis(np.random.default_rng(0).permutation(len(ROWS)))
    nullable = {"k": "Int8", "x": "Float32", "g": "string", "flag": "boolean", "age": "UInt8"}
    arrow = {"k": "int8", "x": "float32", "g": "large_string", "flag": "bool", "age": "int8"}
    arrow = {
        name: pd.ArrowDtype(pytest.importorskip("pyarrow").type_for_alias(t)) for name, t in arrow.items()
    }
    file = io.BytesIO()
    plain.drop(columns="flag").astype({"age": "int8", "x": "float32", "g": "category"}).to_stata(file)
    stata = pd.read_stata(io.BytesIO(file.getvalue()), index_col="index").assign(flag=plain["flag"])
    assert stata["age"].dtype == np.int8
    return {"NumPy": plain, "nullable": plain.astype(nullable), "Arrow": plain.astype(arrow), "Stata": stata}


def step(text, function, *parts):
    """``function`` gives a value, or a set of them, for each combination of its parts' possible values."""

    def possible(row):
        results = [function(*values) for values in product(*(part[1](row) for part in parts))]
        return set().union(*(result if isinstance(result, set) else {result} for result in results))

    return text.format(*(part[0] for part in parts)), possible


def strict(function, otherwise=None):
    return lambda *values: otherwise if None in values else function(*values)


def column(name):
    return name, lambda row: {row[name]}


def choose(condition, a, b):
    return {a, b} if condition is None else a if condition else b


def of_truths(function):
    return lambda *given: {
        function(*each) for each in product(*(EITHER if v is None else {v} for v in given))
    }


ARITHMETIC = [
    ("({} + {})", strict(operator.add)),
    ("({} - {})", strict(operator.sub)),
    ("({} * {})", strict(operator.mul)),
    ("np.maximum({}, {})", strict(max)),
    ("np.fmin({}, {})", lambda a, b: min({a, b} - {None}, default=None)),
    ("{}.fillna({})", lambda a, b: b if a is None else a),
    ("{}.add({}, fill_value=0)", lambda a, b: None if a is b is None else (a or 0) + (b or 0)),
]
OF_ONE = [
    ("({} ** 2)", strict(lambda a: a * a)),
    ("(-{})", strict(operator.neg)),
    ("{}.replace(2, np.nan)", lambda a: None if a == 2 else a),
    ("{}.clip(0, 50)", strict(lambda a: min(max(a, 0), 50))),
    ("{}.astype(float)", lambda a: a),
]
CHOICES = [
    ("pd.Series(np.where({}, {}, {}), k.index)", choose),
    ("pd.Series(np.select([{}], [{}], {}), k.index)", choose),
    ("{1}.where({0}, {2})", choose),
    ("{2}.mask({0}, {1})", choose),
]
TESTS = [
    ("({} > 1)", strict(lambda a: a > 1, EITHER)),
    ("({} != 2)", strict(lambda a: a != 2, EITHER)),
    ("{}.isin([0, 2])", strict(lambda a: a in (0, 2), EITHER)),
    ("{}.between(0, 2)", strict(lambda a: 0 <= a <= 2, EITHER)),
    ("np.less({}, 2)", strict(lambda a: a < 2, EITHER)),
    ("{}.isna()", lambda a: a is None),
]
OF_TEXT = [
    ("(g == 'a')", strict(lambda g: g == "a", EITHER)),
    ("(g != 'b')", strict(lambda g: g != "b", EITHER)),
    ("g.str.startswith('b')", strict(lambda g: g == "b", EITHER)),
    ("g.notna()", lambda g: g is not None),
]
OF_FLAG = [
    ("flag", strict(bool)),
    ("flag.fillna(False)", bool),
    ("(flag == True)", strict(bool, EITHER)),
]


def steps(table, *parts):
    return st.builds(lambda chosen, *given: step(*chosen, *given), st.sampled_from(table), *parts)


@cache
def numbers(depth):
    leaves = st.sampled_from(["k", "x", "age"]).map(column)
    if not depth:
        return leaves
    number, truth = numbers(depth - 1), truths(depth - 1)
    counted = steps([("(1 * {})", strict(int)), ("{}.astype(int)", strict(int))], truth)
    return (
        leaves
        | steps(ARITHMETIC, number, number)
        | steps(OF_ONE, number)
        | steps(CHOICES, truth, number, number)
        | counted
    )


@cache
def truths(depth):
    leaves = steps(OF_TEXT, st.just(column("g"))) | steps(OF_FLAG, st.just(column("flag")))
    leaves |= steps(TESTS, numbers(max(depth - 1, 0)))
    if not depth:
        return leaves
    number, truth = numbers(depth - 1), truths(depth - 1)
    logic = [
        ("({} & {})", of_truths(operator.and_)),
        ("({} | {})", of_truths(operator.or_)),
        ("({} ^ {})", of_truths(operator.xor)),
    ]
    compared = steps([("({} <= {})", strict(operator.le, EITHER))], number, number)
    return leaves | steps(logic, truth, truth) | steps([("(~{})", strict(operator.not_))], truth) | compared


def by_hand(possible):
    return np.array(
        [next(iter(values)) if len(values) == 1 else None for values in map(possible, ROWS)], float
    )


@settings(max_examples=60, deadline=None, derandomize=True, phases=[Phase.generate])
@given(numbers(3) | truths(3))
def test_an_expression_is_the_column_worked_out_by_hand(expression):
    text, possible = expression
    for name, frame in frames().items():
        factor = Factor(f"I({text})", {})
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FutureWarning)  # pandas 2 on downcasting
            values = factor.evaluate(frame)
        levels = None if values.levels is None else np.append(values.levels.to_numpy(float), np.nan)
        got = values.data[:, 0] if levels is None else levels[values.data]
        assert_allclose(got, by_hand(possible), rtol=1e-5, err_msg=f"{text} in {name} dtypes")
        assert factor.by_row, text

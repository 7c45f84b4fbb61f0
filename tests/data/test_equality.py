"""Each test of equality forgives what it is meant to, and nothing else."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from survey_ee.data.equality import is_same, same_results, same_values


@pytest.mark.parametrize("dtype", [int, float, "Int64"])
def test_long_identifiers_must_be_equal(dtype):
    ids = pd.Series([2015000000001, 2015000000002], dtype=dtype)
    assert same_values(ids, pd.Series([2015000000001, 2015000000003])).tolist() == [True, False]


def test_storage_does_not_make_columns_differ():
    values = pd.Series([0.1, 123456789.0, np.nan])
    assert same_values(values, values.astype("float32")).all()
    assert same_values(values, values.astype("Float32")).all()
    text = pd.Series(["a", None, "b"], dtype=object)
    assert same_values(text, text.astype("string")).all() and same_values(text, text.astype("category")).all()


def test_results_forgive_rounding_in_floats_and_the_kind_of_missing_value():
    numbers = np.array([1.0, np.nan, np.inf])
    assert same_results(numbers, numbers + 1e-12).all()
    assert same_results(numbers, numbers + 1e-12, rtol=0.0).tolist() == [False, True, True]
    assert same_results(np.array(["a", None, "b"]), np.array(["a", pd.NA, None])).tolist() == [
        True,
        True,
        False,
    ]


def test_objects_are_the_same_only_by_the_parts_that_the_caller_names():
    def nested(size):
        return {"parts": [SimpleNamespace(size=np.array([size]))]}

    def attributes(part):
        return getattr(part, "__dict__", part)

    assert is_same({"a": [np.arange(2)]}, {"a": [np.arange(2)]})
    assert not is_same({"a": 1}, {"a": 1, "b": 1})
    assert not is_same(nested(1), nested(1))
    assert is_same(nested(1), nested(1), attributes)
    assert not is_same(nested(1), nested(2), attributes)

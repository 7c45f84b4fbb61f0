"""A coding says what its columns stand for, and codes other tables in the same way."""

import numpy as np
import patsy
import pytest
from numpy.testing import assert_allclose

from survey_ee.formula.formulas import Evaluated, make_factors, parse_right
from tests.design.samples import sample


def evaluated(right, frame):
    terms = parse_right(right, "formula")
    return Evaluated.on(frame, terms, make_factors(terms, frame.columns, {}))


@pytest.mark.parametrize(
    "right", ["region * kind * x", "0 + region:kind", "C(region, Treatment('west')) / x"]
)
def test_a_column_is_the_product_of_its_parts(right):
    frame = sample()
    theirs = patsy.dmatrix(right, frame, return_type="dataframe")
    for column in evaluated(right, frame).coding().columns:
        product = np.ones(len(frame))
        for part in column.parts:
            values = frame[part.variables[0]]
            product = product * (values if part.level is None else values == part.level)
        assert_allclose(theirs[column.name], product)
        assert column.name == (":".join(part.factor + part.suffix for part in column.parts) or "Intercept")


def test_references_and_variables():
    coding = evaluated("C(region, Treatment('west')) + C(psu, Sum) + kind + np.log(x / w)", sample()).coding()
    region = "C(region, Treatment('west'))"
    assert coding.references() == {region: "west", "kind": "a"}
    assert coding.term_variables["np.log(x / w)"] == ("x", "w")
    assert [coding.factors[code].factor.bare for code in ("kind", "np.log(x / w)")] == [True, False]

"""A response that is a function of an imputed variable, and responses held as categories."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal

import survey_ee as se
from survey_ee.design.chain import informed_by_one_psu
from survey_ee.formula.formulas import Evaluated, make_factors
from survey_ee.models.rows.response import ImputedResponse
from tests.design.samples import assert_same, clustered, sample

BINOMIAL = sm.families.Binomial()


@pytest.mark.filterwarnings("ignore:.*lack a class", "ignore:The modelled event")
@pytest.mark.parametrize(
    "response, column, family",
    [("np.log(y)", "log(y)", None), ("I(y > 9)", "(y <= 9) + 0 * y", BINOMIAL), ('Q("y")', "y", None)],
)
def test_bias_adjustment_keeps_the_responses_that_have_no_class(response, column, family):
    frame = sample().eval(f"z = {column}", engine="python")
    frame["kind"] = frame["kind"].mask(frame["y"].notna() & (frame["id"] % 5 == 0))

    def fit(variable, left):
        design = clustered(frame).impute(variable, method="hotdeck", classes="kind", seed=1)
        return se.glm(f"{left} ~ region", design=design, family=family, bias_adjust=True).fit()

    assert_same(fit("y", response), fit("z", "z"))


def test_each_level_is_followed_through_donors_outside_the_model():
    frame = sample().assign(level=lambda t: t.y // 4)
    file = clustered(frame).impute("level", method="hotdeck", seed=1)._file
    rows, terms = np.flatnonzero(file.frame["level"] > 0), [("level",)]
    response = Evaluated.on(file.frame.iloc[rows], terms, make_factors(terms, frame.columns, {}))
    codes, levels = pd.factorize(file.frame["level"].iloc[rows], sort=True)
    outcomes = ImputedResponse.find(response, file, rows, False).follow_levels(response, codes, levels)
    respondents = frame.dropna(subset="level")
    shares = respondents.groupby("level")["w"].sum() / respondents["w"].sum()
    assert_allclose([outcome.coef[0, 0] for outcome in outcomes], shares[levels])


@pytest.mark.parametrize(
    "values, advice",
    [
        (
            lambda t: (1 * t.responded).astype("category"),
            r"categories: convert it with \.astype\(float\) to model 1",
        ),
        (lambda t: t.responded, r"\.astype\(float\) to model True"),
        (lambda t: t.kind, r"I\(1.0 \* \(z == 'b'\)\)"),
    ],
)
def test_the_warning_says_how_to_model_the_other_level(values, advice):
    with pytest.warns(se.SurveyWarning, match=advice):
        se.glm("z ~ x", design=clustered().assign(z=values), family=BINOMIAL)


def test_a_group_imputed_from_one_psu_is_found():
    frame = sample()
    first_psu = (frame["id"] < 10) | (frame["region"] != "north")
    file = (
        clustered(frame.assign(y=frame["y"].where(first_psu)))
        .impute("y", method="mean", classes="region")
        ._file
    )
    imputed = file.imputed["y"]
    chain = file.chain.following([imputed.follow(0, imputed.completed.to_numpy(), "y")])
    for column, expected in (("region", [True, False, False]), ("kind", [False, False])):
        groups = pd.factorize(frame[column], sort=True)[0]
        assert_array_equal(informed_by_one_psu(chain, np.arange(120), groups, len(expected)), expected)

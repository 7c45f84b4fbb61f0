"""Rows chosen on the values before imputation cannot follow the completed files."""

import numpy as np
import pandas as pd
import pytest

import survey_ee as se

FORMULA = "api00 ~ meals"


@pytest.fixture(scope="module")
def schools():
    frame = se.datasets.load_schools("stratified")[["stype", "pw", "api00", "meals"]]
    frame["meals"] = frame["meals"].mask(np.arange(len(frame)) % 4 == 0)
    design = se.SurveyDesign(frame, weights="pw", strata="stype")
    return frame, design.impute_multiple(["meals"], predictors=["api00"], m=3, seed=1)


@pytest.mark.parametrize(
    "call",
    [
        lambda frame, design: se.glm(FORMULA, data=frame.dropna(), design=design),
        lambda frame, design: se.glm(FORMULA, data=frame[frame["meals"] > 20], design=design),
        lambda frame, design: se.glm(FORMULA, data=frame.dropna()[["api00"]], design=design),
        lambda frame, design: se.glm(FORMULA, subset=frame.notna().all(axis=1), design=design),
        lambda frame, design: design.subset((frame["meals"] > 20) & (frame["api00"] > 500)),
    ],
)
def test_rows_that_avoid_every_imputed_value_get_a_warning(schools, call):
    with pytest.warns(se.SurveyWarning, match="leaves out every row in which 'meals' was imputed"):
        call(*schools)


def test_other_rows_and_the_ways_out_get_none(schools):
    frame, design = schools
    rows = (frame["stype"] != "H") & (frame["api00"] > 500)
    assert se.glm(FORMULA, data=frame[rows], design=design).fit().nobs == rows.sum()
    assert se.glm(FORMULA, design=design.subset(rows)).fit().nobs == rows.sum()
    observed = frame["meals"].notna().to_numpy()
    assert se.glm(FORMULA, subset=observed, design=design).fit().nobs == 150


def people(gaps):
    random = np.random.default_rng(0)
    frame = pd.DataFrame({"age": random.uniform(0, 80, 1000), "region": random.choice(list("NESW"), 1000)})
    frame = frame.assign(x=random.normal(size=1000), y=random.normal(size=1000), id=frame.index)
    frame["x"] = frame["x"].mask(gaps(frame))
    frame["high"] = frame["x"] > 0
    return frame, se.SurveyDesign(frame).impute_multiple("x", predictors="y", m=2, iterations=1, seed=1)


@pytest.mark.parametrize("query", ["age < 18", "age < 18 or age > 65", "region == 'N'"])
def test_a_domain_without_gaps_gets_none(query):
    frame, design = people(lambda t: ~t.eval(query) & (t["id"] % 5 == 0))
    rows = frame.eval(query)
    fit = se.glm("y ~ x", data=frame[rows], design=design).fit()
    assert fit.params.equals(se.glm("y ~ x", subset=query, design=design).fit().params)
    design.subset(rows & (frame["y"] > 0))
    with pytest.warns(se.SurveyWarning, match="leaves out every row"):
        se.glm("y ~ x", data=frame.dropna(), design=design)


def test_dropping_a_whole_group_of_gaps_gets_one():
    frame, design = people(lambda t: t["region"] == "N")
    with pytest.warns(se.SurveyWarning, match="leaves out every row"):
        se.glm("y ~ x", data=frame.dropna(), design=design)


def test_a_recode_of_the_variable_explains_nothing():
    frame, design = people(lambda t: t["id"] % 5 == 0)
    with pytest.warns(se.SurveyWarning, match="leaves out every row"):
        se.glm("y ~ x", data=frame[frame["x"] > 0], design=design)

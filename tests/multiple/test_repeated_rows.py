"""An imputation row by row is wrong for a panel, and right for clusters."""

import numpy as np
import pandas as pd
import pytest

import survey_ee as se
from tests.multiple.cases import describe, imputed, sample


def row_by_row(frame):
    return describe(frame).impute_multiple("x", predictors=["y", "age"], m=2, iterations=1, seed=1)


def notes(model):
    return " ".join(model.fit().summary().notes)


def test_clusters_that_the_imputation_knew_get_no_word():
    text = notes(se.gee("y ~ x + age", "psu", design=imputed()))
    assert "panel" not in text and "did not know" not in text


def test_households_get_a_note_and_no_warning():
    adults = sample().assign(home=lambda t: t.id % 160 + 160 * (t.id > 299), sex=lambda t: t.id // 160)
    text = notes(se.gee("y ~ x + age + sex", "home", design=row_by_row(adults)))
    assert "did not know the groups" in text and "long panel" not in text


@pytest.mark.parametrize(("formula", "time"), [("y ~ x", "wave"), ("y ~ x + I(age // 10 + wave)", None)])
def test_a_panel_shows_by_its_time_or_a_covariate(formula, time):
    design = row_by_row(sample().merge(pd.DataFrame({"wave": [0, 1, 2]}), how="cross"))
    with pytest.warns(se.SurveyWarning, match="long panel"):
        se.gee(formula, "id", time=time, design=design)


def test_a_cox_model_of_periods():
    people = sample()
    first = people.assign(start=0.0, time=people["time"] / 2, event=0)
    periods = pd.concat([first, people.assign(start=first["time"])]).sort_values(["id", "start"])
    periods.index = np.arange(len(periods))
    with pytest.warns(se.SurveyWarning, match="ignore how that person's follow-up ends"):
        se.phreg("time ~ x", status="event", entry="start", design=row_by_row(periods))
    wide = row_by_row(people).expand(periods[["id", "start"]].assign(stop=periods["time"]), on="id")
    se.phreg("stop ~ x", entry="start", design=wide)

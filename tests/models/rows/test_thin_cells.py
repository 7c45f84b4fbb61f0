"""A coefficient that rests on one PSU gets a warning, however it is coded."""

import numpy as np
import pandas as pd
import pytest

import survey_ee as se


def frame(n):
    random = np.random.default_rng(0)
    rows = pd.DataFrame({"psu": random.integers(40, size=n), "g": random.integers(2, size=n)})
    rows = rows.assign(y=random.integers(3, size=n), year=random.integers(1990, 2020, n))
    rows["one"] = 1 * ((rows["psu"] == 3) & (rows["g"] == 1))
    rows["two"] = 1 * (rows["psu"].isin([3, 4]) & (rows["g"] == 1))
    for name in ("one", "two"):
        rows[f"{name}_cell"] = np.where(
            (rows[name] == 1) | ((rows["g"] == 0) & (rows["year"] > 2000)), "a", "b"
        )
    return rows


TERMS = ["{}", "I(1 - {})", "{}:year", "{}_cell * C(g)", "{} + year + I(year ** 2) + I(year ** 3)"]


@pytest.mark.parametrize("terms", TERMS)
@pytest.mark.parametrize("model, n", [(se.glm, 2000), (se.glm, 20_000), (se.ordinal, 2000)])
def test_one_psu_warns_and_two_do_not(model, n, terms):
    design = se.SurveyDesign(frame(n), psu="psu")
    model("y ~ " + terms.format("two"), design=design)
    with pytest.warns(se.SurveyWarning, match="one PSU only.*one"):
        model("y ~ " + terms.format("one"), design=design)


def test_a_psu_taken_with_certainty_is_not_thin():
    rows = frame(2000).assign(stratum=lambda t: t["psu"] == 3, N=lambda t: np.where(t["psu"] == 3, 1, 100))
    se.glm("y ~ one", design=se.SurveyDesign(rows, strata="stratum", psu="psu", fpc="N"))


def test_a_reference_cell_of_a_wide_interaction():
    rows = frame(6000).assign(area=lambda t: t.index % 45)
    thin = rows.assign(g=rows["g"].mask((rows["area"] == 7) & (rows["psu"] != rows["psu"][7]), 1))
    thin.loc[7, "g"] = 0
    se.glm("y ~ C(area) * C(g)", design=se.SurveyDesign(rows, psu="psu"))
    with pytest.warns(se.SurveyWarning, match="one PSU only.*7, 0"):
        se.glm("y ~ C(area) * C(g)", design=se.SurveyDesign(thin, psu="psu"))


def test_a_level_of_a_multinomial_response():
    design = se.SurveyDesign(frame(2000), psu="psu")
    se.mnlogit("I(y + 9 * two * (y == 1)) ~ year", design=design)
    with pytest.warns(se.SurveyWarning, match="level 10 occurs in one PSU"):
        se.mnlogit("I(y + 9 * one * (y == 1)) ~ year", design=design)

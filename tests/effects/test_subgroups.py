"""Effects in subgroups, against fits that spell them out."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

import survey_ee as se
from tests.design.samples import (
    clustered,
)
from tests.effects.cases import DESIGN, FRAME, fit


@pytest.mark.parametrize("others", ["x", "x + region", "x + C(region, Sum)"])
@pytest.mark.parametrize("cov_type", [None, "jackknife_rao_shao"])
def test_subgroups_are_an_interaction_model(others, cov_type):
    frame = FRAME.assign(region=FRAME["region"].mask(FRAME["id"] % 11 == 0))
    result = fit(f"event ~ kind + {others}", design=clustered(frame), cov_type=cov_type)
    groups = result.subgroups("kind", by=["region", "code"])
    nested = fit("event ~ region + region:kind + x", design=clustered(frame), cov_type=cov_type)
    assert_allclose(groups.params["region"], nested.params.filter(like=":"), rtol=1e-7)
    assert groups.df["region"].tolist() == [21, 20, 21]  # the south is in 21 PSUs
    half = nested.bse.filter(like=":").to_numpy() * stats.t.ppf(0.975, [21, 20, 21])
    assert_allclose(groups.conf_int()[1]["region"], nested.params.filter(like=":") + half, rtol=1e-5)
    crossed = fit("event ~ region * kind + x", design=clustered(frame), cov_type=cov_type)
    assert_allclose(groups.tests["statistic"]["region"], 2 * crossed.f_test("region:kind").fvalue, rtol=1e-5)
    assert list(groups.summary_frame().index[-1]) == ["code", 2, "kind[T.b]"]
    assert groups.plot().axes[0].get_xscale() == "log" and "Interactions" in groups.summary()


@pytest.mark.parametrize("model", [se.ordinal, se.mnlogit])
def test_subgroups_of_other_models(model):
    effects = model("code ~ x", design=DESIGN).fit().subgroups("x", by="kind")
    nested = model("code ~ kind + kind:x", design=DESIGN).fit().summary_frame().filter(like=":x", axis=0)
    assert_allclose(np.sort(effects.bse), np.sort(nested["std_err"]), rtol=1e-7)


def test_subgroups_of_a_panel():
    frame = FRAME.assign(person=FRAME["id"] // 4)
    how = {"groups": "person", "design": clustered(frame), "cov_struct": sm.cov_struct.Exchangeable()}
    effects, nested = (
        se.gee("full ~ x", **how).fit().subgroups("x", by="kind"),
        se.gee("full ~ kind / x", **how).fit(),
    )
    assert_allclose(effects.bse, nested.bse.iloc[2:], rtol=1e-7)


@pytest.mark.parametrize(
    "term, by, message",
    [("x", "region", "must be one term"), ("kind", "kind", "cannot make"), ("kind", "full", "Make groups"),
     ("kind", "regoin", "'region'"), ("knd", "region", "'kind'"), ("kind", [], "by must")],
)  # fmt: skip
def test_bad_subgroups(term, by, message):
    with pytest.raises(se.SurveyError, match=message):
        fit(
            "event ~ kind + x + I(x ** 2)",
            design=se.SurveyDesign(FRAME.iloc[::2].assign(full=FRAME["id"] % 140)),
        ).subgroups(term, by=by)


def test_a_subgroup_in_few_psus_has_few_degrees_of_freedom():
    index = np.arange(600)
    frame = pd.DataFrame({"h": index // 60, "psu": index // 30, "x": np.sin(index), "y": np.cos(index**2)})
    frame["place"] = np.select([frame["h"] < 2, frame["psu"].isin([4, 6, 8])], ["strata", "psus"], "rest")
    design = se.SurveyDesign(frame, strata="h", psu="psu")
    groups = se.glm("y ~ x", design=design).fit().subgroups("x", by="place")
    table = groups.estimates["place"].summary_frame(details=True).droplevel("term")
    assert table["df"].to_dict() == {"psus": 2, "rest": 8, "strata": 2}
    assert table["n"].to_dict() == frame["place"].value_counts().to_dict()
    alone = se.glm("y ~ x", design=design.subset("place == 'strata'")).fit()
    assert_allclose(groups.conf_int().loc["place", "strata", "x"], alone.conf_int().loc["x"])
    with pytest.warns(se.SurveyWarning, match="has only 2"):
        assert groups.tests["df_denom"]["place"] == 9


def test_subgroups_of_a_model_that_has_the_interaction():
    with_it, without = (fit(f"event ~ x {way} kind").subgroups("x", by="kind") for way in "*+")
    assert_allclose(with_it.summary_frame(), without.summary_frame(), rtol=1e-7)
    with pytest.raises(se.SurveyError, match="must be one term"):
        fit("event ~ x + kind + I(x ** 2):kind").subgroups("x", by="kind")
